"""The logs of batches that are over. Each file is read once, however many batches it holds."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterable
from pathlib import Path

import numpy as np

from dctmpc import InputError
from dctmpc.io.encoding import read_bytes
from dctmpc.io.flaws import Flaw, flaws_of
from dctmpc.io.log import Log
from dctmpc.io.log_cells import LogTable
from dctmpc.io.log_settings import LogSettings
from dctmpc.io.log_times import Span
from dctmpc.io.sheets import SHORTEN, read_sheets

MAX_BYTES = 500_000_000


class LogFiles:
    def __init__(self) -> None:
        self._tables = dict[str, tuple[object, LogTable]]()

    def read(self, settings: LogSettings, span: Span, exact: Collection[str] = ()) -> Log:
        """Raises InputError if it lacks a heading, or if most of a column cannot be read."""
        path, key = os.path.realpath(settings.file), (settings.model_dump(exclude={"select"}), settings.headings)
        if path not in self._tables or self._tables[path][0] != key:
            sheets = read_sheets(file := Path(settings.file), read_bytes(file, MAX_BYTES, SHORTEN))
            self._tables[path] = key, LogTable(settings, sheets, complete=True)
            del sheets  # which hold the text that was not cut
        log = Log(self._tables[path][1], settings, span, exact)
        if faults := [*log.table.lacking.values()] or log.refusals[:1]:
            raise InputError("\n".join(faults))
        return log

    def keep_only(self, files: Iterable[str]) -> None:
        for path in self._tables.keys() - set(map(os.path.realpath, files)):
            del self._tables[path]


def clock_flaws(log: Log, span: Span) -> list[Flaw]:
    """Where a row's time is before that of the row above."""
    file, time = str(log.table.sheet.path), log.times[lines := np.flatnonzero(~np.isnan(log.times))]
    if len(time) > 2 and time[0] > time[-1] and np.all(np.diff(time) <= 0):
        return flaws_of(file, lines[1], "the clock goes back at every row, so they are read from the last up.")

    def reason(line: int) -> str:
        at = np.searchsorted(lines, line)
        change = f"from {time[at - 1]:.6g} to {time[at]:.6g} {span.unit}".strip()
        remedy = "Check it, and set `time_zone` if summer time ended." if log.dated else "Check it."
        return f"the clock goes back, {change}. Rows are used in the order of their times. {remedy}"

    return flaws_of(file, lines[1:][(np.diff(time) < 0) & (time[1:] <= span.until)], reason)
