"""Time the product's own writer while it logs a finished campaign, by watching its cursors."""

import shutil
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from orchestrator.store import Store
from orchestrator.tracking import Tracker, is_mirrored, stored_uri


@dataclass(frozen=True)
class Times:
    """Seconds a run on the clock, one stage after the other; and of the writers' CPU in all, with their start."""

    results: float
    artifacts: float
    curves: float
    cpu: float


class Stages:
    """When the parent run appeared, and when every run had reached each stage."""

    def __init__(self, store: Store) -> None:
        self._store, rows = store, {record.run: record.rows for record in store.records()}
        self._tests: list[tuple[list[Any], Callable[[Any, dict[str, Any]], object]]] = [
            ([None], lambda _, cursor: cursor["run_id"]),
            (list(reversed(rows)), lambda _, cursor: cursor["closed"]),
            (list(reversed(rows)), lambda _, cursor: cursor["attached"]),
            (list(reversed(rows)), lambda run, cursor: cursor["rows"] == rows[run]),
        ]
        self.moments: list[float] = []

    def look(self) -> None:
        for left, reached in self._tests[len(self.moments) :]:
            while left and (cursor := self._store.cursor(left[-1])) and reached(left[-1], cursor):
                left.pop()
            if left:
                return
            self.moments.append(time.perf_counter())


def time_logging(campaign: Path, copy: Path, uri: str, writers: int) -> Times:
    """As `dctmpc sync` would log a `copy` of the folder, in an experiment of the copy's name."""
    store = Store.open(shutil.copytree(campaign, copy))
    manifest = store.manifest()
    manifest.name, manifest.tracking_uri = copy.name, stored_uri(uri)
    manifest.execution["tracking"] |= {"enabled": True, "writers": writers}
    store.save_manifest(manifest)
    stages = Stages(store)

    def watch() -> bool:
        stages.look()
        return False

    tracker = Tracker(store, uri)
    try:
        cpu = tracker.finish(hurry=watch)
    finally:
        tracker.abandon()
    stages.look()
    if not is_mirrored(store):  # an incomplete log would pass for a fast one
        raise RuntimeError(f"MLflow is incomplete:\n{store.log_file.read_text()}")
    began, results, artifacts, curves = stages.moments
    seconds = (results - began, artifacts - results, curves - artifacts, cpu)
    return Times(*(total / len(manifest.runs) for total in seconds))
