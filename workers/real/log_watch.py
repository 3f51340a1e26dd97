"""Keep reading a log that others write, from a thread that the control loop never waits for."""

from __future__ import annotations

import threading
import time
from pathlib import Path
from typing import NamedTuple

from dctmpc import InputError
from dctmpc.io.encoding import read_bytes
from dctmpc.io.log import Log, read_log
from dctmpc.io.log_layout import MissingColumnError
from dctmpc.io.log_settings import LogSettings
from dctmpc.io.log_times import BatchClock
from dctmpc.io.sheets import MAX_BYTES
from workers.real.plant_io import reason

_LEAST_PATIENCE_SECONDS = 3.0
_MOST_THREADS = 8  # that may hang in a read at once


class Look(NamedTuple):
    """What the file held. With neither `log` nor `fault`, it does not exist."""

    log: Log | None
    fault: str | None
    since: float  # on the monotonic clock: when it was first found so
    at: float  # and when last
    misfit: bool = False  # whether the fault is that the file's headings are not the settings'

    def steady_for(self, seconds: float) -> bool:
        return self.at - self.since >= seconds


class LogWatch:
    def __init__(self, settings: LogSettings, clock: BatchClock, interval: float) -> None:
        """It starts at once, and looks again every `interval` seconds until it is closed."""
        self._settings, self._clock, self._interval = settings, clock, interval
        self._patience = max(3 * interval, _LEAST_PATIENCE_SECONDS)
        self._look: Look | None = None
        self._looked, self._closed, self._threads = threading.Event(), threading.Event(), list[threading.Thread]()
        self._alive_at = time.monotonic()
        self._start()

    def await_first(self, seconds: float) -> None:
        self._looked.wait(seconds)

    def latest(self) -> Look | None:
        """At once. None while the first look is under way. If a read hangs, another is begun beside it."""
        if (now := time.monotonic()) - self._alive_at <= self._patience:
            return self._look
        self._start()
        return Look(None, unanswered(self._settings), now, now)

    def close(self) -> None:
        self._closed.set()

    def _start(self) -> None:
        self._threads = [thread for thread in self._threads if thread.is_alive()]
        if len(self._threads) < _MOST_THREADS:
            self._threads = [*self._threads, threading.Thread(target=self._watch, name="log watch", daemon=True)]
            self._threads[-1].start()

    def _watch(self) -> None:
        """Only the newest thread goes on."""
        parsed: tuple[bytes, Look] | None = None
        while True:
            now, path, raw = time.monotonic(), Path(self._settings.file), None
            try:
                raw = read_bytes(path, MAX_BYTES)
                if parsed and parsed[0] == raw:
                    look = parsed[1]._replace(at=now)
                else:
                    look = Look(read_log(self._settings, self._clock, raw), None, now, now)
            except InputError as error:
                fault = None if isinstance(error.__context__, FileNotFoundError) else str(error)
                look = Look(None, fault, now, now, misfit=isinstance(error, MissingColumnError))
            except Exception as error:  # whatever a file may hold, control goes on
                look = Look(None, f"{path}: cannot be read ({reason(error)}). Save it as CSV UTF-8.", now, now)
            parsed = None if raw is None else (raw, look)
            if self._look is None or look.at > self._look.at:
                self._look, self._alive_at = look, time.monotonic()
            self._looked.set()
            if self._closed.wait(self._interval) or threading.current_thread() is not self._threads[-1]:
                return


def unanswered(settings: LogSettings) -> str:
    return f"{settings.file}: does not answer. Check the drive or the network share that holds it."
