"""The MLflow writer's process: `python -m orchestrator.tracking.follower FOLDER`.

It follows the store until its standard input closes, catches up, and closes every run that it opened. It outlives
an orchestrator that is killed, so even then no run stays RUNNING.
"""

from __future__ import annotations

import gc
import logging
import math
import os
import signal
import sys
import threading
from pathlib import Path

from orchestrator.store import Store
from orchestrator.tracking.attachments import attach_report
from orchestrator.tracking.database import prepare_database
from orchestrator.tracking.uri import OWN_URI, URI_VARIABLE

POLL_SECONDS = 1.0
MAX_PAUSE_SECONDS = 30.0
LAST_ATTEMPTS = 2
DRAWING_SECONDS = 300

_log = logging.getLogger("dctmpc.tracking")


def follow(store: Store, uri: str, released: threading.Event, hurried: threading.Event) -> bool:
    """Mirror the store until `released`. Returns whether MLflow ended up complete."""
    from orchestrator.tracking.mirror import Mirror

    gc.freeze()  # or each collection walks all of MLflow's modules
    mirror: Mirror | None = None
    offset, pause, attempts = store.changes(0)[1], POLL_SECONDS, LAST_ATTEMPTS
    # An ordered set. It starts from the records, since a crash may have kept one out of the list of changes.
    behind = dict.fromkeys(record.run for record in store.records() if record.status != "pending")
    while attempts:
        last = released.is_set()
        changed, offset = store.changes(offset)
        behind |= dict.fromkeys(changed)
        try:
            if mirror is None and uri == OWN_URI:
                prepare_database(store)
            mirror = mirror or Mirror(store, uri)
            for run in list(behind):
                if hurried.is_set():
                    break
                mirror.sync(run)
                del behind[run]
            if last:
                mirror.close(complete=not behind)
                return not behind
            pause = POLL_SECONDS
        except Exception:
            _log.exception("Logging to MLflow failed, with %d runs waiting", len(behind))
            pause = min(2 * pause, MAX_PAUSE_SECONDS)
            attempts -= last
        released.wait(pause)
    return False


def main() -> int:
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
        uri = os.environ[URI_VARIABLE] or OWN_URI
        if not follow(store, uri, released, hurried):
            return 1
        for number in (signal.SIGTERM, signal.SIGALRM):
            signal.signal(number, _give_up_drawing)
        if not hurried.is_set():
            signal.alarm(DRAWING_SECONDS)
            attach_report(store, uri)
            signal.alarm(0)
        return 0


def _give_up_drawing(number: int, _: object) -> None:
    """The log is complete, so the writer has succeeded all the same."""
    _log.warning("The report was not attached (%s). `dctmpc sync` tries again", signal.Signals(number).name)
    sys.exit(0)


if __name__ == "__main__":
    sys.exit(main())
