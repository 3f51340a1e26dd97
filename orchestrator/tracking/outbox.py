"""The runs that wait for MLflow. One that MLflow refuses is tried again later, and holds up no other."""

from __future__ import annotations

import logging
import time
from collections import OrderedDict
from collections.abc import Container, Iterable
from typing import NamedTuple

from orchestrator.tracking.jobs import Failure, Part

POLL_SECONDS = 1.0
MAX_PAUSE_SECONDS = 30.0

_log = logging.getLogger("dctmpc.tracking")


class _Refusal(NamedTuple):
    pause: float
    until: float
    error: str


class Outbox:
    """The runs of which `part` is waiting. One that is taken has left, until it is `refused` or added again."""

    def __init__(self, part: Part) -> None:
        self._part = part
        self.due: OrderedDict[str, None] = OrderedDict()
        self.refusals: dict[str, _Refusal] = {}
        self._traced: set[str] = set()

    def add(self, runs: Iterable[str]) -> None:
        self.due.update((run, None) for run in runs if run not in self.refusals)

    def retry(self, all_of_them: bool, busy: Container[str]) -> None:
        """Put the refused runs whose pauses are over at the end of the line."""
        for run, refusal in self.refusals.items():
            if run not in busy and (all_of_them or refusal.until <= time.monotonic()):
                self.due[run] = None

    def take(self, busy: Container[str]) -> str | None:
        """The run that has waited longest, of those that no writer is `busy` with."""
        if (run := next((run for run in self.due if run not in busy), None)) is not None:
            del self.due[run]
        return run

    def sent(self, run: str) -> None:
        self.refusals.pop(run, None)

    def refused(self, run: str, failure: Failure) -> None:
        if (before := self.refusals.get(run)) is None:  # a thousand runs may fail alike, again and again
            trace = "" if failure.kind in self._traced else f"\n{failure.trace}".rstrip()
            _log.error("MLflow did not take the %s of %s: %s%s", self._part, run, failure.text, trace)
            self._traced.add(failure.kind)
        pause = min(2 * (before.pause if before else POLL_SECONDS), MAX_PAUSE_SECONDS)
        self.refusals[run] = _Refusal(pause, time.monotonic() + pause, f"{failure.kind}: {failure.text}")
        self.due.pop(run, None)

    def problem(self) -> str | None:
        """What MLflow has refused, and the first cause."""
        if not self.refusals:
            return None
        run, refusal = next(iter(self.refusals.items()))
        return f"the {self._part} of {_and_more(run, len(self.refusals))} failed with {refusal.error}"

    def remainder(self) -> str | None:
        """What has not been tried."""
        if not self.due:
            return None
        return f"the {self._part} of {_and_more(next(iter(self.due)), len(self.due))} are still to be logged"


def _and_more(run: str, count: int) -> str:
    return f"{run} and {count - 1} more" if count > 1 else run
