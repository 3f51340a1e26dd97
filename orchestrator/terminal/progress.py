"""How far a campaign has got, and how long it has left. Any thread may update or read it."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass

from orchestrator.store import RunRecord


@dataclass(frozen=True)
class ActiveRun:
    """As last heard of. `step_seconds` is for a real one, which the wall clock paces."""

    name: str
    step: int
    steps: int
    status: str
    violations: int
    step_seconds: float | None

    @property
    def troubled(self) -> bool:
        return bool(self.violations) or self.status in ("recovery", "fallback", "adapted")


@dataclass(frozen=True)
class Snapshot:
    runs: int
    ended: int
    failed: int
    share: float  # of all steps
    elapsed: float
    left: float | None
    active: tuple[ActiveRun, ...]


class Progress:
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock, self._lock, self._opened = clock, threading.Lock(), clock()
        self._runs = self._steps = self._taken = self._ended = self._failed = 0
        self._active: dict[str, ActiveRun] = {}
        # The simulations' pace counts from their first report, so that training and start-up are no part of it.
        self._first: float | None = None
        self._latest, self._paced = 0.0, 0

    def begin(self, runs: int, steps: int) -> None:
        with self._lock:
            self._runs, self._steps = runs, steps

    def revise(self, runs: int, steps: int) -> None:
        with self._lock:
            self._runs, self._steps = self._runs + runs, self._steps + steps

    def advance(self, record: RunRecord, steps: int) -> int:
        """Returns how many runs have now ended."""
        with self._lock:
            self._taken += steps
            if not record.real and record.status != "failed":  # forgone steps take no time
                self._latest = self._clock()
                if self._first is None:
                    self._first = self._latest
                else:
                    self._paced += steps
            if record.status == "running":
                self._active[record.run] = _active_run(record)
            else:
                self._active.pop(record.run, None)
                self._ended += 1
                self._failed += record.status == "failed"
            return self._ended

    def snapshot(self) -> Snapshot:
        with self._lock:
            share = 1.0 if self._runs and self._ended == self._runs else min(self._taken / max(self._steps, 1), 1.0)
            elapsed, active = self._clock() - self._opened, tuple(self._active.values())
            return Snapshot(self._runs, self._ended, self._failed, share, elapsed, self._left(), active)

    def _left(self) -> float | None:
        """The longer of what the real reactors' clocks say and what the simulations' pace suggests."""
        real = [(r.steps - r.step, r.step_seconds) for r in self._active.values() if r.step_seconds]
        estimates = [steps * seconds for steps, seconds in real]
        simulated = self._steps - self._taken - sum(steps for steps, _ in real)
        if simulated > 0 and self._paced and self._first is not None and self._latest - self._first >= 1:
            estimates.append(simulated * (self._latest - self._first) / self._paced)
        return max(estimates) if estimates and self._ended < self._runs else None


def _active_run(record: RunRecord) -> ActiveRun:
    steps = record.batch_steps or record.rows
    return ActiveRun(
        name=record.name,
        step=min(record.rows, steps),
        steps=steps,
        status=record.step_status or "starting",
        violations=record.results.get("violations", 0),
        step_seconds=record.settings["plant"].get("step_seconds") if record.real else None,
    )
