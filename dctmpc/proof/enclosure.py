"""All that z = (x, u, θ) can be, and where the equations take it in one step."""

from typing import NamedTuple

import numpy as np

from dctmpc.arrays import Array
from dctmpc.kernels import kernel
from dctmpc.process.flow import MOST_SUBSTEPS, Flow, empty_trace, integrate
from dctmpc.proof.faces import face_pieces
from dctmpc.proof.natural import still_natural
from dctmpc.proof.remainder import stray
from dctmpc.proof.rewriting import Program
from dctmpc.proof.stretches import new_watch, smooth_stretches

_RELATIVE = 5e-4  # of the enclosure's width: the defect that the integrator may leave in a substep
_LOOSE = 0.2  # a remainder of this share of the affine part makes the faces worth their time
ROUNDING = 1e-9  # of each state, added at each step. It also covers a careful simulator's error.


class Enclosure(NamedTuple):
    """z = centre + directions · d for some d in [−1, 1]ⁿ, and z lies in the box."""

    centre: Array  # (z)
    directions: Array  # (z, entry of d)
    box: Array  # (side, z)


class Dynamics(NamedTuple):
    """What the plant is assumed to obey. The flow's fences are the natural bounds."""

    flow: Flow
    rates: Program
    disturbance: Array  # (state)
    stops: Array  # (side, state): the natural bounds that no disturbance passes
    tolerance: float  # the integrator's. It decides how tight the enclosure is, and not whether it holds.


@kernel
def tighten_box(now: Enclosure) -> None:
    """Cut the box to the affine form."""
    for j in range(len(now.centre)):
        reach = 0.0
        for c in range(now.directions.shape[1]):
            reach += abs(now.directions[j, c])
        low, high = max(now.box[0, j], now.centre[j] - reach), min(now.box[1, j], now.centre[j] + reach)
        known = low == low and high == high
        now.box[0, j], now.box[1, j] = (min(low, high), max(low, high)) if known else (-np.inf, np.inf)


@kernel
def advance(dynamics: Dynamics, now: Enclosure) -> tuple[Enclosure, float]:
    """The enclosure one step later, with one new direction for each state. Its box is infinite if it was lost.

    Also the largest remainder, as a share of its state's whole width.
    """
    flow, rates, (nz, count) = dynamics.flow, dynamics.rates, now.directions.shape
    nx, scale = len(flow.scale), flow.scale
    tighten_box(now)
    after = Enclosure(now.centre.copy(), np.zeros((nz, count + nx)), now.box.copy())
    cuts, through, bounded = flow.fences.copy(), now.centre.copy(), True
    inside = np.empty(nz)
    for j in range(nz):
        inside[j] = min(max(now.centre[j], now.box[0, j]), now.box[1, j])
        bounded &= now.box[1, j] - now.box[0, j] < 1e100
    for i in range(nx):
        through[i] = inside[i]
        for side in range(2):
            after.box[side, i] = (2 * side - 1) * np.inf
            if (2 * side - 1) * (now.box[side, i] - cuts[side, i]) > 0:
                cuts[side, i] = (2 * side - 1) * np.inf
    trace = empty_trace(64, nx, count)
    substeps = integrate(flow, through, now.directions, dynamics.tolerance, _RELATIVE, trace) if bounded else 0
    if substeps > len(trace.lengths):
        trace = empty_trace(MOST_SUBSTEPS, nx, count)
        substeps = integrate(flow, through, now.directions, dynamics.tolerance, _RELATIVE, trace)
    if not substeps:
        return after, 1.0

    ends, reach, allowance = trace.values[substeps - 1, 3], np.zeros(nx), np.empty(nx)
    for i in range(nx):
        for c in range(count):
            reach[i] += abs(ends[i, 1 + c])
        allowance[i] = 0.01 * reach[i] + 100 * dynamics.tolerance * (abs(ends[i, 0]) + 1e-3 * scale[i])
    start, watch = (now.centre, now.directions, now.box), new_watch(rates, inside, scale, flow.sample_time)
    while True:
        stretches = smooth_stretches(rates, watch, trace, substeps, cuts)
        if not len(stretches.substep):
            return after, 1.0
        rho, end, hull = stray(rates, trace, stretches, start, cuts, scale)
        loose = False
        for i in range(nx):
            loose |= not rho[i] <= _LOOSE * reach[i] + allowance[i] + 1e-5 * scale[i]
        if loose:
            pieces = face_pieces(rates, watch, trace, stretches, now.box, cuts, allowance)
            rho, end, hull = stray(rates, trace, pieces, start, cuts, scale)
        if still_natural(rates, hull, cuts, flow.sample_time):
            break

    looseness = 0.0
    for j in range(nz):
        for c in range(count):
            after.directions[j, c] = ends[j, 1 + c] if j < nx else now.directions[j, c]
    for i in range(nx):
        if rho[i] > allowance[i]:
            looseness = max(looseness, 1 - reach[i] / (reach[i] + rho[i]))
        after.centre[i], half = ends[i, 0], 0.5 * (end[1, i] - end[0, i])
        if not rho[i] <= half + allowance[i]:  # the affine form says less than the box does
            after.centre[i], rho[i] = end[0, i] + half, half
            for c in range(count):
                after.directions[i, c] = 0.0
        push = dynamics.disturbance[i] + ROUNDING * (abs(ends[i, 0]) + 1e-3 * scale[i])
        after.directions[i, count + i] = rho[i] + push
        for side in range(2):
            sign = 2.0 * side - 1.0
            reached = sign * end[side, i] + push
            stopped = dynamics.stops[side, i] == cuts[side, i] or dynamics.disturbance[i] == 0
            after.box[side, i] = sign * (min(reached, sign * cuts[side, i]) if stopped else reached)
    return after, looseness


@kernel
def simplified(now: Enclosure, states: int, protected: int) -> tuple[Enclosure, Array]:
    """The same or a little more, with the directions that lose least by it replaced by a box (Girard 2005).

    The first `protected` directions stay, and only those may move θ. The inputs' rows lose their part of the replaced
    directions, and the second result is how much, for each entry of z.
    """
    nz, count = now.directions.shape
    widths, loss = np.full(states, 1e-300), np.zeros(count)
    for i in range(states):
        for c in range(count):
            widths[i] += abs(now.directions[i, c])
    for c in range(protected, count):
        largest = 0.0
        for i in range(states):
            share = abs(now.directions[i, c]) / widths[i]
            loss[c], largest = loss[c] + share, max(largest, share)
        loss[c] -= largest
    kept, size = np.zeros(count, np.bool_), protected
    kept[:protected] = True
    for _ in range(states):
        best, most = -1, 1e-3
        for c in range(protected, count):
            if not kept[c] and loss[c] > most:
                best, most = c, loss[c]
        if best >= 0:
            kept[best], size = True, size + 1
    directions, dropped = np.zeros((nz, size + states)), np.zeros(nz)
    for j in range(nz):
        column = 0
        for c in range(count):
            if kept[c]:
                directions[j, column], column = now.directions[j, c], column + 1
            else:
                dropped[j] += abs(now.directions[j, c])
        if j < states:
            directions[j, size + j], dropped[j] = dropped[j], 0.0
    return Enclosure(now.centre, directions, now.box), dropped
