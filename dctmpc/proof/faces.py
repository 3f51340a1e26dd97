"""A box that holds the state through one step, by differential inequalities (Scott and Barton 2013).

No path can leave a box whose every face moves outwards at least as fast as the equations can move the state on that
face. This is only first order, but it stays bounded where the equations are stiff or saturate, as when a substrate
runs out. The faces are kept as gaps from the centre's cubic, straight in time over each stretch of the step. How their
slopes are found does not matter: a stretch is taken only once the inequality is seen to hold on it.
"""

import numpy as np

from dctmpc.arrays import Array
from dctmpc.kernels import inlined, kernel, part, routine
from dctmpc.process.flow import Trace
from dctmpc.proof.forms import Forms
from dctmpc.proof.intervals import run_intervals
from dctmpc.proof.natural import constant_ranges, outward_rate
from dctmpc.proof.rewriting import IntervalCode
from dctmpc.proof.stretches import (
    SHORTEST,
    Stretches,
    Watch,
    bulge,
    centre_through,
    grazes,
    hidden_share,
    note_operands,
)

_FEWEST_STRETCHES, _MOST_STRETCHES = 8, 1000
_WASTE = 0.01  # of a state's width: how much a stretch may give away by being straight
_NEGLIGIBLE = 1e-4  # what a stretch may hide along the faces, as `hidden_share` counts it


@routine
def _needed(
    rates: IntervalCode, ranges: Array, cuts: Array, path: Array, gaps: Array, nudges: Array, slopes: Array
) -> None:
    """Set each gap's least slope. `path` holds the centre and its rate. Each face alone moves by its nudge."""
    nx = cuts.shape[1]
    for i in range(nx):
        ranges[i, 0] = min(max(path[0, i] - gaps[0, i], cuts[0, i]), cuts[1, i])
        ranges[i, 1] = max(min(path[0, i] + gaps[1, i], cuts[1, i]), ranges[i, 0])
    for i in range(nx):
        for side in range(2):
            sign = 2.0 * side - 1.0
            face = min(max(path[0, i] + sign * (gaps[side, i] + nudges[i]), cuts[0, i]), cuts[1, i])
            rate, everywhere = outward_rate(rates, ranges, i, side, face, face)
            slopes[side, i] = rate - sign * path[1, i] if everywhere and abs(face) < 1e150 else np.inf


@inlined
def _straight_faces(
    rates: IntervalCode,
    ranges: Array,
    cuts: Array,
    paths: Array,
    h: float,
    gaps: Array,
    slopes: Array,
    allowance: Array,
) -> float:
    """Find slopes that are enough at a stretch's start, middle and end, and for the parabola through those.

    Returns what they give away, as a multiple of the allowance, or infinity if none were found.
    """
    nx = cuts.shape[1]
    needed, ahead = np.empty((4, 2, nx)), np.empty((2, nx))  # row 3 is the end again, with each face nudged
    still, nudges = np.zeros(nx), np.empty(nx)
    _needed(rates, ranges, cuts, paths[0], gaps, still, needed[0])
    for i in range(nx):
        nudges[i] = 1e-3 * (allowance[i] + _WASTE * (gaps[0, i] + gaps[1, i]))
        for side in range(2):
            slopes[side, i] = max(slopes[side, i], needed[0, side, i])
    for attempt in range(6):
        for node in range(1, 4):
            for i in range(nx):
                for side in range(2):
                    ahead[side, i] = gaps[side, i] + 0.5 * min(node, 2) * h * slopes[side, i]
            _needed(rates, ranges, cuts, paths[min(node, 2)], ahead, nudges if node == 3 else still, needed[node])
        enough, waste = attempt > 0, 0.0
        for i in range(nx):
            allowed = allowance[i] + _WASTE * max(ahead[0, i] + ahead[1, i], 0.0)
            for side in range(2):
                start, middle, end = needed[0, side, i], needed[1, side, i], needed[2, side, i]
                if not abs(start) + abs(middle) + abs(end) < 1e150:
                    return np.inf
                slope = slopes[side, i] - bulge(start, middle, end)
                enough &= slope >= max(start, middle, end)
                # A Newton step on this face alone, which errs on the wide side.
                stiffness = h * max((end - needed[3, side, i]) / nudges[i], 0.0)
                short = max(start - slope, (middle - slope) / (1 + stiffness / 2), (end - slope) / (1 + stiffness))
                needed[3, side, i] = short + 0.25 * abs(short) + 0.01 * (1 + attempt) ** 2 * allowed / h
                waste = max(waste, h * (slopes[side, i] - (start + 4 * middle + end) / 6) / (1 + stiffness) / allowed)
        if enough:
            return waste
        for i in range(nx):
            for side in range(2):
                slopes[side, i] += max(needed[3, side, i], 0.0 if attempt > 1 else -np.inf)
    return np.inf


@inlined
def _smooth_faces(
    rates: IntervalCode, watch: Watch, ranges: Array, cuts: Array, paths: Array, h: float, gaps: Array, slopes: Array
) -> bool:
    """Whether nothing hides along the box's lowest and highest corners. A face can meet what the centre does not."""
    nx, count = cuts.shape[1], len(ranges)
    corners, seen = np.empty((2, 3, 2, nx)), np.empty((3, count, 2))
    for side in range(2):
        sign = 2.0 * side - 1.0
        for m in range(3):
            for i in range(nx):
                corners[side, m, 0, i] = paths[m, 0, i] + sign * (gaps[side, i] + 0.5 * m * h * slopes[side, i])
                corners[side, m, 1, i] = paths[m, 1, i] + sign * slopes[side, i]
        if not hidden_share(rates, watch, corners[side], h, cuts) <= _NEGLIGIBLE:
            return False
    if h * _FEWEST_STRETCHES < SHORTEST * watch.sample_time:
        return True
    boxes = Forms(rates.registers, np.empty((count, 0)), np.full(count, np.inf), ranges)
    for m in range(3):
        for i in range(nx):
            for side in range(2):
                ranges[i, side] = min(max(corners[side, m, 0, i], cuts[0, i]), cuts[1, i])
        run_intervals(rates.instructions, rates.starts[-2], rates.starts[-1], ranges)
        note_operands(rates, boxes, seen[m])
    return not grazes(rates, seen)


@kernel
def with_faces(
    rates: IntervalCode, watch: Watch, trace: Trace, smooth: Stretches, box: Array, cuts: Array, allowance: Array
) -> Stretches:
    """The `smooth` stretches, cut as finely as the faces need, for all paths that start in the `box` of z.

    From where the faces are lost, the gaps are infinite. `allowance` is a width that does not matter, for each state.
    """
    nx, room = cuts.shape[1], _MOST_STRETCHES + 2 * (len(smooth.substep) + _FEWEST_STRETCHES)
    out = Stretches(np.empty(room, np.int64), np.empty((room, 2)), np.empty((room, 2, 2, nx)))
    ranges, paths, slopes = constant_ranges(rates), np.empty((3, 2, nx)), np.zeros((2, nx))
    faces, gaps, longest = box[:, :nx].copy(), np.empty((2, nx)), watch.sample_time / _FEWEST_STRETCHES
    for j in range(box.shape[1]):
        ranges[j, 0], ranges[j, 1] = box[0, j], box[1, j]
    h, count, chosen, lost = longest, 0, 0, False
    for n, substep in enumerate(smooth.substep):
        (share, last), length = smooth.shares[n], trace.lengths[substep]
        chosen -= share > 0  # neither the faces nor the integrator asked for this cut
        while share < last:
            end = share + h / length if share + 1.01 * h / length < last else last
            taken = (end - share) * length
            centre_through(trace, substep, share, end, paths)
            for i in range(nx):
                gaps[0, i], gaps[1, i] = paths[0, 0, i] - faces[0, i], faces[1, i] - paths[0, 0, i]
            if not lost:
                waste = _straight_faces(rates, ranges, cuts, paths, taken, gaps, slopes, allowance)
                waste /= 1 + (chosen / 40) ** 2  # the more stretches it takes, the less is asked of each
                h = min(taken * min(max(0.8 / np.sqrt(max(waste, 0.0) + 1e-9), 0.25), 3.0), longest)
                if waste <= 1 and not _smooth_faces(rates, watch, ranges, cuts, paths, taken, gaps, slopes):
                    h, waste = 0.4 * taken, np.inf
                lost = h < 1e-9 * longest or chosen >= _MOST_STRETCHES
                if not waste <= 1 and not lost:
                    slopes[:] = 0.0
                    continue
            out.substep[count], out.shares[count, 0], out.shares[count, 1] = substep, share, end
            _move_faces(paths, cuts, taken, gaps, slopes, lost, out.gaps[count], faces)
            share, count, chosen, h = end, count + 1, chosen + 1, longest if lost else h
    return Stretches(out.substep[:count], out.shares[:count], out.gaps[:count])


@part
def _move_faces(
    paths: Array, cuts: Array, h: float, gaps: Array, slopes: Array, lost: bool, ends: Array, faces: Array
) -> None:
    """Set the gaps at both `ends` of a stretch that has been taken, and the `faces` after it."""
    for i in range(cuts.shape[1]):
        for side in range(2):
            later = np.inf if lost else gaps[side, i] + h * slopes[side, i]
            ends[0, side, i], ends[1, side, i] = np.inf if lost else gaps[side, i], later
            faces[side, i] = min(max(paths[2, 0, i] + (2 * side - 1) * later, cuts[0, i]), cuts[1, i])
