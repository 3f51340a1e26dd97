"""Any controller behind the proof: its input is a wish, which the tube controller grants as far as it can certify."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dctmpc.arrays import Array
from dctmpc.control.interface import Controller, Decision
from dctmpc.control.state import TubeState
from dctmpc.control.tube_controller import TubeController
from dctmpc.process.sensors import AnyAssay


class FilteredState(NamedTuple):
    outside: Any
    guard: TubeState


class FilteredController:
    def __init__(self, outside: Controller, guard: TubeController) -> None:
        self._outside, self._guard = outside, guard
        self._last: tuple[FilteredState, Array | None] | None = None  # for a step that is taken again

    def start(self, seed: int = 0) -> FilteredState:
        return FilteredState(self._outside.start(seed), self._guard.start(seed))

    def step(
        self,
        state: FilteredState,
        measurement: Array,
        *,
        applied: Array | None = None,
        hurry: bool = False,
        seconds: float = np.inf,
        assays: Sequence[AnyAssay] = (),
        trials: float | None = None,
    ) -> tuple[FilteredState, Decision]:
        """The outside controller is told of any other input than its own, as if an operator had applied that."""
        until = time.monotonic() + seconds
        outside, asked = self._outside.step(state.outside, measurement, applied=applied, hurry=hurry, assays=assays)
        if applied is None and not hurry:
            self._last = state, asked.input if asked.wished is None else asked.wished
        wished = last[1] if (last := self._last) and last[0] is state else None
        guard, decision = self._guard.step(
            state.guard,
            measurement,
            applied=applied,
            hurry=hurry,
            seconds=max(until - time.monotonic(), 0),
            assays=assays,
            trials=trials,
            wished=asked.input,
        )
        if applied is None and not np.array_equal(decision.input, asked.input):
            outside, _ = self._outside.step(
                state.outside, measurement, applied=decision.input, hurry=True, assays=assays
            )
        return FilteredState(outside, guard), replace(
            decision, wished=wished, note=f"{asked.note} {decision.note}".strip()
        )

    def skip(self, state: FilteredState, steps: int) -> FilteredState:
        return FilteredState(self._outside.skip(state.outside, steps), self._guard.skip(state.guard, steps))

    def dump(self, state: FilteredState) -> dict[str, Any]:
        return self._guard.dump(state.guard) | {"outside": self._outside.dump(state.outside)}

    def load(self, data: dict[str, Any]) -> FilteredState:
        return FilteredState(self._outside.load(data["outside"]), self._guard.load(data))
