"""The convex problem written plainly in CVXPY and solved by Clarabel: the statement of the method, and the oracle.

Here the sections are variables, where the fast path eliminates them. `tube/problem.py` explains the terms.
"""

import contextlib
import warnings
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from dctmpc.arrays import Array
from dctmpc.model.network import Network
from dctmpc.planning.solvers.interface import PENALTY, Candidate, candidate_at, relaxation
from dctmpc.planning.tube.problem import Problem, Solution, Tube

_UNIT = 0.01  # Sections are solved for in this share of each range, from the starting tube, for conditioning.
# The problem is scaled here, and Clarabel's own scaling undoes that. Its default switch of strategy after a short
# step stalls on this many exponential cones.
_CLARABEL = {"equilibrate_enable": False, "min_switch_step_length": 1e-3, "min_terminate_step_length": 1e-5}
_CLARABEL |= dict.fromkeys(("tol_feas", "tol_gap_abs", "tol_gap_rel"), 1e-7)
Expression = Any  # an affine or convex CVXPY expression, or a constant array


def solve_with_cvxpy(problem: Problem, start: Candidate, duals: Array, rounds: int, tolerance: float) -> Solution:
    """An inaccurate answer is kept only if it passes the forward pass and no accurate one is found."""
    (program, v), best = _state(problem, start), start
    for fraction in (0.99, 0.8, 0.6):  # shorter steps are slower, but get through where long ones stall
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(cp.SolverError):
            program.solve(solver=cp.CLARABEL, warm_start=False, max_step_fraction=fraction, **_CLARABEL)
            if program.status == cp.OPTIMAL:
                return candidate_at(problem, np.asarray(v.value)).solution(duals, 1, solved=True)
            if program.status == cp.OPTIMAL_INACCURATE:
                found = candidate_at(problem, np.asarray(v.value))
                best = found if found.certified and not (best.certified and best.cost <= found.cost) else best
    return best.solution(duals, 1, solved=False)


def _state(problem: Problem, start: Candidate) -> tuple[cp.Problem, cp.Variable]:
    """Each quantity has one row a step."""
    tube, span = problem.tube, problem.span
    shape, stages = tube.shape, tube.stages
    (length, _, ny), steps, nx = problem.limits.shape, tube.covered, len(shape.group)
    members = np.eye(shape.counts.shape[1])[shape.group]  # (state, group)
    family, share = (part.reshape(length, 2, ny) for part in relaxation(start))

    v, slack = cp.Variable(len(problem.lower)), cp.Variable(family.max() + 1, nonneg=True)
    c = cp.reshape(problem.basis[:steps].reshape(-1, v.size) @ v, (steps, ny - nx), order="C")
    # The section after each step: its lowest corner, and the width of each group's simplex.
    unit = _UNIT * (span[:nx] / shape.scale @ members) / members.sum(axis=0)
    next_lo = cp.Variable((steps, nx)) @ np.diag(_UNIT * span[:nx]) - start.reach[:steps, 0, :nx]
    width = cp.Variable((steps, len(unit))) @ np.diag(unit)
    next_extent = width @ (members.T * shape.scale)
    low = cp.vstack([tube.first_box[:1], next_lo])[:-1] - stages.nominal[:, :nx]
    extent = cp.vstack([tube.first_box[1:] - tube.first_box[:1], next_extent])[:-1]

    reach: list[list[Expression]] = []  # by side and entry of y
    for side, sign in enumerate((-1, 1)):
        x = next_lo + next_extent if side else -next_lo
        u = sign * (stages.nominal[:, nx:] + c + _products(stages.gains, low)) + stages.spread
        reach.append([x[:, i] for i in range(nx)])
        for a in range(ny - nx):
            # The input is largest where each group raises the state that the gain favours most, if any.
            pushes = cp.multiply(sign * stages.gains[:, a], extent)
            reach[side].append(u[:, a] + sum(cp.pos(cp.max(pushes[:, np.flatnonzero(g)], axis=1)) for g in members.T))
    far = cp.Variable((steps, ny - nx)) @ np.diag(_UNIT * span[nx:])  # how far each input gets from its nominal value

    constraints = [problem.lower <= v, v <= problem.upper]
    for side, a in np.ndindex(2, ny - nx):
        beyond = reach[side][nx + a] - (2 * side - 1) * stages.nominal[:, nx + a] - far[:, a]
        constraints.append(beyond / (_UNIT * span[nx + a]) <= 0)
    for g, group in enumerate(members.T):
        # From here, one row a vertex of a section, and k is its step.
        tables = [shape.raised[min(k, 1), g, : shape.counts[min(k, 1), g]] for k in range(steps)]
        k, raised = np.repeat(np.arange(steps), [len(table) for table in tables]), np.vstack(tables)
        s = low[k] + cp.multiply(raised[:, :nx], extent[k])
        du = c[k] + _products(stages.gains[k], s) + (2 * raised[:, nx:] - 1) * stages.spread[k]
        offsets, height = cp.hstack([s, du]), 0
        for i in np.flatnonzero(group):
            below, above = _bounds(tube, k, int(i), offsets, cp.hstack([s, far[k]]), constraints)
            constraints.append((below + next_lo[k, i]) / (_UNIT * span[i]) <= 0)
            height += (above - next_lo[k, i]) / shape.scale[i]
        constraints.append((height - width[k, g]) / unit[g] <= 0)

    size = max(1, abs(start.cost))  # The penalty grows with it, or a large cost would buy a violation.
    cost = cp.sum_squares(problem.move_matrix @ v + problem.move_offset) + size * PENALTY * cp.sum(slack)
    ahead = problem.forecast
    if length > steps:
        cost += cp.quad_form(v, cp.psd_wrap(ahead.bend))
    for side, j in np.ndindex(2, ny):
        column, limits = reach[side][j], problem.limits[:, side, j]
        if length > steps:
            column = cp.hstack([column, ahead.reach[:, side, j] + ahead.slopes[:, side, j] @ v])
        excess = (column - limits + problem.margin[:, side, j]) / span[j]
        constraints.append(excess <= cp.multiply(share[:, side, j], slack[family[:, side, j]]))
        if problem.square_cost[:, side, j].any():
            cost += problem.square_cost[:, side, j] @ cp.square(cp.pos(column - problem.target[:, side, j]))
        if problem.linear_cost[:, side, j].any():
            cost += problem.linear_cost[:, side, j] @ column
    return cp.Problem(cp.Minimize(10 / size * cost), constraints), v


def _bounds(
    tube: Tube, k: Array, i: int, offsets: Expression, squared: Expression, constraints: list[Any]
) -> list[Expression]:
    """Convex bounds on −x⁺[i] and +x⁺[i] at each vertex, given its step, its offset from y° and what to square."""
    stages, thetas, ny = tube.stages, tube.thetas, offsets.shape[1]
    linear = np.column_stack([np.ones(len(thetas)), thetas]) @ stages.linear[k, i]
    affine = linear[:, :, 0] + _products(linear[:, :, 1:], offsets)  # one column a vertex of Θ
    learned = len(tube.network.widths) and tube.network.learned[i]
    layers = _units(tube.network, i, offsets + stages.nominal[k], constraints) if learned else []
    bounds = []
    for side, sign in enumerate((-1, 1)):
        curvature, tangent = stages.curvature[k, i, side], stages.tangent[k, i, side]
        bound = cp.max(sign * affine + 0.5 * curvature[:, ny:] @ thetas.T**2, axis=1) + stages.error[k, i]
        if (bent := np.flatnonzero(curvature[:, :ny].any(axis=0))).size:
            bound += cp.sum(cp.square(cp.multiply(np.sqrt(0.5 * curvature[:, bent]), squared[:, bent])), axis=1)
        for b, z in enumerate(layers):
            bound += z @ stages.weights[i, side, b, : z.shape[1]]
        bounds.append(bound - tangent[:, 0] - _products(tangent[:, None, 1:], offsets)[:, 0])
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


def _products(matrices: Array, vectors: Expression) -> Expression:
    """Row n is matrices[n] @ vectors[n]."""
    stacked = sparse.block_diag(list(matrices), "csr") @ cp.vec(vectors, order="C")
    return cp.reshape(stacked, matrices.shape[:2], order="C")
