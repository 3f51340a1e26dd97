"""The baseline that trusts its nominal model: nonlinear MPC by IPOPT, with no tube and no estimator."""

from typing import Any, NamedTuple

import numpy as np

from dctmpc.arrays import Array
from dctmpc.control.interface import Decision, checked_measurement
from dctmpc.control.snapshot import dump, load
from dctmpc.process.definition import Process
from dctmpc.process.optimal import OptimalControl, Optimum, resting_guess
from dctmpc.process.scale import ParameterScale
from dctmpc.process.substeps import choose_substeps
from dctmpc.settings import ControllerSettings


class NmpcState(NamedTuple):
    step: int
    last_input: Array
    guess: Optimum  # its first state is the prediction for this step


class NmpcController:
    def __init__(self, process: Process, settings: ControllerSettings) -> None:
        self._process, self._length = process, min(settings.horizon, process.steps)
        self._problem = OptimalControl(process, choose_substeps(process)[0], self._length, penalise_moves=True)
        self._theta = ParameterScale(process).theta(process.nominal_parameters)

    def start(self, seed: int = 0) -> NmpcState:
        return NmpcState(0, np.array(self._process.rest_input), resting_guess(self._process, self._length))

    def step(
        self, state: NmpcState, measurement: Array, *, applied: Array | None = None, hurry: bool = False
    ) -> tuple[NmpcState, Decision]:
        """A missing sample is replaced by its prediction. After a failed solve, the solver's last iterate is used."""
        process, guess = self._process, state.guess
        measurement = checked_measurement(measurement, process.state_names)
        first = np.where(np.isnan(measurement), guess.states[0], measurement)
        guess = Optimum(0.0, np.vstack([first, guess.states[1:]]), guess.inputs)
        left = max(process.steps - state.step, 1)
        steps = min(left, self._length)
        found, note = guess, ""
        if applied is None and not hurry:
            solved = self._problem.solve(guess, state.last_input, self._theta, steps=steps, summed=left > steps)
            note = "" if solved.solved else "IPOPT did not solve this step."
            if np.isfinite(solved.states).all() and np.isfinite(solved.inputs).all():
                found = solved
        chosen = found.inputs[0].copy() if applied is None else np.array(applied, float)
        after = self.skip(NmpcState(state.step, np.where(np.isnan(chosen), state.last_input, chosen), found), 1)
        return after, Decision(chosen, "unguarded", np.zeros_like(chosen), note=note)

    def skip(self, state: NmpcState, steps: int) -> NmpcState:
        parts = state.guess.states, state.guess.inputs
        shifted = (rows[np.minimum(np.arange(len(rows)) + steps, len(rows) - 1)] for rows in parts)
        return NmpcState(state.step + steps, state.last_input, Optimum(0.0, *shifted))

    def dump(self, state: NmpcState) -> dict[str, Any]:
        return dump(state)

    def load(self, data: dict[str, Any]) -> NmpcState:
        state: NmpcState = load(data, (NmpcState, Optimum))
        return state
