"""The baseline that trusts its nominal model: nonlinear MPC by IPOPT, with no tube and no estimator."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import SIGN, Array, clipped
from dctmpc.control.interface import Decision, known_input, latest_samples
from dctmpc.control.snapshot import dump, load
from dctmpc.optimal.collocation import Task, Trajectory
from dctmpc.optimal.search import Optimum, Search
from dctmpc.process.definition import Process
from dctmpc.process.doses import Doses
from dctmpc.process.sensors import AnyAssay
from dctmpc.process.system import system_of
from dctmpc.settings import ControllerSettings

_OPTIONS = {"max_iter": 200, "tol": 1e-8}


class NmpcState(NamedTuple):
    step: int
    last_input: Float[Array, " input"]
    guess: Optimum  # its first state is the prediction for this step


class NmpcController:
    def __init__(self, process: Process, settings: ControllerSettings) -> None:
        self._process, self._system, length = process, system_of(process), min(settings.horizon, process.steps)
        search = Search(process, self._system.nominal_theta, length)
        start, self._doses = search.starts[0], Doses(process)
        self._problem = search.problem(search.elements(start, 1e-4, 3), _OPTIONS, penalise_moves=True)
        self._first = Optimum(0.0, start.states[:, : len(process.states)], start.inputs)

    def start(self, seed: int = 0) -> NmpcState:
        return NmpcState(0, np.array(self._process.rest_input), self._first)

    def step(
        self,
        state: NmpcState,
        measurement: Array,
        *,
        applied: Array | None = None,
        hurry: bool = False,
        seconds: float = np.inf,
        assays: Sequence[AnyAssay] = (),
        trials: float | None = None,
    ) -> tuple[NmpcState, Decision]:
        """A late sample is taken for the present state, and a missing one is replaced by its prediction.

        A limit is not used. After a failed solve, the solver's last iterate is used.
        """
        process, guess = self._process, state.guess
        measurement = latest_samples(process, measurement, assays)[: len(process.states)]
        first = np.where(np.isnan(measurement), guess.states[0], measurement)
        guess = Optimum(0.0, np.vstack([first, guess.states[1:]]), guess.inputs)
        found, note = guess, ""
        if applied is None and not hurry:
            path = Trajectory(
                self._system.clocked(guess.states, state.step + np.arange(len(guess.states))), guess.inputs
            )
            path, solved = self._problem.solve(path, Task(self._system.nominal_theta, state.last_input, state.step))
            note = "" if solved else "IPOPT did not solve this step."
            if np.isfinite(path.states).all() and np.isfinite(path.inputs).all():
                found = Optimum(0.0, path.states[:, : len(first)], path.inputs)
        chosen = self._doses.rounded(
            found.inputs[0], clipped(state.last_input + SIGN * process.max_moves, *process.input_bounds)
        )
        chosen = chosen if applied is None else known_input(applied)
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
