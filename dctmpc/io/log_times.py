"""Turn a log's time column into the time since its batch began."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Iterable
from dataclasses import dataclass

from dctmpc.io.dates import ORDERS, Order, Stamp, read_days, read_stamp
from dctmpc.io.units import converted_time, is_duration, same_unit, time_in

DAY = 86_400  # seconds
SPREADSHEET_EPOCH = dt.datetime(1899, 12, 30)
SERIAL_DAYS = (30_000, 80_000)  # from 1982 to 2119
STOPWATCH = re.compile(r"(\d{1,5}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")
_ROUNDED_SHARE = 0.01  # of a batch: the most by which a time that was cut to the minute may precede its start


class UnsettledError(ValueError):
    """A time that may well be right, but that needs a key to be read."""


@dataclass(frozen=True)
class BatchClock:
    """How a batch's own time, which is in `unit`, lies on the wall clock."""

    start: float  # the moment of time 0, in seconds since 1970
    duration: float
    unit: str  # empty if the process names none
    unit_seconds: float  # on the wall clock. A rehearsal may run faster than its unit says.

    def time_at(self, moment: float) -> float:
        return (moment - self.start) / self.unit_seconds

    def covers(self, time: float) -> bool:
        return 0 <= time <= self.duration


class TimeColumn:
    """Reads the cells of one column. A cell that is no time raises ValueError, whose text ends a sentence about it."""

    def __init__(
        self, texts: Iterable[str], clock: BatchClock, unit: str | None, zone: dt.tzinfo | None, order: Order | None
    ) -> None:
        """`texts` are all its cells, and `unit` is that of its numbers, if stated. With no `zone`, it is local time."""
        self._clock, self._unit, self._zone = clock, unit, zone
        self._stamps = {text: stamp for text in texts if (stamp := read_stamp(text))}
        self._orders = [order] if order else self._likeliest_orders()

    def of_number(self, number: float) -> float:
        """Elapsed time, unless the number falls within the batch only as a spreadsheet's date or as Unix time."""
        clock = self._clock
        if self._unit:
            return self._known(converted_time(number, self._unit, clock.unit))
        dated = clock.time_at(number)
        if SERIAL_DAYS[0] < number < SERIAL_DAYS[1]:
            moment = SPREADSHEET_EPOCH + dt.timedelta(seconds=round(number * DAY))
            dated = min(self._times(moment.date(), moment.time()))
        return dated if clock.covers(dated) and not clock.covers(number) else number

    def of_text(self, text: str) -> float:
        if is_duration(duration := text.replace(",", ".")):
            return self._known(time_in(duration, self._clock.unit))
        if (watch := STOPWATCH.fullmatch(duration)) and self._is_elapsed(watch):
            seconds = 3600 * int(watch[1]) + 60 * int(watch[2]) + float(watch[3] or 0)
            return self._known(converted_time(seconds, "s", self._clock.unit))
        if stamp := self._stamps.get(text) or read_stamp(text):
            return self._of_date(stamp) if stamp.days else self._of_time_of_day(stamp.time)
        if read_days(text):
            raise ValueError("has no time of day. Add it, or give `time` the headings of both the date and the time.")
        raise ValueError("is not a time. Write the time since the start as a number, or a date as 2031-03-25 14:30.")

    def _is_elapsed(self, watch: re.Match[str]) -> bool:
        """Whether `2:30` is hours and minutes since the start, and not a time of day."""
        return int(watch[1]) > 24 or bool(self._unit and (watch[3] or same_unit(self._unit, "h")))

    def _is_used(self, time: float) -> bool:
        return self._clock.covers(time)

    def _of_date(self, stamp: Stamp) -> float:
        if not (days := {stamp.days[order] for order in self._orders if order in stamp.days}):
            raise ValueError(f"is not {self._orders[0]}, as this file's dates are. Correct it, or set `dates`.")
        times = {time for day in days for time in self._times(day, stamp.time)}
        if len(times) > 1 and any(map(self._is_used, times)):
            if len(days) > 1:
                raise UnsettledError("may have the day or the month first. Set `dates` to day-first or month-first.")
            raise ValueError("is in the hour in which the clocks change. Add its offset from UTC, as in 02:30+01:00.")
        return min(times, key=abs)

    def _of_time_of_day(self, time: dt.time) -> float:
        clock = self._clock
        first = dt.datetime.fromtimestamp(clock.start, time.tzinfo or self._zone).date()
        days = (first + dt.timedelta(days=later) for later in range(3))  # enough to find two, if there are
        times = [found for day in days for found in self._times(day, time)]
        if len(within := list(filter(clock.covers, times))) == 1:
            return within[0]
        fault = "occurs on several days of the batch" if within else "is a time of day outside the batch"
        raise ValueError(f"{fault}. Add the date, or set `time_unit: h` if it is the time since the start.")

    def _times(self, day: dt.date, time: dt.time) -> set[float]:
        """One, or two where the clocks change. The start's own minute, with no seconds, is the start."""
        clock, written = self._clock, dt.datetime.combine(day, time, time.tzinfo or self._zone)
        resolution = 0 if time.microsecond else 1 if time.second else 60
        slack = min(resolution / clock.unit_seconds, _ROUNDED_SHARE * clock.duration)
        times = (clock.time_at(written.replace(fold=fold).timestamp()) for fold in (0, 1))
        return {0.0 if -slack < found < 0 else found for found in times}

    def _likeliest_orders(self) -> list[Order]:
        """An order gains a point for each date that it can read, and another if that lies within the batch."""
        points = dict.fromkeys(ORDERS, 0)
        for stamp in self._stamps.values():
            if len(stamp.days) == 1 or len(set(stamp.days.values())) > 1:
                for order, day in stamp.days.items():
                    points[order] += 1 + any(map(self._clock.covers, self._times(day, stamp.time)))
        return [order for order in ORDERS if points[order] == max(points.values())]

    @staticmethod
    def _known(time: float | None) -> float:
        if time is None:
            raise UnsettledError("cannot be converted to the process's time. Give that a `time_unit`: s, min, h or d.")
        return time
