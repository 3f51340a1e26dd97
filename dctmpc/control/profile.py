"""The baseline that ignores its measurements."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dctmpc.arrays import Array
from dctmpc.control.interface import Decision, known_input
from dctmpc.process.definition import Process
from dctmpc.process.doses import Doses
from dctmpc.process.expressions import over_time
from dctmpc.process.sensors import AnyAssay
from dctmpc.settings import ControllerSettings


class ProfileController:
    """Holds each input at a constant, at the latest row of a (time, value) table, or at an expression's value within
    its bounds. Its state is the step.

    Doses are rounded to what can be given, and what that leaves over goes to the next step.
    """

    def __init__(self, process: Process, settings: ControllerSettings) -> None:
        now, wanted = (np.arange(process.steps) + 1e-9) * process.sample_time, []  # so that rounding delays no row
        for item in process.inputs:
            if isinstance(feed := settings.inputs.get(item.name, item.rest), str):
                wanted.append(np.clip(over_time(process, feed), *item.bounds))
            else:
                times, values = np.array(feed if isinstance(feed, tuple) else [(0, feed)], float).T
                wanted.append(values[np.searchsorted(times, now) - 1])
        self._inputs = Doses(process).carried(np.transpose(wanted))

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
        inputs = self._inputs[min(state, len(self._inputs) - 1)].copy()
        inputs = inputs if applied is None else known_input(applied)
        return state + 1, Decision(inputs, "unguarded", np.zeros_like(inputs))

    def skip(self, state: int, steps: int) -> int:
        return state + steps

    def dump(self, state: int) -> dict[str, Any]:
        return {"step": state}

    def load(self, data: dict[str, Any]) -> int:
        return int(data["step"])
