"""Choosing the gains, the end of the horizon, the simplices' scale and the first guess, by trying them."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dctmpc.arrays import Array
from dctmpc.control.tube_controller import TubeController
from dctmpc.design.rehearsal import LOST, rehearse
from dctmpc.design.simplex_scale import simplex_scale
from dctmpc.model.interface import DCModel
from dctmpc.optimal.corridor import LONG_BATCH, corridor_of
from dctmpc.planning.certifier import Certifier
from dctmpc.planning.planner import Attempt, Planner, rank
from dctmpc.planning.search import Search
from dctmpc.planning.situation import Budget, Guess, Tuning
from dctmpc.planning.tube.forward import forward
from dctmpc.process.choices import GainSettings, TerminalSettings
from dctmpc.process.definition import Process
from dctmpc.process.sensors import Sensors
from dctmpc.process.uncertainty import Uncertainty
from dctmpc.settings import USEFUL_COVER, ControllerSettings

_STRENGTHS = (2, 30, 500)  # of Q against R, both scaled by the ranges
_WEAKER = (1, 1e-1, 1e-2, 1e-3, 1e-4)
_SCREENING, _TRIALS, _MOST_TRIALS = 5, 3, 7
_BUDGET = 8000  # QPs in simulated batches. Counting these, and not seconds, keeps the choice reproducible.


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
        self._uncertainty, self._sensors, self._progress = uncertainty, Sensors(process, uncertainty), progress
        self._rounds = self._trials = 0
        self._simplices = any(len(group) > 1 for group in settings.groups(process))

    def tune(self) -> Tuning:
        """A plan may give up its feedback by steering an input to a limit. Without learning, it may not recover."""
        best = self._tuned()
        if self._settings.kind != "robust" or not best.fading:
            return best
        return min(best, self._settled(replace(best, fading=False)), key=self._trial)

    def _tuned(self) -> Tuning:
        """The default gains, if they do. Otherwise simulated batches decide among those with the best first plans."""
        process, endings = self._process, self._endings()
        self._progress("Finding a first plan")
        states, inputs, ranges = corridor_of(process)
        (length, nu), nx = inputs.shape, states.shape[1]
        guess = Guess(states[:-1], inputs, np.zeros((length, nu, nx)), np.zeros((length, 2, len(ranges) + nu)))
        scale, proven = np.ones(len(process.states)), self._settings.certificate == "proven"
        tunings = [Tuning(gains, endings[0], scale, guess, ranges, fading=proven) for gains in self._gains(ranges)]
        if proven and not self._simplices:
            if len(tunings) == 1:
                return self._settled(tunings[0])
            first = list(self._first_choices(tunings[0]))
            for tuning in first:
                if self._suffices(best := self._settled(tuning)):
                    return best
            # Between samples no gain acts, so no other choice would fare much better.
            tunings = first + tunings[1:] * (self._sensors.complete or self._settings.kind == "robust")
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

    def _first_choices(self, default: Tuning) -> Iterator[Tuning]:
        """Each step plans anew, so a gain acts only in a plan's later steps. On noisy samples it passes their errors to
        the input, which widens the proof's tube wherever the equations bend, and most at a kink.
        """
        if self._settings.kind != "robust" and self._sensors.errors(np.ones(1)).any():
            yield replace(default, gains=GainSettings(states={}, inputs=default.gains.inputs))
        yield default

    def _suffices(self, tuning: Tuning) -> bool:
        """With exact samples and no disturbance, feedback matters only until Θ has shrunk, so one plan tells."""
        planner = self._planner(tuning)
        if self._settings.kind == "robust" or self._uncertainty.every or not planner.formulator.calm:
            return not self._trial(tuning).uncovered
        controller = TubeController(planner)
        decision = controller.step(controller.start(), controller.first_samples())[1]
        return decision.cover >= min(USEFUL_COVER, self._process.steps, self._settings.min_horizon)

    def _planner(self, tuning: Tuning, settings: ControllerSettings | None = None) -> Planner:
        return Planner(self._process, settings or self._settings, self._model, self._uncertainty, tuning)

    def _gains(self, ranges: Array) -> list[GainSettings]:
        """The default comes first. A process's own gains are for a box, and a simplex may need much weaker ones."""
        own = self._process.gains
        if given := self._settings.gains or (None if self._simplices else own):
            return [given]
        if own:
            return [
                own.model_copy(update={"states": {k: q * weaker for k, q in own.states.items()}}) for weaker in _WEAKER
            ]
        return list(_gain_choices(self._process, ranges, (*_STRENGTHS, 0.05) if self._simplices else _STRENGTHS))

    def _endings(self) -> list[TerminalSettings]:
        process, terminal = self._process, _in_force(self._settings.terminal, self._process)
        kinds = ["forecast", "horizon"]
        if terminal.kind != "auto":
            kinds = [terminal.kind]
        elif terminal.bounds or terminal.reserve or terminal.frozen or process.steps <= self._settings.horizon:
            kinds = ["horizon"]
        elif process.steps > LONG_BATCH:
            kinds = ["forecast" if process.objective.final else "horizon"]
        return [terminal.model_copy(update={"kind": kind}) for kind in kinds]

    def _first_plan(self, tuning: Tuning, iterations: int) -> tuple[Tuning, Attempt]:
        """Simplices are scaled about the box tube's plan, which is therefore found first."""
        planner = self._planner(tuning, self._settings.model_copy(update={"tube": "box"}))
        situation = TubeController(planner).first_situation()
        attempt = Search(Certifier(planner), situation, tuning.guess, iterations, Budget()).attempt()
        if self._simplices:
            guess, span, covered, count = (
                attempt.guess,
                planner.horizon.span,
                attempt.problem.tube.covered,
                len(tuning.scale),
            )

            def size(scale: Array) -> float:
                problem = self._planner(replace(tuning, scale=scale)).formulator.formulate(situation, guess).problem
                reach = forward(problem.tube, 0 * guess.inputs).reach[:covered]
                widest = np.nan_to_num(reach.sum(axis=1).max(axis=0) / span, nan=1e9, posinf=1e9)
                return 1e20 * (covered - len(reach)) + float(widest @ widest)

            widths = attempt.solution.reach[:covered, :, :count].sum(axis=1).max(axis=0)
            scale = simplex_scale(self._settings.groups(self._process), span[:count], widths, size)
            planner = self._planner(replace(tuning, scale=scale))
            attempt = Search(Certifier(planner), situation, guess, iterations, Budget()).attempt()
        return replace(planner.tuning, guess=attempt.guess), attempt

    def _settled(self, tuning: Tuning) -> Tuning:
        return self._first_plan(tuning, 60)[0]

    def _trial(self, tuning: Tuning) -> Trial:
        """Run two opposite corners of Θ, with the declared noise."""
        process, planner = self._process, self._planner(tuning)
        self._trials += 1
        self._progress(f"Tuning on simulated batches (trial {self._trials})")
        uncovered, loss = 0.0, 0.0
        for corner in (-1.0, 1.0) if process.parameters else (0.0,):
            batch = rehearse(planner, corner, self._progress)
            uncovered, self._rounds = uncovered + batch.uncovered, self._rounds + batch.rounds
            if uncovered > LOST or np.isnan(batch.score):  # lost, and the later that happens the better
                return Trial(LOST + (3 - (corner > 0)) * LONG_BATCH - batch.steps, 0.0)
            loss += -batch.score if process.objective.maximize else batch.score
        return Trial(int(uncovered), loss)


def _gain_choices(process: Process, ranges: Array, strengths: tuple[float, ...]) -> Iterator[GainSettings]:
    """All states together and each alone, at a few strengths."""
    states = {name: float(size) ** -2 for name, size in zip(process.state_names, ranges, strict=False)}
    inputs = {item.name: (item.bounds[1] - item.bounds[0]) ** -2 for item in process.inputs}
    subsets = dict.fromkeys([tuple(states), *((name,) for name in states)])
    for subset, strength in itertools.product(subsets, strengths):
        yield GainSettings(states={name: strength * states[name] for name in subset}, inputs=inputs)


def _in_force(asked: TerminalSettings, process: Process) -> TerminalSettings:
    """The process's own, unless the controller's settings say anything."""
    return process.terminal if process.terminal and asked == TerminalSettings() else asked


def to_the_end(asked: TerminalSettings, process: Process) -> TerminalSettings:
    """For the filter. Nothing but a view of the whole batch keeps another controller from using up what it needs."""
    own = _in_force(asked, process)
    chosen = asked.kind != "auto" or own.kind == "batch" or asked.bounds or asked.reserve or asked.frozen
    return own if chosen else TerminalSettings(kind="forecast", tail_moves=own.tail_moves)
