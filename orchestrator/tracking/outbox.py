"""The runs that wait for MLflow. One that MLflow refuses is tried again later, and holds up no other."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass

POLL_SECONDS = 1.0
MAX_PAUSE_SECONDS = 30.0

_log = logging.getLogger("dctmpc.tracking")


@dataclass
class _Wait:
    pause: float = POLL_SECONDS
    until: float = 0.0
    error: str | None = None


class Outbox:
    """`what` names the part of a run that is waiting, such as its artifacts."""

    def __init__(self, what: str) -> None:
        self._what = what
        self._runs: dict[str, _Wait] = {}
        self._traced: set[type] = set()

    def __len__(self) -> int:
        return len(self._runs)

    def add(self, runs: Iterable[str]) -> None:
        for run in runs:
            self._runs.setdefault(run, _Wait())

    def due(self, all_of_them: bool) -> list[str]:
        return [run for run, wait in self._runs.items() if all_of_them or wait.until <= time.monotonic()]

    def attempt(self, run: str, send: Callable[[str], None]) -> bool:
        """Whether the run was sent. If not, it goes to the end of the line."""
        wait = self._runs.pop(run)
        try:
            send(run)
        except Exception as error:
            if wait.error is None:  # a thousand runs may fail alike, again and again
                trace = type(error) not in self._traced
                _log.error("MLflow did not take the %s of %s: %s", self._what, run, error, exc_info=trace)
                self._traced.add(type(error))
            pause = min(2 * wait.pause, MAX_PAUSE_SECONDS)
            self._runs[run] = _Wait(pause, time.monotonic() + pause, f"{type(error).__name__}: {error}")
            return False
        return True

    def problem(self) -> str | None:
        """What MLflow has refused, and the first cause."""
        refused = {run: wait.error for run, wait in self._runs.items() if wait.error}
        if not refused:
            return None
        run, error = next(iter(refused.items()))
        others = f" and {len(refused) - 1} more" if len(refused) > 1 else ""
        return f"the {self._what} of {run}{others} failed with {error}"
