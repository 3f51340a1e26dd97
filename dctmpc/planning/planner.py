"""Successive linearisation: formulate the convex problem, solve it, and repeat about the new plan."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dctmpc.arrays import SIGN, zero_padded
from dctmpc.model.interface import DCModel
from dctmpc.planning.formulation import Formulation, Formulator
from dctmpc.planning.reshaping import Judge, reshaped
from dctmpc.planning.situation import Guess, Situation, Tuning
from dctmpc.planning.solvers.fast import FastSolver, bold_corrections, negligible
from dctmpc.planning.solvers.interface import Candidate, Solver, candidate_at
from dctmpc.planning.tube.problem import Problem, Solution
from dctmpc.process.choices import MAX_HORIZON
from dctmpc.process.definition import Process
from dctmpc.process.uncertainty import Uncertainty
from dctmpc.settings import ControllerSettings

_BOLD = 1 / 8  # the share of the tube's curvature that the first step past a solution reckons with
_SLIGHT, _FAR_OFF = 0.002, 0.02  # violations, in ranges
_PROMISING = 30  # times the tolerance: after a smaller gain, a step that fails is not tried again more timidly
_ASTRAY = 0.05  # of a range: a forecast that misses by more is not trusted
_STILL = 1e-3  # of a range: a forecast that moves less cannot miss by much
_SHAKEN = 1e-3  # a change in the cost, which is of order 1
_DEAR = 100  # multipliers this many times the cost
_DAMPINGS = 4


@dataclass(frozen=True)
class Attempt:
    formulation: Formulation
    solution: Solution
    guess: Guess  # the plan, forecast included
    gain: float = 0.0  # how much the solver changed the cost
    error: float = 0.0  # what the forecast's cost has above its model
    iterations: int = 1
    rounds: int = 0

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
        return self.whole and self.solution.overshoot < _SLIGHT


class Planner:
    def __init__(
        self, process: Process, settings: ControllerSettings, model: DCModel, uncertainty: Uncertainty, tuning: Tuning
    ) -> None:
        self.process, self.settings, self.uncertainty, self.tuning = process, settings, uncertainty, tuning
        self.formulator = Formulator(process, settings, model, uncertainty, tuning)
        self.horizon, self.rows = self.formulator.horizon, self.formulator.rows
        self.solver: Solver = FastSolver(settings.iterations.rounds, settings.iterations.tolerance)
        if settings.solver == "cvxpy":
            from dctmpc.planning.solvers.reference import solve_with_cvxpy  # the fast path never loads CVXPY

            self.solver = solve_with_cvxpy

    def plan(self, situation: Situation, guess: Guess, iterations: int, *, insist: bool = True) -> Attempt:
        """Iterate until the cost settles, at most `iterations` times. To `insist` is to retry while nothing fits."""
        starts = [first := self.iterate(situation, guess)]
        if fresh := self._reshaped(situation, guess, first):
            starts.append(second := self.iterate(situation, fresh))
            if second.fits and second.promising and first.solution.overshoot > _FAR_OFF:
                starts = [replace(second, rounds=first.rounds + second.rounds)]
        # Otherwise both are followed: one that starts a little past a limit may end better than one that starts within.
        ends = [self._descended(situation, guess, start, iterations, insist=insist) for start in starts]
        return replace(min(ends, key=rank), rounds=sum(attempt.rounds for attempt in ends))

    def negligible(self, solution: Solution) -> float:
        return negligible(solution.cost, self.settings.iterations.tolerance)

    def _descended(
        self, situation: Situation, guess: Guess, best: Attempt, iterations: int, *, insist: bool
    ) -> Attempt:
        limits, count, rounds = self.settings.iterations, 1, best.rounds
        if _strained(best.solution) and best.problem.forecast.reach.size:
            attempt = self.iterate(situation, self.again(situation, best, _lenient(best.problem)).guess)
            best, rounds = min(best, attempt, key=rank), rounds + attempt.rounds
        for fresh in self._restarts(situation, guess):
            if (best.formulation.complete and best.solution.violation < _FAR_OFF) or situation.settles_for(False):
                break
            attempt = self.iterate(situation, fresh)
            best, rounds = min(best, attempt, key=rank), rounds + attempt.rounds
        stiffness, gain = _BOLD, best.gain
        while count < iterations + limits.retries:
            settled = self.negligible(best.solution)
            if (best.fits and best.whole and gain <= settled) or situation.settles_for(best.fits and best.whole):
                break
            # A forecast that has just changed a lot, as when Θ collapses, is worth the retries, unless it always does.
            shaken = best.fits and best.problem.forecast.reach.size and max(gain, abs(best.error)) > _SHAKEN + settled
            shaken = shaken and not self.formulator.sparse
            if count >= iterations and not (shaken or not best.whole or (insist and not best.fits)):
                break
            guess = best.guess
            if stiffness < 1 and best.whole:
                extra = bold_corrections(best.problem, best.solution, stiffness) - best.solution.corrections
                guess = guess._replace(inputs=guess.inputs + zero_padded(extra, len(guess.inputs), axis=0))
            attempt = self.iterate(situation, guess)
            count, rounds = count + 1, rounds + attempt.rounds
            if rank(attempt) < rank(best):
                gain = abs(rank(best)[-1] - rank(attempt)[-1]) if best.fits else np.inf
                best, stiffness = attempt, max(stiffness / 2, _BOLD / 4)
            elif stiffness < 1 and best.whole and not (best.fits and gain <= _PROMISING * settled):
                stiffness *= 4
            else:
                break
        return replace(best, iterations=count, rounds=rounds)

    def _reshaped(self, situation: Situation, guess: Guess, first: Attempt) -> Guess | None:
        """A better start than `first`, which is looked for if its rollout went far from where `guess` expected.

        A tube that is merely too wide is no reason. Nor is a second try at the same step, or a cost that has hardly
        changed. A controller that never learns strays at every step, and one with sparse samples at each of them, so
        only a runaway counts for those.
        """
        again = situation.softening != 1 or situation.cover < MAX_HORIZON
        if again or (self.settings.kind == "robust" and first.whole):
            return None
        if not (self.process.objective.final and self.settings.iterations.retries):
            return None
        guess, span = guess.part(0, len(first.guess.inputs)), self.horizon.span
        unmended = max(first.solution.overshoot, first.solution.violation) > _FAR_OFF
        nominal = first.formulation.response.nominal
        past = unmended and Judge(self.horizon, situation.step, len(nominal)).excess(nominal) > _FAR_OFF
        lost = past or not first.whole
        shaken = unmended or max(first.gain, abs(first.error)) > _SHAKEN
        if not lost and (self.formulator.sparse or not shaken):
            return None
        unknown = (np.ptp(situation.box, axis=0) / span[: len(self.process.states)]).max()
        strayed = (np.abs(first.guess.states - guess.states) / span[self.rows.states]).max()
        if not lost and strayed < _ASTRAY + 3 * unknown:
            return None
        found = reshaped(self.formulator, situation, guess)
        return found.guess if lost or found.cost < rank(first)[-1] else None

    def _restarts(self, situation: Situation, guess: Guess) -> Iterator[Guess]:
        """After an upset the last plan may be too far from any good one for short steps to get there.

        The design's plan is tried, then steady inputs. Those often fit, and are far from the best plan too, so all wait
        until the tube is as short as it gets.
        """
        cover = min(situation.cover, self.horizon.covered(self.horizon.length(situation.step)))
        if self.settings.iterations.retries and (cover <= self.formulator.least or not self.formulator.proven):
            if situation.step:
                yield self.tuning.guess.part(situation.step, len(guess.inputs))
            for steady in (self.process.rest_input, self.process.input_bounds[0]):
                yield Guess(guess.states, np.tile(steady, (len(guess.inputs), 1)), 0 * guess.gains, 0 * guess.duals)

    def iterate(self, situation: Situation, guess: Guess) -> Attempt:
        """Solve about the rollout of `guess`, with more damping each time that the forecast turns out wrong."""
        guess = guess.part(0, self.horizon.length(situation.step))
        formulation, rounds = self.formulator.formulate(situation, guess), 0
        for _ in range(_DAMPINGS):
            problem = formulation.problem
            attempt = self._solved(
                situation, formulation, guess, candidate_at(problem, np.zeros(len(problem.lower)), formulation.sweep)
            )
            error, missing = self._checked(situation, attempt)
            rounds += attempt.rounds
            if not missing or attempt.solution.overshoot > _FAR_OFF:  # shorter steps would only leave it further off
                break
            metric, v = formulation.response.metric(problem.span), attempt.solution.v
            bend = problem.forecast.bend + metric * missing / (v @ metric @ v)
            formulation = formulation._replace(problem=replace(problem, forecast=problem.forecast._replace(bend=bend)))
        return replace(attempt, error=error, rounds=rounds)

    def again(self, situation: Situation, attempt: Attempt, problem: Problem) -> Attempt:
        """Solve a changed problem about the same rollout."""
        start = candidate_at(problem, attempt.solution.v, attempt.solution.sweep)
        found = self._solved(situation, attempt.formulation._replace(problem=problem), attempt.guess, start)
        return replace(found, iterations=attempt.iterations, rounds=attempt.rounds + found.rounds)

    def _solved(self, situation: Situation, formulation: Formulation, guess: Guess, start: Candidate) -> Attempt:
        problem, nominal = formulation.problem, formulation.anchors.points
        length = len(nominal)
        solution = self.solver(problem, start, guess.duals[:length])
        inputs = nominal[:, self.rows.count : len(problem.span)] + solution.corrections
        inputs[0] = self.formulator.allowed(situation, inputs[0])
        # The multipliers of a relaxed problem reflect its penalty, and would mislead the next one.
        duals = solution.duals * (not _strained(solution))
        new = Guess(nominal[:, self.rows.states], inputs, formulation.gains, duals)
        if length < len(guess.inputs):
            new = Guess(*(np.concatenate([head, old[length:]]) for head, old in zip(new, guess, strict=True)))
        return Attempt(formulation, solution, new, abs(start.cost - solution.cost), rounds=solution.rounds)

    def _checked(self, situation: Situation, attempt: Attempt) -> tuple[float, float]:
        """Roll the plan out. Returns the cost that its forecast overlooked, and any damping that this calls for."""
        problem, solution, linear = attempt.problem, attempt.solution, attempt.formulation.response
        covered, length, count = problem.tube.covered, len(solution.reach), self.rows.count
        if covered == length or not (np.isfinite(solution.cost) and solution.v.any()):
            return 0.0, 0.0
        moved = (linear.slopes.reshape(-1, len(solution.v)) @ solution.v).reshape(length, -1)
        if (np.abs(moved) < _STILL * problem.span).all():
            return 0.0, 0.0
        values = self.formulator.roll_out(situation, attempt.guess.part(0, length), slopes=False).values
        missed = (values - (linear.nominal + moved)[:, :count])[covered:]
        weights = problem.cost_weights(solution.reach) + attempt.guess.duals[:length] / problem.span
        modelled = float(solution.v @ problem.forecast.bend @ solution.v)
        if not np.isfinite(missed).all():
            return 1e3, 10 * modelled + attempt.gain
        error = float(np.sum(weights[covered:, :, :count] * SIGN * missed[:, None])) - modelled
        tolerance = self.negligible(solution)
        missing = 1.2 * error if error > 0.6 * max(modelled, attempt.gain) + tolerance else 0.0
        sampled = count - len(self.rows.inside)  # the others jump from one peak to the next
        if np.abs(missed[:, :sampled] / problem.span[:sampled]).max() > _ASTRAY:
            missing = max(missing, 2 * modelled, attempt.gain)
        return error, missing


def _strained(solution: Solution) -> bool:
    """Whether the limits could be met only at a huge price, or not at all."""
    return bool(solution.duals.sum() > _DEAR * (1 + abs(solution.cost)))


def _lenient(problem: Problem) -> Problem:
    """Where the forecast is now slightly past a limit, it may stay there.

    After a large change, mending those at once can wreck the plan, while one step later they are often gone.
    """
    limits, covered = problem.limits.copy(), problem.tube.covered
    beyond = problem.forecast.reach + problem.margin[covered:] - limits[covered:]
    limits[covered:] += np.clip(beyond, 0, _FAR_OFF * problem.span)
    return replace(problem, limits=limits)


def rank(attempt: Attempt) -> tuple[float, float, int, float]:
    """The lower the better: a whole tube, then no violation, then a whole forecast, and then the cost."""
    solution = attempt.solution
    merit = solution.cost + attempt.error + 3 * max(1, solution.cost) * solution.overshoot
    tube = -np.inf if attempt.formulation.complete else -attempt.problem.tube.covered
    # A short tube hides no violation: it shows in the forecast.
    violation = solution.violation and max(solution.violation, solution.overshoot)
    return tube, violation, -len(solution.reach), merit
