"""One step of the equations by error-controlled Radau collocation, which stiffness does not slow down.

Besides the state it carries *directions*: columns of ∂x/∂z times given changes of z = (x, u, θ). Each substep leaves a
cubic in time for both. The planner takes the last values, and the proof checks the cubics against the equations.
"""

import math
from typing import NamedTuple

import casadi as ca
import numpy as np
from jaxtyping import Float

from dctmpc.arrays import Array
from dctmpc.kernels import inlined, kernel, part, routine
from dctmpc.process.machine import Code, assemble, run
from dctmpc.process.system import System

# The cubic's nodes, as shares of a substep. It meets the equations at the last three.
NODES = np.array([0, (4 - math.sqrt(6)) / 10, (4 + math.sqrt(6)) / 10, 1])
_POWERS = np.linalg.inv(np.vander(NODES, increasing=True))  # from the values at the nodes to coefficients
SLOPES = np.vander(NODES[1:], 3, increasing=True) * [1, 2, 3] @ _POWERS[1:]  # and to the slopes at the last three
_STAGES = np.linalg.inv(SLOPES[:, 1:]).copy()
MOST_SUBSTEPS = 2000
_ROUGH = 1e-4
_SMALL = 1e-3  # of a state's scale: below this, its tolerance stops shrinking with it


class Flow(NamedTuple):
    """`code` gives the rates, then their Jacobian in z row by row."""

    code: Code
    sample_time: float
    scale: Float[Array, " x"]  # each state's typical size
    fences: Float[Array, "side x"]  # bounds that the equations keep, which a trial point must not jump


class Trace(NamedTuple):
    """Room for a step's substeps. If there are more than fit, the later ones overwrite the earlier."""

    lengths: Float[Array, " substep"]
    values: Float[Array, "substep node x _"]  # the state in column 0, and then the directions


class _Work(NamedTuple):
    """What `integrate` keeps through a step."""

    registers: Array
    slopes: Array  # (node, state, state): ∂f/∂x
    forcing: Array  # (node, state, column)
    narrow: Array  # Newton's equations for the stages alone
    wide: Array  # and with the directions
    allowed: Array  # (state): the error of a substep
    fences: Array  # (side, state): those that hold in this substep
    before: Array  # (node, state): the last substep's cubic


def make_flow(system: System, scale: Float[Array, " x"], fences: Float[Array, "side x"]) -> Flow:
    slopes = ca.vec(ca.jacobian(system.rates, system.z).T)
    code = assemble(system.z, ca.vertcat(system.rates, slopes))
    return Flow(code, float(system.process.sample_time), np.array(scale, float), np.array(fences, float))


@kernel
def empty_trace(substeps: int, states: int, directions: int) -> Trace:
    return Trace(np.empty(substeps), np.empty((substeps, len(NODES), states, 1 + directions)))


@part
def cubic_weights(share: float, n: int) -> tuple[float, float]:
    """Node n's weight in the cubic, and in its slope times the substep, at this share of the substep."""
    value = _POWERS[0, n] + share * (_POWERS[1, n] + share * (_POWERS[2, n] + share * _POWERS[3, n]))
    return value, _POWERS[1, n] + share * (2 * _POWERS[2, n] + share * 3 * _POWERS[3, n])


@routine
def solve_in_place(matrix: Array, size: int) -> None:
    """Gauss with row pivoting. The first `size` columns are the matrix, and the others become the solutions."""
    width = np.uint64(matrix.shape[1])  # unsigned, so that indexing needs no test and the loops vectorise
    for k in range(size):
        pivot = k
        for r in range(k + 1, size):
            if abs(matrix[r, k]) > abs(matrix[pivot, k]):
                pivot = r
        first, inverse = np.uint64(k + 1), 1 / matrix[pivot, k]
        matrix[pivot, k] = matrix[k, k]
        for c in range(first, width):
            value = matrix[pivot, c] * inverse
            matrix[pivot, c] = matrix[k, c]
            matrix[k, c] = value
        for r in range(k + 1, size):
            factor = matrix[r, k]
            if factor != 0:
                for c in range(first, width):
                    matrix[r, c] -= factor * matrix[k, c]
    for k in range(size - 1, 0, -1):
        for r in range(k):
            factor = matrix[r, k]
            if factor != 0:
                for c in range(np.uint64(size), width):
                    matrix[r, c] -= factor * matrix[k, c]


@routine
def _linearise(code: Code, registers: Array, node: Array, directions: Array, slopes: Array, forcing: Array) -> None:
    """At a node, set `slopes` to ∂f/∂x, and `forcing` to f and then the inputs' and θ's part of each direction's rate.

    A slope that is not finite, as a root's at 0, counts as 0.
    """
    nx, (nz, count) = len(node), directions.shape
    for i in range(nx):
        registers[i] = node[i, 0]
    run(code.instructions, registers)
    for i in range(nx):
        forcing[i, 0] = registers[code.results[i]]
        for c in range(count):
            forcing[i, 1 + c] = 0.0
        for j in range(nz):
            slope = registers[code.results[nx + i * nz + j]]
            slope = slope if abs(slope) < 1e100 else 0.0
            if j < nx:
                slopes[i, j] = slope
            elif slope != 0:
                for c in range(count):
                    forcing[i, 1 + c] += slope * directions[j, c]


@routine
def _newton_step(values: Array, h: float, slopes: Array, forcing: Array, matrix: Array) -> None:
    """Solve the linearised collocation equations: for the stages' corrections, and the directions if they fit."""
    nx = values.shape[1]
    size = 3 * nx
    for s in range(3):
        for i in range(nx):
            row = s * nx + i
            for r in range(3):
                for j in range(nx):
                    matrix[row, r * nx + j] = -h * _STAGES[s, r] * slopes[1 + r, i, j]
            matrix[row, row] += 1.0
            for c in range(matrix.shape[1] - size):
                total = _STAGES[s, 0] * forcing[1, i, c] + _STAGES[s, 1] * forcing[2, i, c]
                matrix[row, size + c] = values[0, i, c] + h * (total + _STAGES[s, 2] * forcing[3, i, c])
            matrix[row, size] -= values[1 + s, i, 0]
    solve_in_place(matrix, size)


@routine
def _error(values: Array, h: float, slopes: Array, forcing: Array, allowed: Array, relative: float) -> float:
    """The cubics' defect at the substep's start, where it is largest, as a multiple of what is allowed."""
    worst, (_, nx, columns) = 0.0, values.shape
    for i in range(nx):
        wrong, size, damping = 0.0, 0.0, 1 + h * max(-max(slopes[0, i, i], slopes[3, i, i]), 0.0)
        for c in range(columns if relative < 1 else 1):
            defect = -h * forcing[0, i, c]
            for n in range(len(NODES)):
                defect += _POWERS[1, n] * values[n, i, c]
            for j in range(nx if c else 0):
                defect -= h * slopes[0, i, j] * values[0, j, c]
            if c:
                wrong, size = wrong + abs(defect), size + max(abs(values[0, i, c]), abs(values[3, i, c]))
            else:
                wrong += abs(defect)
        share = wrong / (damping * (allowed[i] + relative * size))
        worst = max(worst, share if share == share else 1e9)
    return worst


@kernel
def integrate(flow: Flow, z: Array, directions: Array, tolerance: float, relative: float, trace: Trace) -> int:
    """Integrate one step from z, and return the number of substeps, or 0 if that failed.

    `tolerance` is on the defect of a substep, relative to each state. The true error is far smaller. A `relative`
    below 1 holds the directions to that share of their size, and then allows the state the same.
    """
    work, values = _start(flow, z, directions, trace), trace.values[0]
    left, h, last, done, fresh = flow.sample_time, flow.sample_time, 0.0, 0, True
    for _ in range(3 * MOST_SUBSTEPS):
        if fresh:
            _linearise(flow.code, work.registers, values[0], directions, work.slopes[0], work.forcing[0])
            _set_fences(flow, values, work)
            h = min(h, flow.sample_time / 2) if _is_stiff(flow, work) else h
        h = left if h > left / 1.05 else min(h, left / 2)
        _predict(values, h, last if fresh else 0.0, work)
        converged = _collocate(flow, values, directions, h, tolerance, work)
        error = _error(values, h, work.slopes, work.forcing, work.allowed, relative) if converged else 1e3

        fresh = error <= 1
        if fresh:
            trace.lengths[done % len(trace.lengths)] = h
            left, last, done = left - h, h, done + 1
            if left <= 0 or done == MOST_SUBSTEPS:
                return done if left <= 0 else 0
            following = trace.values[done % len(trace.lengths)]
            _hand_over(values, following, work)
            values = following
        h *= min(max(0.85 * (error + 1e-9) ** -0.25, 0.1), 5.0)
        if h < 1e-13 * flow.sample_time:
            break
    return 0


@inlined
def _start(flow: Flow, z: Array, directions: Array, trace: Trace) -> _Work:
    """Put z and the directions at the first node of the trace."""
    nx, count, nodes, registers = len(flow.scale), directions.shape[1], len(NODES), flow.code.registers.copy()
    for j in range(nx, len(z)):
        registers[j] = z[j]
    for i in range(nx):
        trace.values[0, 0, i, 0] = z[i]
        for c in range(count):
            trace.values[0, 0, i, 1 + c] = directions[i, c]
    linearised = np.empty((nodes, nx, nx)), np.empty((nodes, nx, 1 + count))
    matrices = np.empty((3 * nx, 3 * nx + 1)), np.empty((3 * nx, 3 * nx + 1 + count))
    rest = np.empty(nx), np.empty((2, nx)), np.empty((nodes, nx))
    return _Work(registers, *linearised, *matrices, *rest)


@part
def _is_stiff(flow: Flow, work: _Work) -> bool:
    """One substep damps a fast mode too little, so the directions then need two."""
    stiff = False
    for i in range(len(flow.scale)):
        stiff |= abs(work.slopes[0, i, i]) * flow.sample_time > 2
    return stiff


@part
def _set_fences(flow: Flow, values: Array, work: _Work) -> None:
    """A fence does not hold a state that is past it, or on its way through."""
    for i in range(len(flow.scale)):
        for side in range(2):
            sign, fence = 2.0 * side - 1.0, flow.fences[side, i]
            beyond = sign * (values[0, i, 0] - fence)
            crossing = beyond > 0 or (beyond == 0 and sign * work.forcing[0, i, 0] > 0)
            work.fences[side, i] = sign * np.inf if crossing else fence


@part
def _predict(values: Array, h: float, last: float, work: _Work) -> None:
    """Guess the stages by continuing the cubic of the last substep, of length `last`. If that is 0, by the slope."""
    for s in range(1, len(NODES)):
        share = 1 + NODES[s] * h / last if last else 1.0
        for i in range(values.shape[1]):
            guess = values[0, i, 0]
            if last:
                guess = 0.0
                for n in range(len(NODES)):
                    guess += cubic_weights(share, n)[0] * work.before[n, i]
            elif h * abs(work.slopes[0, i, i]) < 1:
                guess += NODES[s] * h * work.forcing[0, i, 0]
            values[s, i, 0] = guess if work.fences[0, i] < guess < work.fences[1, i] else values[0, i, 0]


@part
def _collocate(flow: Flow, values: Array, directions: Array, h: float, tolerance: float, work: _Work) -> bool:
    """Newton's method on the stages, whose last solve gives the directions too.

    The first is worth its directions only under a rough tolerance, where the prediction may be good enough.
    """
    (_, nx, columns), change = values.shape, np.inf
    for iteration in range(8):
        matrix, previous = work.wide if iteration or tolerance > _ROUGH else work.narrow, change
        for s in range(1, len(NODES)):
            _linearise(flow.code, work.registers, values[s], directions, work.slopes[s], work.forcing[s])
        _newton_step(values, h, work.slopes, work.forcing, matrix)
        change = _correct(flow, values, matrix, tolerance, work)
        if change < (3 if iteration else tolerance > _ROUGH) or (iteration > 2 and change >= previous):
            break
    for s in range(3 if change < 3 else 0):
        for i in range(nx):
            for c in range(1, columns):
                values[1 + s, i, c] = work.wide[s * nx + i, 3 * nx + c]
    return change < 3


@part
def _correct(flow: Flow, values: Array, matrix: Array, tolerance: float, work: _Work) -> float:
    """Take Newton's step, but stop short of a fence. Returns the largest change, as a multiple of what is allowed."""
    nx, change = len(flow.scale), 0.0
    for i in range(nx):
        least = tolerance * _SMALL * flow.scale[i]
        for s in range(3):
            old, step = values[1 + s, i, 0], matrix[s * nx + i, 3 * nx]
            fence = work.fences[1 if step > 0 else 0, i]
            jumps = (old + step - fence) * (1.0 if step > 0 else -1.0) > least
            values[1 + s, i, 0] = fence + 0.05 * (old - fence) if jumps else old + step
            work.allowed[i] = least + tolerance * min(max(abs(values[0, i, 0]), abs(old)), flow.scale[i])
            change = max(change, abs(step) / work.allowed[i] if abs(step) < 1e100 and not jumps else 1e9)
    return change


@part
def _hand_over(values: Array, following: Array, work: _Work) -> None:
    """Start the next substep at the end of this one. In a short trace, the two are the same array."""
    for i in range(values.shape[1]):
        for n in range(len(NODES)):
            work.before[n, i] = values[n, i, 0]
        for c in range(values.shape[2]):
            following[0, i, c] = values[3, i, c]
        following[0, i, 0] = min(max(work.before[3, i], work.fences[0, i]), work.fences[1, i])
