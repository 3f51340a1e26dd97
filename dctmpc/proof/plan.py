"""A whole plan under its feedback, against every limit."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import Array
from dctmpc.jit.kernels import inlined, kernel, part
from dctmpc.process.law import Law
from dctmpc.process.ranges import TOLERANCE, state_range
from dctmpc.proof.between import reach_between
from dctmpc.proof.enclosure import Dynamics, Passage, pass_through, simplified, tighten_box
from dctmpc.proof.forms import Enclosure, constant_forms, run_forms, set_argument
from dctmpc.proof.intervals import size
from dctmpc.proof.programs import Cuts, furthest
from dctmpc.proof.rewriting import IntervalCode
from dctmpc.proof.rounding import ROUNDOFF, SAFE, plus

SLACK = TOLERANCE / 10  # of a range: what the proof may use of it
_state_range = part(state_range)


class Limits(NamedTuple):
    """What is checked after each step: the states, the inputs, their moves, and then the constraints' excesses.

    With `limits: always`, the states and the constraints then come again, for all the times within the step.
    """

    constraints: IntervalCode  # each one's excess, and then each one's two sides. The final ones are 0 here.
    at_end: IntervalCode  # the same with the final ones, which need a value only there
    last: int  # the plan's step that ends the batch
    most: Float[Array, "step side checked"]  # the most that −value (side 0) and +value (side 1) may be
    widths: Float[Array, " checked"]  # of each one's bounds. A move has its range here, and a constraint is open.
    hopeless: Float[Array, "step checked"]  # the step is not worth enclosing after an earlier one with more excess


class EnclosedPlan(NamedTuple):
    """Steps that were not reached have infinite entries."""

    reach: Float[Array, "step side checked"]  # the most that −value and +value can be
    excess: Float[Array, "step side checked"]  # over the limit and its slack. The step is proven if none is above 0.
    looseness: Float[Array, " step"]  # the largest share of a state's width that is remainder
    influence: Float[Array, "step d"]  # each first direction's shares of the states' widths, summed
    end: Enclosure  # after the last step that was reached


@inlined
def _with_input(now: Enclosure, law: Law, errors: Array, k: int, blur: Array) -> Enclosure:
    """Put step k's input in place of the last, with its rounding in `blur`. That covers the controller's own too."""
    (nu, nx), (nz, count), noisy = law.gains[k].shape, now.directions.shape, 0
    column, noise = np.empty(nx, np.int64), np.empty(nx)
    for i in range(nx):
        noise[i] = SAFE * (errors[0, i] + errors[1, i] * max(-now.box[0, i], now.box[1, i]))
        column[i], felt = count + noisy, False
        for a in range(nu):
            felt |= law.gains[k, a, i] * noise[i] != 0
        noisy += felt
    new = Enclosure(now.centre.copy(), np.zeros((nz, count + noisy)), now.box.copy())
    for j in range(nz):
        for c in range(0 if nx <= j < nx + nu else count):
            new.directions[j, c] = now.directions[j, c]
    for a in range(nu):
        j, centre, middle, radius, error = nx + a, law.inputs[k, a], law.inputs[k, a], 0.0, 0.0
        for i in range(nx):
            gain = law.gains[k, a, i]
            if gain != 0:
                centre += gain * (now.centre[i] - law.states[k, i])
                middle += gain * (0.5 * (now.box[0, i] + now.box[1, i]) - law.states[k, i])
                radius += abs(gain) * (0.5 * (now.box[1, i] - now.box[0, i]) + noise[i])
                whole = abs(now.centre[i]) + abs(law.states[k, i]) + noise[i]
                for c in range(count):
                    new.directions[j, c] += gain * now.directions[i, c]
                    whole += abs(now.directions[i, c])
                if gain * noise[i] != 0:
                    new.directions[j, column[i]] = gain * noise[i]
                error += 4 * ROUNDOFF * (abs(law.inputs[k, a]) + abs(gain) * whole) + abs(gain) * blur[i]
        new.centre[j], blur[j] = centre, error
        new.box[0, j], new.box[1, j] = middle - (radius + blur[j]), middle + (radius + blur[j])
    return new


@part
def _inputs(now: Enclosure, unknown: Array, new: Enclosure, nx: int, nu: int, blur: Array, reach: Array) -> None:
    """Set the reach of the `new` inputs and their moves, before clipping, which makes no move larger.

    The last inputs may be off their forms by what is `unknown`.
    """
    count = now.directions.shape[1]
    for j in range(nx, nx + nu):
        spread = unknown[j] + blur[j] + ROUNDOFF * abs(new.centre[j] - now.centre[j])
        for c in range(new.directions.shape[1]):
            spread += abs(new.directions[j, c] - (now.directions[j, c] if c < count else 0.0))
        for side in range(2):
            sign = 2.0 * side - 1.0
            reach[side, j] = sign * new.box[side, j]
            boxed = plus(sign * new.box[side, j], -sign * now.box[1 - side, j])
            reach[side, j + nu] = min(sign * (new.centre[j] - now.centre[j]) + SAFE * spread, boxed)


@part
def _clip(new: Enclosure, nx: int, nu: int, most: Array, widths: Array, blur: Array) -> None:
    """An input that uses its slack is clipped, and so leaves its form. One that goes further is not proven anyway."""
    for j in range(nx, nx + nu):
        over = max(plus(-new.box[0, j], -most[0, j]), plus(new.box[1, j], -most[1, j]))
        if 0 < over <= 2 * SLACK * widths[j]:
            blur[j] = plus(blur[j], over)
            for side in range(2):
                new.box[side, j] = min(max(new.box[side, j], -most[0, j]), most[1, j])


@inlined
def _with_blur(now: Enclosure, nx: int, nu: int, blur: Array) -> Enclosure:
    """With a direction for each input's blur, so that the enclosure holds by itself."""
    (nz, count) = now.directions.shape
    directions = np.zeros((nz, count + nu))
    for j in range(nz):
        for c in range(count):
            directions[j, c] = now.directions[j, c]
        if nx <= j < nx + nu:
            directions[j, count + j - nx] = blur[j]
    return Enclosure(now.centre, directions, now.box)


@inlined
def _constraints(program: IntervalCode, now: Enclosure, blur: Array, first: int, reach: Array, sizes: Array) -> None:
    """Set the reach of the entries from the `first` on, and the least that the larger side of each can be."""
    count, forms = len(program.results) // 3, constant_forms(program, now.directions.shape[1])
    set_argument(forms, now, blur)
    if run_forms(program, forms):
        for n in range(count):
            excess, sizes[first + n] = program.results[n], 0.0
            reach[0, first + n], reach[1, first + n] = -forms.ranges[excess, 0], forms.ranges[excess, 1]
            for side in program.results[count + 2 * n : count + 2 * n + 2]:
                sizes[first + n] = max(sizes[first + n], size((forms.ranges[side, 0], forms.ranges[side, 1]))[0])


@kernel
def enclose_plan(
    dynamics: Dynamics,
    limits: Limits,
    law: Law,
    errors: Array,
    now: Enclosure,
    cuts: Cuts,
    resumed: bool,
    given: Array | None,
) -> EnclosedPlan:
    """From `now`, whose inputs are the ones held before, and whose first directions are those of the `cuts`.

    Only those may move a constant θ. The law acts on measurements with errors of up to errors[0] + errors[1] · |x|.
    If the plan is `resumed`, `now` is the `end` of its earlier steps. It changes the inputs' `blur` in the `dynamics`.
    With `limits: always`, the very start is `given` to be within some bounds, which are as a step of `limits.most`.
    Otherwise that is None, and nothing is compiled for the times between the samples.
    """
    (steps, _, entries), (nu, nx), kept = limits.most.shape, law.gains.shape[1:], cuts.rows.shape[1]
    reach, excess = np.full((steps, 2, entries), np.inf), np.full((steps, 2, entries), np.inf)
    looseness, influence, blur = np.zeros(steps), np.zeros((steps, kept)), dynamics.blur
    unknown, sizes = np.zeros(len(now.centre)), np.zeros(entries)  # magnitudes that the batch is sure to reach
    if not resumed:
        tighten_box(now, blur)
    for j in range(nx + 2 * nu):  # an input's range is its width
        sizes[j] = size((now.box[0, j], now.box[1, j]))[0] if j < nx else limits.widths[j]
    for k in range(steps):
        if k or resumed:
            now, unknown = simplified(now, nx, dynamics.pace, kept)
        start = _with_input(now, law, errors, k, blur)
        _inputs(now, unknown, start, nx, nu, tighten_box(start, blur), reach[k])
        _clip(start, nx, nu, limits.most[k], limits.widths, blur)
        (after, _, looseness[k]), passage = pass_through(dynamics, start)
        now = _with_blur(after, nx, nu, passage.blur)
        if len(cuts.limits):
            _cut_box(now, nx, cuts)
        if not _states(now, dynamics.flow.scale, reach[k], sizes, influence[k]):
            break
        if len(limits.constraints.results):
            program = limits.at_end if k == limits.last else limits.constraints
            _constraints(program, now, passage.blur, nx + 2 * nu, reach[k], sizes)
        if given is not None:
            _within(limits, k, given, passage, cuts, reach[k], sizes)
        _as_commanded(now, start, nx, nu, passage.start.directions.shape[1])
        _compare(limits, k, nx, reach[k], sizes, excess[k])
        if k + 1 < steps and _is_hopeless(excess[: k + 1], limits.hopeless[k + 1]):
            break
    return EnclosedPlan(reach, excess, looseness, influence, now)


@part
def _as_commanded(now: Enclosure, start: Enclosure, nx: int, nu: int, acting: int) -> None:
    """Take the pumps' errors, which are the last of the first `acting` directions, out of the inputs again.

    The constraints are about what acted, but the next move is from what was commanded.
    """
    for j in range(nx, nx + nu):
        now.box[0, j], now.box[1, j] = start.box[0, j], start.box[1, j]
        for c in range(start.directions.shape[1], acting):
            now.directions[j, c] = 0.0


@inlined
def _within(limits: Limits, k: int, given: Array, passage: Passage, cuts: Cuts, reach: Array, sizes: Array) -> None:
    """Set the reach of the entries that are about the times within the step. Their magnitudes are the samples'."""
    nx = passage.cuts.shape[1]
    first = len(sizes) - nx - len(limits.constraints.results) // 3
    most, known = np.empty((2, len(sizes) - first)), np.empty((2, len(sizes) - first))
    for n in range(most.shape[1]):
        sizes[first + n] = sizes[n if n < nx else first - most.shape[1] + n]
        for side in range(2):
            most[side, n] = limits.most[k, side, first + n] + _slack(limits, first + n, sizes[first + n])
            known[side, n] = np.inf if k else given[side, first + n]
    found = reach_between(limits.constraints, passage, most, known, cuts)
    for n in range(most.shape[1]):
        reach[0, first + n], reach[1, first + n] = found[0, n], found[1, n]


@part
def _slack(limits: Limits, entry: int, magnitude: float) -> float:
    return SLACK * float(_state_range(limits.widths[entry], magnitude))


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
        rest = ROUNDOFF * abs(now.centre[i])
        for c in range(now.directions.shape[1]):
            rest += abs(now.directions[i, c]) * (SAFE if c >= kept else SAFE - 1)
        low, high = now.centre[i] - found[2 * i] - rest, now.centre[i] + found[2 * i + 1] + rest
        if low <= now.box[1, i] and high >= now.box[0, i]:  # which neither is if it is not a number
            now.box[0, i], now.box[1, i] = max(now.box[0, i], low), min(now.box[1, i], high)


@part
def _states(now: Enclosure, scale: Array, reach: Array, sizes: Array, influence: Array) -> bool:
    """Set the states' reach, and θ's share of their widths. Returns whether they are bounded."""
    bounded = True
    for i in range(len(scale)):
        reach[0, i], reach[1, i] = -now.box[0, i], now.box[1, i]
        sizes[i], width = max(sizes[i], size((now.box[0, i], now.box[1, i]))[0]), 1e-6 * scale[i]
        for c in range(now.directions.shape[1]):
            width += abs(now.directions[i, c])
        for p in range(len(influence)):
            influence[p] += abs(now.directions[i, p]) / width
        bounded &= now.box[1, i] - now.box[0, i] < 1e100
    return bounded


@part
def _compare(limits: Limits, k: int, nx: int, reach: Array, sizes: Array, excess: Array) -> None:
    """Set step k's excess over each limit. A state that does pass its limit at a sample has about that magnitude."""
    for entry in range(len(sizes)):
        for side in range(2):
            most = limits.most[k, side, entry]
            over = (
                reach[side, entry] - most - _slack(limits, entry, max(sizes[entry], abs(most) if entry < nx else 0.0))
            )
            excess[side, entry] = -np.inf if most == np.inf else over if over == over else np.inf


@part
def _is_hopeless(excess: Array, hopeless: Array) -> bool:
    found = False
    for k in range(len(excess)):
        for entry in range(len(hopeless)):
            found |= max(excess[k, 0, entry], excess[k, 1, entry]) >= hopeless[entry]
    return found
