"""Successive linearisation: roll out, choose gains, build the tube, solve, and repeat about the new plan."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dctmpc.arrays import Array
from dctmpc.control.horizon import Horizon
from dctmpc.control.interface import Plan
from dctmpc.model.dcmodel import DCModel
from dctmpc.process.definition import Process
from dctmpc.process.scale import domain
from dctmpc.process.stepmap import dependence, step_map, step_tangents
from dctmpc.settings import MAX_HORIZON, ControllerSettings, GainSettings, TerminalSettings
from dctmpc.solvers.fast import FastSolver, bold_moves
from dctmpc.solvers.interface import Point, Solver, evaluate
from dctmpc.tube.linearise import Lineariser
from dctmpc.tube.nominal import lqr_gains, response, roll_out
from dctmpc.tube.problem import Problem, Solution
from dctmpc.tube.shape import TubeShape
from dctmpc.uncertainty import Uncertainty, by_name

_MARGIN = 5e-5  # of each range
_BLOWN_UP = 2.0  # a section this many ranges wide tells the solver nothing
_BOLD = 1 / 8  # the share of the tube's curvature that the first step past a solution reckons with
_SLIGHT, _FAR_OFF = 0.002, 0.02  # violations, in ranges
_PROMISING = 30  # times the tolerance: after a smaller gain, a step that fails is not tried again more timidly
_SOFTER = (30.0, 1000.0)
_DITHER_HALVINGS = 4


class Guess(NamedTuple):
    """A feedback law to roll out, and the multipliers that went with it. One row a step."""

    states: Array
    inputs: Array
    gains: Array
    duals: Array

    def rows(self, first: int, count: int) -> "Guess":
        """The last row repeats where the guess is too short."""
        chosen = np.minimum(np.arange(first, first + count), len(self.inputs) - 1)
        return Guess(*(part[chosen] for part in self))


@dataclass(frozen=True)
class Tuning:
    """The choices that `design_controller` made. `terminal.kind` is never `auto` here."""

    gains: GainSettings
    terminal: TerminalSettings
    scale: Array  # the simplices' relative size in each state
    guess: Guess  # for step 0


class Situation(NamedTuple):
    """What is known when a step is planned."""

    step: int
    first: Array  # lower and upper bounds on the state
    vertices: Array  # of Θ
    estimate: Array
    last_input: Array
    cover: int = MAX_HORIZON  # the most steps that the certificate should be about
    softening: float = 1.0  # multiplies the LQR's R
    forced: Array | None = None  # the first input, if it is not the controller's to choose


@dataclass(frozen=True)
class Attempt:
    problem: Problem
    solution: Solution
    plan: Plan
    guess: Guess
    complete: bool  # False if the tube blew up, so that only the steps before were planned
    gain: float = 0.0  # how much the solver changed the cost
    iterations: int = 1
    rounds: int = 0

    @property
    def certified(self) -> bool:
        return self.complete and self.solution.certified


class Planner:
    def __init__(
        self, process: Process, settings: ControllerSettings, model: DCModel, uncertainty: Uncertainty, tuning: Tuning
    ) -> None:
        names, ny = process.state_names, len(process.states) + len(process.inputs)
        self.process, self.settings, self.tuning = process, settings, tuning
        self.horizon = Horizon(process, settings.horizon, tuning.terminal)
        self.map, self._box = step_map(process, model.substeps), domain(process)
        self.disturbance, self.noise = by_name(uncertainty.disturbance, names), by_name(uncertainty.measurement, names)
        self.every = by_name(uncertainty.every, names, 1)
        self._q, self._r = by_name(tuning.gains.states, names), by_name(tuning.gains.inputs, process.input_names)
        shape = TubeShape(settings.groups(process), tuning.scale, dependence(process)[:, :ny])
        local = settings.error_bound == "local"
        self._lineariser = Lineariser(model, shape, self.disturbance, self.noise, local=local)
        self.solver: Solver = FastSolver(settings.iterations.rounds, settings.iterations.tolerance)
        if settings.solver == "cvxpy":
            from dctmpc.solvers.reference import solve_with_cvxpy  # the fast path never loads CVXPY

            self.solver = solve_with_cvxpy

    def plan(self, situation: Situation, guess: Guess, iterations: int) -> Attempt:
        """Iterate until the cost settles, at most `iterations` times, plus the retries if nothing is certified."""
        limits = self.settings.iterations
        best = self.iterate(situation, guess)
        count, rounds = 1, best.solution.rounds
        # After an upset the last plan may be too far from any good one for short steps to get there.
        for steady in (self.process.rest_input, self.process.input_bounds[0]) if limits.retries else ():
            if best.complete and best.solution.violation < _FAR_OFF:
                break
            fresh = Guess(guess.states, np.tile(steady, (len(guess.inputs), 1)), 0 * guess.gains, 0 * guess.duals)
            attempt = self.iterate(situation, fresh)
            best, rounds = min(best, attempt, key=rank), rounds + attempt.solution.rounds
        stiffness, gain = _BOLD, best.gain
        while count < iterations + (0 if best.certified else limits.retries):
            settled = limits.tolerance * (abs(best.solution.cost) + 1e-3)
            if best.certified and gain <= settled:
                break
            guess = best.guess
            if stiffness < 1:
                extra = bold_moves(best.problem, best.solution, stiffness) - best.solution.moves
                guess = guess._replace(
                    inputs=guess.inputs + np.pad(extra, [(0, len(guess.inputs) - len(extra)), (0, 0)])
                )
            attempt = self.iterate(situation, guess)
            count, rounds = count + 1, rounds + attempt.solution.rounds
            if rank(attempt) < rank(best):
                gain = abs(rank(best)[-1] - rank(attempt)[-1]) if best.certified else np.inf
                best, stiffness = attempt, max(stiffness / 2, _BOLD / 4)
            elif stiffness < 1 and not (best.certified and gain <= _PROMISING * settled):
                stiffness *= 4
            else:
                break
        return replace(best, iterations=count, rounds=rounds)

    def second_best(self, situation: Situation, failed: Attempt, iterations: int) -> Attempt | None:
        """A certified plan with weaker gains or for fewer steps, whose forecast keeps the limits too.

        Weaker gains help where feedback on a wide section needs more input than there is. Fewer steps help where
        only a wide Θ, far ahead, is in the way, and the data of the next steps will narrow it.
        """
        cover, rounds = self.horizon.covered(len(failed.guess.inputs)), failed.rounds
        saturated = (failed.problem.excess(failed.solution.reach)[:cover, :, len(self.noise) :] > 0).any()
        options = [situation._replace(softening=factor) for factor in (_SOFTER if saturated else ())]
        while cover > self.settings.min_horizon:
            cover = max(cover // 2, self.settings.min_horizon)
            options.append(situation._replace(cover=cover))
        for option in options:
            attempt = self.plan(option, failed.guess, iterations)
            rounds += attempt.rounds
            whole = len(attempt.solution.reach) == len(failed.guess.inputs)
            if attempt.certified and whole and attempt.solution.overshoot < _SLIGHT:
                return replace(attempt, rounds=rounds)
        return None

    def iterate(self, situation: Situation, guess: Guess) -> Attempt:
        guess = guess.rows(0, self.horizon.length(situation.step))
        problem, start = self.problem(situation, guess)
        solution = self.solver(problem, start, guess.duals[: len(problem.limits)])
        complete = problem.tube.covered == min(self.horizon.covered(len(guess.inputs)), situation.cover)
        return self._attempt(problem, solution, guess, complete=complete, gain=abs(start.cost - solution.cost))

    def problem(self, situation: Situation, guess: Guess) -> tuple[Problem, Point]:
        """The convex problem about the rollout of `guess`, and its forward pass at c = 0."""
        span, nx = self.horizon.span, len(self.noise)
        if situation.forced is not None:
            guess = guess.rows(0, len(guess.inputs))
            guess.inputs[0], guess.gains[0] = situation.forced, 0
        points = roll_out(self.map, situation.first.mean(axis=0), situation.estimate, guess[:3], self._box)
        values, jacobians = step_tangents(self.map, points)
        measured = (situation.step + np.arange(len(points)))[:, None] % self.every == 0
        measured[0] = False  # the first input is one number
        finite = jacobians if np.isfinite(jacobians).all() else np.nan_to_num(jacobians, nan=0, posinf=0, neginf=0)
        gains = lqr_gains(finite, self._q, situation.softening * self._r, measured)

        length = len(points)
        while True:
            exact = values[:length], jacobians[:length]
            tube, passed = self._lineariser.tube(
                points[:length],
                exact,
                gains[:length],
                situation.first,
                situation.vertices,
                min(self.horizon.covered(length), situation.cover),
            )
            sane = (passed[0][:, 1, :nx] < _BLOWN_UP * span[:nx] - passed[0][:, 0, :nx]).all(axis=1)
            if length == 1 or sane.all():
                break
            length = max(1, int(sane.argmin()))

        window = self.horizon.window(situation.step, length)
        inputs = tube.stages.nominal[:, nx:]
        # Moves are charged on the nominal input, with the feedback's share to first order. That keeps the cost
        # quadratic in v, and makes it the true move penalty at a fixed point of the iteration.
        moved, authority = response(finite, tube.stages.gains, window.basis)
        moved[1:] -= moved[:-1].copy()
        # A state that the moves barely reach may sit close to its limit for good, so its margin is smaller.
        margin = np.tile(_MARGIN * span, (length, 2, 1))
        margin[:, :, :nx] *= np.minimum(100 * authority / span[:nx], 1)[:, None]
        margin[0, :, nx:] = 0
        size = window.basis.shape[2]
        lower, upper = np.full(size, -2.0), np.full(size, 2.0)
        lower[: len(self._r)], upper[: len(self._r)] = (self.horizon.bounds[:, nx:] - inputs[0]) / span[nx:]
        problem = Problem(
            tube=tube,
            limits=window.limits,
            margin=margin,
            span=span,
            basis=window.basis,
            linear_cost=window.linear_cost,
            square_cost=window.square_cost,
            target=window.target,
            moves=(window.move_weight[:, None] * moved).reshape(-1, size),
            move_offset=(window.move_weight * (inputs - np.vstack([situation.last_input, inputs[:-1]]))).ravel(),
            lower=lower,
            upper=upper,
        )
        if situation.forced is not None:
            problem = problem.holding_first(np.zeros(len(self._r)))
        return problem, evaluate(problem, np.zeros(size), passed)

    def dithered(self, attempt: Attempt, draw: Array) -> Attempt:
        """Add the draw to the first input and plan the later moves again, halving it until the plan is certified."""
        bounds, chosen, rounds = self.process.input_bounds, attempt.plan.inputs[0], attempt.rounds
        draw = np.clip(chosen + draw, *bounds) - chosen
        for halvings in range(_DITHER_HALVINGS + 1 if draw.any() else 0):
            problem = attempt.problem.holding_first(attempt.solution.moves[0] + draw / 2**halvings)
            solution = self.solver(problem, evaluate(problem, attempt.solution.v), attempt.solution.duals)
            rounds += solution.rounds
            if solution.certified:
                facts = {"complete": True, "iterations": attempt.iterations, "rounds": rounds}
                return self._attempt(problem, solution, attempt.guess, **facts)
        return replace(attempt, rounds=rounds)

    def successors(self, section: Array, applied: Array, vertices: Array) -> Array:
        """Bounds on the next state, from anywhere in the box `section`."""
        point = np.concatenate([section.mean(axis=0), applied, vertices.mean(axis=0)])[None]
        gains = np.zeros((1, len(applied), len(self.noise)))
        _, (reach, _, _) = self._lineariser.tube(point, step_tangents(self.map, point), gains, section, vertices, 1)
        return np.array([-reach[0, 0], reach[0, 1]])[:, : len(self.noise)]

    def _attempt(self, problem: Problem, solution: Solution, guess: Guess, **facts: Any) -> Attempt:
        stages, first, reach = problem.tube.stages, problem.tube.first, solution.reach
        length, nx = len(reach), first.shape[1]
        inputs = stages.nominal[:, nx:] + solution.moves
        inputs[0] = np.clip(inputs[0], *self.process.input_bounds)
        lo, hi = np.vstack([first[0], -reach[:, 0, :nx]]), np.vstack([first[1], reach[:, 1, :nx]])
        states = np.vstack([stages.nominal[:, :nx], stages.linear[-1, :, 0, 0]])
        # The multipliers of a relaxed problem reflect its penalty, and would mislead the next one.
        new = Guess(
            states[:-1], inputs, stages.gains, solution.duals * (solution.duals.sum() < 100 * (1 + abs(solution.cost)))
        )
        if length < len(guess.inputs):
            new = Guess(*(np.concatenate([head, old[length:]]) for head, old in zip(new, guess, strict=True)))
        n = problem.tube.covered
        plan = Plan(states[: n + 1], inputs[:n], stages.gains[:n], lo[: n + 1], hi[: n + 1])
        return Attempt(problem, solution, plan, new, **facts)


def rank(attempt: Attempt) -> tuple[int, float, int, float]:
    """The lower the better: a whole tube, then no violation, then a whole forecast, and then the cost."""
    solution = attempt.solution
    merit = solution.cost + 3 * max(1, solution.cost) * solution.overshoot
    return -len(attempt.plan.inputs), solution.violation, -len(solution.reach), merit
