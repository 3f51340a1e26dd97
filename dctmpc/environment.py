"""Any process as a Gymnasium environment. It needs the `gym` extra."""

from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np

from dctmpc.arrays import SIGN, Array
from dctmpc.control.interface import Decision
from dctmpc.design.design import design_controller, make_controller
from dctmpc.errors import InputError
from dctmpc.io import unknown_keys
from dctmpc.process.definition import Process
from dctmpc.process.expressions import constraints_of, scope_of, soft_constraints_of
from dctmpc.process.ranges import TOLERANCE, state_range
from dctmpc.process.uncertainty import Uncertainty
from dctmpc.settings import ControllerSettings, ModelSettings
from dctmpc.simulation.plant import Noise, Simulator

_LARGEST = float(np.finfo(np.float32).max)


class ReactorEnv(gymnasium.Env):
    """One episode is one batch.

    An action has each input from −1, its lower bound, to 1, its upper. An observation has the latest sample of each
    of the process's `signal_names`, in its own unit and 0 until the first, and then the share of the batch done.

    A reward is the step's gain in the objective, negated if that is minimised, or minus its tracking cost. The
    prices of soft constraints are taken off. `info` has the true `state`, the `input` that was applied, the step's
    `status`, and `violated`: whether the move breaks a `max_move`, or the new state a bound or a constraint. That
    does not end the episode, and is not judged between samples.

    Args:
        process: What is simulated, as from `load_process`.
        uncertainty: The bounds within which disturbances and errors are drawn, and how often samples come.
        parameters: The true values by name, with any others nominal. By default each episode draws them all within
            their bounds.
        filter: Whether each action is changed to the nearest that can be certified.
        controller: The filter's other settings.

    Raises:
        InputError: If the arguments do not fit the process.
    """

    def __init__(
        self,
        process: Process,
        uncertainty: Uncertainty = Uncertainty(),
        parameters: Mapping[str, float] | None = None,
        *,
        filter: bool = False,  # noqa: A002 - as the campaign's key
        controller: ControllerSettings = ControllerSettings(),
    ) -> None:
        for path, text in unknown_keys((), parameters or (), process.parameter_names, f"a parameter of {process.name}"):
            raise InputError(f"parameters: {path[0]} {text}")
        settings = controller.model_copy(update={"kind": "custom", "filter": filter})
        design = design_controller(process, settings, ModelSettings(kind="equations"), uncertainty)
        self._process, self._uncertainty, self._parameters = design.process, design.uncertainty, parameters
        self._wished: dict[str, float] = {}
        self._controller = make_controller(design, policy=lambda *_: self._wished)
        scope, limits = scope_of(self._process), [*constraints_of(process), *soft_constraints_of(process)]
        texts = [*process.objective.terms, *(side for limit in limits for side in (limit.small, limit.large))]
        self._values, self._limits = scope.function("values", list(map(scope.expression, texts))), limits
        self.action_space = gymnasium.spaces.Box(-1, 1, (len(process.inputs),), np.float32)
        self.observation_space = gymnasium.spaces.Box(-_LARGEST, _LARGEST, (len(self._process.signal_names) + 1,))
        self._step = process.steps

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        """Begin a batch.

        Args:
            seed: For the parameters, the start within its `initial_error`, and the noise.
            options: Not used.
        """
        super().reset(seed=seed)
        process, random = self._process, self.np_random
        drawn = random.uniform(*process.parameter_bounds)
        self._truth = drawn if self._parameters is None else process.parameter_values(self._parameters)
        errors = np.array([state.initial_error or 0 for state in process.states])
        start = np.clip(random.uniform(*process.initial_state + SIGN * errors), *process.state_bounds)
        self._plant = Simulator(process, self._uncertainty, self._truth, start, Noise(int(random.integers(2**63))))
        self._state, self._step, self._largest = self._controller.start(), 0, np.abs(start)
        self._latest, self._last = np.zeros(len(process.signal_names)), self._evaluated()
        self._input = np.array(process.rest_input)
        return self._observed(), {"state": start, "parameters": self._truth.copy()}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Hold the inputs for one sample time.

        Args:
            action: Within the `action_space`.
        """
        process, (low, high) = self._process, self._process.input_bounds
        if self._step >= process.steps:
            raise gymnasium.error.ResetNeeded("No batch is under way. Call reset().")
        if isinstance(action, Mapping) or np.size(action) != len(low):
            raise InputError(f"An action is an array with a number from −1 to 1 for {', '.join(process.input_names)}.")
        wished = low + (high - low) * (np.ravel(action).astype(float) + 1) / 2
        self._wished = dict(zip(process.input_names, wished.tolist(), strict=True))
        self._state, decision = self._controller.step(self._state, self._samples)
        moved = np.abs(decision.input - self._input) - process.max_moves > TOLERANCE * (high - low)
        self._plant.advance(self._step, decision.input)
        self._input = decision.input
        self._step += 1
        before, self._last = self._last, self._evaluated()
        reward, info = self._judged(before, self._last, decision)
        info["violated"] |= bool(moved.any())
        return self._observed(), reward, self._step == process.steps, False, info

    def _observed(self) -> Array:
        self._samples = self._plant.samples(self._step)
        self._latest = np.where(np.isnan(self._samples), self._latest, self._samples)
        return np.append(self._latest.clip(-_LARGEST, _LARGEST), self._step / self._process.steps).astype(np.float32)

    def _evaluated(self) -> Array:
        """The objective's terms, and then both sides of each constraint."""
        plant, clock = self._plant, self._process.clock(self._step)
        return np.asarray(self._values(plant.state, plant.last_input, self._truth, clock).full().ravel())

    def _cost(self, step: int, values: Array) -> float:
        time, targets = np.array([step * self._process.sample_time]), self._process.objective.track.values()
        return float(
            sum(aim.weight * (value - aim.at(time)[0]) ** 2 for aim, value in zip(targets, values, strict=False))
        )

    def _judged(self, before: Array, values: Array, decision: Decision) -> tuple[float, dict[str, Any]]:
        process, goal, state = self._process, self._process.objective, self._plant.state
        if goal.final:
            reward = (values[0] - before[0]) * (1 if goal.maximize else -1)
        else:
            reward = -self._cost(self._step, values) - (self._cost(0, before) if self._step == 1 else 0)
        sides = values[len(goal.terms) :].reshape(-1, 2)
        passed, hard = sides[:, 0] - sides[:, 1], len(self._limits) - len(process.soft_constraints)
        reward -= np.fmax(passed[hard:], 0) @ [item.price for item in process.soft_constraints.values()]
        due = [not limit.final or self._step == process.steps for limit in self._limits[:hard]]
        self._largest = np.maximum(self._largest, np.abs(state))
        ranges = state_range(np.ptp(process.state_bounds, axis=0), self._largest)
        violated = (SIGN * (state - process.state_bounds) > TOLERANCE * ranges).any()
        violated |= (passed[:hard] > TOLERANCE * np.abs(sides[:hard]).max(axis=1, initial=0))[due].any()
        info = {"state": state.copy(), "input": decision.input, "status": decision.status, "violated": bool(violated)}
        return float(reward), info
