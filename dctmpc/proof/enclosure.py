"""All that z = (x, u, θ) can be, and where the equations take it in one step."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import Array
from dctmpc.kernels import inlined, kernel, part, routine
from dctmpc.process.flow import MOST_SUBSTEPS, Flow, Trace, empty_trace, integrate, new_work
from dctmpc.proof.faces import with_faces
from dctmpc.proof.forms import Enclosure
from dctmpc.proof.natural import still_natural
from dctmpc.proof.remainder import Remainder, bound_remainder
from dctmpc.proof.rewriting import IntervalCode
from dctmpc.proof.stretches import new_watch, smooth_stretches

_RELATIVE = 5e-4  # of the enclosure's width: the defect that the integrator may leave in a substep
_LOOSE = 0.2  # a remainder of this share of the affine part makes the faces worth their time
ROUNDING = 1e-9  # of each state, added at each step. It also covers a careful simulator's error.


class Dynamics(NamedTuple):
    """What the plant is assumed to obey. The flow's fences are the natural bounds."""

    flow: Flow
    rates: IntervalCode
    disturbance: Float[Array, " x"]
    stops: Float[Array, "side x"]  # the natural bounds that no disturbance passes
    tolerance: float  # the integrator's. It decides how tight the enclosure is, and not whether it holds.
    # How many inputs may change at any moment of the step: all, or 0. Their directions must move nothing else.
    unheld: int = 0


class Successor(NamedTuple):
    """An enclosure one step later, with one new direction for each state. Its box is infinite if it was lost."""

    enclosure: Enclosure
    looseness: float  # the largest remainder, as a share of its state's whole width


@kernel
def from_box(box: Array, held: Array, centre: Array, axes: Array, bounds: Array) -> Enclosure:
    """Any state in the box, with these inputs, and θ = centre + axes · d within `bounds`. Θ's axes come first."""
    nx, ny, count = box.shape[1], box.shape[1] + len(held), len(centre)
    column = columns = count
    for i in range(nx):
        columns += box[1, i] != box[0, i]
    z = Enclosure(np.empty(ny + count), np.zeros((ny + count, columns)), np.empty((2, ny + count)))
    for i in range(nx):
        radius = (box[1, i] - box[0, i]) / 2
        z.centre[i], z.box[0, i], z.box[1, i] = box[0, i] + radius, box[0, i], box[1, i]
        if box[1, i] != box[0, i]:
            z.directions[i, column], column = radius, column + 1
    for a in range(len(held)):
        z.centre[nx + a] = z.box[0, nx + a] = z.box[1, nx + a] = held[a]
    for p in range(count):
        z.centre[ny + p], z.box[0, ny + p], z.box[1, ny + p] = centre[p], bounds[0, p], bounds[1, p]
        for c in range(count):
            z.directions[ny + p, c] = axes[p, c]
    return z


@routine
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
def advance(dynamics: Dynamics, now: Enclosure) -> Successor:
    """Integrate the centre and the directions, bound what they leave out, and add the disturbance."""
    flow, rates, (nz, count), nx = dynamics.flow, dynamics.rates, now.directions.shape, len(dynamics.flow.scale)
    tighten_box(now)
    after, cuts, inside = (
        Enclosure(now.centre.copy(), np.zeros((nz, count + nx)), now.box.copy()),
        flow.fences.copy(),
        np.empty(nz),
    )
    if not _begin(now, after, cuts, inside):
        return Successor(after, 1.0)
    trace, substeps = _traced(dynamics, now, inside)
    if not substeps:
        return Successor(after, 1.0)

    ends, reach, allowance = trace.values[substeps - 1, 3], np.zeros(nx), np.empty(nx)
    for i in range(nx):
        for c in range(count):
            reach[i] += abs(ends[i, 1 + c])
        allowance[i] = 0.01 * reach[i] + 100 * dynamics.tolerance * (abs(ends[i, 0]) + 1e-3 * flow.scale[i])
    watch = new_watch(rates, inside, flow.scale, flow.sample_time)
    while True:  # again without any cut that turns out not to be natural here
        smooth = smooth_stretches(rates, watch, trace, substeps, cuts)
        if not len(smooth.substep):
            return Successor(after, 1.0)
        remainder = bound_remainder(rates, trace, smooth, now, cuts, flow.scale)
        if _is_loose(remainder, reach, allowance, flow.scale):
            faced = with_faces(rates, watch, trace, smooth, now.box, cuts, allowance)
            remainder = bound_remainder(rates, trace, faced, now, cuts, flow.scale)
        if still_natural(rates, remainder.hull, cuts, flow.sample_time):
            break
    _end(dynamics, now, ends, remainder, allowance, cuts, after)
    return Successor(after, _looseness(remainder, reach, allowance))


@part
def _begin(now: Enclosure, after: Enclosure, cuts: Array, inside: Array) -> bool:
    """Open the next box, drop the cuts that this one is past, and find a point in it. False if it is infinite."""
    bounded = True
    for j in range(len(inside)):
        inside[j] = min(max(now.centre[j], now.box[0, j]), now.box[1, j])
        bounded &= now.box[1, j] - now.box[0, j] < 1e100
    for i in range(cuts.shape[1]):
        for side in range(2):
            after.box[side, i] = (2 * side - 1) * np.inf
            if (2 * side - 1) * (now.box[side, i] - cuts[side, i]) > 0:
                cuts[side, i] = (2 * side - 1) * np.inf
    return bounded


@inlined
def _traced(dynamics: Dynamics, now: Enclosure, inside: Array) -> tuple[Trace, int]:
    """The cubics of all substeps, from the states `inside`, and their number. It is 0 if the integrator failed."""
    nx, count, through = len(dynamics.flow.scale), now.directions.shape[1], now.centre.copy()
    for i in range(nx):
        through[i] = inside[i]
    directions = now.directions.copy()
    for a in range(dynamics.unheld):  # V ignores these, so the remainder takes their worst effect at each moment
        for c in range(count):
            directions[nx + a, c] = 0.0
    trace, work = empty_trace(64, nx, count), new_work(dynamics.flow, count)
    substeps = integrate(dynamics.flow, through, directions, dynamics.tolerance, _RELATIVE, trace, work)
    if substeps > len(trace.lengths):
        trace = empty_trace(MOST_SUBSTEPS, nx, count)
        substeps = integrate(dynamics.flow, through, directions, dynamics.tolerance, _RELATIVE, trace, work)
    return trace, substeps


@part
def _is_loose(remainder: Remainder, reach: Array, allowance: Array, scale: Array) -> bool:
    loose = False
    for i in range(len(reach)):
        loose |= not remainder.rho[i] <= _LOOSE * reach[i] + allowance[i] + 1e-5 * scale[i]
    return loose


@part
def _looseness(remainder: Remainder, reach: Array, allowance: Array) -> float:
    looseness = 0.0
    for i in range(len(reach)):
        if remainder.rho[i] > allowance[i]:
            looseness = max(looseness, 1 - reach[i] / (reach[i] + remainder.rho[i]))
    return looseness


@part
def _end(
    dynamics: Dynamics,
    now: Enclosure,
    ends: Array,
    remainder: Remainder,
    allowance: Array,
    cuts: Array,
    after: Enclosure,
) -> None:
    """Set `after` to the cubics' `ends`. Each state's remainder, disturbance and rounding become its new direction."""
    (nz, count), nx, box = now.directions.shape, len(allowance), remainder.end
    for j in range(nz):
        for c in range(count):
            after.directions[j, c] = ends[j, 1 + c] if j < nx else now.directions[j, c]
    for i in range(nx):
        after.centre[i], rho, half = ends[i, 0], remainder.rho[i], 0.5 * (box[1, i] - box[0, i])
        if not rho <= half + allowance[i]:  # the affine form says less than the box does
            after.centre[i], rho = box[0, i] + half, half
            for c in range(count):
                after.directions[i, c] = 0.0
        push = dynamics.disturbance[i] + ROUNDING * (abs(ends[i, 0]) + 1e-3 * dynamics.flow.scale[i])
        after.directions[i, count + i] = rho + push
        for side in range(2):
            sign = 2.0 * side - 1.0
            reached = sign * box[side, i] + push
            stopped = dynamics.stops[side, i] == cuts[side, i] or dynamics.disturbance[i] == 0
            after.box[side, i] = sign * (min(reached, sign * cuts[side, i]) if stopped else reached)


@inlined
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
