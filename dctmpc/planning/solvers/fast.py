"""The fast path: cutting planes from the forward pass, with the tube's curvature as the metric.

Each round solves a QP about the best point so far and runs the forward pass at its answer. A better point becomes
the centre. A worse one still leaves its cuts, which steer the next round, so kinks cannot stall the search.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import Array
from dctmpc.planning.solvers.interface import Candidate, candidate_at, relaxation
from dctmpc.planning.solvers.qp import CostModel, Cuts, Proposal, solve_qp
from dctmpc.planning.tube.problem import Problem, Solution
from dctmpc.planning.tube.sensitivity import chain, curvature_factors, stage_jacobians

_PROXIMITY = 1e-6
_BACKTRACKS = (1, 1 / 4, 1 / 16, 1 / 64)  # the shares of a QP's step that are tried


class _Slopes(NamedTuple):
    """First derivatives at a point."""

    jacobians: Float[Array, "_covered side y side y"]
    reach: Float[Array, "step side y v"]  # ∂reach/∂v
    weights: Float[Array, "step side y"]  # ∂cost/∂reach
    cost: Float[Array, " v"]  # ∂cost/∂v
    limits: Cuts


def solve_fast(problem: Problem, start: Candidate, duals: Array, rounds: int, tolerance: float) -> Solution:
    """Stops at a certified point that is within `tolerance` of the model's optimum, or after `rounds` QPs."""
    if not np.isfinite(start.worst):
        return start.solution(duals, 0, solved=False)
    search, done, count = _CuttingPlanes(problem, start, duals), None, 0
    while done is None and count < rounds:
        done, count = search.improve(negligible(search.centre.cost, tolerance)), count + 1
    return search.best().solution(search.duals, count, solved=bool(done))


def negligible(cost: float, tolerance: float) -> float:
    """A change in this cost that is not worth seeking. Costs are of order 1, but may pass through 0."""
    return tolerance * (abs(cost) + 1e-3)


def bold_corrections(problem: Problem, solution: Solution, stiffness: float) -> Float[Array, "step input"]:
    """Corrections beyond the solution, from one QP with less curvature. They are a guess, with no certificate.

    The convex and concave parts cancel in the true map but add in the tube, so the convex problem takes short steps.
    Relinearising about a longer one saves many iterations.
    """
    start = candidate_at(problem, solution.v, solution.sweep)
    step = _CuttingPlanes(problem, start, solution.duals).propose(stiffness) if np.isfinite(start.worst) else None
    return solution.corrections if step is None else problem.basis @ (solution.v + step.d)


class _CuttingPlanes:
    def __init__(self, problem: Problem, start: Candidate, duals: Array) -> None:
        self.problem, self.centre, self.duals = problem, start, duals
        self._soft = relaxation(start)
        self._margin = (problem.margin / problem.span).ravel()
        self._slopes = self._differentiate(start)
        self._certified = [start] if start.certified else []
        self._kinks = self._kept = self._cuts = Cuts(np.zeros((0, len(start.v))), np.zeros(0), np.zeros(0, int))
        self._hint = duals.ravel() > 0
        self._penalty, self._relaxed = 1.0, False

    def best(self) -> Candidate:
        found = self._certified or [self.centre]
        return min(found, key=self._merit) if len(found) > 1 else found[0]

    def improve(self, tolerance: float) -> bool | None:
        """One round. Returns True once converged, False if the QP failed, and None to go on."""
        centre, step = self.centre, self.propose()
        if step is None:
            return False
        before = self._merit(centre)
        promised = centre.cost + step.change + self._penalty * step.slack
        trial = self._try(step)
        if trial.certified:
            self._certified.append(trial)
        better = self._merit(trial) < before - 0.05 * max(before - promised, 0)
        if better:
            self.centre = trial
        gap = abs(self._merit(self.best()) - promised)  # doing better than promised means that the model is too stiff
        hopeless = step.slacks[: 2 * centre.excess[0].size].sum() > 1e-9
        if (self._certified or hopeless) and gap <= tolerance + 0.01 * self._penalty * step.slack:
            return True
        if np.isfinite(trial.worst):
            self._learn(centre, trial, step, better=better)
        return None

    def propose(self, stiffness: float = 1.0) -> Proposal | None:
        """Solve the round's QP, with the tube's curvature scaled by `stiffness`."""
        problem, centre, slopes = self.problem, self.centre, self._slopes
        cuts = self._cuts = _joined(slopes.limits, self._kept) if len(self._kept.value) else slopes.limits
        box = np.array([problem.lower, problem.upper]) - centre.v
        cost_weight = float((slopes.weights * problem.span).sum()) + 1e-6
        model = CostModel(self._hessian(stiffness), slopes.cost, self._kinks)
        if (step := solve_qp(model, cuts, box, self._hint, self._soft, relaxed=self._relaxed)) is None:
            return None
        self.duals = np.bincount(cuts.rows, step.duals, self.duals.size).reshape(self.duals.shape)
        self._relaxed, self._hint = step.slack > 0, step.duals > 0
        weights = self._soft.share[cuts.rows] if self._relaxed else 1.0
        self._penalty = 2 * float((step.duals * weights).sum()) + 0.01 * cost_weight
        return step

    def _try(self, step: Proposal) -> Candidate:
        """Backtrack from a step that blows the tube up, since cuts from there would be useless."""
        for shortened in _BACKTRACKS:
            trial = candidate_at(self.problem, self.centre.v + shortened * step.d)
            if trial.worst < max(self.centre.worst, 0) + 1:
                break
        return trial

    def _learn(self, centre: Candidate, trial: Candidate, step: Proposal, *, better: bool) -> None:
        """Keep the cuts that mattered, add the trial's, and express all of them about the new centre."""
        old, new, d = self._slopes, self._differentiate(trial), trial.v - centre.v
        count = len(old.limits.value)
        if better:
            self._kept = _shifted(_subset(self._cuts, step.duals > 0), d)
            # The cost's cuts are stored relative to the centre's own tangent.
            kinks = _shifted(_joined(self._kinks, Cuts(0 * d[None], np.zeros(1), np.zeros(1, int))), d)
            lift = centre.cost + old.cost @ d - trial.cost
            self._kinks = Cuts(kinks.slopes + old.cost - new.cost, np.minimum(kinks.value + lift, 0), kinks.rows)
            self._slopes = new
            self._hint = np.concatenate([self.duals.ravel() > 0, np.zeros(len(self._kept.value), bool)])
        else:
            added = _shifted(_subset(new.limits, new.limits.value > 0), -d)
            self._kept = _joined(self._kept, added)
            height = min(trial.cost - new.cost @ d - centre.cost, 0)
            self._kinks = _joined(self._kinks, Cuts((new.cost - old.cost)[None], np.array([height]), np.zeros(1, int)))
            self._hint = np.zeros(count + len(self._kept.value), bool)
            self._hint[: len(step.duals)] = step.duals > 0

    def _differentiate(self, point: Candidate) -> _Slopes:
        problem = self.problem
        jacobians = stage_jacobians(problem.tube, point.corrections, point.sweep)
        reach = np.concatenate([chain(jacobians, problem.basis), problem.forecast.slopes])
        weights = problem.cost_weights(point.reach)
        cost = weights.ravel() @ reach.reshape(weights.size, -1)
        cost += (
            2 * (problem.move_matrix @ point.v + problem.move_offset) @ problem.move_matrix
            + 2 * problem.forecast.bend @ point.v
        )
        value, slopes, nu = point.excess.copy(), reach * (1 / problem.span[:, None]), point.corrections.shape[1]
        value[0, :, -nu:], slopes[0, :, -nu:] = -1, 0  # the first input is held by the bounds on v
        limits = Cuts(slopes.reshape(value.size, -1), value.ravel() + self._margin, np.arange(value.size))
        return _Slopes(jacobians, reach, weights, cost, limits)

    def _hessian(self, stiffness: float) -> Array:
        problem, slopes = self.problem, self._slopes
        weights = stiffness * (slopes.weights + self.duals / problem.span)
        middle, bent = curvature_factors(problem.tube, slopes.jacobians, slopes.reach[: problem.tube.covered], weights)
        hessian = middle.T @ bent + 2 * (problem.move_matrix.T @ problem.move_matrix + problem.forecast.bend)
        squared = (problem.square_cost > 0) & (self.centre.reach > problem.target)
        if squared.any():
            rows = slopes.reach[squared]
            hessian += 2 * (rows.T * problem.square_cost[squared]) @ rows
        return hessian + np.diag(_PROXIMITY + 1e-9 * hessian.diagonal())

    def _merit(self, point: Candidate) -> float:
        beyond = point.excess.ravel() + self._margin
        if self._relaxed:
            slacks = np.split((beyond / self._soft.share).reshape(point.excess.shape), [1, self.problem.tube.covered])
            violation = sum(map(self.problem.broken, slacks))
        else:
            violation = max(beyond.max(), 0)
        return point.cost + self._penalty * float(violation)


def _joined(first: Cuts, second: Cuts) -> Cuts:
    return Cuts(*(np.concatenate(pair) for pair in zip(first, second, strict=True)))


def _subset(cuts: Cuts, chosen: Array) -> Cuts:
    return Cuts(*(part[chosen] for part in cuts))


def _shifted(cuts: Cuts, d: Array) -> Cuts:
    return cuts._replace(value=cuts.value + cuts.slopes @ d)
