"""Decide what a log's whole column of times means, and turn it into the time since its batch began."""

import datetime as dt
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dctmpc.arrays import Array
from dctmpc.io.columns import Form
from dctmpc.io.dates import DAY, EPOCH, ORDERS, SERIAL_DAYS, SPREADSHEET_EPOCH, UNIX_SECONDS, Order
from dctmpc.io.units import converted_time

NO_UNIT = "cannot be converted to the process's time. Give that a `time_unit`: s, min, h or d."
EITHER_ORDER = "may have the day or the month first. Set `dates` to day-first or month-first, or write the year first."

_ROUNDED_SHARE = 0.01  # of a batch: the most by which a time that was cut to the minute may precede its start
_SECOND, _MINUTE, _HOUR = 1000, 60_000, 3_600_000  # Units are in milliseconds, and 0 is none.
_DATE_NUMBERS = {1000 * DAY: SERIAL_DAYS} | {1000 / 1e3**n: np.multiply(UNIX_SECONDS, 1e3**n) for n in range(4)}
_NO_START = "is a date, but the batch has no `start`. Add that: the moment of its time 0."
_IF_ELAPSED = "If it is the time since the start, set `time_unit` or put the unit in the heading."
_OTHERS = {
    Form.DATE: "has no time of day. Add it, or give `time` the headings of both the date and the time.",
    Form.MINUTES: "has lost its hours, or is minutes and seconds. If the latter, set `time_unit: min`.",
    Form.NONE: "is not a time. Write the time since the start as a number, or a date as 2031-03-25 14:30.",
}


@dataclass(frozen=True)
class Span:
    """When a batch runs. Its times are in `unit`, which is the process's."""

    start: dt.datetime | None  # with no zone, it is on the log's own clock
    until: float  # the last time that is used, or infinity
    usual: float  # the process's length, which stands in for that in telling what a time means
    unit: str
    zone: dt.tzinfo | None = None  # of dates that name none
    order: Order | None = None
    pace: float | None = None  # only while it runs: the unit's seconds on the wall clock, which a rehearsal shortens
    earliest: float = 0.0  # the time from which a sample belongs to it

    @property
    def duration(self) -> float:
        return self.until if math.isfinite(self.until) else self.usual

    def covers(self, time: Array) -> Array:
        return (self.earliest <= time) & (time <= self.duration)


class Unit(NamedTuple):
    symbol: str = ""
    heading: str = ""  # if only that hints at it, and not in brackets

    @property
    def stated(self) -> bool:
        """A hint such as `Sample hour` or `Day` says nothing of `14:30`, or of a date."""
        return bool(self.symbol) and not (self.heading and self.symbol in ("h", "d", "week"))


def with_dates(cells: Array, rows: Array) -> None:
    """Give each time of day the date above it, unless the clock has gone back since, or a row cannot be read."""
    form, value = cells["form"][rows], cells["value"][rows]
    if (timed := np.isin(form, (Form.SHORT, Form.LONG, Form.OF_DAY)) & (value < DAY)).any():
        above = np.maximum.accumulate(~timed * np.arange(len(rows)))
        backwards = np.cumsum(np.diff(value, prepend=0) < 0)
        filled = timed & (form[above] >= Form.MOMENT) & (backwards == backwards[above])
        own, source = cells[rows[filled]], cells[rows[above[filled]]]
        source["value"], source["form"] = own["value"], Form.MOMENT
        source["offset"] = np.where(np.isnan(own["offset"]), source["offset"], own["offset"])
        cells[rows[filled]] = source


class Times:
    """`time` is NaN where a cell is none, and `faults` ends a sentence on why. An `unsettled` one needs only a key."""

    def __init__(
        self, cells: Array, units: Sequence[Unit], which: Array, span: Span, others: Array, stopwatch: bool | None
    ) -> None:
        """Each cell has the unit that `which` says. `others` are the days of the whole file."""
        self._form, self._value, self._cells, self._span, count = cells["form"], cells["value"], cells, span, len(cells)
        self.time, self.faults, self.unsettled = np.full(count, np.nan), np.full(count, None), np.zeros(count, bool)
        self._left, self._own = np.ones(count, bool), converted_time(1, span.unit, "ms") or 0
        self._pace, self._longest = span.pace or self._own / 1000 or math.nan, max(span.duration, span.usual)
        self.stopwatch: bool | None = None
        sizes = [(converted_time(1, unit.symbol, "ms") or 0) * bool(self._own or not unit.heading) for unit in units]
        self._unit, self._stated = np.array(sizes)[which], np.array([unit.stated for unit in units], bool)[which]
        first = cells["offset"][self._form > Form.DURATION][:1]
        named = first[~np.isnan(first)].tolist()
        # A running batch is in this machine's zone. Nothing about one that is over depends on that.
        self._zone = span.zone or (None if span.pace else dt.timezone(dt.timedelta(seconds=[*named, 0][0])))
        start = span.start or dt.datetime(2000, 1, 1)
        self._start = start.replace(tzinfo=start.tzinfo or self._zone).timestamp()
        of_day, moments = self._clocks(stopwatch), self._form == Form.MOMENT
        self._times_of_day(of_day)
        dates = self._numbers(int(np.sum(moments | (of_day & ~np.isnan(self.time)))))
        self._elapsed(self._form == Form.DURATION, self._value, _SECOND)
        self._moments(moments, others)
        for form, text in _OTHERS.items():
            self._refuse(self._form == form if form else self._left, text)
        self.dated, self.remarks = bool(moments.any() or dates.any()), list[str]()
        if (named or np.any(dates & (self._value > SERIAL_DAYS[1]))) and self.dated and span.start and not start.tzinfo:
            text = f"`start` names no zone, so it is taken as {self._zone}, like this file's times."
            self.remarks.append(f"{text} Otherwise give the batch a `time_zone`.")
        for unit, size in zip(units, sizes, strict=True):
            if unit.heading and size not in (0, self._own) and not (self.dated or of_day.any()):
                self.remarks.append(f"{unit.heading}: is read in {unit.symbol}, as it says. Otherwise set `time_unit`.")

    def _clocks(self, stopwatch: bool | None) -> Array:
        """Read the cells such as `2:30` that are a stopwatch's. Gives the times of day."""
        short, long, value = self._form == Form.SHORT, self._form == Form.LONG, self._value
        in_minutes = (short | (self._form == Form.MINUTES)) & (self._unit <= _MINUTE)
        self._elapsed(self._stated & in_minutes, value / 60, _SECOND)
        self._elapsed(self._stated & (long | (short & (self._unit == _HOUR))), value, _SECOND)
        if len(values := value[clocks := (short | long) & self._left]):
            first, steps = np.argmax(over := values >= DAY), np.diff(values, prepend=values[0])
            runs_on = over.any() and (steps >= 0).all() and steps[first] <= 2 * steps[:first].max(initial=0)
            others = self._form[~clocks]  # Python writes 1 day, 2:00:00
            runs_on |= len(others) > 0 and (others == Form.DURATION).all() and (value[~clocks] >= DAY).all()
            self.stopwatch = bool(10 * over.sum() > len(over) or runs_on) if stopwatch is None else stopwatch
            too_long = 1000 * np.median(values) > 5 * self._longest * self._own > 0
            if self.stopwatch and too_long and not long.any():
                self._refuse(clocks, "may be h:mm or mm:ss. Set `time_unit` to h or min.", unsettled=True)
            self._elapsed(clocks & self.stopwatch, value, _SECOND)
            self._refuse(clocks & (value >= DAY), f"is no time of day, as the others are taken to be. {_IF_ELAPSED}")
        return (clocks | (self._form == Form.OF_DAY)) & self._left

    def _numbers(self, dated: int) -> Array:
        """They are elapsed time, unless most of the column is dates, which a number may be too. Gives those."""
        numbers, value, span = self._form == Form.NUMBER, self._value, self._span
        beyond, seconds = numbers & (value > self._longest), np.full(len(value), np.nan)
        for unit, (low, high) in _DATE_NUMBERS.items():
            rows = beyond & (low < value) & (value < high) & ((self._unit == 0) | (self._unit == unit))
            seconds[rows] = value[rows] * (unit / 1000)
            if low == SERIAL_DAYS[0]:
                wall = np.round(seconds[rows]) + (SPREADSHEET_EPOCH - EPOCH).total_seconds()
                seconds[rows] = self._instants(wall, np.nan).min(axis=0)
        dates, close = ~np.isnan(seconds), np.abs(seconds - self._start) < 366 * DAY * bool(span.start)
        near = np.sum(dates if (numbers == beyond).all() else close)
        if not (most := dated + near > np.sum(numbers) - near):  # A log may as well run on through such numbers.
            dates &= span.covers((seconds - self._start) / self._pace) & bool(span.start) & (beyond == dates).all()
        self._need_start(dates, f"{_NO_START} Or set `time_unit`, if it is the time since then.")
        self._take(dates, self._snapped(seconds - self._start, seconds) if dates.any() else seconds)
        self._elapsed(numbers & (self._stated | (not most)), value, self._unit)
        self._refuse(numbers, f"is not a date, as this file's other times are. Correct it. {_IF_ELAPSED}")
        return dates

    def _times_of_day(self, rows: Array) -> None:
        self._need_start(rows, "may be a time of day. Give the batch a `start` if so, or else set `time_unit: h`.")
        rows, today = rows & self._left, self._start // DAY
        found = (self._at(rows, today + later) for later in range(-2, 4))  # enough to find two, if there are
        low, high = self._ends([np.where(self._span.covers(times), times, np.nan) for times in found], rows)
        remedy = "Add the date, or set `time_unit: h` if it is the time since the start."
        self._refuse(low < high, f"occurs on several days of the batch. {remedy}")
        self._refuse(rows & np.isnan(low), f"is a time of day outside the batch. {remedy}")
        self._take(rows, low)

    def _moments(self, rows: Array, others: Array) -> None:
        """An order of day and month gains a point for each date that it can read, and another within the batch."""
        self._need_start(rows, _NO_START)
        span, days = self._span, self._cells["days"][rows := rows & self._left]
        _, voters = np.unique(np.nansum(days, axis=1, dtype=float) * DAY + self._value[rows], return_index=True)
        found, votes = dict[Order, Array](), {}
        for order in [span.order] if span.order else ORDERS[: 1 + np.any(days[:, 0] != days[:, 1])]:
            found[order] = self._at(rows, days[:, ORDERS.index(order)])
            own = np.sum(~np.isnan(found[order][0, voters])) + np.sum(span.covers(found[order][:, voters]).any(axis=0))
            votes[order] = own, np.sum(others[:, ORDERS.index(order)] > 0)
        orders = [order for order in votes if votes[order] == max(votes.values())]
        low, high = self._ends([found[order] for order in orders], rows)
        used = (low < high) & np.any([(span.earliest <= end) & (end <= span.until) for end in (low, high)], axis=0)
        self._refuse(rows & np.isnan(low), f"is not {orders[0]}, as this file's dates are. Correct it, or set `dates`.")
        self._refuse(used & ((high - low) * self._pace > DAY), EITHER_ORDER, unsettled=True)
        self._refuse(used, "is in the hour in which the clocks change. Add its offset from UTC, as in 02:30+01:00.")
        self._take(rows, np.asarray(np.where(np.abs(low) < np.abs(high), low, high)))

    def _at(self, rows: Array, days: Array | float) -> Array:
        """The times of these cells on those days, which are two where the clocks change."""
        instants = self._instants(np.multiply(days, DAY, dtype=float) + self._value[rows], self._cells["offset"][rows])
        return self._snapped(np.subtract(instants, self._start, out=instants), self._value[rows])

    def _snapped(self, since: Array, written: Array) -> Array:
        """From seconds since the start. The start's own minute, `written` with no seconds, is the start."""
        close = (since < 0) & (since > -min(60, _ROUNDED_SHARE * self._span.duration * self._pace))
        seconds = np.broadcast_to(written, since.shape)[close]
        close[close] = -since[close] < np.where(seconds % 1 > 0, 0, np.where(seconds % 60 > 0, 1, 60))
        since[close] = 0
        return np.divide(since, self._pace, out=since)

    def _instants(self, wall: Array, offset: Array | float) -> Array:
        """In seconds since 1970, before and after the clocks change, which they do on a half hour."""
        halves = np.unique(np.fmax(wall, 2 * DAY) // 1800 * 1800)
        written = [EPOCH + dt.timedelta(seconds=half) for half in halves.tolist()]
        zoned = [[moment.replace(tzinfo=self._zone, fold=fold).timestamp() for moment in written] for fold in (0, 1)]
        shifts = (halves - np.array(zoned))[:, np.searchsorted(halves[1:], wall, "right")]
        np.copyto(shifts, offset, where=~np.isnan(offset))
        return np.subtract(wall, shifts, out=shifts)

    def _ends(self, times: list[Array], rows: Array) -> Array:
        ends = np.full((2, len(rows)), np.nan)
        for own in (own for pair in times for own in pair):
            ends[0, rows], ends[1, rows] = np.fmin(ends[0, rows], own), np.fmax(ends[1, rows], own)
        return ends

    def _elapsed(self, rows: Array, numbers: Array, unit: Array | int) -> None:
        if rows.any():
            self._refuse(rows & (unit > 0) & (not self._own), NO_UNIT, unsettled=True)
            self._take(rows, np.where((unit == 0) | (unit == self._own), numbers, numbers * unit / (self._own or 1)))

    def _need_start(self, rows: Array, complaint: str) -> None:
        if not self._span.start or math.isnan(self._pace):
            self._refuse(rows, NO_UNIT if self._span.start else complaint, unsettled=True)

    def _take(self, rows: Array, times: Array) -> None:
        np.copyto(self.time, times, where=rows & self._left)
        self._left = self._left & ~rows

    def _refuse(self, rows: Array, text: str, *, unsettled: bool = False) -> None:
        rows = rows & self._left
        self.faults[rows], self.unsettled[rows], self._left = text, unsettled, self._left & ~rows
