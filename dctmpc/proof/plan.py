"""A whole plan under its feedback, against every limit."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import Array
from dctmpc.kernels import inlined, kernel, part
from dctmpc.process.law import Law
from dctmpc.proof.enclosure import Dynamics, advance, simplified, tighten_box
from dctmpc.proof.forms import Enclosure, constant_forms, run_forms, set_argument
from dctmpc.proof.programs import Cuts, furthest
from dctmpc.proof.rewriting import IntervalCode

SLACK = 1e-7  # of a range: a tenth of what counts as keeping a limit


class Limits(NamedTuple):
    """What is checked after each step: the states, the inputs, their moves, and then the constraints' excesses."""

    constraints: IntervalCode  # each one's excess, and then each one's two sides. The final ones are 0 here.
    at_end: IntervalCode  # the same with the final ones, which need a value only there
    last: int  # the plan's step that ends the batch
    most: Float[Array, "step side checked"]  # the most that −value (side 0) and +value (side 1) may be
    spans: Float[Array, " checked"]  # the range of each, or 0 where that is open
    hopeless: Float[Array, " checked"]  # an excess after which later steps are not worth enclosing


class EnclosedPlan(NamedTuple):
    """Steps that were not reached have infinite entries."""

    reach: Float[Array, "step side checked"]  # the most that −value and +value can be
    excess: Float[Array, "step side checked"]  # over the limit and its slack. The step is proven if none is above 0.
    looseness: Float[Array, " step"]  # the largest share of a state's width that is remainder
    influence: Float[Array, "step d"]  # each first direction's shares of the states' widths, summed
    end: Enclosure  # after the last step that was reached


@inlined
def _with_input(now: Enclosure, dropped: Array, law: Law, errors: Array, k: int, reach: Array) -> Enclosure:
    """Put step k's input in place of the last, and set the reach of the inputs and their moves. Nothing is clipped."""
    (nu, nx), (nz, count), noisy = law.gains[k].shape, now.directions.shape, 0
    column, noise = np.empty(nx, np.int64), np.empty(nx)
    for i in range(nx):
        noise[i] = errors[0, i] + errors[1, i] * max(-now.box[0, i], now.box[1, i])
        column[i], felt = count + noisy, False
        for a in range(nu):
            felt |= law.gains[k, a, i] * noise[i] != 0
        noisy += felt
    new = Enclosure(now.centre.copy(), np.zeros((nz, count + noisy)), now.box.copy())
    for j in range(nz):
        for c in range(0 if nx <= j < nx + nu else count):
            new.directions[j, c] = now.directions[j, c]
    for a in range(nu):
        j, centre, middle, radius = nx + a, law.inputs[k, a], law.inputs[k, a], 0.0
        for i in range(nx):
            gain = law.gains[k, a, i]
            if gain != 0:
                centre += gain * (now.centre[i] - law.states[k, i])
                middle += gain * (0.5 * (now.box[0, i] + now.box[1, i]) - law.states[k, i])
                radius += abs(gain) * (0.5 * (now.box[1, i] - now.box[0, i]) + noise[i])
                for c in range(count):
                    new.directions[j, c] += gain * now.directions[i, c]
                if gain * noise[i] != 0:
                    new.directions[j, column[i]] = gain * noise[i]
        new.centre[j], new.box[0, j], new.box[1, j] = centre, middle - radius, middle + radius
    tighten_box(new)
    for a in range(nu):
        j, spread = nx + a, dropped[nx + a]
        for c in range(count + noisy):
            spread += abs(new.directions[j, c] - (now.directions[j, c] if c < count else 0.0))
        for side in range(2):
            sign = 2.0 * side - 1.0
            reach[side, j] = sign * new.box[side, j]
            boxed = sign * (new.box[side, j] - now.box[1 - side, j])
            reach[side, j + nu] = min(sign * (new.centre[j] - now.centre[j]) + spread, boxed)
    return new


@inlined
def _constraints(program: IntervalCode, now: Enclosure, reach: Array, sizes: Array) -> None:
    """Set the reach of the last entries, and the least that the larger side of each constraint can be."""
    count, first = len(program.results) // 3, reach.shape[1] - len(program.results) // 3
    forms = constant_forms(program, now.directions.shape[1])
    set_argument(forms, now)
    if run_forms(program, forms):
        for n in range(count):
            excess, sizes[first + n] = program.results[n], 0.0
            reach[0, first + n], reach[1, first + n] = -forms.ranges[excess, 0], forms.ranges[excess, 1]
            for side in program.results[count + 2 * n : count + 2 * n + 2]:
                sizes[first + n] = max(sizes[first + n], forms.ranges[side, 0], -forms.ranges[side, 1])


@kernel
def enclose_plan(
    dynamics: Dynamics, limits: Limits, law: Law, errors: Array, now: Enclosure, cuts: Cuts, resumed: bool
) -> EnclosedPlan:
    """From `now`, whose inputs are the ones held before, and whose first directions are those of the `cuts`.

    Only those may move θ. The law acts on measurements with errors of up to errors[0] + errors[1] · |x|.
    If the plan is `resumed`, `now` is the `end` of its earlier steps.
    """
    (steps, _, entries), nx, kept = limits.most.shape, errors.shape[1], cuts.rows.shape[1]
    reach, excess = np.full((steps, 2, entries), np.inf), np.full((steps, 2, entries), np.inf)
    looseness, influence = np.zeros(steps), np.zeros((steps, kept))
    dropped, sizes = np.zeros(len(now.centre)), np.zeros(entries)  # sizes stand in for open ranges
    if not resumed:
        tighten_box(now)
    for i in range(nx):
        sizes[i] = max(sizes[i], now.box[0, i], -now.box[1, i])
    for k in range(steps):
        if k or resumed:
            now, dropped = simplified(now, nx, kept)
        now, looseness[k] = advance(dynamics, _with_input(now, dropped, law, errors, k, reach[k]))
        if len(cuts.limits):
            _cut_box(now, nx, cuts)
        if not _states(now, dynamics.flow.scale, reach[k], sizes, influence[k]):
            break
        if len(limits.constraints.results):
            _constraints(limits.at_end if k == limits.last else limits.constraints, now, reach[k], sizes)
        if not _compare(limits, k, reach[k], sizes, excess[k]):
            break
    return EnclosedPlan(reach, excess, looseness, influence, now)


@inlined
def _cut_box(now: Enclosure, nx: int, cuts: Cuts) -> None:
    """Cut the states' box to what the affine form reaches within the cuts."""
    kept = cuts.rows.shape[1]
    objectives = np.empty((2 * nx, kept))
    for i in range(nx):
        for c in range(kept):
            objectives[2 * i, c], objectives[2 * i + 1, c] = -now.directions[i, c], now.directions[i, c]
    found = furthest(objectives, cuts)
    for i in range(nx):
        rest = 0.0
        for c in range(kept, now.directions.shape[1]):
            rest += abs(now.directions[i, c])
        low, high = now.centre[i] - found[2 * i] - rest, now.centre[i] + found[2 * i + 1] + rest
        if low <= now.box[1, i] and high >= now.box[0, i]:  # which neither is if it is not a number
            now.box[0, i], now.box[1, i] = max(now.box[0, i], low), min(now.box[1, i], high)


@part
def _states(now: Enclosure, scale: Array, reach: Array, sizes: Array, influence: Array) -> bool:
    """Set the states' reach, and θ's share of their widths. Returns whether they are bounded."""
    bounded = True
    for i in range(len(scale)):
        reach[0, i], reach[1, i] = -now.box[0, i], now.box[1, i]
        sizes[i], width = max(sizes[i], now.box[0, i], -now.box[1, i]), 1e-6 * scale[i]
        for c in range(now.directions.shape[1]):
            width += abs(now.directions[i, c])
        for p in range(len(influence)):
            influence[p] += abs(now.directions[i, p]) / width
        bounded &= now.box[1, i] - now.box[0, i] < 1e100
    return bounded


@part
def _compare(limits: Limits, k: int, reach: Array, sizes: Array, excess: Array) -> bool:
    """Set step k's excess over each limit. Returns whether later steps are worth enclosing."""
    hopeful = True
    for entry in range(len(sizes)):
        for side in range(2):
            over = reach[side, entry] - limits.most[k, side, entry]
            over -= SLACK * (limits.spans[entry] or sizes[entry])
            free = limits.most[k, side, entry] == np.inf
            excess[side, entry] = -np.inf if free else over if over == over else np.inf
            hopeful &= excess[side, entry] < limits.hopeless[entry]
    return hopeful
