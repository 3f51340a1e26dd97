"""A plant as the control loop needs it: in arrays, with failures as missing values, and each write read back."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Mapping

import numpy as np

from dctmpc import Process
from workers.plant import Vector
from workers.real.journal import Journal
from workers.real.plant import RealPlant
from workers.real.settings import RealPlantSettings

SAFE_PATIENCE_SECONDS = 15.0
UNSAFE = "THE SAFE INPUTS COULD NOT BE WRITTEN, so check the reactor now."

_SAME = 1e-6  # of an input's range, which forgives a 32-bit float
_ROUNDED = 5e-4  # and equipment that accepts a value but rounds it, as to 12 bits


class Link:
    """`notes` collects what went wrong, for the step's record."""

    def __init__(self, process: Process, settings: RealPlantSettings, plant: RealPlant) -> None:
        self._process, self._settings, self.plant = process, settings, plant
        self._span = process.input_bounds[1] - process.input_bounds[0]
        self.safe = np.array([settings.safe[name] for name in process.input_names])
        self.notes: list[str] = []

    def states(self) -> Vector:
        return self._read(self.plant.read_states, self._process.state_names)

    def inputs(self) -> Vector:
        return self._read(self.plant.read_inputs, self._process.input_names)

    def same(self, first: Vector, second: Vector, tolerance: float = _SAME) -> bool:
        return bool((np.abs(first - second) <= tolerance * self._span).all())

    def write(self, value: Vector) -> Vector:
        """Clamp, write, and return what the equipment holds afterwards, with NaN where that is unknown."""
        return self._write(value)[1]

    def make_safe(self, journal: Journal) -> str | None:
        """Write the safe inputs, and keep trying for a while. Returns None once they are read back, or else why not."""
        if self._settings.advisory:
            return None
        self.notes.clear()
        _mention(journal, "safe")
        deadline = time.monotonic() + SAFE_PATIENCE_SECONDS
        while True:
            sent, held = self._write(self.safe)
            if self.same(held, self.safe) or (sent is not None and self.same(held, sent, _ROUNDED)):
                _mention(journal, "released")
                return None
            if time.monotonic() > deadline:
                return " ".join([UNSAFE, *self.notes, f"It reads back {held.tolist()}."])
            time.sleep(0.5)

    def _write(self, value: Vector) -> tuple[Vector | None, Vector]:
        """What was sent, or None if that failed, and what was read back."""
        assert not self._settings.advisory
        if not np.isfinite(value).all():
            raise ArithmeticError(f"the controller chose the input {value}, which was not written")
        names = self._process.input_names
        wanted = dict(zip(names, np.clip(value, *self._process.input_bounds).tolist(), strict=True))
        try:
            rounded = self.plant.write(wanted) or wanted
            sent = np.array([rounded[name] for name in names])
        except Exception as error:
            self._note(f"The write failed: {reason(error)}.")
            return None, self.inputs()
        # Some equipment shows a new value only after its next scan.
        deadline = time.monotonic() + min(1.0, 0.15 * self._settings.step_seconds)
        while not self.same(held := self.inputs(), sent) and time.monotonic() < deadline:
            time.sleep(0.02)
        return sent, held

    def beat(self, count: int) -> None:
        if not self._settings.advisory:
            with contextlib.suppress(Exception):  # the next step reports a lost connection
                self.plant.beat(count)

    def close(self) -> None:
        with contextlib.suppress(Exception):
            self.plant.close()

    def _read(self, read: Callable[[], Mapping[str, float]], names: tuple[str, ...]) -> Vector:
        try:
            found = read()
            values = np.array([found.get(name, np.nan) for name in names], float)
        except Exception as error:
            self._note(f"Reading failed: {reason(error)}.")
            return np.full(len(names), np.nan)
        values[np.isinf(values)] = np.nan
        if missing := [name for name, value in zip(names, values, strict=True) if np.isnan(value)]:
            self._note(f"No good reading of {', '.join(missing)}.")
        return values

    def _note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)


def _mention(journal: Journal, event: str) -> None:
    """A full disk must not keep the pump running. A batch that never began has no journal to add to."""
    with contextlib.suppress(OSError):
        if journal.path.exists() and journal.path.stat().st_size:
            journal.append(event)


def reason(error: BaseException) -> str:
    return " ".join(str(error).split()).rstrip(".") or type(error).__name__
