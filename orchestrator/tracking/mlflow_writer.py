"""The MLflow writer's process: `python -m orchestrator.tracking.mlflow_writer FOLDER`.

It follows the store until its standard input closes, catches up, and closes every run that it opened. It outlives
an orchestrator that is killed, so even then no run stays RUNNING.
"""

from __future__ import annotations

import gc
import io
import logging
import math
import os
import signal
import sys
import threading
import time
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from orchestrator.credentials import mask_secrets
from orchestrator.store import Store
from orchestrator.tracking.attachments import attach_report
from orchestrator.tracking.database import prepare_database, relocate_artifacts
from orchestrator.tracking.outbox import MAX_PAUSE_SECONDS, POLL_SECONDS, Outbox
from orchestrator.tracking.uri import OWN_URI, URI_VARIABLE, client_uri

if TYPE_CHECKING:
    from orchestrator.tracking.mirror import Mirror

LAST_ATTEMPTS = 2
FUTILE_SECONDS = 20  # the most that artifacts which fail may take from one round
DRAWING_SECONDS = 300

_log = logging.getLogger("dctmpc.tracking")


def keep_mirrored(store: Store, uri: str, released: threading.Event, hurried: threading.Event) -> bool:
    """Mirror the store until `released`. Returns whether MLflow ended up complete."""
    from orchestrator.tracking.mirror import Mirror

    gc.freeze()  # or each collection walks all of MLflow's modules
    mirror: Mirror | None = None
    offset, pause, attempts = store.changes().offset, POLL_SECONDS, LAST_ATTEMPTS
    values, artifacts = Outbox("values"), Outbox("artifacts")
    values.add(_begun(store))
    while attempts:
        last = released.is_set()
        attempts -= last
        changed, offset = store.changes(offset)
        values.add(changed)
        try:
            if mirror is None:
                prepare_database(uri)
                if uri == OWN_URI:
                    relocate_artifacts(store)
                mirror = Mirror(store, uri)
            if last and not hurried.is_set():
                _renew(store, mirror, values)
            _send(store, mirror, values, artifacts, last, hurried)
            if last:
                cut_short = hurried.is_set() and bool(values or artifacts)
                complete = mirror.close(not cut_short, values.problem() or artifacts.problem())
                if complete or hurried.is_set():
                    return complete
            pause = POLL_SECONDS
        except Exception:
            _log.exception("Logging to MLflow failed, with %d runs waiting", len(values))
            pause = min(2 * pause, MAX_PAUSE_SECONDS)
        released.wait(pause)
    return False


def _begun(store: Store) -> list[str]:
    """From the records, since a crash may have kept one out of the list of changes."""
    return [record.run for record in store.records() if record.status != "pending"]


def _renew(store: Store, mirror: Mirror, values: Outbox) -> None:
    if mirror.renew():
        values.add(_begun(store))


def _send(
    store: Store, mirror: Mirror, values: Outbox, artifacts: Outbox, last: bool, hurried: threading.Event
) -> None:
    """One round: every run's values and status, and then the artifacts. Raises if MLflow has stopped answering."""
    for run in values.due(last):
        if hurried.is_set():
            return
        if values.attempt(run, mirror.sync):
            artifacts.add([run])
        else:
            _renew(store, mirror, values)
    futile = 0.0
    for run in artifacts.due(last):
        if hurried.is_set() or futile > FUTILE_SECONDS:
            return
        began = time.monotonic()
        if not artifacts.attempt(run, mirror.attach):
            futile += time.monotonic() - began


class _Concealing(io.TextIOWrapper):
    """The writer's output, which is `dctmpc.log`. Libraries quote the URI in their errors."""

    def __init__(self, uri: str) -> None:
        super().__init__(sys.stderr.buffer, "utf-8", "backslashreplace", line_buffering=True)
        self._uri = uri

    def write(self, text: str) -> int:
        super().write(mask_secrets(text, self._uri))
        return len(text)


def main() -> int:
    uri = client_uri(os.environ[URI_VARIABLE] or OWN_URI)
    sys.stdout = sys.stderr = _Concealing(uri)
    logging.basicConfig(level=logging.WARNING, format="%(asctime)s %(levelname)s %(name)s: %(message)s")
    released, hurried = threading.Event(), threading.Event()

    def watch_lifeline() -> None:
        os.read(sys.stdin.fileno(), 1)
        released.set()

    def hurry() -> None:
        hurried.set()
        released.set()

    # From a thread, since a handler could interrupt this one while it holds an event's lock.
    signal.signal(signal.SIGTERM, lambda *_: threading.Thread(target=hurry).start())
    threading.Thread(target=watch_lifeline, daemon=True).start()
    store = Store(Path(sys.argv[1]))
    with store.tracking_lock.held(patience=math.inf):  # the writer of a killed orchestrator may still be catching up
        code = 0 if keep_mirrored(store, uri, released, hurried) else 1
        if code and not (store.cursor(None) or {}).get("problem"):  # MLflow was not reached
            return code
        for number in (signal.SIGTERM, signal.SIGALRM):
            signal.signal(number, partial(_give_up_drawing, code))
        if not hurried.is_set():
            signal.alarm(DRAWING_SECONDS)
            attach_report(store, uri)
            signal.alarm(0)
        return code


def _give_up_drawing(code: int, number: int, _: object) -> None:
    """The exit code speaks of the log alone."""
    _log.warning("The report was not attached (%s). `dctmpc sync` tries again", signal.Signals(number).name)
    sys.exit(code)


if __name__ == "__main__":
    sys.exit(main())
