"""The legend of array axes, and a few helpers for small arrays.

An annotation such as `Float[Array, "step side y"]` names each axis. One axis alone takes a leading space, so that the
linter does not look it up as a type. Kernels take plain `Array`s. `tests/dctmpc/test_shapes.py` holds the code to the
annotations, and the annotations to this legend.

The process fixes these:

    state       its states
    signal      its states, and then the definitions that are measured
    input       its inputs, u
    parameter   its uncertain parameters, or θ, which is those scaled to [−1, 1]
    x           its states, and then a clock if anything uses the time, and any schedules
    schedule    its known values that change with time
    z           (x, u, θ): the argument of the equations
    w           (θ, states): what is estimated together
    row         the planner's state: x, and then all else that a limit or the objective is about. See `Rows`.
    y           (row, u)
    lifted      (row, u, θ): the planner's z
    checked     what the proof checks: x, u, the moves of u and the constraints. See `Limits`.
    side        lower and then upper. A *box* is "side x". A *reach* holds −lower and +upper, so larger is wider.

These vary from one call to the next:

    step        of a plan or a batch
    n           any number of points
    v           the free variables of the convex problem
    cut         linear bounds, in a QP or on a set
    d           the coordinates of a parallelotope, each within [−1, 1]
    vertex      of Θ, the set of parameters that are still possible
    facet       of Θ
    direction   of an enclosure
    group       of states that share a simplex
    layer unit  of a network
    node        of a tree, or of the integrator's cubic
    substep     of the integrator
    stretch     of a step, in the proof
    register    of the equations' code
"""

import math

import numpy as np

Array = np.ndarray
SIGN = np.array([[-1.0], [1.0]])  # by side: it turns a box into a reach, and back


def zero_padded(values: Array, size: int, axis: int = -1) -> Array:
    """With zeros appended along the axis, up to this size. `np.pad` is too slow for every step."""
    shape = list(values.shape)
    shape[axis] = size - shape[axis]
    return np.concatenate([values, np.zeros(shape)], axis=axis) if shape[axis] else values


def clipped(values: Array, low: Array | float, high: Array | float) -> Array:
    """As `np.clip`, in a quarter of its time."""
    result: Array = np.minimum(np.maximum(values, low), high)
    return result


def finite(values: Array) -> Array:
    """With 0 for each entry that is not finite. It is the same array if there is none."""
    good = np.isfinite(values)
    return values if good.all() else np.where(good, values, 0.0)


def rounded_up(value: float) -> float:
    """To two digits, for a bound that a user will read. It is 0 or more."""
    digit = math.floor(math.log10(value or 1)) - 1
    return float(f"{math.ceil(value / 10**digit)}e{digit}")
