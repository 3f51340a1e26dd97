"""The simulated runs that have not begun, and whether it is worth beginning them."""

from __future__ import annotations

import random
import re
from collections import Counter, deque
from collections.abc import Sequence

import pyarrow as pa

from orchestrator.store import RunRecord, Store

FAILURES = 5  # for one cause, before a campaign is in doubt
TRIALS = 20  # the most further variants that are then tried


class Backlog:
    """If runs keep failing for one cause before any has finished, one run of each other variant is tried.

    The rest are held back, and stay pending unless a run finishes after all. A resume after that holds none back.
    A search's later generations are held back whole, once as many runs have failed as could have been tried.
    """

    def __init__(self, store: Store, runs: Sequence[str]) -> None:
        self._store, self._waiting = store, deque(runs)
        self._held: list[str] = []
        self._begun: set[str] = set()
        self._causes = Counter[str]()
        self._watching, self._doubted = True, False

    def __len__(self) -> int:
        """Without those that are held back."""
        return len(self._waiting)

    def take(self) -> RunRecord:
        record = self._store.record(self._waiting.popleft())
        self._begun.add(record.run)
        self._watching &= not _was_run(record)
        return record

    def extend(self, runs: Sequence[str]) -> None:
        hopeless = self._doubted and len(self._begun) >= FAILURES + TRIALS
        (self._held if hopeless else self._waiting).extend(runs)

    def note_end(self, error: str | None) -> None:
        if error is None:
            self._waiting.extend(self._held)
            self._held, self._watching, self._doubted = [], False, False
        elif self._watching:
            self._causes[cause := _cause(error)] += 1
            if self._causes[cause] == FAILURES:
                self._watching = False
                self._hold_back()

    def _hold_back(self) -> None:
        waiting, tried, firsts = set(self._waiting), set[int](), dict[int, str]()
        for record in self._store.records():
            if record.run in self._begun:
                tried.add(record.variant)
            elif _was_run(record):
                return
            elif record.run in waiting:
                firsts.setdefault(record.variant, record.run)
        trials = [run for variant, run in firsts.items() if variant not in tried]
        if len(trials) > TRIALS:  # Even steps through a grid could meet only one value of its last key.
            trials = [trials[-1], *random.Random(0).sample(trials[:-1], TRIALS - 1)]
        self._held = [run for run in self._waiting if run not in trials]
        self._waiting, self._doubted = deque(trials), True


def _was_run(record: RunRecord) -> bool:
    return not record.real and record.worker is not None and record.status in ("finished", "failed")


def early_stop(summary: pa.Table) -> str | None:
    """Why a campaign that nothing interrupted has ended with runs pending, if it has."""
    errors, pending = summary["error"].drop_null().to_pylist(), summary["status"].to_pylist().count("pending")
    if not (errors and pending):
        return None
    ((cause, count),) = Counter(map(_cause, errors)).most_common(1)
    first = next(error for error in errors if _cause(error) == cause)
    return f"Stopped early, with {pending} pending: no simulation finished, and {count} failed for one cause: {first}"


def _cause(error: str) -> str:
    """Equal for errors that differ only in their step, their values or their worker."""
    return re.sub(r"the worker \S+|\[.*?\]|[-+]?\d[\d.]*(e[-+]?\d+)?", "#", error)
