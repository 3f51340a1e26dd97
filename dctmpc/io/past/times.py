"""A whole column of times, from a batch that is over."""

from __future__ import annotations

import datetime as dt
import math
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dctmpc.arrays import Array
from dctmpc.io.cells import tidy
from dctmpc.io.dates import Order, Stamp, read_stamp
from dctmpc.io.log_times import (
    DAY,
    SERIAL_DAYS,
    SPREADSHEET_EPOCH,
    STOPWATCH,
    BatchClock,
    TimeColumn,
    UnsettledError,
)
from dctmpc.io.past.grid import distinct, flags
from dctmpc.io.past.numbers import spread
from dctmpc.io.units import converted_time

UNIX_SECONDS = (4e8, 4e9)  # from 1982 to 2096

_BY_HOUR = r"^(?P<head>[^:]*\d):(?P<minute>[0-5]\d)(?P<second>(?::[0-5]\d(?:[.,]\d{1,9})?)?)(?P<tail>[^\d:.,].*|)$"
_WITH_UNIT = r"^(?P<number>\d{1,30}(?:[.,]\d+)?) ?(?P<unit>[a-z]+)$"
_VOTES = 2000  # cells, besides one for each hour, that settle the order of day and month
_NO_START = "is a date, but the batch has no `start`. Add that: the moment of its time 0."
_NO_UNIT = "cannot be converted to the process's time. Give that a `time_unit`: s, min, h or d."


@dataclass(frozen=True)
class Span:
    """When a batch ran. Its times are in `unit`, which is the process's."""

    start: dt.datetime | None  # with no zone, it is on the log's own clock
    until: float  # the last time that is used, or infinity
    usual: float  # the process's length, which stands in for that in telling what a time means
    unit: str
    zone: dt.tzinfo | None = None  # of dates that name none
    order: Order | None = None

    @property
    def duration(self) -> float:
        return self.until if math.isfinite(self.until) else self.usual


class Hour(NamedTuple):
    """Cells that differ only in their minutes and seconds."""

    first: str
    last: str
    seconds: int  # between those


class Hours:
    """Dates and times of day, cut so that only each hour needs reading."""

    def __init__(self, texts: pa.Array, candidates: Array) -> None:
        parts = pc.extract_regex(texts.filter(candidates), _BY_HOUR)
        self.places = np.flatnonzero(candidates)[flags(parts.is_valid())]
        head, minute, second, tail = parts.drop_null().flatten()
        colon = pc.utf8_slice_codeunits(second, 0, 1)
        first, self.which = distinct(joined([head, colon, tail], "\n"))
        digits = pc.replace_substring(pc.utf8_lpad(pc.utf8_ltrim(second, ":"), 1, "0"), ",", ".")
        self.seconds = 60 * flags(pc.cast(minute, pa.float64())) + flags(pc.cast(digits, pa.float64()))
        self.hours = [
            Hour(tidy(f"{h}:00{c and ':00'}{t}"), tidy(f"{h}:59{c and ':59'}{t}"), 3599 if c else 3540)
            for h, c, t in zip(*(part.take(first).to_pylist() for part in (head, colon, tail)), strict=True)
        ]
        voters = np.union1d(self.places[first], np.flatnonzero(candidates)[spread(int(candidates.sum()), _VOTES)])
        self.voters: list[str] = list(map(tidy, texts.take(voters).to_pylist()))


class PastTimes(TimeColumn):
    """Unlike a growing file's, all its numbers are of one kind, and nothing depends on this machine's zone."""

    def __init__(self, texts: list[str], numbers: Array, span: Span, unit: str | None) -> None:
        """`texts` stand for the cells that are no `numbers`, and `unit` is that of the latter, if stated."""
        self._span, self._seconds = span, converted_time(1, span.unit, "s")
        named = next((stamp.time.tzinfo for text in texts[:20] if (stamp := read_stamp(text))), None)
        zone, start = span.zone or named or dt.UTC, span.start or dt.datetime(2000, 1, 1)
        moment = start.replace(tzinfo=start.tzinfo or zone).timestamp()
        super().__init__(
            texts, BatchClock(moment, span.duration, span.unit, self._seconds or 1), unit, zone, span.order
        )
        watches = [int(watch[1]) for text in texts if (watch := STOPWATCH.fullmatch(text))]
        self._is_stopwatch = 10 * sum(hours >= 24 for hours in watches) > len(watches)
        numbers = numbers[np.isfinite(numbers)]
        middle = np.median(numbers) if len(numbers) else 0
        may_be_dates = not unit and not np.any(numbers <= max(span.duration, span.usual))
        self._is_serial = may_be_dates and SERIAL_DAYS[0] < middle < SERIAL_DAYS[1]
        self._is_unix = may_be_dates and UNIX_SECONDS[0] < middle < UNIX_SECONDS[1]
        self.dated = bool(self._is_serial or self._is_unix or any(stamp.days for stamp in self._stamps.values()))
        self.assumed_zone = zone if (named or self._is_unix) and self.dated and not start.tzinfo else None

    def of_number(self, number: float) -> float:
        if self._is_serial or self._is_unix:
            self._need_start(f"{_NO_START} Or set `time_unit`, if it is the time since then.")
        elif self._unit:
            self._known(converted_time(1, self._unit, self._span.unit))
        if math.isnan(time := self.of_numbers(np.array([number]))[0]):
            raise ValueError("is not a date, as this file's other times are. Correct it.")
        return float(time)

    def of_numbers(self, numbers: Array) -> Array:
        """NaN where `of_number` has to say why not."""
        clock = self._clock
        if not (self._is_serial or self._is_unix):
            given, wanted = (converted_time(1, unit, "ms") for unit in (self._unit or clock.unit, clock.unit))
            if given and wanted and given != wanted:
                return numbers * given / wanted
            return numbers * (converted_time(1, self._unit, clock.unit) or np.nan) if self._unit else numbers.copy()
        low, high = SERIAL_DAYS if self._is_serial else UNIX_SECONDS
        known = (low < numbers) & (numbers < high) & bool(self._span.start and self._seconds)
        moments, times = numbers[known], np.full(len(numbers), np.nan)
        if self._is_serial:
            hours, seconds = np.divmod(np.round(moments * DAY), 3600)
            each, which = np.unique(hours, return_inverse=True)
            epoch = SPREADSHEET_EPOCH.replace(tzinfo=self._zone)
            moments = np.array([(epoch + dt.timedelta(hours=hour)).timestamp() for hour in each])[which] + seconds
        times[known] = (moments - clock.start) / clock.unit_seconds
        return times

    def of_hours(self, hours: Hours) -> Array:
        """For the cells at `hours.places`. NaN for each that has to be read by itself."""
        clock, starts = self._clock, np.full(len(hours.hours), np.nan)
        for number, hour in enumerate(hours.hours):
            with suppress(ValueError):
                first, last = self.of_text(hour.first), self.of_text(hour.last)
                if abs((last - first) * clock.unit_seconds - hour.seconds) < 1e-3:
                    starts[number] = round(first * clock.unit_seconds, 6)
        seconds = starts[hours.which] + hours.seconds
        return np.where((seconds > -60) & (seconds < 0), np.nan, seconds / clock.unit_seconds)  # may be the start

    def of_durations(self, texts: pa.Array) -> Array:
        """NaN for any cell that is not one such as `90 min`."""
        parts, times = pc.extract_regex(texts, _WITH_UNIT), np.full(len(texts), np.nan)
        numbers, units = parts.drop_null().flatten()
        first, which = distinct(units)
        scales = np.array([converted_time(1, unit, self._span.unit) for unit in units.take(first).to_pylist()], float)
        numbers = flags(pc.cast(pc.replace_substring(numbers, ",", "."), pa.float64()))
        times[flags(parts.is_valid())] = numbers * scales[which]
        return times

    def _is_elapsed(self, watch: re.Match[str]) -> bool:
        return self._is_stopwatch or super()._is_elapsed(watch)

    def _is_used(self, time: float) -> bool:
        return 0 <= time <= self._span.until

    def _of_date(self, stamp: Stamp) -> float:
        self._need_start(_NO_START)
        return super()._of_date(stamp)

    def _of_time_of_day(self, time: dt.time) -> float:
        self._need_start("may be a time of day. Give the batch a `start` if so, and otherwise set `time_unit: h`.")
        return super()._of_time_of_day(time)

    def _need_start(self, complaint: str) -> None:
        if not (self._span.start and self._seconds):
            raise UnsettledError(_NO_UNIT if self._span.start else complaint)


def joined(columns: list[pa.Array], between: str) -> pa.Array:
    return pc.binary_join_element_wise(*columns, pa.scalar(between, pa.large_string()))
