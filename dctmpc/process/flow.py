"""One step of the equations by error-controlled Radau collocation, which stiffness does not slow down.

Any jump comes first. Besides the state it carries *directions*: columns of ∂x/∂z times given changes of z = (x, u, θ).
Each substep leaves a cubic in time for both. The planner takes the last values, and the proof checks the cubics against
the equations.
"""

import math
from typing import NamedTuple

import casadi as ca
import numpy as np
from jaxtyping import Float

from dctmpc.arrays import Array
from dctmpc.jit.kernels import kernel, part, routine
from dctmpc.jit.vectors import LANES, add_row, padded, solve_in_place, zero_row
from dctmpc.process.machine import Code, assemble, new_registers, run
from dctmpc.process.system import System

# The cubic's nodes, as shares of a substep. It meets the equations at the last three.
NODES = np.array([0, (4 - math.sqrt(6)) / 10, (4 + math.sqrt(6)) / 10, 1])
POWERS = np.linalg.inv(np.vander(NODES, increasing=True))  # from the values at the nodes to coefficients
SLOPES = np.vander(NODES[1:], 3, increasing=True) * [1, 2, 3] @ POWERS[1:]  # and to the slopes at the last three
MOST_SUBSTEPS = 2000
_ROUGH = 1e-4
_SMALL = 1e-3  # of a state's scale: below this, its tolerance stops shrinking with it


class Timetable(NamedTuple):
    """The schedules. They are the last entries of x, and the clock is the one before them."""

    values: Float[Array, "step schedule"]
    step_time: float


class Flow(NamedTuple):
    """`code` gives the rates, then their Jacobian in z row by row. `jump` does the same for x after the jump.

    That has `between` as a further argument. Where it is 1, the jump is only what the boluses add to one without them.
    """

    code: Code
    sample_time: float
    scale: Float[Array, " x"]  # each state's typical size
    fences: Float[Array, "side x"]  # bounds that the equations keep, which a trial point must not jump
    jump: Code  # with no results if there is none
    timetable: Timetable
    between: float = 0.0


class Trace(NamedTuple):
    """Room for a step's substeps. If there are more than fit, the later ones overwrite the earlier."""

    lengths: Float[Array, " substep"]
    values: Float[Array, "substep node x _"]  # the state in column 0, and then the directions


class Work(NamedTuple):
    """Room for `integrate`. Columns are as in a trace, and `padded`."""

    registers: Array  # with a point for each of the cubic's last three nodes
    carried: Array  # (z, column): the directions at the substep's start, with 0 in place of the state
    rates: Array  # (state, column): there
    diagonal: Array  # (state): of ∂f/∂x there
    newton: Array  # (state × node, unknown and then column)
    allowed: Array  # (state): the error of a substep
    fences: Array  # (side, state): those that hold in this substep
    before: Array  # (node, state): the last substep's cubic
    jump_registers: Array


def make_flow(system: System, scale: Float[Array, " x"], fences: Float[Array, "side x"]) -> Flow:
    process, z, between = system.process, system.z, ca.SX.sym("between")
    undosed = ca.substitute(
        system.jump, z[(system.nx + np.flatnonzero(process.boluses)).tolist()], ca.SX.zeros(int(process.boluses.sum()))
    )
    jump = system.jump + ca.if_else(between, z[: system.nx] - undosed, 0) if process.jumps else system.jump
    code, jumping = (
        assemble(argument, ca.vertcat(values, ca.vec(ca.jacobian(values, z).T)))
        for argument, values in ((z, system.rates), (ca.vertcat(z, between), jump))
    )
    timetable = Timetable(np.array(process.timetable, order="C"), float(process.sample_time))
    return Flow(code, timetable.step_time, np.array(scale, float), np.array(fences, float), jumping, timetable)


@kernel
def empty_trace(substeps: int, states: int, directions: int) -> Trace:
    return Trace(np.empty(substeps), np.empty((substeps, len(NODES), states, 1 + directions)))


@kernel
def new_work(flow: Flow, directions: int) -> Work:
    nx, columns = len(flow.scale), padded(1 + directions)
    carried, rates = np.zeros((len(flow.code.results) // nx - 1, columns)), np.empty((nx, columns))
    newton = np.zeros((3 * nx, padded(3 * nx) + columns))
    rest = np.empty(nx), np.empty((2, nx)), np.empty((len(NODES), nx))
    return Work(new_registers(flow.code, 3), carried, rates, np.empty(nx), newton, *rest, new_registers(flow.jump, 1))


@part
def cubic_weights(share: float, n: int) -> tuple[float, float]:
    """Node n's weight in the cubic, and in its slope times the substep, at this share of the substep."""
    value = POWERS[0, n] + share * (POWERS[1, n] + share * (POWERS[2, n] + share * POWERS[3, n]))
    return value, POWERS[1, n] + share * (2 * POWERS[2, n] + share * 3 * POWERS[3, n])


@routine
def integrate(
    flow: Flow, z: Array, directions: Array, tolerance: float, relative: float, trace: Trace, work: Work
) -> int:
    """Integrate one step from z, and return the number of substeps, or 0 if that failed.

    `tolerance` is on the defect of a substep, relative to each state. The true error is far smaller. A `relative`
    below 1 holds the directions to that share of their size, and then allows the state the same.
    """
    values = trace.values[0]
    _start(z, directions, values, work)
    if len(flow.jump.results):
        _jump(flow, z, values, work)
    left, h, last, done, fresh = flow.sample_time, flow.sample_time, 0.0, 0, True
    for _ in range(3 * MOST_SUBSTEPS):
        if fresh:
            _first_node(flow.code, values, relative < 1, work)
            _set_fences(flow, values, work)
            h = min(h, flow.sample_time / 2) if _is_stiff(flow, work) else h
        h = left if h > left / 1.05 else min(h, left / 2)
        _predict(values, h, last if fresh else 0.0, work)
        error = _error(flow.code, values, h, relative, work) if _collocate(flow, values, h, tolerance, work) else 1e3

        fresh = error <= 1
        if fresh:
            trace.lengths[done % len(trace.lengths)] = h
            left, last, done = left - h, h, done + 1
            if left <= 0 or done == MOST_SUBSTEPS:
                return done if left <= 0 else 0
            following = trace.values[done % len(trace.lengths)]
            _hand_over(values, following, work)
            values = following
        h *= min(max(0.85 / math.sqrt(math.sqrt(error + 1e-9)), 0.1), 5.0)
        if h < 1e-13 * flow.sample_time:
            break
    return 0


@kernel
def through_spans(
    flow: Flow, points: Array, lengths: Array, between: Array, directions: Array, tolerance: float, chained: bool
) -> Array:
    """z and then the directions after each of these lengths of time, by (span, entry, column). NaN where that fails.

    Each starts from its own point, or if they are `chained` from the states and directions that the last one left.
    Each has its own `between`, as in a `Flow`. No schedule may change within one.
    """
    (nz, count), nx = directions.shape, len(flow.scale)
    out, trace, carried = np.full((len(points), nz, 1 + count), np.nan), empty_trace(1, nx, count), directions.copy()
    work, z = new_work(flow, count), np.empty(nz)
    for n in range(len(points)):
        for j in range(nz):
            z[j] = out[n - 1, j, 0] if chained and n and j < nx else points[n, j]
            for c in range(count if chained and n else 0):
                carried[j, c] = out[n - 1, j, 1 + c]
        span = Flow(flow.code, lengths[n], flow.scale, flow.fences, flow.jump, flow.timetable, between[n])
        if lengths[n] and not integrate(span, z, carried, tolerance, 1.0, trace, work):
            if chained:
                break
            continue
        for j in range(nz):
            moved = j < nx and lengths[n] != 0
            out[n, j, 0] = trace.values[0, 3, j, 0] if moved else z[j]
            for c in range(count):
                out[n, j, 1 + c] = trace.values[0, 3, j, 1 + c] if moved else carried[j, c]
        keep_schedule(flow.timetable, out[n, :nx, 0])
    return out


@part
def keep_schedule(timetable: Timetable, x: Array) -> None:
    """Give each schedule the value that holds from the clock's time on. A time just short of a step is that step's."""
    steps, count = timetable.values.shape
    if count:
        number = x[len(x) - count - 1] / timetable.step_time + 1e-6
        for n in range(count):
            x[len(x) - count + n] = timetable.values[int(min(number, steps - 1.0)) if number > 0 else 0, n]


@routine
def _jump(flow: Flow, z: Array, values: Array, work: Work) -> None:
    """Move the first node, with its directions."""
    (_, nx, columns), registers, results = values.shape, work.jump_registers, flow.jump.results
    for j in range(len(z)):
        registers[j, 0] = z[j]
    registers[len(z), 0] = flow.between
    run(flow.jump.instructions, registers, 1)
    for i in range(nx):
        values[0, i, 0] = registers[results[i], 0]
        for c in range(1, columns):
            values[0, i, c] = 0.0
            for j in range(len(z)):
                slope = registers[results[nx + i * len(z) + j], 0]
                values[0, i, c] += slope * work.carried[j, c] if abs(slope) < 1e100 else 0.0
    for i in range(nx):
        for c in range(1, columns):
            work.carried[i, c] = values[0, i, c]


@part
def _start(z: Array, directions: Array, values: Array, work: Work) -> None:
    """Put z and the directions at the first node."""
    nx = values.shape[1]
    for j in range(len(z)):
        for lane in range(LANES):
            work.registers[j, lane] = z[j]
        for c in range(directions.shape[1]):
            work.carried[j, 1 + c] = directions[j, c]
    for i in range(nx):
        for c in range(values.shape[2]):
            values[0, i, c] = work.carried[i, c] if c else z[i]


@part
def _slope(code: Code, work: Work, i: int, j: int, point: int) -> float:
    """∂fᵢ/∂zⱼ at a point of the registers. One that is not finite, as a root's at 0, counts as 0."""
    slope: float = work.registers[code.results[len(work.rates) + i * len(work.carried) + j], point]
    return slope if abs(slope) < 1e100 else 0.0


@part
def _first_node(code: Code, values: Array, directed: bool, work: Work) -> None:
    """Set the rates there: the state's, and if `directed` the directions' too."""
    nx, columns = work.rates.shape
    for i in range(nx):
        work.registers[i, 0] = values[0, i, 0]
    run(code.instructions, work.registers, 1)
    for i in range(nx):
        zero_row(work.rates, i, columns)
        for j in range(len(work.carried) if directed else 0):
            add_row(work.rates, i, 0, _slope(code, work, i, j, 0), work.carried, j, 0, columns)
        work.rates[i, 0], work.diagonal[i] = work.registers[code.results[i], 0], _slope(code, work, i, i, 0)


@routine
def _newton_step(code: Code, values: Array, h: float, columns: int, work: Work) -> None:
    """Solve the linearised collocation equations for so many `columns`, with a row for each state at each stage.

    The first column becomes the stages' corrections, and the others how far the directions move from the first node.
    """
    nx, matrix = values.shape[1], work.newton
    first = padded(3 * nx)
    for i in range(nx):
        for s in range(3):
            work.registers[i, s] = values[1 + s, i, 0]
    run(code.instructions, work.registers, 3)
    for i in range(nx):
        for s in range(3):
            row, residual = 3 * i + s, h * work.registers[code.results[i], s]
            zero_row(matrix, row, first + columns)
            for r in range(3):
                matrix[row, 3 * i + r] = SLOPES[s, 1 + r]
                residual -= SLOPES[s, 1 + r] * (values[1 + r, i, 0] - values[0, i, 0])
            for j in range(len(work.carried) if columns > 1 else nx):
                slope = h * _slope(code, work, i, j, s)
                if slope != 0 and j < nx:
                    matrix[row, 3 * j + s] -= slope
                if slope != 0 and columns > 1:
                    add_row(matrix, row, first, slope, work.carried, j, 0, columns)
            matrix[row, first] = residual
    solve_in_place(matrix, first + columns)


@part
def _error(code: Code, values: Array, h: float, relative: float, work: Work) -> float:
    """The cubics' defect at the substep's start, where it is largest, as a multiple of what is allowed."""
    worst, (_, nx, columns) = 0.0, values.shape
    for i in range(nx):
        wrong, size, damping = 0.0, 0.0, 1 + h * max(-max(work.diagonal[i], _slope(code, work, i, i, 2)), 0.0)
        for c in range(columns if relative < 1 else 1):
            defect = -h * work.rates[i, c]
            for n in range(len(NODES)):
                defect += POWERS[1, n] * values[n, i, c]
            wrong += abs(defect)
            size += max(abs(values[0, i, c]), abs(values[3, i, c])) if c else 0.0
        share = wrong / (damping * (work.allowed[i] + relative * size))
        worst = max(worst, share if share == share else 1e9)
    return worst


@part
def _is_stiff(flow: Flow, work: Work) -> bool:
    """One substep damps a fast mode too little, so the directions then need two."""
    stiff = False
    for i in range(len(flow.scale)):
        stiff |= abs(work.diagonal[i]) * flow.sample_time > 2
    return stiff


@part
def _set_fences(flow: Flow, values: Array, work: Work) -> None:
    """A fence does not hold a state that is past it, or on its way through."""
    for i in range(len(flow.scale)):
        for side in range(2):
            sign, fence = 2.0 * side - 1.0, flow.fences[side, i]
            beyond = sign * (values[0, i, 0] - fence)
            crossing = beyond > 0 or (beyond == 0 and sign * work.rates[i, 0] > 0)
            work.fences[side, i] = sign * np.inf if crossing else fence


@part
def _predict(values: Array, h: float, last: float, work: Work) -> None:
    """Guess the stages by continuing the cubic of the last substep, of length `last`. If that is 0, by the slope."""
    for s in range(1, len(NODES)):
        share = 1 + NODES[s] * h / last if last else 1.0
        for i in range(values.shape[1]):
            guess = values[0, i, 0]
            if last:
                guess = 0.0
                for n in range(len(NODES)):
                    guess += cubic_weights(share, n)[0] * work.before[n, i]
            elif h * abs(work.diagonal[i]) < 1:
                guess += NODES[s] * h * work.rates[i, 0]
            values[s, i, 0] = guess if work.fences[0, i] < guess < work.fences[1, i] else values[0, i, 0]


@part
def _collocate(flow: Flow, values: Array, h: float, tolerance: float, work: Work) -> bool:
    """Newton's method on the stages, whose last solve gives the directions too.

    The first is worth its directions only under a rough tolerance, where the prediction may be good enough.
    """
    (_, nx, columns), change = values.shape, np.inf
    for iteration in range(8):
        _newton_step(flow.code, values, h, columns if iteration or tolerance > _ROUGH else 1, work)
        previous, change = change, _correct(flow, values, tolerance, work)
        if change < (3 if iteration else tolerance > _ROUGH) or (iteration > 2 and change >= previous):
            break
    for s in range(3 if change < 3 else 0):
        for i in range(nx):
            for c in range(1, columns):
                values[1 + s, i, c] = work.carried[i, c] + work.newton[3 * i + s, padded(3 * nx) + c]
    return change < 3


@part
def _correct(flow: Flow, values: Array, tolerance: float, work: Work) -> float:
    """Take Newton's step, but stop short of a fence. Returns the largest change, as a multiple of what is allowed."""
    nx, change = len(flow.scale), 0.0
    for i in range(nx):
        least = tolerance * _SMALL * flow.scale[i]
        for s in range(3):
            old, step = values[1 + s, i, 0], work.newton[3 * i + s, padded(3 * nx)]
            fence = work.fences[1 if step > 0 else 0, i]
            jumps = (old + step - fence) * (1.0 if step > 0 else -1.0) > least
            values[1 + s, i, 0] = fence + 0.05 * (old - fence) if jumps else old + step
            work.allowed[i] = least + tolerance * min(max(abs(values[0, i, 0]), abs(old)), flow.scale[i])
            change = max(change, abs(step) / work.allowed[i] if abs(step) < 1e100 and not jumps else 1e9)
    return change


@part
def _hand_over(values: Array, following: Array, work: Work) -> None:
    """Start the next substep at the end of this one. In a short trace, the two are the same array."""
    for i in range(values.shape[1]):
        for n in range(len(NODES)):
            work.before[n, i] = values[n, i, 0]
        for c in range(1, values.shape[2]):
            following[0, i, c] = work.carried[i, c] = values[3, i, c]
        following[0, i, 0] = min(max(work.before[3, i], work.fences[0, i]), work.fences[1, i])
