"""Successive linearisation within a trust region: formulate the convex problem, solve it, and check the forecast."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import SIGN, Array, zero_padded
from dctmpc.model.interface import DCModel
from dctmpc.planning.dosing import as_v, free_steps, settled
from dctmpc.planning.formulation import Formulation, Formulator
from dctmpc.planning.situation import Budget, Guess, Situation, Tuning
from dctmpc.planning.solvers.fast import bold_corrections, negligible, solve_fast
from dctmpc.planning.solvers.interface import Candidate, Solver, candidate_at
from dctmpc.planning.tube.problem import Problem, Solution
from dctmpc.process.definition import Process
from dctmpc.process.doses import DOWN, NEAREST, UP
from dctmpc.process.uncertainty import Uncertainty
from dctmpc.settings import ControllerSettings

SLIGHT, FAR_OFF = 0.002, 0.02  # violations, in ranges


@dataclass(frozen=True)
class TrustRegion:
    """It shrinks by damping a solution whose rollout misses its forecast, and grows by going past one that does not."""

    missed_share: float = 0.6  # of the predicted gain: a solution that loses more in its rollout is damped
    missed_range: float = 0.05  # and so is one whose forecast misses by this share of a range
    unchecked_range: float = 1e-3  # a forecast that moves less cannot miss by much, and is not rolled out
    most_dampings: int = 3  # about one rollout
    first_stiffness: float = 1 / 8  # the share of the tube's curvature with which the next rollout goes past a solution
    least_stiffness: float = 1 / 32  # it halves down to this while that pays. If not, it grows while no tube fits.
    large_change: float = 1e-3  # in the cost, which is of order 1: worth the `retries`, as when Θ has just collapsed
    budget_share: float = 0.7  # of what is left, so that rescues can follow
    noise: float = 8  # times the tolerance: a gain that the next noisy sample would mostly take back
    dear_limits: float = 100  # multipliers of this many times the cost reflect a penalty, and are not handed on


REGION = TrustRegion()


@dataclass(frozen=True)
class Attempt:
    formulation: Formulation
    solution: Solution
    guess: Guess  # the plan, forecast included
    gain: float = 0.0  # how much the solver changed the cost
    error: float = 0.0  # what the forecast's cost has above its model
    iterations: int = 1
    start: "Attempt | None" = None  # the first of its descent, unless it is that itself

    @property
    def problem(self) -> Problem:
        return self.formulation.problem

    @property
    def fits(self) -> bool:
        """Whether the planner's own tube keeps the limits."""
        return self.formulation.complete and self.solution.certified

    @property
    def whole(self) -> bool:
        """Whether the rollout could be used to its end."""
        return len(self.solution.reach) == len(self.guess.inputs)

    @property
    def promising(self) -> bool:
        """Whether the forecast keeps the limits too."""
        return self.whole and self.solution.overshoot < SLIGHT


class Planner:
    def __init__(
        self,
        process: Process,
        settings: ControllerSettings,
        model: DCModel,
        uncertainty: Uncertainty,
        tuning: Tuning,
        inferred: Float[Array, "side state"] | None = None,
    ) -> None:
        self.process, self.settings, self.uncertainty, self.tuning = process, settings, uncertainty, tuning
        self.formulator = Formulator(process, settings, model, uncertainty, tuning, inferred)
        self.horizon, self.rows = self.formulator.horizon, self.formulator.rows
        self.model = model
        self.solver: Solver = solve_fast
        if settings.solver == "cvxpy":
            from dctmpc.planning.solvers.reference import solve_with_cvxpy  # the fast path never loads CVXPY

            self.solver = solve_with_cvxpy

    def widened(self, bounds: Float[Array, "side state"]) -> "Planner":
        """The same with these bounds on the disturbance."""
        return Planner(self.process, self.settings, self.model, self.uncertainty, self.tuning, bounds)

    def descend(
        self, situation: Situation, guess: Guess, iterations: int, budget: Budget, *, patient: bool = True
    ) -> Attempt:
        """Solve about the rollout of `guess`, and then about better ones until the cost settles.

        That ends after so many `iterations`, or some more while no tube fits or the cost changes a lot. Unless it is
        `patient`, it ends at a rollout that runs away.
        """
        limit = budget.spent + REGION.budget_share * min(budget.total, budget.left)
        first: Attempt | None = None
        best: Attempt | None = None
        formulation: Formulation | None = None
        count, dampings, stiffness = 0, 0, REGION.first_stiffness
        while True:
            if formulation is None:
                guess, count, dampings = guess.part(0, self.horizon.length(situation.step)), count + 1, 0
                formulation = self.formulator.formulate(situation, guess)
            start = candidate_at(formulation.problem, np.zeros(len(formulation.problem.lower)), formulation.sweep)
            attempt = self._solved(situation, formulation, guess, start, budget, limit - budget.spent)
            (error, damping), left = self._checked(situation, attempt), min(limit - budget.spent, budget.left)
            # Far past a limit, shorter steps would only leave the plan further off.
            if damping and left > 0 and dampings < REGION.most_dampings and attempt.solution.overshoot <= FAR_OFF:
                formulation, dampings = _damped(formulation, attempt.solution.v, damping), dampings + 1
                continue
            attempt = replace(attempt, error=error, start=first)
            if not best:
                first, best, gain = attempt, attempt, attempt.gain
            elif rank(attempt) < rank(best):
                gain = abs(rank(best)[-1] - rank(attempt)[-1]) if best.fits else np.inf
                best, stiffness = attempt, max(stiffness / 2, REGION.least_stiffness)
            elif stiffness < 1 and best.whole and not best.fits:
                stiffness *= 4
            else:
                break
            sound = best.fits and best.whole
            calm = (
                self.formulator.sparse or max(gain, abs(best.error)) < REGION.large_change
            )  # Sparse samples never are.
            most = iterations + (0 if sound and calm else self.settings.iterations.retries)
            noisy = situation.step and not self.formulator.calm
            still = sound and gain <= self.negligible(best.solution) * (REGION.noise if noisy else 1)
            if still or count >= most or left <= 1 or not (patient or best.whole):
                break
            guess, formulation = best.guess, None
            if best.whole and stiffness < 1:
                extra = bold_corrections(best.problem, best.solution, stiffness) - best.solution.corrections
                guess = guess._replace(inputs=guess.inputs + zero_padded(extra, len(guess.inputs), axis=0))
                budget.spent += 1
        return self._dosed(situation, replace(best, iterations=count), budget)

    def again(self, situation: Situation, attempt: Attempt, problem: Problem, budget: Budget) -> Attempt:
        """Solve a changed problem about the same rollout."""
        return self._dosed(situation, self._again(situation, attempt, problem, budget), budget)

    def _dosed(self, situation: Situation, attempt: Attempt, budget: Budget) -> Attempt:
        """With doses that can be given in its first steps: rounded to the nearest if that will do, or down or up."""
        doses, problem, tried = self.formulator.doses, attempt.problem, list[Attempt]()
        if not (doses.stepped.any() and np.isfinite(attempt.solution.cost)):
            return attempt
        steps = free_steps(problem, max(problem.tube.covered, self.formulator.least))
        nominal, first = self._nominal_inputs(attempt.formulation), self.formulator.first_bounds(situation)
        for threshold in (NEAREST, DOWN, UP):
            found, wanted = attempt, attempt.guess.inputs[:steps]
            if ((wanted > UP * doses.least) & (wanted < DOWN * doses.least)).any():
                given = doses.carried(wanted, first, threshold)
                found = self._again(situation, attempt, settled(problem, doses, given, nominal), budget)
            given, v = doses.carried(found.guess.inputs[:steps], first, threshold), found.solution.v.copy()
            v[: given.size] = as_v(problem, given, nominal)
            solution = candidate_at(problem, v).solution(found.solution.duals, found.solution.rounds, solved=True)
            guess = found.guess._replace(inputs=np.concatenate([given, found.guess.inputs[steps:]]))
            tried.append(found := replace(attempt, solution=solution, guess=guess))
            if found.fits and solution.overshoot < attempt.solution.overshoot + SLIGHT:
                return found
        return min(tried, key=rank)

    def _nominal_inputs(self, formulation: Formulation) -> Float[Array, "step input"]:
        return formulation.anchors.points[:, self.rows.count : len(formulation.problem.span)]

    def _again(self, situation: Situation, attempt: Attempt, problem: Problem, budget: Budget) -> Attempt:
        start = candidate_at(problem, attempt.solution.v, attempt.solution.sweep)
        formulation = attempt.formulation._replace(problem=problem)
        found = self._solved(situation, formulation, attempt.guess, start, budget, budget.left)
        return replace(found, iterations=attempt.iterations)

    def negligible(self, solution: Solution) -> float:
        return negligible(solution.cost, self.settings.iterations.tolerance)

    def _solved(
        self,
        situation: Situation,
        formulation: Formulation,
        guess: Guess,
        start: Candidate,
        budget: Budget,
        left: float,
    ) -> Attempt:
        """With about half of the QPs that are `left`, since its answer may yet have to be damped or mended.

        It gets two if it can, since a first round that overshoots only leaves cuts for the next.
        """
        problem, nominal, limits = formulation.problem, formulation.anchors.points, self.settings.iterations
        length, left = len(nominal), min(left, budget.left)
        rounds = int(max(min(limits.rounds, left, max((left + 1) / 2, 2)), 1))
        solution = self.solver(problem, start, guess.duals[:length], rounds, limits.tolerance)
        budget.spent += solution.rounds
        inputs = self._nominal_inputs(formulation) + solution.corrections
        inputs[0] = self.formulator.allowed(situation, inputs[0])
        duals = solution.duals * (solution.duals.sum() <= REGION.dear_limits * (1 + abs(solution.cost)))
        new = Guess(nominal[:, self.rows.states], inputs, formulation.gains, duals)
        if length < len(guess.inputs):
            new = Guess(*(np.concatenate([head, old[length:]]) for head, old in zip(new, guess, strict=True)))
        return Attempt(formulation, solution, new, abs(start.cost - solution.cost))

    def _checked(self, situation: Situation, attempt: Attempt) -> tuple[float, float]:
        """Roll the plan out. Returns the cost that its forecast overlooked, and any damping that this calls for."""
        problem, solution, linear = attempt.problem, attempt.solution, attempt.formulation.response
        covered, length, count = problem.tube.covered, len(solution.reach), self.rows.count
        if covered == length or not (np.isfinite(solution.cost) and solution.v.any()):
            return 0.0, 0.0
        moved = (linear.slopes.reshape(-1, len(solution.v)) @ solution.v).reshape(length, -1)
        if (np.abs(moved) < REGION.unchecked_range * problem.span).all():
            return 0.0, 0.0
        values = self.formulator.roll_out(situation, attempt.guess.part(0, length), slopes=False).values
        missed = (values - (linear.nominal + moved)[:, :count])[covered:]
        weights = problem.cost_weights(solution.reach) + attempt.guess.duals[:length] / problem.span
        modelled = float(solution.v @ problem.forecast.bend @ solution.v)
        if not np.isfinite(missed).all():
            return 1e3, 10 * modelled + attempt.gain
        error = float(np.sum(weights[covered:, :, :count] * SIGN * missed[:, None])) - modelled
        tolerance = self.negligible(solution)
        missing = 1.2 * error if error > REGION.missed_share * max(modelled, attempt.gain) + tolerance else 0.0
        sampled = count - len(self.rows.inside)  # the others jump from one peak to the next
        if np.abs(missed[:, :sampled] / problem.span[:sampled]).max() > REGION.missed_range:
            missing = max(missing, 2 * modelled, attempt.gain)
        return error, missing


def _damped(formulation: Formulation, v: Array, cost: float) -> Formulation:
    """So that the step v costs this much more."""
    problem, metric = formulation.problem, formulation.response.metric(formulation.problem.span)
    bend = problem.forecast.bend + metric * cost / (v @ metric @ v)
    return formulation._replace(problem=replace(problem, forecast=problem.forecast._replace(bend=bend)))


def rank(attempt: Attempt) -> tuple[float, float, int, float]:
    """The lower the better: a whole tube, then no violation, then a whole forecast, and then the cost."""
    solution = attempt.solution
    merit = solution.cost + attempt.error + 3 * max(1, solution.cost) * solution.overshoot
    tube = -np.inf if attempt.formulation.complete else -attempt.problem.tube.covered
    # A short tube hides no violation: it shows in the forecast.
    violation = solution.violation and max(solution.violation, solution.overshoot)
    return tube, violation, -len(solution.reach), merit
