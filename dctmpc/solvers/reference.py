"""The convex problem written plainly in CVXPY and solved by Clarabel: the statement of the method, and the oracle.

Here the sections are variables, where the fast path eliminates them. `tube/problem.py` explains the terms.
"""

import contextlib
import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from dctmpc.arrays import Array
from dctmpc.model.network import Network
from dctmpc.solvers.interface import PENALTY, Point, evaluate, relaxation
from dctmpc.tube.problem import Problem, Solution, Tube

_UNIT = 0.01  # Sections are solved for in this share of each range, from the starting tube, for conditioning.
# The problem is scaled here, and Clarabel's own scaling undoes that. Its default switch of strategy after a short
# step stalls on this many exponential cones.
_CLARABEL = {"equilibrate_enable": False, "min_switch_step_length": 1e-3, "min_terminate_step_length": 1e-5}
_CLARABEL |= dict.fromkeys(("tol_feas", "tol_gap_abs", "tol_gap_rel"), 1e-7)
Expression = Any  # an affine or convex CVXPY expression, or a constant array


def solve_with_cvxpy(problem: Problem, start: Point, duals: Array) -> Solution:
    """Any status but optimal counts as unsolved. The answer still has to pass the forward pass."""
    program, v = _state(problem, start)
    for fraction in (0.99, 0.8, 0.6):  # shorter steps are slower, but get through where long ones stall
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(cp.SolverError):
            program.solve(solver=cp.CLARABEL, warm_start=False, max_step_fraction=fraction, **_CLARABEL)
            if program.status == cp.OPTIMAL:
                return evaluate(problem, np.asarray(v.value)).solution(duals, 1, solved=True)
    return start.solution(duals, 1, solved=False)


def _state(problem: Problem, start: Point) -> tuple[cp.Problem, cp.Variable]:
    tube, span = problem.tube, problem.span
    shape, stages = tube.shape, tube.stages
    (steps, _, ny), nx = problem.limits.shape, len(shape.group)
    members = np.eye(shape.counts.shape[1])[shape.group]  # (state, group)
    soft = relaxation(steps, 2, ny, tube.covered)
    family, share = (part.reshape(steps, 2, ny) for part in soft)

    v, slack = cp.Variable(len(problem.lower)), cp.Variable(soft.family.max() + 1, nonneg=True)
    cost = cp.sum_squares(problem.moves @ v + problem.move_offset) + PENALTY * cp.sum(slack)
    constraints = [problem.lower <= v, v <= problem.upper]
    lo: Expression = tube.first[0]
    extent: Expression = tube.first[1] - tube.first[0]
    for k in range(steps):
        c, table = problem.basis[k] @ v, min(k, 1)
        low, nominal_u = lo - stages.nominal[k, :nx], stages.nominal[k, nx:]
        # The next section: its lowest corner, and the width of each group's simplex.
        next_lo = cp.multiply(_UNIT * span[:nx], cp.Variable(nx)) - start.reach[k, 0, :nx]
        unit = _UNIT * (span[:nx] / shape.scale @ members) / members.sum(axis=0)
        width = cp.multiply(unit, cp.Variable(len(unit)))
        for g, group in enumerate(members.T):
            raised = shape.raised[table, g, : shape.counts[table, g]]
            s = _rows(low, len(raised)) + cp.multiply(raised[:, :nx], _rows(extent, len(raised)))
            du = s @ stages.gains[k].T + _rows(c, len(raised)) + (2 * raised[:, nx:] - 1) * stages.spread[k]
            offsets, height = cp.hstack([s, du]), 0
            for i in np.flatnonzero(group):
                below, above = _bounds(tube, k, int(i), offsets, constraints)
                constraints.append((below + next_lo[i]) / (_UNIT * span[i]) <= 0)
                height += (above - next_lo[i]) / shape.scale[i]
            constraints.append((height - width[g]) / unit[g] <= 0)

        next_extent = cp.multiply(shape.scale, members @ width)
        for side, sign in enumerate((-1, 1)):
            # The input is largest where each group raises the state that the gain favours most, if any.
            pushes = cp.multiply(sign * stages.gains[k], _rows(extent, ny - nx))
            u = sign * (nominal_u + c + stages.gains[k] @ low) + stages.spread[k]
            u += sum(cp.pos(cp.max(pushes[:, np.flatnonzero(group)], axis=1)) for group in members.T)
            x = next_lo + next_extent if side else -next_lo
            allowed = problem.limits[k, side] - problem.margin[k, side]
            allowed = allowed + cp.multiply(span * share[k, side], slack[family[k, side]])
            constraints.append((cp.hstack([x, u]) - allowed) / span <= 0)
            cost += problem.linear_cost[k, side, :nx] @ x
            for i in np.flatnonzero(problem.square_cost[k, side]):
                cost += problem.square_cost[k, side, i] * cp.square(cp.pos(x[i] - problem.target[k, side, i]))
        lo, extent = next_lo, next_extent
    weight = 10 / max(1, abs(start.cost))
    return cp.Problem(cp.Minimize(weight * cost), constraints), v


def _bounds(tube: Tube, k: int, i: int, offsets: Expression, constraints: list[Any]) -> list[Expression]:
    """Convex bounds on −x⁺[i] and +x⁺[i] at each vertex, given the vertices' offsets from y°ₖ."""
    stages, (count, ny) = tube.stages, offsets.shape
    thetas = tube.thetas if k < tube.covered else tube.thetas[:1]
    linear = np.column_stack([np.ones(len(thetas)), thetas]) @ stages.linear[k, i]
    affine = offsets @ linear[:, 1:].T + np.tile(linear[:, 0], (count, 1))  # (vertex of the section, vertex of Θ)
    learned = k < tube.covered and tube.network.learned[i]
    layers = _units(tube.network, i, offsets + np.tile(stages.nominal[k], (count, 1)), constraints) if learned else []
    bounds = []
    for side, sign in enumerate((-1, 1)):
        curvature, tangent = stages.curvature[k, i, side], stages.tangent[k, i, side]
        bound = cp.max(sign * affine + np.tile(0.5 * thetas**2 @ curvature[ny:], (count, 1)), axis=1)
        if (bent := np.flatnonzero(curvature[:ny])).size:
            bound += cp.sum(cp.square(offsets[:, bent] @ np.diag(np.sqrt(0.5 * curvature[bent]))), axis=1)
        convex = sum(z @ stages.weights[i, side, b, : z.shape[1]] for b, z in enumerate(layers))
        bounds.append(bound + convex - (tangent[0] + offsets @ tangent[1:]) + stages.error[k, i])
    return bounds


def _units(network: Network, i: int, y: Expression, constraints: list[Any]) -> list[Expression]:
    """Each layer's units at each row of y. They enter with weights ≥ 0 only, so their epigraphs will do."""
    layers: list[Expression] = []
    for b, (width, source) in enumerate(zip(network.widths, network.sources, strict=True)):
        argument = y @ network.inputs[i, b, :, :width] + np.tile(network.bias[i, b, :width], (y.shape[0], 1))
        if source >= 0:
            argument += layers[source] @ network.hidden[i, b, : network.widths[source], :width]
        layers.append(cp.Variable(argument.shape))
        constraints.append(layers[b] >= (cp.pos(argument) if network.relu else cp.logistic(argument)))
    return layers


def _rows(vector: Expression, count: int) -> Expression:
    return np.ones((count, 1)) @ cp.reshape(vector, (1, -1), order="C")
