"""The orchestrator's side of tracking: start the writer's process, and wait for it at the end."""

from __future__ import annotations

import os
import subprocess
from collections.abc import Callable
from contextlib import suppress

from orchestrator.children import release, start_child
from orchestrator.store import Store
from orchestrator.tracking.uri import OFFLINE, OWN_URI, URI_VARIABLE

# By default MLflow's client retries a dead server for minutes. The writer does its own retrying.
_IMPATIENT = {"MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1", "MLFLOW_HTTP_REQUEST_TIMEOUT": "20"}
_HURRY_SECONDS = 10


class Tracker:
    """The writer learns everything from the store, so nothing that MLflow does can hold up a run."""

    def __init__(self, store: Store, uri: str | None) -> None:
        defaults = {name: os.environ.get(name, value) for name, value in _IMPATIENT.items()}
        self._writer = start_child(
            ["-m", "orchestrator.tracking.follower", str(store.folder)],
            {**defaults, **OFFLINE, URI_VARIABLE: uri or OWN_URI},
            store.log_file,
            cwd=None if uri else store.folder,
        )

    def finish(self, hurry: Callable[[], bool]) -> None:
        """Wait until the writer has caught up or, once `hurry` is true, until it has closed its open runs."""
        release(self._writer)
        while self._writer.poll() is None and not hurry():
            with suppress(subprocess.TimeoutExpired):
                self._writer.wait(0.1)
        self._writer.terminate()
        with suppress(subprocess.TimeoutExpired):
            self._writer.wait(_HURRY_SECONDS)
        self.abandon()

    def abandon(self) -> None:
        self._writer.kill()
        self._writer.wait()
        release(self._writer)


def tracking_problem(store: Store) -> str | None:
    """What to tell the user if MLflow does not hold the whole campaign."""
    if (store.cursor(None) or {}).get("closed") or not store.changes(0)[0]:
        return None
    where = store.manifest().tracking_uri or store.mlflow_file
    return f"MLflow at {where} is incomplete; the cause is in {store.log_file}. The Parquet results are not affected."
