"""Stretches of a step that are short enough to be judged by their start, middle and end.

The faces and the remainder are checked at those three moments, and the integrator too sees only a few. A pulse, a pole
or a narrow barrier could lie between them all. So the equations are also run on an affine form of the path itself,
which bounds each operation over the whole stretch. One is *sharp* if it may pass a kink there, or if its operand moves
further than its own scale. A stretch with a sharp operation is halved, until that cannot matter.

The edge of an enclosure can also turn back between two moments, just after it has passed a kink. `grazes` finds that.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from dctmpc.arrays import Array
from dctmpc.kernels import kernel, part, routine
from dctmpc.process import machine as op
from dctmpc.process.flow import NODES, Trace, cubic_weights
from dctmpc.proof.forms import Forms, constant_forms, run_forms
from dctmpc.proof.intervals import HINT, MEET, Interval
from dctmpc.proof.rewriting import IntervalCode

_MOST_STRETCHES = 4000
_NEGLIGIBLE = 1e-6  # of an operation's largest value times the sample time: what it may hide in one stretch
_STILL = 1e-9  # of a value: a smaller movement is rounding
SHORTEST = 1 / 64  # of a stretch: how far it is cut where an edge grazes a kink
_PAIRED = (op.FMIN, op.FMAX, op.LT, op.LE, op.EQ)  # their kink is where the operands meet
_VANISHED = -40.0  # an exponential of less is no pulse


class Stretches(NamedTuple):
    """Consecutive stretches of a step, each within one substep of its trace."""

    substep: Int[Array, " stretch"]
    shares: Float[Array, "stretch 2"]  # of that substep, at the stretch's start and end
    gaps: Float[Array, "stretch 2 side x"]  # how far each face lies from the centre there, or infinity


class Watch(NamedTuple):
    """What is kept while the paths of one step are looked at."""

    forms: Forms  # their unknowns are the Chebyshev polynomials of degrees 1 to 3 in the time
    sizes: Float[Array, " register"]  # the largest value seen so far
    moving: Bool[Array, " register"]
    scale: Float[Array, " x"]
    sample_time: float


@kernel
def new_watch(rates: IntervalCode, z: Array, scale: Array, sample_time: float) -> Watch:
    """The inputs and θ are held at those of z."""
    forms, count = constant_forms(rates, 3), len(rates.registers)
    for j in range(len(z)):
        forms.centre[j] = forms.ranges[j, 0] = forms.ranges[j, 1] = z[j]
    return Watch(forms, np.zeros(count), np.zeros(count, np.bool_), scale, sample_time)


@routine
def centre_through(trace: Trace, substep: int, start: float, end: float, paths: Array) -> None:
    """Set `paths[moment]` to the centre and its rate, at the start, the middle and the end of these shares."""
    nodes = trace.values[substep]
    for m in range(3):
        share = 0.5 * ((2 - m) * start + m * end)
        for i in range(paths.shape[2]):
            total = rate = 0.0
            for n in range(1, len(NODES)):  # as differences, or rounding would swamp a short substep's rates
                value, slope = cubic_weights(share, n)
                total += value * (nodes[n, i, 0] - nodes[0, i, 0])
                rate += slope * (nodes[n, i, 0] - nodes[0, i, 0])
            paths[m, 0, i], paths[m, 1, i] = nodes[0, i, 0] + total, rate / trace.lengths[substep]


@part
def bulge(start: float, middle: float, end: float) -> float:
    """How far the parabola through three values rises above the largest of them."""
    bend, tilt = 2 * (2 * middle - start - end), end - start
    if bend <= abs(tilt):
        return 0.0
    return middle + tilt**2 / (4 * bend) - max(start, middle, end)


@part
def _operand(forms: Forms, operation: int, left: int, right: int) -> Interval:
    """The range of what can make the operation sharp."""
    ranges = forms.ranges
    if operation not in _PAIRED:
        which = right if operation == op.DIV else left
        return ranges[which, 0], ranges[which, 1]
    difference, radius = forms.centre[left] - forms.centre[right], forms.rest[left] + forms.rest[right]
    for c in range(forms.slopes.shape[1]):
        radius += abs(forms.slopes[left, c] - forms.slopes[right, c])
    low, high = ranges[left, 0] - ranges[right, 1], ranges[left, 1] - ranges[right, 0]
    return max(low, difference - radius), min(high, difference + radius)


@part
def _linear(operation: int) -> bool:
    """In each operand."""
    return operation in (op.ADD, op.SUB, op.MUL, op.NEG, op.TWICE, op.ASSIGN, MEET)


@routine
def _sharp(operation: int, a: Interval, result: Interval) -> bool:
    travel, nearest = a[1] - a[0], max(a[0], -a[1], 0.0)
    if operation in (op.DIV, op.INV, op.SQ, op.SQRT, op.LOG):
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
        return travel * max(-result[0], result[1], 1.0) > 1
    return nearest == 0  # the others have a kink or a jump at 0


@routine
def hidden_share(rates: IntervalCode, watch: Watch, paths: Array, h: float, cuts: Array) -> float:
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
        elif moving[to] and not _linear(operation):
            unseen = min(forms.rest[to], result[1] - result[0])
            if unseen > 0 and _sharp(operation, _operand(forms, operation, left, right), result):
                most = max(most, min(unseen / sizes[to], 1.0) * h / watch.sample_time)
    return most


@routine
def note_operands(rates: IntervalCode, forms: Forms, seen: Array) -> None:
    """Set `seen[register]` to the range of its operand, once the whole program has run for one moment."""
    rows = rates.instructions
    for n in range(rates.starts[-2], rates.starts[-1]):
        if not (rows[n, HINT] or _linear(rows[n, 0])):
            seen[rows[n, 1], 0], seen[rows[n, 1], 1] = _operand(forms, rows[n, 0], rows[n, 2], rows[n, 3])


@routine
def grazes(rates: IntervalCode, seen: Array) -> bool:
    """Whether an end of an operand's range, as `seen` at the three moments, turns where its operation is sharp."""
    rows = rates.instructions
    for n in range(rates.starts[-2], rates.starts[-1]):
        for side in range(0 if rows[n, HINT] or _linear(rows[n, 0]) else 2):
            sign, to = 2.0 * side - 1.0, rows[n, 1]
            start, middle, end = sign * seen[0, to, side], sign * seen[1, to, side], sign * seen[2, to, side]
            rise, top = bulge(start, middle, end), max(start, middle, end)
            # An end that stops at a natural bound does not turn.
            if rise > _STILL * (seen[1, to, 1] - seen[1, to, 0] + abs(top)) and not (middle == 0 == top):
                inner, outer = sign * (top - 3 * rise), sign * (top + 2 * rise)
                if _sharp(rows[n, 0], (min(inner, outer), max(inner, outer)), (0.0, 0.0)):
                    return True
    return False


@kernel
def smooth_stretches(rates: IntervalCode, watch: Watch, trace: Trace, substeps: int, cuts: Array) -> Stretches:
    """Stretches with no faces, in which nothing hides along the centre. There are none if that takes too many."""
    nx, count = cuts.shape[1], 0
    within, shares, paths = np.empty(_MOST_STRETCHES, np.int64), np.empty((_MOST_STRETCHES, 2)), np.empty((3, 2, nx))
    for substep in range(substeps):
        share, part = 0.0, 1.0
        while share < 1:
            if count == _MOST_STRETCHES or part < 1e-9:
                return Stretches(within[:0], shares[:0], np.empty((0, 2, 2, nx)))
            end = share + part if share + 1.2 * part < 1 else 1.0
            centre_through(trace, substep, share, end, paths)
            if hidden_share(rates, watch, paths, (end - share) * trace.lengths[substep], cuts) <= _NEGLIGIBLE:
                within[count], shares[count, 0], shares[count, 1] = substep, share, end
                share, part, count = end, 4 * part, count + 1
            else:
                part = (end - share) / 2
    return Stretches(within[:count], shares[:count], np.full((count, 2, 2, nx), np.inf))
