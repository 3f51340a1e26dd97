"""The tube controller's step: observe, plan, and say what covers the input."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dctmpc.arrays import Array
from dctmpc.control.diagnosis import shortfall
from dctmpc.control.interface import Decision, Plan, Status, checked_measurement
from dctmpc.control.observer import Knowledge, Observer
from dctmpc.control.planner import Attempt, Guess, Planner, Situation
from dctmpc.control.snapshot import dump, load
from dctmpc.estimation.estimator import Belief
from dctmpc.model.dcmodel import DCModel
from dctmpc.process.scale import ParameterScale
from dctmpc.uncertainty import by_name


@dataclass(frozen=True)
class TubeState:
    step: int
    seed: int
    last_input: Array
    guess: Guess  # its row 0 is this step
    knowledge: Knowledge | None = None
    promised: Array | None = None  # the box predicted for this step's state
    backup: Plan | None = None  # what is left of the last certified plan; its row 0 is this step


class TubeController:
    def __init__(self, planner: Planner, model: DCModel, parameters: Mapping[str, float] | None = None) -> None:
        self._planner, self._process, self._settings = planner, planner.process, planner.settings
        self._scale = ParameterScale(self._process)
        known = None
        if self._settings.kind == "known":
            named = {item.name: item.nominal for item in self._process.parameters} | dict(parameters or {})
            known = self._scale.theta(by_name(named, self._process.parameter_names))
        self._observer = Observer(planner, model, known)

    def start(self, seed: int = 0) -> TubeState:
        return TubeState(0, seed, np.array(self._process.rest_input), self._planner.tuning.guess)

    def first_situation(self) -> Situation:
        """Step 0, with the state measured where the process says it starts."""
        return self._situation(self.start(), self._observer.first(self._process.initial_state))

    def step(self, state: TubeState, measurement: Array) -> tuple[TubeState, Decision]:
        measurement = checked_measurement(measurement, self._process.state_names)
        if state.knowledge is None or state.promised is None:
            knowledge = self._observer.first(measurement)
        else:
            knowledge = self._observer.next(state.knowledge, state.last_input, state.promised, measurement)
        situation, limits = self._situation(state, knowledge), self._settings.iterations
        iterations = limits.later if state.step else limits.first
        attempt = whole = self._planner.plan(situation, state.guess, iterations)

        sound = knowledge.inside and not knowledge.falsified
        followed = None
        if sound and not attempt.certified:
            followed = None if knowledge.contradiction else self._follow(state.backup, measurement)
            # A fresh plan is preferred, unless the old one covers more steps.
            short = self._planner.second_best(situation, whole, iterations)
            if short and (followed is None or len(short.plan.inputs) >= len(followed.inputs)):
                attempt = short
        status: Status = "recovery"
        plan, dither = attempt.plan, np.zeros_like(state.last_input)
        if sound and attempt.certified:
            status = "certified"
            if amplitude := self._settings.dither:
                draw = np.random.default_rng([state.seed, state.step]).uniform(-amplitude, amplitude, len(dither))
                attempt = self._planner.dithered(attempt, draw)
                plan, dither = attempt.plan, attempt.plan.inputs[0] - plan.inputs[0]
        elif followed:
            status, plan = "fallback", followed

        promised = np.array([plan.lo[1], plan.hi[1]])
        lo, hi = (self._scale.parameters(side) for side in self._observer.polytope.box(knowledge.belief.supports))
        decision = Decision(
            input=plan.inputs[0].copy(),
            status=status,
            dither=dither,
            contradiction=knowledge.contradiction,
            falsified=knowledge.falsified,
            note=self._explain(status, knowledge, whole, state.step),
            next_lo=promised[0].copy(),
            next_hi=promised[1].copy(),
            estimate=self._scale.parameters(situation.estimate),
            lo=lo,
            hi=hi,
            plan=plan,
            iterations=attempt.iterations,
            rounds=attempt.rounds,
        )
        guess = attempt.guess.rows(1, len(attempt.guess.inputs))
        if self._planner.tuning.terminal.frozen:
            guess.inputs[-1] = self._process.rest_input
        backup = None
        if status != "recovery" and len(plan.inputs) > 1:
            backup = Plan(plan.states[1:], plan.inputs[1:], plan.gains[1:], plan.lo[1:], plan.hi[1:])
        return TubeState(state.step + 1, state.seed, plan.inputs[0], guess, knowledge, promised, backup), decision

    def dump(self, state: TubeState) -> dict[str, Any]:
        return dump(state)

    def load(self, data: dict[str, Any]) -> TubeState:
        state: TubeState = load(data, (TubeState, Guess, Knowledge, Belief, Plan))
        return state

    def _situation(self, state: TubeState, knowledge: Knowledge) -> Situation:
        belief = knowledge.belief
        vertices = self._observer.polytope.vertices(belief.supports)
        return Situation(state.step, knowledge.section, vertices, belief.estimate, state.last_input)

    def _follow(self, backup: Plan | None, measurement: Array) -> Plan | None:
        """The last certified plan with this step's feedback applied, unless that needs a missing sample."""
        missing = np.isnan(measurement)
        if backup is None or backup.gains[0][:, missing].any():
            return None
        inputs, gains = backup.inputs.copy(), backup.gains.copy()
        inputs[0] += gains[0] @ np.where(missing, 0, measurement - backup.states[0])
        inputs[0], gains[0] = np.clip(inputs[0], *self._process.input_bounds), 0
        return Plan(backup.states, inputs, gains, backup.lo, backup.hi)

    def _explain(self, status: Status, knowledge: Knowledge, attempt: Attempt, step: int) -> str:
        if knowledge.falsified:
            return "The plant contradicts the model. Check the equations and the parameter and noise bounds."
        if status == "certified" and knowledge.contradiction:
            return "This sample contradicts the model and was set aside. The certificate assumes that it was wrong."
        if not attempt.certified:
            shortened = " This plan has weaker gains, or covers fewer steps." if status == "certified" else ""
            return shortfall(self._process, attempt, step) + shortened
        if status == "certified":
            return ""
        return "The state may be outside its bounds already, where the model is not validated."
