"""What the samples of a few steps say about θ.

The proof encloses a step as x̂ + S·d ± a rest, where d places θ in Θ. The interval that a sample allows has to meet
that, which leaves a strip of θ for each state that was measured.
"""

from typing import NamedTuple

import numpy as np

from dctmpc.arrays import Array
from dctmpc.jit.kernels import kernel, part
from dctmpc.proof.enclosure import Dynamics, advance, from_box
from dctmpc.proof.forms import Enclosure
from dctmpc.proof.rounding import ROUNDOFF, SAFE

_TURNED = 2.0**-38  # covers θ's blur, and the rounding of its axes, which are not exactly at right angles


class Strips(NamedTuple):
    """|rows @ θ − middles| ≤ widths, for rows of unit length. The last `newest` come from the newest step."""

    rows: Array
    middles: Array
    widths: Array
    newest: int
    looseness: float
    influence: Array  # of each of Θ's axes on what was measured
    possible: bool  # False if a sample lies outside all that Θ can reach


@kernel
def strips_of(
    dynamics: Dynamics, starts: Array, doubts: Array, ends: Array, error: Array, centre: Array, axes: Array, box: Array
) -> Strips:
    """For the window of a `Belief`, and θ = centre + axes · d within the box. The axes are at right angles."""
    (steps, nx), count = ends.shape, len(centre)
    to_d, first = np.zeros((count, count)), np.empty((2, nx))
    for c in range(count):
        squared = 0.0
        for p in range(count):
            squared += axes[p, c] ** 2
        for p in range(count if squared > 0 else 0):
            to_d[c, p] = axes[p, c] / squared
    rows, middles, widths = np.empty((steps * nx, count)), np.empty(steps * nx), np.empty(steps * nx)
    influence, found, before, looseness, possible = np.zeros(count), 0, 0, 0.0, True
    for k in range(steps):
        for i in range(nx):
            for side in range(2):  # The middle and the half-width were rounded, but no state is past a natural bound.
                sign, fence = 2.0 * side - 1.0, dynamics.flow.fences[side, i]
                end, rounding = sign * starts[k, i] + doubts[k, i], ROUNDOFF * (abs(starts[k, i]) + doubts[k, i])
                first[side, i] = sign * (min(end + rounding, max(end, sign * fence)) if doubts[k, i] else end)
        after, _, loose = advance(dynamics, from_box(first, starts[k, nx:], centre, axes, box))
        before, looseness = found, max(looseness, loose)
        for i in range(nx):
            possible &= not (ends[k, i] + error[i] < after.box[0, i] or ends[k, i] - error[i] > after.box[1, i])
            middle, width = _strip(after, i, ends[k, i], error[i], centre, to_d, rows[found], influence)
            if width < np.inf:
                middles[found], widths[found], found = middle, width, found + 1
        if not possible:
            break
    return Strips(rows[:found], middles[:found], widths[:found], found - before, looseness, influence, possible)


@part
def _strip(
    after: Enclosure, i: int, sample: float, error: float, centre: Array, to_d: Array, row: Array, influence: Array
) -> tuple[float, float]:
    """Set state i's `row`, and return its middle and width. That is infinite if the sample says next to nothing."""
    count, reach, width = len(centre), 0.0, error + ROUNDOFF * (abs(sample) + abs(after.centre[i]))
    for c in range(after.directions.shape[1]):
        if c < count:
            reach += abs(after.directions[i, c])
        else:
            width += abs(after.directions[i, c])
    if not (abs(sample) + abs(after.box[0, i]) + abs(after.box[1, i]) < np.inf and reach > 1e-3 * width):
        return 0.0, np.inf
    seen, squared = sample - after.centre[i], 0.0
    for p in range(count):
        influence[p] += abs(after.directions[i, p]) / (reach + width)
        row[p] = 0.0
        for c in range(count):
            row[p] += after.directions[i, c] * to_d[c, p]
        seen, squared = seen + row[p] * centre[p], squared + row[p] ** 2
    length = np.sqrt(squared)
    for p in range(count):
        row[p] /= length
    return seen / length, SAFE * width / length + _TURNED
