"""The orchestrator's side of tracking: start the writer's process, and wait for it at the end."""

from __future__ import annotations

import io
import os
import re
import resource
import shlex
import subprocess
import time
from collections.abc import Callable
from contextlib import suppress
from urllib.parse import unquote

from orchestrator.children import release, start_child
from orchestrator.store import Store
from orchestrator.tracking.uri import IMPATIENT, OFFLINE, URI_VARIABLE, may_need_login

_HURRY_SECONDS = 10
_MANY_RUNS = 20
_LONGEST_NEWS = 4096  # bytes


class Tracker:
    """The writer learns everything from the store, so nothing that MLflow does can hold up a run."""

    def __init__(self, store: Store, uri: str | None) -> None:
        self._store, self._uri, self._released = store, uri, False
        self._writer = self._start()

    def _start(self) -> subprocess.Popen[bytes]:
        defaults = {name: os.environ.get(name, value) for name, value in IMPATIENT.items()}  # the writer retries
        news, theirs = os.pipe()
        os.set_blocking(news, False)
        self._news = io.FileIO(news)
        with io.FileIO(theirs, "w"):
            return start_child(
                ["-m", "orchestrator.tracking.mlflow_writer", str(self._store.folder), str(theirs)],
                {**defaults, **OFFLINE, URI_VARIABLE: self._uri or ""},
                self._store.log_file,
                cwd=None if self._uri else self._store.folder,
                descriptors=[theirs],
            )

    def release(self) -> None:
        """Tell the writer that the store is complete. It then catches up, and ends."""
        self._released = self._writer.poll() is None
        release(self._writer)

    def finish(self, hurry: Callable[[], bool], say: Callable[[str], None] = lambda _: None) -> float:
        """Wait until the writer has caught up or, once `hurry` is true, until it has closed its open runs.

        `say` is told when MLflow has every run's results, if many runs' curves are still to come, and why a
        store was refused.
        Returns the CPU seconds that the writer and its pool used in their whole lives.
        """
        before = _children_cpu()
        if (code := self._writer.poll()) is not None and (code < 0 or not self._released):
            self.abandon()  # It was killed, and another carries on from its cursors.
            self._writer = self._start()
        release(self._writer)
        while self._writer.poll() is None and not hurry():
            time.sleep(0.1)  # `wait` would poll far more often, at a cost that shows in a large campaign
            self._pass_on(say)
        self._pass_on(say)
        self._writer.terminate()
        with suppress(subprocess.TimeoutExpired):
            self._writer.wait(_HURRY_SECONDS)
        self.abandon()
        return _children_cpu() - before

    def _pass_on(self, say: Callable[[str], None]) -> None:
        news = (self._news.read(_LONGEST_NEWS) or b"0").decode(errors="replace")
        if not news.isdecimal():
            say(news)
        elif (curves := int(news)) >= _MANY_RUNS:
            say(
                f"MLflow has every run's parameters, results and status. The curves of {curves} runs follow, "
                "and `dctmpc sync` can finish them if you stop this."
            )

    @property
    def succeeded(self) -> bool:
        return self._writer.returncode == 0

    def abandon(self) -> None:
        self._writer.kill()
        self._writer.wait()
        release(self._writer)
        self._news.close()


def is_mirrored(store: Store) -> bool:
    """Whether MLflow holds the campaign as it last ended, going by the writer's own account."""
    manifest, cursor = store.manifest(), store.cursor(None) or {}
    deleted = cursor.get("own") and not store.mlflow_file.exists()
    same = (cursor.get("ended"), cursor.get("uri")) == (manifest.ended, manifest.tracking_uri)
    return bool(cursor.get("closed") and same and not deleted)


def tracking_problem(store: Store) -> str | None:
    """What to tell the user if MLflow should hold the whole campaign, and does not."""
    manifest = store.manifest()
    if not manifest.execution["tracking"]["enabled"] or is_mirrored(store) or not store.changes().runs:
        return None
    cursor, uri = store.cursor(None) or {}, manifest.tracking_uri
    cause = cursor.get("problem") if cursor.get("uri") == uri else None
    login = " (add --tracking-uri if it needs a login, which is never stored)" if may_need_login(uri) else ""
    return (
        f"MLflow at {uri or store.mlflow_file} is incomplete{f': {cause}' if cause else ''}; see {store.log_file}. "
        f"The Parquet results are not affected. To catch up{login}: dctmpc sync {shlex.quote(str(store.folder))}"
    )


def location_notes(store: Store) -> list[str]:
    """Sentences on where in MLflow the campaign is, as far as the user may not expect it."""
    cursor, manifest, lines = store.cursor(None) or {}, store.manifest(), []
    if cursor.get("uri") != manifest.tracking_uri:
        return []
    if re.fullmatch(rf"{re.escape(manifest.name)} \(\d+\)", experiment := cursor.get("experiment") or ""):
        lines.append(f"The experiment {manifest.name} was deleted in MLflow, so this campaign is in {experiment}.")
    if manifest.tracking_uri and (note := artifacts_note(cursor.get("artifacts"))):
        lines.append(note)
    if (curves := manifest.execution["tracking"].get("curves", True)) is not True:
        command = f"dctmpc sync {shlex.quote(str(store.folder))} --curves RUN"
        lines.append(f"Curves are chosen for {'some runs only' if curves else 'no run'}. To add a run's: {command}")
    return lines


def artifacts_note(location: str | None) -> str | None:
    """Where an experiment's artifacts are, unless its server keeps them."""
    if not location or location.startswith("mlflow-artifacts:"):
        return None
    local = location.removeprefix("file://")
    return f"MLflow's artifacts are in {location if local == location else unquote(local)}"


def _children_cpu() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
