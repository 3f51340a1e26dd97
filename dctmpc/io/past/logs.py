"""Read a batch's log into arrays, in the process's units and time."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from dctmpc.arrays import Array
from dctmpc.errors import InputError
from dctmpc.io.document import Location
from dctmpc.io.log_settings import PastLogSettings
from dctmpc.io.log_times import UnsettledError
from dctmpc.io.past.cells import Cells
from dctmpc.io.past.files import LogFile
from dctmpc.io.past.grid import flags
from dctmpc.io.past.numbers import each_distinct
from dctmpc.io.past.times import PastTimes, Span
from dctmpc.io.past.totals import rates

SHOWN = 3  # remarks of one kind


class Readings(NamedTuple):
    """In the order of time, whether or not within the batch. `low` and `high` differ for a cell such as `<0.1`."""

    time: Array
    low: Array
    high: Array
    line: Array


@dataclass
class PastLog:
    readings: dict[str, Readings] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)
    dated: bool = False  # whether its times depend on the batch's start
    unread: dict[str, str] = field(default_factory=dict)  # by name, what is wrong with its first skipped cell
    within: int = 0  # the rows that lie within the batch


class PastLogs:
    """Keeps what it has read, for the other batches in the same file."""

    def __init__(self) -> None:
        self._files, self._cells = dict[str, LogFile](), dict[str, Cells]()

    def read(self, settings: PastLogSettings, span: Span, exact: Collection[str] = ()) -> PastLog:
        """Raises InputError if most of a column cannot be read. Of the names in `exact`, a limit is skipped."""
        if (path := os.path.realpath(settings.file)) not in self._files:
            self._files[path] = LogFile(Path(settings.file))
        if path not in self._cells or self._cells[path].settings != settings:
            self._cells[path] = Cells(self._files[path], settings)
        return _Reader(self._cells[path], span, exact).log

    def keep_only(self, files: Iterable[str]) -> None:
        for path in self._files.keys() - set(map(os.path.realpath, files)):
            del self._files[path]
            self._cells.pop(path, None)


class _Reader:
    def __init__(self, cells: Cells, span: Span, exact: Collection[str]) -> None:
        self._cells, self._settings, self._span, self.log = cells, cells.settings, span, PastLog()
        self._lines, self._read_time = cells.rows + 1, self._time_reader()
        self._report_rows()
        self._time = self._times()
        self.log.within = int(np.sum((self._time >= 0) & (self._time <= span.duration)))
        self._report_clock()
        for name in self._settings.columns:
            self.log.readings[name] = self._readings(name, exact=name in exact or name in self._settings.totals)

    def _time_reader(self) -> Callable[[int], float]:
        cells, layout = self._cells, self._cells.layout
        self._column = column = PastTimes(cells.hours.voters, cells.time_numbers, self._span, layout.time_unit)
        self.log.dated = column.dated
        if column.assumed_zone and self._span.start:
            text = f"`start` names no zone, so it is taken as {column.assumed_zone}, like this file's times."
            self._remark(layout.header_line, f"{text} Otherwise give the batch a `time_zone`.")
        return lambda index: layout.time(cells.where(index), cells.row(index), column, cells.marks)

    def _report_rows(self) -> None:
        cells, layout, body = self._cells, self._cells.layout, self._cells.body

        def check(row: int) -> None:
            where, found = Location(self._settings.file, row + 1), body.grid.row(row)
            layout.check_row(where, found)
            layout.is_selected(where, found)

        if layout.shifted:
            self._remark(layout.header_line, "is one cell short, so each row's first cell is taken as its number.")
        for row in body.sections[:SHOWN]:
            self._remark(row + 1, "begins another section, which is not read.")
        broken, unlabelled = np.flatnonzero(body.broken), cells.unlabelled
        self._skip(broken, broken + 1, check, "the rows", among=len(broken) + int(body.used.sum()))
        filled = [pc.binary_length(body.grid.column(place).take(unlabelled)) for place in layout.places.values()]
        unlabelled = unlabelled[np.any([flags(lengths) > 0 for lengths in filled], axis=0)]
        self._skip(unlabelled, unlabelled + 1, check, "the rows", among=int(body.used.sum()))

    def _times(self) -> Array:
        """NaN for a row that has no value, or whose time cannot be read."""

        def read(index: int) -> float:
            try:
                return self._read_time(index)
            except InputError as error:
                if isinstance(error.__cause__, UnsettledError):
                    unsettled.append((index, error))
                raise

        cells, unsettled = self._cells, list[tuple[int, InputError]]()
        given = np.any([~np.isnan(v.ends[:, 0]) | v.faulty | v.vague for v in cells.values.values()], axis=0)
        time = self._column.of_numbers(cells.time_numbers)
        time[cells.hours.places] = self._column.of_hours(cells.hours)
        time[np.isnan(time)] = self._column.of_durations(cells.time_texts.filter(np.isnan(time)))
        faulty = np.flatnonzero(each_distinct(cells.time_texts, given & np.isnan(time), read, time, int(given.sum())))
        if unsettled and (self._span.start or not np.any(given & ~np.isnan(time))):
            raise min(unsettled, key=lambda found: found[0])[1]
        self._skip(faulty, self._lines[faulty], self._read_time, "the times", among=int(given.sum()))
        return np.where(given, time, np.nan)

    def _report_clock(self) -> None:
        timed = np.flatnonzero(~np.isnan(self._time))
        time, unit = self._time[timed], self._span.unit
        if len(time) > 2 and time[0] > time[-1] and np.all(np.diff(time) <= 0):
            self._remark(self._lines[timed[1]], "the clock goes back at every row, so they are read from the last up.")
            return
        back = np.flatnonzero((np.diff(time) < 0) & (time[1:] <= self._span.until))

        def describe(at: int) -> str:
            change = f"from {time[at]:.6g} to {time[at + 1]:.6g} {unit}".strip()
            remedy = "Check it, and set `time_zone` if summer time ended." if self.log.dated else "Check it."
            where = self._cells.where(timed[at + 1])
            return f"{where}: the clock goes back, {change}. Rows are used in the order of their times. {remedy}"

        self._abridge(back, self._lines[timed[back + 1]], describe)

    def _readings(self, name: str, *, exact: bool) -> Readings:
        cells, source, (ends, faulty, vague) = self._cells, self._settings.sources[name], self._cells.values[name]
        needed, skipped = self._time <= self._span.until, vague | (exact & (ends[:, 0] < ends[:, 1]))
        usable = ~np.isnan(ends[:, 0]) & ~skipped & ~np.isnan(self._time)
        wrong, among = np.flatnonzero(faulty & needed), int(np.sum((usable | faulty | skipped) & needed))
        self._skip(wrong, self._lines[wrong], partial(cells.read, name), f"the column {source.column!r}", among)
        limits = np.flatnonzero(skipped & needed)
        for indices, read in ((limits, cells.refuse_limit), (wrong, cells.read)):
            if len(indices):
                self.log.unread[name] = _complaint(partial(read, name), int(indices[0]))
        self._abridge(limits, self._lines[limits], partial(_complaint, partial(cells.refuse_limit, name)))
        time, lines, scaled = self._time[usable], self._lines[usable], np.sort(ends[usable] * source.scale, axis=1)
        if not len(time):
            self._remark(cells.layout.header_line, f"{source.column}: has no value.")
        if name in self._settings.totals:
            return self._rates(source.column, time, scaled[:, 0], lines)
        order = np.argsort(time, kind="stable")
        return Readings(time[order], scaled[order, 0] + source.offset, scaled[order, 1] + source.offset, lines[order])

    def _rates(self, heading: str, time: Array, total: Array, lines: Array) -> Readings:
        def describe(text: str, index: int) -> str:
            return f"{Location(self._settings.file, int(lines[index]))}: {heading}: the total {text}"

        found = rates(time, total)
        if len(time) and not len(found.rate):
            raise InputError(describe("has only one reading, which gives no rate. Add another.", 0))
        if 2 * (len(found.resets) + len(found.jumps)) > len(found.rate) + 1:
            remedy = "If it is a weight that falls, give it a negative `scale`. If it is a rate, remove `total`."
            raise InputError(describe(f"falls at most readings. {remedy}", 0))
        for indices, text in (
            (found.resets, "falls, so the counter is taken to have been reset to 0 since the reading before."),
            (found.jumps, "jumps back, so the earlier rate is taken to have gone on since the reading before."),
            (found.dropouts, "falls for this reading alone, so that is skipped."),
        ):
            needed = indices[time[indices] <= self._span.until]
            self._abridge(needed, lines[needed], partial(describe, text))
        return Readings(time[found.starts], found.rate, found.rate, lines[found.starts])

    def _skip(self, items: Array, lines: Array, read: Callable[[int], object], what: str, among: int) -> None:
        """Remark on the items that `read` refuses, unless they are most of all."""
        if 2 * len(items) > among:
            first = _complaint(read, int(items[0]))
            if "thousands separator" in first:
                first += " Or set `decimal` to point or comma."
            counts = f"{len(items):,} of {among:,}"
            raise InputError(f"{self._settings.file}: most of {what} cannot be read ({counts}). The first:\n{first}")
        self._abridge(items, lines, partial(_complaint, read))

    def _abridge(self, items: Array, lines: Array, describe: Callable[[int], str]) -> None:
        shown = len(items) if len(items) <= SHOWN + 1 else SHOWN
        self.log.remarks += filter(None, map(describe, items[:shown].tolist()))
        if more := len(items) - shown:
            self.log.remarks[-1] += f" There are {more:,} more like it, up to line {lines.max()}."

    def _remark(self, line: int, text: str) -> None:
        self.log.remarks.append(f"{Location(self._settings.file, int(line))}: {text}")


def _complaint(read: Callable[[int], object], item: int) -> str:
    try:
        read(item)
    except InputError as error:
        return str(error)
    return ""
