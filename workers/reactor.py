"""The measure-decide-actuate loop for one reactor, in plain Python."""

from __future__ import annotations

import math
import time
import traceback
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from dctmpc import Controller, InputError, Process
from workers import rows
from workers.plant import Plant
from workers.rows import Row

CHECKPOINT_FORMAT = 3  # the controller reads the states that earlier formats hold too


class Failure(NamedTuple):
    """An exception as text, which can be sent between processes and stored."""

    error: str
    traceback: str

    @classmethod
    def of(cls, when: str, error: Exception) -> Failure:
        return cls(f"{when}: {type(error).__name__}: {error}", "".join(traceback.format_exception(error)))


@dataclass
class Chunk:
    """Consecutive rows of one run. `checkpoint` carries on after them; a run that has ended has none."""

    rows: list[Row] = field(default_factory=list)
    plans: list[Row] = field(default_factory=list)
    checkpoint: dict[str, Any] | None = None
    error: str | None = None
    traceback: str | None = None

    @property
    def ended(self) -> bool:
        return self.checkpoint is None

    def fail(self, when: str, error: Exception) -> Chunk:
        self.error, self.traceback = Failure.of(when, error)
        self.checkpoint = None
        return self


class Reactor:
    """A plant under a controller. Only measurements pass from the one to the other."""

    def __init__(self, process: Process, controller: Controller, plant: Plant, seed: int, plan_every: int) -> None:
        self._process, self._controller, self._plant, self._plan_every = process, controller, plant, plan_every
        self._state = controller.start(seed)
        self._step = 0

    def checkpoint(self) -> dict[str, Any]:
        """All that changes during a run, as JSON-able data."""
        return {
            "format": CHECKPOINT_FORMAT,
            "step": self._step,
            "controller": self._controller.dump(self._state),
            "plant": self._plant.dump(),
        }

    def restore(self, checkpoint: dict[str, Any]) -> None:
        if (found := checkpoint.get("format")) not in range(1, CHECKPOINT_FORMAT + 1):
            raise InputError(f"The checkpoint has format {found}, not {CHECKPOINT_FORMAT}. Upgrade dctmpc to read it.")
        self._step = checkpoint["step"]
        self._state = self._controller.load(checkpoint["controller"])
        self._plant.load(checkpoint["plant"])

    def advance(self, max_steps: int, max_seconds: float = math.inf) -> Chunk:
        """Take at least one step, and more up to either limit. A failure comes back with the rows before it."""
        chunk, deadline = Chunk(), time.monotonic() + max_seconds
        try:
            while self._step < self._process.steps:
                if chunk.rows and (len(chunk.rows) >= max_steps or time.monotonic() >= deadline):
                    chunk.checkpoint = self.checkpoint()
                    return chunk
                self._take_step(chunk)
            chunk.rows.append(rows.reading_row(self._process, self._step, self._plant.measure(self._step)))
        except Exception as error:
            chunk.fail(f"step {self._step}", error)
        finally:
            if chunk.ended:
                self._plant.close()
        return chunk

    def _take_step(self, chunk: Chunk) -> None:
        process, step = self._process, self._step
        reading = self._plant.measure(step)
        row = rows.reading_row(process, step, reading)

        started = time.perf_counter()
        self._state, decision = self._controller.step(self._state, reading.measurement)
        row |= rows.decision_row(process, decision, time.perf_counter() - started)
        if not all(map(math.isfinite, decision.input)):
            raise ArithmeticError(f"the controller chose the input {decision.input}, which was not applied")

        row |= rows.actuation_row(process, self._plant.apply(step, decision.input))
        chunk.rows.append(row)
        if decision.plan is not None and step % self._plan_every == 0:
            chunk.plans += rows.plan_rows(process, step, decision.plan)
        self._step += 1
