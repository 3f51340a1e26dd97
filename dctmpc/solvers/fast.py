"""The fast path: cutting planes from the forward pass, with the tube's curvature as the metric.

Each round solves a QP about the best point so far and runs the forward pass at its answer. A better point becomes
the centre. A worse one still leaves its cuts, which steer the next round, so kinks cannot stall the search.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dctmpc.arrays import Array
from dctmpc.solvers.interface import Point, evaluate
from dctmpc.solvers.qp import Cuts, Relaxation, Step, solve_qp
from dctmpc.tube.problem import Problem, Solution
from dctmpc.tube.sensitivity import chain, curvature_factors, stage_jacobians

_PROXIMITY = 1e-6


class Slopes(NamedTuple):
    """First derivatives at a point."""

    jacobians: Array
    reach: Array  # ∂reach/∂v
    weights: Array  # ∂cost/∂reach
    cost: Array  # ∂cost/∂v
    limits: Cuts


@dataclass(frozen=True)
class FastSolver:
    """Stops at a certified point that is within `tolerance` of the model's optimum, or after `rounds` QPs."""

    rounds: int
    tolerance: float

    def __call__(self, problem: Problem, start: Point, duals: Array) -> Solution:
        if not np.isfinite(start.worst):
            return start.solution(duals, 0, solved=False)
        search = _Search(problem, start, duals)
        for count in range(1, self.rounds + 1):
            done = search.improve(self.tolerance * (abs(search.centre.cost) + 1e-3))
            if done is not None:
                return search.best().solution(search.duals, count, solved=done)
        return search.best().solution(search.duals, self.rounds, solved=False)


class _Search:
    def __init__(self, problem: Problem, start: Point, duals: Array) -> None:
        self.problem, self.centre, self.duals = problem, start, duals
        self._soft = _relaxation(*problem.limits.shape)
        self._margin = (problem.margin / problem.span).ravel()
        self._slopes = self._differentiate(start)
        self._certified = [start] if start.certified else []
        self._kinks = self._kept = Cuts(np.zeros((0, len(start.v))), np.zeros(0), np.zeros(0, int))
        self._hint = duals.ravel() > 0
        self._penalty, self._relaxed, self._setbacks = 1.0, False, 0

    def best(self) -> Point:
        return min(self._certified or [self.centre], key=self._merit)

    def improve(self, tolerance: float) -> bool | None:
        """One round. Returns True once converged, False if the QP failed, and None to go on."""
        problem, centre, slopes = self.problem, self.centre, self._slopes
        cuts = _joined(slopes.limits, self._kept) if len(self._kept.value) else slopes.limits
        box = problem.lower - centre.v, problem.upper - centre.v
        step = solve_qp(self._hessian(), slopes.cost, self._kinks, cuts, box, self._hint, self._soft)
        if step is None:
            return False
        self.duals = np.bincount(cuts.rows, step.duals, self.duals.size).reshape(self.duals.shape)
        self._relaxed = step.slack is not None
        self._penalty = 2 * float(step.duals @ self._soft.share[cuts.rows] if self._relaxed else step.duals.sum()) + 1e-3
        before = self._merit(centre)
        promised = centre.cost + step.change + (0 if step.slack is None else self._penalty * step.slack.sum())
        if step.slack is not None:
            tolerance += 0.01 * self._penalty * step.slack.sum()

        trial = self._try(step)
        after = self._merit(trial)
        if trial.certified:
            self._certified.append(trial)
        better = after < before - 0.05 * max(before - promised, 0)
        if better:
            self.centre = trial
        if min(after, before) - promised <= tolerance and (self._certified or self._relaxed):
            return True
        if np.isfinite(trial.worst):
            self._learn(centre, trial, cuts, step, better=better)
        self._setbacks = 0 if better else self._setbacks + 1
        return None

    def _try(self, step: Step) -> Point:
        """Backtrack from a step that blows the tube up, since cuts from there would be useless."""
        for shortened in (1, 1 / 4, 1 / 16, 1 / 64):
            trial = evaluate(self.problem, self.centre.v + shortened * step.d)
            if trial.worst < max(self.centre.worst, 0) + 1:
                break
        return trial

    def _learn(self, centre: Point, trial: Point, cuts: Cuts, step: Step, *, better: bool) -> None:
        """Keep the cuts that mattered, add the trial's, and express all of them about the new centre."""
        old, new, d = self._slopes, self._differentiate(trial), trial.v - centre.v
        count = len(old.limits.value)
        if better:
            self._kept = _shifted(_subset(cuts, step.duals > 0), d)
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

    def _differentiate(self, point: Point) -> Slopes:
        problem = self.problem
        jacobians = stage_jacobians(problem.tube, point.moves, point.sections, point.active)
        reach = chain(jacobians, problem.basis)
        weights = problem.linear_cost + 2 * problem.square_cost * np.maximum(point.reach - problem.target, 0)
        cost = weights.ravel() @ reach.reshape(weights.size, -1)
        cost += 2 * (problem.moves @ point.v + problem.move_offset) @ problem.moves
        value = point.excess.copy()
        value[0, :, -point.moves.shape[1] :] = -1  # the first input is held by the bounds on v
        slopes = (reach / problem.span[:, None]).reshape(weights.size, -1)
        slopes[(value == -1).ravel()] = 0
        return Slopes(jacobians, reach, weights, cost, Cuts(slopes, value.ravel() + self._margin, np.arange(value.size)))

    def _hessian(self) -> Array:
        problem, slopes = self.problem, self._slopes
        # A relaxed round's multipliers are of the size of the penalty, which is right only while it stays relaxed.
        weights = slopes.weights + self.duals / problem.span
        middle, bent = curvature_factors(problem.tube, slopes.jacobians, slopes.reach, weights)
        hessian = middle.T @ bent + 2 * problem.moves.T @ problem.moves
        squared = (problem.square_cost > 0) & (self.centre.reach > problem.target)
        if squared.any():
            rows = slopes.reach[squared]
            hessian += 2 * (rows.T * problem.square_cost[squared]) @ rows
        diagonal = hessian.diagonal()
        damping = 3.0 ** min(max(self._setbacks - 1, 0), 8) - 1
        return hessian + np.diag((1 + damping) * _PROXIMITY + (1e-9 + 0.05 * damping) * diagonal)

    def _merit(self, point: Point) -> float:
        beyond = point.excess.ravel() + self._margin
        if self._relaxed:
            violation = np.maximum((beyond / self._soft.share).reshape(len(point.excess), -1).max(axis=0), 0).sum()
        else:
            violation = max(beyond.max(), 0)
        return point.cost + self._penalty * float(violation)


@lru_cache(maxsize=256)
def _relaxation(steps: int, sides: int, ny: int) -> Relaxation:
    """Each bound has its own slack, of which early steps get least: a late violation may yet be avoided."""
    share = np.maximum(np.arange(1, steps + 1) / max(steps, 25), 0.01)
    return Relaxation(np.tile(np.arange(sides * ny), steps), np.repeat(share, sides * ny))


def _joined(first: Cuts, second: Cuts) -> Cuts:
    return Cuts(*(np.concatenate(pair) for pair in zip(first, second, strict=True)))


def _subset(cuts: Cuts, chosen: Array) -> Cuts:
    return Cuts(*(part[chosen] for part in cuts))


def _shifted(cuts: Cuts, d: Array) -> Cuts:
    return cuts._replace(value=cuts.value + cuts.slopes @ d)
