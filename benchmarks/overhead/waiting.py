"""Actors whose plants wait instead of computing, so that dozens fit on one core."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dctmpc import Process
from workers.actor import Order, ReactorActor
from workers.plant import Actuation, Inputs, Plant, Reading
from workers.results.recorder import Update
from workers.spec import ReactorSpec


class WaitingPlant:
    """It stays at its start, and its batch takes `seconds`."""

    def __init__(self, process: Process, seconds: float) -> None:
        self._state, self._step_seconds = np.array(process.initial_state), seconds / process.steps
        self._began = time.monotonic()

    def measure(self, step: int) -> Reading:
        return Reading(self._state, self._state)

    def apply(self, step: int, value: Inputs) -> Actuation:
        time.sleep(max(self._began + (step + 1) * self._step_seconds - time.monotonic(), 0))
        return Actuation(value)

    def dump(self) -> dict[str, Any]:
        return {}

    def load(self, saved: dict[str, Any]) -> None:
        pass

    def close(self) -> None:
        pass


class WaitingActor(ReactorActor):
    """It notes each delay from the end of one call until the start of the next."""

    def prepare(self, run_seconds: float, repeating: bool) -> None:
        """One that is `repeating` answers at once, with the last whole run that it did."""
        self._run_seconds, self._repeating, self._delays = run_seconds, repeating, list[float]()
        self._answered: float | None = None

    def delays(self) -> list[float]:
        return self._delays

    def work(self, orders: Sequence[Order], **designs: bytes) -> list[Update]:
        self._note_delay()
        if self._repeating:
            return self._answer([replace(self._whole, seconds=self._run_seconds)] * len(orders))
        updates = super().work(orders, **designs)
        self._whole: Update = updates[0] if updates[0].ended else self._whole
        return self._answer(updates)

    def carry_on(self) -> list[Update]:
        self._note_delay()
        return self._answer(super().carry_on())

    def stand_by(self) -> list[Update]:
        self._answered = None
        return super().stand_by()

    def _plant(self, process: Process, spec: ReactorSpec) -> Plant:
        return WaitingPlant(process, self._run_seconds)

    def _note_delay(self) -> None:
        if self._answered is not None:
            self._delays.append(time.monotonic() - self._answered)

    def _answer(self, updates: list[Update]) -> list[Update]:
        self._answered = time.monotonic()
        return updates
