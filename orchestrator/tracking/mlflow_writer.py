"""The MLflow writer's process: `python -m orchestrator.tracking.mlflow_writer FOLDER PIPE`.

It follows the store until its standard input closes, catches up, and closes every run that it opened. It outlives
an orchestrator that is killed, so even then no run stays RUNNING. Once every result is logged, it writes the number of
runs whose curves are left to the descriptor PIPE. If the store is refused to the end, it writes the reason.
"""

from __future__ import annotations

import atexit
import gc
import logging
import math
import os
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from functools import partial
from pathlib import Path

from dctmpc import InputError
from orchestrator.store import Store
from orchestrator.tracking.attachments import attach_report
from orchestrator.tracking.database import prepare_database, relocate_artifacts
from orchestrator.tracking.outbox import MAX_PAUSE_SECONDS, POLL_SECONDS
from orchestrator.tracking.uri import OWN_URI, URI_VARIABLE, client_uri
from orchestrator.tracking.writer_pool import WriterPool
from orchestrator.tracking.writer_process import set_up

LAST_ATTEMPTS = 2  # rounds after the release in which nothing could be logged
DRAWING_SECONDS = 300

_log = logging.getLogger("dctmpc.tracking")


def keep_mirrored(
    store: Store,
    uri: str,
    released: threading.Event,
    hurried: threading.Event,
    comparable: Callable[[int], None] = lambda _: None,
    locks: Sequence[int] = (),
    refused: Callable[[str], None] = lambda _: None,
) -> bool:
    """Mirror the store until `released`. Returns whether MLflow ended up complete.

    `comparable` is as for a `Dispatcher`, and `locks` as for a `WriterPool`. `refused` is told why the store cannot be
    opened, if only its user can mend that.
    """
    gc.disable()  # or each collection walks all of MLflow's modules
    from orchestrator.tracking.dispatch import Dispatcher
    from orchestrator.tracking.mirror import Mirror

    gc.freeze()
    gc.enable()
    dispatcher: Dispatcher | None = None
    pause, attempts = POLL_SECONDS, LAST_ATTEMPTS
    with closing(WriterPool(store, uri, locks)) as pool:
        while attempts:
            last, done = released.is_set(), dispatcher.done if dispatcher else 0
            try:
                if dispatcher is None:
                    prepare_database(uri)
                    if uri == OWN_URI:
                        relocate_artifacts(store)
                    dispatcher = Dispatcher(store, Mirror(store, uri), pool, comparable)
                dispatcher.send(last, stop=hurried if last else released)
                if last and ((complete := dispatcher.close()) or hurried.is_set()):
                    return complete
                pause = POLL_SECONDS
            except Exception as error:
                _log.exception("Logging to MLflow failed")
                if last and dispatcher is None and isinstance(error, InputError):
                    refused(str(error))
                    return False
                pause = min(2 * pause, MAX_PAUSE_SECONDS)
            attempts -= last and not (dispatcher and dispatcher.done > done)
            released.wait(pause)
    return False


def main() -> int:
    uri = client_uri(os.environ[URI_VARIABLE] or OWN_URI)
    released, hurried = threading.Event(), threading.Event()

    def hurry() -> None:
        hurried.set()
        released.set()

    def tell(news: int | str) -> None:
        with suppress(BrokenPipeError):  # the orchestrator was killed
            os.write(int(sys.argv[2]), str(news).encode(errors="replace"))

    # From a thread, since a handler could interrupt this one while it holds an event's lock.
    signal.signal(signal.SIGTERM, lambda *_: threading.Thread(target=hurry).start())
    set_up(uri, released.set)
    store = Store(Path(sys.argv[1]))
    with store.tracking_lock.held(
        patience=math.inf
    ) as lock:  # the writer of a killed orchestrator may still be at work
        code = 0 if keep_mirrored(store, uri, released, hurried, tell, [lock], tell) else 1
        if code and not (store.cursor(None) or {}).get("problem"):  # MLflow was not reached
            return code
        for number in (signal.SIGTERM, signal.SIGALRM):
            signal.signal(number, partial(_give_up_drawing, code))
        if not hurried.is_set():
            gc.freeze()
            signal.alarm(DRAWING_SECONDS)
            attach_report(store, uri)
            signal.alarm(0)
        return code


def _give_up_drawing(code: int, number: int, _: object) -> None:
    """The exit code speaks of the log alone."""
    _log.warning("The report was not attached (%s). `dctmpc sync` tries again", signal.Signals(number).name)
    sys.exit(code)


if __name__ == "__main__":
    atexit.register(gc.freeze)  # The command waits for this process to end.
    sys.exit(main())
