"""Stretches of a step that are short enough to be judged by their start, middle and end.

The faces and the remainder are checked at those three moments, and the integrator too sees only a few. A pulse, a pole
or a narrow barrier could lie between them all. So the equations are also run on an affine form of the path itself,
which bounds each operation over the whole stretch. One is *sharp* if it may pass a kink there, or if its operand moves
further than its own scale. A stretch with a sharp operation is halved, until that cannot matter.
"""

from typing import NamedTuple

import numpy as np

from dctmpc.arrays import Array
from dctmpc.kernels import inlined, kernel
from dctmpc.process import machine as op
from dctmpc.process.flow import NODES, Trace, cubic_weights
from dctmpc.proof.forms import Forms, constant_forms, run_forms
from dctmpc.proof.intervals import HINT, Interval
from dctmpc.proof.rewriting import Program

_MOST_STRETCHES = 4000
_NEGLIGIBLE = 1e-6  # of an operation's largest value times the sample time: what it may hide in one stretch
_STILL = 1e-9  # of a value: a smaller movement is rounding
_VANISHED = -40.0  # an exponential of less is no pulse


class Pieces(NamedTuple):
    """Consecutive stretches of a step, each within one substep of its trace."""

    substep: Array  # (piece)
    shares: Array  # (piece, end): of that substep
    gaps: Array  # (piece, end, side, state): how far each face lies from the centre, or infinity


class Watch(NamedTuple):
    """What is kept while the paths of one step are looked at."""

    forms: Forms  # their unknowns are the Chebyshev polynomials of degrees 1 to 3 in the time
    sizes: Array  # (register): the largest value seen so far
    moving: Array  # (register)
    scale: Array  # (state)
    sample_time: float


@kernel
def new_watch(rates: Program, z: Array, scale: Array, sample_time: float) -> Watch:
    """The inputs and θ are held at those of z."""
    forms, count = constant_forms(rates, 3), len(rates.registers)
    for j in range(len(z)):
        forms.centre[j] = forms.ranges[j, 0] = forms.ranges[j, 1] = z[j]
    return Watch(forms, np.zeros(count), np.zeros(count, np.bool_), scale, sample_time)


@kernel
def centre_through(trace: Trace, substep: int, start: float, end: float, paths: Array) -> None:
    """Set `paths[moment]` to the centre and its rate, at the start, the middle and the end of these shares."""
    value, slope, nodes = np.empty(len(NODES)), np.empty(len(NODES)), trace.values[substep]
    for m in range(3):
        cubic_weights(0.5 * ((2 - m) * start + m * end), value, slope)
        for i in range(paths.shape[2]):
            total = rate = 0.0
            for n in range(1, len(NODES)):  # as differences, or rounding would swamp a short substep's rates
                total += value[n] * (nodes[n, i, 0] - nodes[0, i, 0])
                rate += slope[n] * (nodes[n, i, 0] - nodes[0, i, 0])
            paths[m, 0, i], paths[m, 1, i] = nodes[0, i, 0] + total, rate / trace.lengths[substep]


@kernel
def _sharp(operation: int, a: Interval, b: Interval, result: Interval) -> bool:
    travel, nearest = a[1] - a[0], max(max(a[0], -a[1]), 0.0)
    if operation in (op.DIV, op.INV):
        return b[1] - b[0] > max(b[0], -b[1])
    if operation in (op.SQ, op.SQRT, op.LOG):
        return travel > nearest
    if operation in (op.POW, op.CONSTPOW):
        return travel > nearest or result[1] - result[0] > 3 * max(result[0], -result[1])
    if operation == op.EXP:
        return travel > 1 and a[1] > _VANISHED
    if operation in (op.SIN, op.COS, op.TANH):
        return travel > 1
    if operation == op.ATAN:
        return travel > max(nearest, 1.0)
    if operation == op.TAN:
        return travel * max(max(-result[0], result[1]), 1.0) > 1
    if operation in (op.FMIN, op.FMAX, op.LT, op.LE, op.EQ):
        return a[0] <= b[1] and b[0] <= a[1]
    return operation in (op.FABS, op.SIGN, op.NOT, op.IF_ELSE_ZERO) and nearest == 0


@inlined
def _may_meet(forms: Forms, left: int, right: int) -> bool:
    apart = forms.rest[left] + forms.rest[right]
    for c in range(3):
        apart += abs(forms.slopes[left, c] - forms.slopes[right, c])
    return bool(apart >= abs(forms.centre[left] - forms.centre[right]))


@kernel
def hidden(rates: Program, watch: Watch, paths: Array, h: float, cuts: Array) -> float:
    """The most that a sharp operation can hide along the cubic `paths`, as a share of its size times the sample time.

    It is infinite if the equations may be undefined there.
    """
    forms, sizes, moving = watch.forms, watch.sizes, watch.moving
    for i in range(cuts.shape[1]):
        start, middle, end = paths[0, 0, i], paths[1, 0, i], paths[2, 0, i]
        first, second = 0.5 * h * paths[1, 1, i], 0.5 * (start + end) - middle
        third = 0.5 * (end - start) - first
        wiggle = 0.0 if abs(first) >= 2 * abs(second) + 3 * abs(third) else abs(second) + abs(third)
        low, high = min(start, end) - wiggle, max(start, end) + wiggle
        centre, uncut = middle + second / 2, 1.0
        if low < cuts[0, i] or high > cuts[1, i]:
            low, high = min(max(low, cuts[0, i]), cuts[1, i]), min(max(high, cuts[0, i]), cuts[1, i])
            centre, uncut = 0.5 * (low + high), 0.0
        forms.centre[i], forms.rest[i] = centre, (1 - uncut) * 0.5 * (high - low)
        forms.slopes[i, 0] = uncut * (first + 0.75 * third)
        forms.slopes[i, 1], forms.slopes[i, 2] = uncut * second / 2, uncut * third / 4
        forms.ranges[i, 0], forms.ranges[i, 1] = low, high
        moving[i] = high - low > _STILL * (abs(centre) + 1e-3 * watch.scale[i])
    if not run_forms(rates, forms):
        return np.inf

    rows, ranges, most = rates.instructions, forms.ranges, 0.0
    for n in range(rates.starts[-2], rates.starts[-1]):
        if rows[n, HINT]:
            continue
        operation, to, left, right = rows[n, 0], rows[n, 1], rows[n, 2], rows[n, 3]
        result = ranges[to, 0], ranges[to, 1]
        sizes[to] = max(sizes[to], min(abs(forms.centre[to]), max(-result[0], result[1])))
        moving[to] = moving[left] or moving[right]
        if operation in (op.ADD, op.SUB):
            moving[to] &= result[1] - result[0] > _STILL * abs(forms.centre[left])
        elif moving[to] and operation != op.MUL:
            a, b = (ranges[left, 0], ranges[left, 1]), (ranges[right, 0], ranges[right, 1])
            unseen = min(forms.rest[to], result[1] - result[0]) * h / watch.sample_time
            if unseen > most * sizes[to] and _sharp(operation, a, b, result):
                paired = operation in (op.FMIN, op.FMAX, op.LT, op.LE, op.EQ)
                if not paired or _may_meet(forms, left, right):
                    most = max(most, min(unseen / sizes[to], h / watch.sample_time))
    return most


@kernel
def smooth_stretches(rates: Program, watch: Watch, trace: Trace, substeps: int, cuts: Array) -> Pieces:
    """Pieces with no faces, in which nothing hides along the centre. There are none if that takes too many."""
    nx, count = cuts.shape[1], 0
    within, shares, paths = np.empty(_MOST_STRETCHES, np.int64), np.empty((_MOST_STRETCHES, 2)), np.empty((3, 2, nx))
    for substep in range(substeps):
        share, part = 0.0, 1.0
        while share < 1:
            if count == _MOST_STRETCHES or part < 1e-9:
                return Pieces(within[:0], shares[:0], np.empty((0, 2, 2, nx)))
            end = share + part if share + 1.2 * part < 1 else 1.0
            centre_through(trace, substep, share, end, paths)
            if hidden(rates, watch, paths, (end - share) * trace.lengths[substep], cuts) <= _NEGLIGIBLE:
                within[count], shares[count, 0], shares[count, 1] = substep, share, end
                share, part, count = end, 4 * part, count + 1
            else:
                part = (end - share) / 2
    return Pieces(within[:count], shares[:count], np.full((count, 2, 2, nx), np.inf))
