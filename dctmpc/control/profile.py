"""The baseline that ignores its measurements."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dctmpc.arrays import Array
from dctmpc.control.interface import Decision, known_input
from dctmpc.process.definition import Process
from dctmpc.process.doses import Doses
from dctmpc.process.sensors import AnyAssay
from dctmpc.settings import ControllerSettings


class ProfileController:
    """Holds each input at a constant, or at the latest row of a (time, value) table. Its state is the step.

    Doses are rounded to what can be given, and what that leaves over goes to the next step.
    """

    def __init__(self, process: Process, settings: ControllerSettings) -> None:
        feeds = [settings.inputs.get(item.name, item.rest) for item in process.inputs]
        self._tables = [np.array(feed if isinstance(feed, tuple) else [(0, feed)], float).T for feed in feeds]
        self._sample_time, doses = process.sample_time, Doses(process)
        self._doses = doses.carried(self._wanted(np.arange(process.steps))) if doses.stepped.any() else None

    def _wanted(self, steps: Array | int) -> Array:
        now = (steps + 1e-9) * self._sample_time  # so that rounding cannot delay a row by a step
        return np.array([values[np.searchsorted(times, now) - 1] for times, values in self._tables]).T

    def start(self, seed: int = 0) -> int:
        return 0

    def step(
        self,
        state: int,
        measurement: Array,
        *,
        applied: Array | None = None,
        hurry: bool = False,
        seconds: float = np.inf,
        assays: Sequence[AnyAssay] = (),
        trials: float | None = None,
    ) -> tuple[int, Decision]:
        inputs = self._wanted(state) if self._doses is None else self._doses[min(state, len(self._doses) - 1)].copy()
        inputs = inputs if applied is None else known_input(applied)
        return state + 1, Decision(inputs, "unguarded", np.zeros_like(inputs))

    def skip(self, state: int, steps: int) -> int:
        return state + steps

    def dump(self, state: int) -> dict[str, Any]:
        return {"step": state}

    def load(self, data: dict[str, Any]) -> int:
        return int(data["step"])
