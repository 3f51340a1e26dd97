"""Choosing the gains, the end of the horizon, the simplices' scale and the first guess, by trying them."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dctmpc.arrays import Array
from dctmpc.cache import cached_arrays, source_digest
from dctmpc.control.planner import Attempt, Guess, Planner, Tuning, rank
from dctmpc.control.scaling import simplex_scale
from dctmpc.control.tube_controller import TubeController
from dctmpc.model.dcmodel import DCModel
from dctmpc.process.definition import Process
from dctmpc.process.optimal import OptimalControl, resting_guess
from dctmpc.process.scale import ParameterScale
from dctmpc.process.stepmap import step_values
from dctmpc.settings import MAX_HORIZON, ControllerSettings, GainSettings, TerminalSettings
from dctmpc.uncertainty import Uncertainty

_STRENGTHS = (2, 30, 500)  # of Q against R, both scaled by the ranges
_WEAKER = (1, 1e-1, 1e-2, 1e-3, 1e-4)
_SCREENING, _TRIALS, _MOST_TRIALS = 5, 3, 7
_LONG_BATCH = 400  # steps
_BUDGET = 8000  # QPs in simulated batches. Counting these, and not seconds, keeps the choice reproducible.
_LOST = 4  # uncovered steps at which a simulated batch is given up


class Trial(NamedTuple):
    """Simulated batches under one tuning. Less is better, in this order."""

    uncovered: int  # steps, with fifty fallbacks counted as one
    loss: float


class Tuner:
    def __init__(
        self,
        process: Process,
        settings: ControllerSettings,
        model: DCModel,
        uncertainty: Uncertainty,
        progress: Callable[[str], None],
    ) -> None:
        self._process, self._settings, self._model = process, settings, model
        self._uncertainty, self._progress = uncertainty, progress
        self._rounds = self._trials = 0
        self._simplices = any(len(group) > 1 for group in settings.groups(process))

    def tune(self) -> Tuning:
        """Screen the gains by their first plan, then let simulated batches decide among the best."""
        process, endings = self._process, self._endings()
        self._progress("Finding a first plan")
        guess = _nominal_guess(process, self._model.substeps)
        tunings = [Tuning(gains, endings[0], np.ones(len(process.states)), guess) for gains in self._gains()]
        if len(tunings) > 1:
            self._progress(f"Comparing {len(tunings)} choices of feedback gains")
            tunings.sort(key=lambda tuning: rank(self._first_plan(tuning, _SCREENING)[1]))
        best = self._settled(tunings[0])
        if len(tunings) == len(endings) == 1:
            return best

        score = self._trial(best)
        for count, tuning in enumerate(tunings[1:_MOST_TRIALS], start=1):
            if (count >= _TRIALS and not score.uncovered) or self._rounds > _BUDGET:
                break
            if (trial := self._trial(other := self._settled(tuning))) < score:
                best, score = other, trial
        for ending in endings[1:]:
            # A plan that looks to the end of the batch is safer on plants that were not tried, so it wins a tie.
            trial = self._trial(other := self._settled(replace(best, terminal=ending, guess=guess)))
            if trial._replace(loss=trial.loss + 0.003 * abs(trial.loss)) < score:
                best, score = other, trial
        return best

    def _gains(self) -> list[GainSettings]:
        """A process's own gains are for a box. A simplex may need much weaker ones."""
        own = self._process.gains
        if given := self._settings.gains or (None if self._simplices else own):
            return [given]
        if own:
            return [
                own.model_copy(update={"states": {k: q * weaker for k, q in own.states.items()}}) for weaker in _WEAKER
            ]
        return list(_gain_choices(self._process, (0.05, *_STRENGTHS) if self._simplices else _STRENGTHS))

    def _endings(self) -> list[TerminalSettings]:
        process, asked = self._process, self._settings.terminal
        terminal = process.terminal if process.terminal and asked == TerminalSettings() else asked
        kinds = ["forecast", "horizon"]
        if terminal.kind != "auto":
            kinds = [terminal.kind]
        elif terminal.bounds or terminal.reserve or terminal.frozen or process.steps <= self._settings.horizon:
            kinds = ["horizon"]
        elif process.steps > _LONG_BATCH:
            kinds = ["forecast" if process.objective.maximize else "horizon"]
        return [terminal.model_copy(update={"kind": kind}) for kind in kinds]

    def _first_plan(self, tuning: Tuning, iterations: int) -> tuple[Tuning, Attempt]:
        """Simplices are scaled about the box tube's plan, which is therefore found first."""
        process, model = self._process, self._model
        planner = Planner(process, self._settings.model_copy(update={"tube": "box"}), model, self._uncertainty, tuning)
        situation = TubeController(planner, model).first_situation()
        attempt = planner.plan(situation, tuning.guess, iterations)
        if self._simplices:
            guess, span = attempt.guess, planner.horizon.span

            def scaled(scale: Array) -> Planner:
                return Planner(process, self._settings, model, self._uncertainty, replace(tuning, scale=scale))

            def size(scale: Array) -> float:
                reach = scaled(scale).problem(situation, guess)[1].reach[: len(attempt.plan.inputs)]
                widest = np.nan_to_num(reach.sum(axis=1).max(axis=0) / span, nan=1e9, posinf=1e9)
                return 1e20 * (len(attempt.plan.inputs) - len(reach)) + float(widest @ widest)

            widths = (attempt.plan.hi - attempt.plan.lo).max(axis=0)
            planner = scaled(simplex_scale(self._settings.groups(process), span[: len(widths)], widths, size))
            attempt = planner.plan(situation, guess, iterations)
        return replace(planner.tuning, guess=attempt.guess), attempt

    def _settled(self, tuning: Tuning) -> Tuning:
        return self._first_plan(tuning, 60)[0]

    def _trial(self, tuning: Tuning) -> Trial:
        """Run two opposite corners of Θ, with the declared noise."""
        process, settings = self._process, self._settings
        self._trials += 1
        self._progress(f"Tuning on simulated batches ({self._trials} of at most {_MOST_TRIALS + 1})")
        planner = Planner(process, settings, self._model, self._uncertainty, tuning)
        uncovered, loss, rng = 0.0, 0.0, np.random.default_rng(0)
        for corner in (-1.0, 1.0) if process.parameters else (0.0,):
            theta = np.full(len(process.parameters), corner)
            truth = dict(zip(process.parameter_names, ParameterScale(process).parameters(theta), strict=True))
            controller = TubeController(planner, self._model, truth)
            state, states = controller.start(), [process.initial_state]
            for step in range(min(process.steps, _LONG_BATCH)):
                error, push = rng.uniform(-1, 1, (2, len(planner.noise)))
                sample = np.where(step % planner.every == 0, states[-1] + error * planner.noise, np.nan)
                state, decision = controller.step(state, sample)
                point = np.concatenate([np.clip(states[-1], *process.state_bounds), decision.input, theta])
                states.append(step_values(planner.map, point[None])[0] + push * planner.disturbance)
                uncovered += {"recovery": 1, "fallback": 0.02}.get(decision.status, 0)
                self._rounds += decision.rounds
                if uncovered > _LOST:  # lost, and the later that happens the better
                    return Trial(_LOST + (3 - (corner > 0)) * _LONG_BATCH - step, 0.0)
            score = process.score(np.array(states))
            loss += -score if process.objective.maximize else score
        return Trial(int(uncovered), loss)


def _gain_choices(process: Process, strengths: tuple[float, ...]) -> Iterator[GainSettings]:
    """Each state alone and all together, at a few strengths."""
    states = {item.name: (item.bounds[1] - item.bounds[0]) ** -2 for item in process.states}
    inputs = {item.name: (item.bounds[1] - item.bounds[0]) ** -2 for item in process.inputs}
    subsets = dict.fromkeys([*((name,) for name in states), tuple(states)])
    for subset, strength in itertools.product(subsets, strengths):
        yield GainSettings(states={name: strength * states[name] for name in subset}, inputs=inputs)


def _nominal_guess(process: Process, substeps: int) -> Guess:
    """The best batch at the nominal parameters, kept a little inside the bounds, or else the resting input."""
    length = min(process.steps, MAX_HORIZON if process.objective.maximize else _LONG_BATCH)

    def solve() -> dict[str, Array]:
        problem = OptimalControl(process, substeps, length, penalise_moves=True, rough=True)
        theta, rest = ParameterScale(process).theta(process.nominal_parameters), resting_guess(process, length)
        found = problem.solve(rest, process.rest_input, theta, backoff=0.002)
        if not (np.isfinite(found.states).all() and np.isfinite(found.inputs).all()):
            found = rest
        return {"states": found.states[:-1], "inputs": found.inputs}

    found = cached_arrays("guess", [process.digest, length, source_digest("process", "control")], solve)
    nx, nu = len(process.states), len(process.inputs)
    return Guess(found["states"], found["inputs"], np.zeros((length, nu, nx)), np.zeros((length, 2, nx + nu)))
