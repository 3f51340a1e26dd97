"""A whole plan under its feedback, against every limit."""

from typing import NamedTuple

import numpy as np

from dctmpc.arrays import Array
from dctmpc.kernels import kernel
from dctmpc.proof.enclosure import Dynamics, Enclosure, advance, simplified, tighten_box
from dctmpc.proof.forms import constant_forms, run_forms
from dctmpc.proof.rewriting import Program

SLACK = 1e-7  # of a range: a tenth of what counts as keeping a limit


class Law(NamedTuple):
    """The input at step k is inputs[k] + gains[k] · (measurement − states[k]), with an error of up to `noise`."""

    states: Array  # (step, state)
    inputs: Array  # (step, input)
    gains: Array  # (step, input, state)
    noise: Array  # (state)


class Limits(NamedTuple):
    """What is checked after each step: the states, the inputs, their moves, and then the constraints' excesses."""

    constraints: Program  # each one's excess, and then each one's two sides. The final ones are 0 here.
    at_end: Program  # the same with the final ones, which need a value only there
    last: int  # the plan's step that ends the batch
    most: Array  # (step, side, entry): the most that −value (side 0) and +value (side 1) may be
    spans: Array  # (entry): the range of each, or 0 where that is open
    hopeless: Array  # (entry): an excess after which later steps are not worth enclosing


class Passage(NamedTuple):
    """Steps that were not reached have infinite entries."""

    reach: Array  # (step, side, entry): the most that −value and +value can be
    excess: Array  # (step, side, entry): over the limit and its slack. The step is proven if none is above 0.
    looseness: Array  # (step): the largest share of a state's width that is remainder
    influence: Array  # (step, direction of θ): the shares of the states' widths that it causes, summed


@kernel
def _with_input(now: Enclosure, dropped: Array, law: Law, k: int, reach: Array) -> Enclosure:
    """Put step k's input in place of the last, and set the reach of the inputs and their moves. Nothing is clipped."""
    (nu, nx), (nz, count), noisy = law.gains[k].shape, now.directions.shape, 0
    column = np.empty(nx, np.int64)
    for i in range(nx):
        column[i], felt = count + noisy, False
        for a in range(nu):
            felt |= law.gains[k, a, i] * law.noise[i] != 0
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
                radius += abs(gain) * (0.5 * (now.box[1, i] - now.box[0, i]) + law.noise[i])
                for c in range(count):
                    new.directions[j, c] += gain * now.directions[i, c]
                if gain * law.noise[i] != 0:
                    new.directions[j, column[i]] = gain * law.noise[i]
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


@kernel
def _constraints(program: Program, now: Enclosure, reach: Array, sizes: Array) -> None:
    """Set the reach of the last entries, and the least that the larger side of each constraint can be."""
    count, first = len(program.results) // 3, reach.shape[1] - len(program.results) // 3
    forms = constant_forms(program, now.directions.shape[1])
    for j in range(len(now.centre)):
        forms.centre[j], forms.ranges[j, 0], forms.ranges[j, 1] = now.centre[j], now.box[0, j], now.box[1, j]
        for c in range(now.directions.shape[1]):
            forms.slopes[j, c] = now.directions[j, c]
    if run_forms(program, forms):
        for n in range(count):
            excess, sizes[first + n] = program.results[n], 0.0
            reach[0, first + n], reach[1, first + n] = -forms.ranges[excess, 0], forms.ranges[excess, 1]
            for side in program.results[count + 2 * n : count + 2 * n + 2]:
                sizes[first + n] = max(sizes[first + n], forms.ranges[side, 0], -forms.ranges[side, 1])


@kernel
def follow(dynamics: Dynamics, limits: Limits, law: Law, now: Enclosure, parameters: int) -> Passage:
    """Enclose the plan from `now`, whose inputs are the ones held before, and whose first directions are θ's."""
    (steps, _, entries), nx = limits.most.shape, len(law.noise)
    reach, excess = np.full((steps, 2, entries), np.inf), np.full((steps, 2, entries), np.inf)
    passage = Passage(reach, excess, np.zeros(steps), np.zeros((steps, parameters)))
    dropped, sizes = np.zeros(len(now.centre)), np.zeros(entries)  # sizes stand in for open ranges
    tighten_box(now)
    for k in range(steps):
        for i in range(nx):
            sizes[i] = max(sizes[i], now.box[0, i], -now.box[1, i]) if k == 0 else sizes[i]
        now, passage.looseness[k] = advance(dynamics, _with_input(now, dropped, law, k, reach[k]))
        for i in range(nx):
            reach[k, 0, i], reach[k, 1, i] = -now.box[0, i], now.box[1, i]
            sizes[i], width = max(sizes[i], now.box[0, i], -now.box[1, i]), 1e-6 * dynamics.flow.scale[i]
            for c in range(now.directions.shape[1]):
                width += abs(now.directions[i, c])
            for p in range(parameters):
                passage.influence[k, p] += abs(now.directions[i, p]) / width
        bounded = True
        for i in range(nx):
            bounded &= now.box[1, i] - now.box[0, i] < 1e100
        if not bounded:
            break
        if len(limits.constraints.results):
            _constraints(limits.at_end if k == limits.last else limits.constraints, now, reach[k], sizes)
        for entry in range(entries):
            for side in range(2):
                over = reach[k, side, entry] - limits.most[k, side, entry]
                over -= SLACK * (limits.spans[entry] or sizes[entry])
                free = limits.most[k, side, entry] == np.inf
                excess[k, side, entry] = -np.inf if free else over if over == over else np.inf
                bounded &= excess[k, side, entry] < limits.hopeless[entry]
        if not bounded:
            break
        now, dropped = simplified(now, nx, parameters)
    return passage
