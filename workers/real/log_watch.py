"""Keep reading a log that others write, from a thread that the control loop never waits for."""

from __future__ import annotations

import itertools
import math
import threading
import time
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from dctmpc import InputError
from dctmpc.io.encoding import read_bytes
from dctmpc.io.log import Log
from dctmpc.io.log_cells import LogTable
from dctmpc.io.log_headings import MissingColumnError
from dctmpc.io.log_settings import LogSettings
from dctmpc.io.log_times import Span
from dctmpc.io.sheets import MAX_BYTES, read_sheets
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
    otherwise: Log | None = None  # with the other meaning of times such as 2:30, where only the cells tell which

    def steady_for(self, seconds: float) -> bool:
        return self.at - self.since >= seconds


class LogWatch:
    def __init__(
        self,
        settings: LogSettings,
        span: Span,
        interval: float,
        errors: Mapping[str, tuple[float, float]] | None = None,
    ) -> None:
        """It starts at once, and looks again every `interval` seconds until it is closed."""
        self._settings, self._span, self._interval, self._errors = settings, span, interval, errors or {}
        self._patience = max(3 * interval, _LEAST_PATIENCE_SECONDS)
        self._look: Look | None = None
        self._parsed: tuple[bytes, Look] | None = None
        self._looked, self._closed, self._threads = threading.Event(), threading.Event(), list[threading.Thread]()
        self._asked_at = math.inf  # when the newest thread asked for bytes that have not come yet
        self._answered, self._parsing = -math.inf, threading.Lock()  # when those were asked for that came last
        self._start()

    def await_first(self, seconds: float) -> None:
        self._looked.wait(seconds)

    def latest(self) -> Look | None:
        """At once. None while the first look is under way. If the drive hangs, it is asked again now and then."""
        if (now := time.monotonic()) - self._asked_at > self._patience:
            self._look = Look(None, unanswered(self._settings), now, now)
            self._start()
        return self._look

    def close(self) -> None:
        self._closed.set()

    def _start(self) -> None:
        self._threads = [thread for thread in self._threads if thread.is_alive()]
        if len(self._threads) < _MOST_THREADS:
            self._threads = [*self._threads, threading.Thread(target=self._watch, name="log watch", daemon=True)]
            self._asked_at = time.monotonic()
            self._threads[-1].start()

    def _watch(self) -> None:
        """Only the newest thread goes on. A slow drive's answer to an older one still counts, unless it is outdated."""
        while True:
            self._asked_at = now = time.monotonic()
            try:
                found: bytes | InputError = read_bytes(Path(self._settings.file), MAX_BYTES)
            except InputError as error:
                found = error
            if newest := threading.current_thread() is self._threads[-1]:
                self._asked_at = math.inf
            with self._parsing:
                if now > self._answered:
                    self._look, self._answered = self._seen(found, now), now
            self._looked.set()
            if self._closed.wait(self._interval * newest) or threading.current_thread() is not self._threads[-1]:
                return

    def _seen(self, found: bytes | InputError, now: float) -> Look:
        if isinstance(found, InputError):
            self._parsed = None
            return Look(None, None if isinstance(found.__context__, FileNotFoundError) else str(found), now, now)
        if not self._parsed or self._parsed[0] != found:
            self._parsed = found, self._read(found, now)
        return self._parsed[1]._replace(at=now)

    def _read(self, raw: bytes, now: float) -> Look:
        path = Path(self._settings.file)
        try:
            table = LogTable(self._settings, read_sheets(path, raw))
            logs = [log := Log(table, self._settings, self._span)]
            if log.stopwatch is not None:
                logs.append(Log(table, self._settings, self._span, watch=not log.stopwatch))
            for log in logs:
                apart = (log.replicates(name, *self._errors[name]) for name in log.readings if name in self._errors)
                log.flaws.extend(itertools.chain(*apart))
        except InputError as error:
            return Look(None, str(error), now, now, misfit=isinstance(error, MissingColumnError))
        except Exception as error:  # whatever a file may hold, control goes on
            return Look(None, f"{path}: cannot be read ({reason(error)}). Save it as CSV UTF-8.", now, now)
        return Look(logs[0], None, now, now, otherwise=next(iter(logs[1:]), None))


def unanswered(settings: LogSettings) -> str:
    return f"{settings.file}: does not answer. Check the drive or the network share that holds it."
