"""A step as consecutive stretches of time, in each of which the centre and its directions are one cubic."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from dctmpc.arrays import Array
from dctmpc.jit.kernels import inlined, part, routine
from dctmpc.jit.vectors import LANES, Vector, spread
from dctmpc.process.flow import POWERS, Trace
from dctmpc.proof.cubics import Cubic, constant, from_powers

Weights = tuple[Vector, Vector, Vector]

# Lengths are rounded, so they may add up to the sample time only within this share of it. That is as if the rates were
# off by the same share, and they are charged for it.
CLOCK = 2.0**-39


class Stretches(NamedTuple):
    """Each lies within one substep of a trace."""

    substep: Int[Array, " stretch"]
    shares: Float[Array, "stretch 2"]  # of that substep, at the stretch's start and end
    faces: Float[
        Array, "stretch _"
    ]  # for each state, cubics below and above it. They are infinite where none is known.


@inlined
def new_stretches(count: int, states: int) -> Stretches:
    return Stretches(np.empty(count, np.int64), np.empty((count, 2)), np.empty((count, 2 * LANES * states)))


@inlined
def whole_substeps(count: int, states: int) -> Stretches:
    """With no faces."""
    out = new_stretches(count, states)
    for n in range(count):
        out.substep[n], out.shares[n, 0], out.shares[n, 1] = n, 0.0, 1.0
        for c in range(out.faces.shape[1]):
            out.faces[n, c] = 0.0 if c % LANES else np.inf if c // LANES % 2 else -np.inf
    return out


@part
def face_column(i: int, side: int) -> int:
    return LANES * (2 * i + side)


@routine
def node_weights(first: float, last: float) -> Weights:
    """What each later node adds to a cubic between these two shares of a substep, by its distance from the first."""
    return (
        from_powers(0.0, POWERS[1, 1], POWERS[2, 1], POWERS[3, 1], first, last),
        from_powers(0.0, POWERS[1, 2], POWERS[2, 2], POWERS[3, 2], first, last),
        from_powers(0.0, POWERS[1, 3], POWERS[2, 3], POWERS[3, 3], first, last),
    )


@part
def traced(trace: Trace, substep: int, i: int, column: int, weights: Weights) -> Cubic:
    """State i's centre, in column 0, or one of its directions. The proof holds for whatever cubic this gives."""
    nodes, start = trace.values, trace.values[substep, 0, i, column]
    moved = weights[0] * spread(nodes[substep, 1, i, column] - start)
    moved = moved + weights[1] * spread(nodes[substep, 2, i, column] - start)
    return constant(start) + (moved + weights[2] * spread(nodes[substep, 3, i, column] - start))
