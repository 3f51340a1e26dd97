"""All that z = (x, u, θ) can be, and where the equations take it in one step."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import Array
from dctmpc.jit.kernels import inlined, kernel, part
from dctmpc.process.flow import MOST_SUBSTEPS, Flow, Trace, empty_trace, integrate, keep_schedule, new_work
from dctmpc.process.step import Errors
from dctmpc.proof.departures import in_force, jumped
from dctmpc.proof.faces import with_faces
from dctmpc.proof.forms import Enclosure
from dctmpc.proof.intervals import meet
from dctmpc.proof.jumps import Jumps
from dctmpc.proof.natural import still_natural
from dctmpc.proof.remainder import Course, Remainder, bound_remainder
from dctmpc.proof.rewriting import IntervalCode
from dctmpc.proof.rounding import ROUNDOFF, SAFE, plus, radius, times
from dctmpc.proof.stretches import Stretches, whole_substeps

_RELATIVE = 5e-4  # of the enclosure's width: the defect that the integrator may leave in a substep
_LOOSE = 0.2  # a remainder of this share of the affine part makes the faces worth their time
_SIMULATED = 1e-9  # of each state, added at each step, so that a careful simulator's error is enclosed too


class Dynamics(NamedTuple):
    """What the plant is assumed to obey. The flow's fences are the natural bounds, and it has no jump."""

    flow: Flow
    rates: IntervalCode
    errors: Errors
    pace: Float[Array, " parameter"]  # the most that θ moves in a step
    stops: Float[Array, "side x"]  # the natural bounds that no disturbance passes
    tolerance: float  # the integrator's. It decides how tight the enclosure is, and not whether it holds.
    blur: Float[Array, " z"]  # how far each entry may be from an enclosure's affine form, besides its own rounding
    jumps: Jumps
    jumping: bool  # False without jumps, and for a part of a step that comes after its start
    # How many inputs may change at any moment of the step: all, or 0. Their directions must move nothing else.
    unheld: int = 0


class Successor(NamedTuple):
    """An enclosure one step later, with the inputs that acted. Its box is infinite if it was lost.

    It has a new direction for each input that may slip, those of a jump, and one for each state and for each entry of
    θ that drifts.
    """

    enclosure: Enclosure
    remainder: Float[Array, " x"]  # the part of each state's own direction that is no disturbance
    looseness: float  # the largest remainder, as a share of its state's whole width


class Passage(NamedTuple):
    """What encloses the state at every time of a step, unless the enclosure was lost."""

    trace: Trace
    stretches: Stretches
    course: Course
    cuts: Float[Array, "side x"]  # the bounds that are natural in this step
    blur: Float[Array, " z"]  # at the step's start and its end
    start: Enclosure  # after any jump, whose directions those of the trace are
    within: Float[Array, " z"]  # how far its inputs and θ may be from their forms at any moment


@kernel
def from_box(box: Array, held: Array, centre: Array, axes: Array, bounds: Array) -> Enclosure:
    """Any state in the box, with these inputs, and θ = centre + axes · d within `bounds`. Θ's axes come first."""
    nx, ny, count = box.shape[1], box.shape[1] + len(held), len(centre)
    column = columns = count
    for i in range(nx):
        columns += box[1, i] != box[0, i]
    z = Enclosure(np.empty(ny + count), np.zeros((ny + count, columns)), np.empty((2, ny + count)))
    for i in range(nx):
        z.centre[i], z.box[0, i], z.box[1, i] = box[0, i] + (box[1, i] - box[0, i]) / 2, box[0, i], box[1, i]
        if box[1, i] != box[0, i]:
            z.directions[i, column], column = radius(box[0, i], box[1, i], z.centre[i]), column + 1
    for a in range(len(held)):
        z.centre[nx + a] = z.box[0, nx + a] = z.box[1, nx + a] = held[a]
    for p in range(count):
        z.centre[ny + p], z.box[0, ny + p], z.box[1, ny + p] = centre[p], bounds[0, p], bounds[1, p]
        for c in range(count):
            z.directions[ny + p, c] = axes[p, c]
    return z


@kernel
def tighten_box(now: Enclosure, blur: Array) -> Array:
    """Cut the box to the affine form. Returns the `blur`, with the rounding of each entry's own form added."""
    whole = np.empty(len(blur))
    for j in range(len(now.centre)):
        reach = 0.0
        for c in range(now.directions.shape[1]):
            reach += abs(now.directions[j, c])
        whole[j] = blur[j] + ROUNDOFF * (abs(now.centre[j]) + reach)
        reach = SAFE * (reach + whole[j])
        low, high = meet((now.box[0, j], now.box[1, j]), (-plus(-now.centre[j], reach), plus(now.centre[j], reach)))
        known = (
            abs(now.centre[j]) + reach < np.inf and now.box[0, j] == now.box[0, j] and now.box[1, j] == now.box[1, j]
        )
        now.box[0, j], now.box[1, j] = (low, high) if known else (-np.inf, np.inf)
    return whole


@kernel
def advance(dynamics: Dynamics, now: Enclosure) -> Successor:
    return pass_through(dynamics, now)[0]


@kernel
def pass_through(dynamics: Dynamics, given: Enclosure) -> tuple[Successor, Passage]:
    """Integrate the centre and the directions, bound what they leave out, and add the disturbance."""
    flow, rates, nx, blur = dynamics.flow, dynamics.rates, len(dynamics.flow.scale), tighten_box(given, dynamics.blur)
    now, drift = in_force(given, dynamics.errors.slip, dynamics.pace)
    (nz, unjumped), within, added = now.directions.shape, blur.copy(), nx
    for j in range(nz):
        within[j], added = plus(blur[j], drift[j]), added + (drift[j] > 0)
    if dynamics.jumping:
        now = jumped(dynamics.jumps, now, within, dynamics.unheld)
        within = tighten_box(now, within)
    count = now.directions.shape[1]
    cuts, inside, rests = flow.fences.copy(), np.empty(nz), np.full(nx, np.inf)
    after = Enclosure(now.centre.copy(), np.zeros((nz, count + added)), now.box.copy())
    trace, substeps = _traced(dynamics, now, inside) if _begin(now, after, cuts, inside) else (empty_trace(1, nx, 0), 0)
    stretches = whole_substeps(substeps, nx)
    if not substeps:
        course = Course(stretches.substep, stretches.shares, np.empty((0, 3, nx)))
        return Successor(after, rests, 1.0), Passage(trace, stretches, course, cuts, blur, now, within)

    ends, reach, allowance = trace.values[substeps - 1, 3], np.zeros(nx), np.empty(nx)
    for i in range(nx):
        for c in range(count):
            reach[i] += abs(ends[i, 1 + c])
        allowance[i] = 0.01 * reach[i] + 100 * dynamics.tolerance * (abs(ends[i, 0]) + 1e-3 * flow.scale[i])
    while True:  # again without any cut that turns out not to be natural here
        remainder = bound_remainder(rates, trace, stretches, now, within, cuts, flow.scale)
        if _is_loose(remainder, reach, allowance, flow.scale):
            stretches = with_faces(rates, trace, substeps, now.box, cuts, allowance, flow)
            remainder = bound_remainder(rates, trace, stretches, now, within, cuts, flow.scale)
        if still_natural(rates, remainder.hull, cuts, flow.sample_time):
            break
        stretches = whole_substeps(substeps, nx)
    _carry(now, remainder, drift, after)
    _end(dynamics, count, remainder, allowance, cuts, after, rests)
    _keep_schedule(flow, after)
    for i in range(nx):  # What the jump's forms left out is remainder too.
        for c in range(unjumped, count):
            rests[i] += abs(after.directions[i, c])
    looseness = _looseness(remainder, reach, allowance)
    return Successor(after, rests, looseness), Passage(trace, stretches, remainder.course, cuts, blur, now, within)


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
def _carry(now: Enclosure, remainder: Remainder, drift: Array, after: Enclosure) -> None:
    """The states' directions are the cubics' ends. Where θ has drifted to becomes a new one."""
    (nz, count), nx = now.directions.shape, len(remainder.rho)
    column = count + nx
    for j in range(nz):
        for c in range(count):
            after.directions[j, c] = remainder.cubics[j, 1 + c] if j < nx else now.directions[j, c]
        if drift[j] > 0:
            after.directions[j, column], column = drift[j], column + 1


@part
def _end(
    dynamics: Dynamics, count: int, remainder: Remainder, allowance: Array, cuts: Array, after: Enclosure, rests: Array
) -> None:
    """Each state's remainder and disturbance become its new direction, after the first `count`."""
    ends, box, errors = remainder.cubics, remainder.end, dynamics.errors
    for i in range(len(allowance)):
        after.centre[i], rests[i], half = ends[i, 0], remainder.rho[i], 0.5 * (box[1, i] - box[0, i])
        if not rests[i] <= half + allowance[i]:  # the affine form says less than the box does
            after.centre[i] = box[0, i] + half
            rests[i] = radius(box[0, i], box[1, i], after.centre[i])
            for c in range(count):
                after.directions[i, c] = 0.0
        push = plus(errors.disturbance[i], _SIMULATED * (abs(ends[i, 0]) + 1e-3 * dynamics.flow.scale[i]))
        offset = errors.offset[i]
        if offset != 0:
            after.centre[i] += offset
            push = plus(push, ROUNDOFF * abs(after.centre[i]))
        share, calm = errors.relative[i], errors.disturbance[i] + errors.relative[i] == 0
        after.directions[i, count + i] = plus(rests[i], plus(push, times(share, max(-box[0, i], box[1, i]))))
        for side in range(2):  # A share below 1 keeps the states in order, so the box's ends go furthest.
            sign = 2.0 * side - 1.0
            reached = plus(plus(sign * box[side, i], sign * offset), plus(push, times(share, abs(box[side, i]))))
            stopped = dynamics.stops[side, i] == cuts[side, i] or calm
            after.box[side, i] = sign * (min(reached, sign * cuts[side, i]) if stopped else reached)


@part
def _keep_schedule(flow: Flow, after: Enclosure) -> None:
    """The next step's values are exact. Its number is the whole one nearest to the clock, however that is rounded."""
    nx, count = len(flow.scale), flow.timetable.values.shape[1]
    if count:
        time = after.centre[nx - count - 1]
        after.centre[nx - count - 1] += 0.5 * flow.timetable.step_time
        keep_schedule(flow.timetable, after.centre[:nx])
        after.centre[nx - count - 1] = time
    for i in range(nx - count, nx):
        after.box[0, i] = after.box[1, i] = after.centre[i]
        after.directions[i] = 0.0


@inlined
def simplified(now: Enclosure, states: int, pace: Array, protected: int) -> tuple[Enclosure, Array]:
    """The same or a little more, with the directions that lose least by it replaced by a box (Girard 2005).

    The box is in the states and in the entries of θ that drift. The first `protected` directions stay. The other rows
    lose their part of the replaced directions, and the second result is how much, for each entry of z. Only the
    inputs have such a part.
    """
    (nz, count), boxed, sides = now.directions.shape, np.empty(len(now.centre), np.int64), 0
    for j in range(nz):
        if j < states or (j >= nz - len(pace) and pace[j - (nz - len(pace))] > 0):
            boxed[sides], sides = j, sides + 1
    widths, loss = np.full(sides, 1e-300), np.zeros(count)
    for n in range(sides):
        for c in range(count):
            widths[n] += abs(now.directions[boxed[n], c])
    for c in range(protected, count):
        largest = 0.0
        for n in range(sides):
            share = abs(now.directions[boxed[n], c]) / widths[n]
            loss[c], largest = loss[c] + share, max(largest, share)
        loss[c] -= largest
    kept, size = np.zeros(count, np.bool_), protected
    kept[:protected] = True
    for _ in range(sides):
        best, most = -1, 1e-3
        for c in range(protected, count):
            if not kept[c] and loss[c] > most:
                best, most = c, loss[c]
        if best >= 0:
            kept[best], size = True, size + 1
    directions, dropped = np.zeros((nz, size + sides)), np.zeros(nz)
    for j in range(nz):
        column = 0
        for c in range(count):
            if kept[c]:
                directions[j, column], column = now.directions[j, c], column + 1
            else:
                dropped[j] = plus(dropped[j], abs(now.directions[j, c]))
    for n in range(sides):
        directions[boxed[n], size + n], dropped[boxed[n]] = dropped[boxed[n]], 0.0
    return Enclosure(now.centre, directions, now.box), dropped
