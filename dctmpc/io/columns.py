"""The numbers and the times in a column of cells, as far as each cell alone tells. Plain ones are read in bulk."""

import datetime as dt
import math
import re
from collections.abc import Callable, Collection
from enum import IntEnum
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dctmpc.arrays import Array
from dctmpc.io.cells import COMMA, DECIMAL_OR_THOUSANDS, DOUBT, FAULTY, POINT, read_number, shown, tidy
from dctmpc.io.dates import EPOCH, ORDERS, STOPWATCH, Order, read_days, read_stamp
from dctmpc.io.sheets import flags, matches
from dctmpc.io.units import time_in

BELOW, ABOVE, WRONG = 8, 16, 32  # more marks: the cell is a limit, or cannot be read
MISSING = ("", "na", "nan", "n/a", "#n/a", "n.a.", "n.d.", "nd", "null", "none", "-", "--", "–", "—")
NUMBER = np.dtype([("value", "f8"), ("marks", "i1")])
# The value is a number, or seconds. The days are since 1970, under each order. The offset is from UTC, in seconds.
TIME = np.dtype([*NUMBER.descr, ("form", "i1"), ("days", "f4", 2), ("offset", "f4")])
# SHORT is as 2:30, LONG as 2:30:00, OF_DAY as 2:30 pm, and MINUTES as 2:30.5.
Form = IntEnum("Form", "NONE NUMBER DURATION SHORT LONG OF_DAY MINUTES MOMENT DATE", start=0)

_PLAIN = r"^[-+]?(?:\d{1,30}(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?0?[0-5]?\d)?$"
_BY_HOUR = r"^(?P<head>[^:]*\d):(?P<minute>[0-5]\d)(?P<second>(?::[0-5]\d(?:[.,]\d{1,9})?)?)(?P<tail>[^\d:.,].*|)$"
_AMOUNT = re.compile(r"([-+]?[\d.]+(?:e[-+]?\d\d?)?) ?([^\W\d]+)[ .]*", re.IGNORECASE)


def read_numbers(cells: pa.Array, missing: Collection[str] = ()) -> Array:
    """A `NUMBER` for each. One of the marks for `missing` is NaN, as is a limit such as `<LOD`."""

    def read(cell: str) -> tuple[float, int]:
        if cell.casefold() in missing or (cell.startswith(FAULTY) and "#N/A" in cell):
            return math.nan, 0
        side = BELOW if cell.startswith(("<", "≤")) else ABOVE if cell.startswith((">", "≥")) else 0
        number, marks = read_number(cell[1:].lstrip("= ") if side else cell)
        return (number, marks | side) if abs(number) <= 1e99 else (math.nan, side or WRONG)

    found, plain = _plain_numbers(cells)
    plain &= ~flags(pc.is_in(cells, pa.array(missing, pa.string())))
    found[~plain] = each_distinct(cells.filter(~plain), read, NUMBER)
    return found


def read_times(cells: pa.Array) -> Array:
    """A `TIME` for each. Of those that differ only in their minutes and seconds, one is read."""
    found, (numbers, plain) = np.zeros(len(cells), TIME), _plain_numbers(cells)
    found[["value", "marks"]], found["form"], found["days"], found["offset"] = numbers, Form.NUMBER, np.nan, np.nan
    parts = pc.extract_regex(others := cells.filter(~plain), _BY_HOUR)
    timed, (head, minute, second, tail) = flags(parts.is_valid()), parts.drop_null().flatten()
    zeros = pc.if_else(pc.equal(second, ""), ":00", ":00:00")
    hours = each_distinct(pc.binary_join_element_wise(head, zeros, tail, ""), read_time, TIME)
    seconds = pc.replace_substring(pc.utf8_lpad(pc.utf8_ltrim(second, ":"), 1, "0"), ",", ".")
    within = 60 * flags(minute.cast(pa.float64())) + flags(seconds.cast(pa.float64()))
    hours["value"] += within
    places = np.flatnonzero(~plain)
    found[places[timed]], timed[timed] = hours, ~np.isnan(hours["value"])
    found[places[~timed]] = each_distinct(others.filter(~timed), read_time, TIME)
    return found


def read_time(cell: str) -> tuple[float, int, Form, list[float], float]:
    """One `TIME`."""
    (value, marks), form, days, offset, text = read_number(cell), Form.NUMBER, dict[Order, dt.date](), None, shown(cell)
    if abs(value) <= 1e99:
        pass
    elif watch := STOPWATCH.fullmatch(pointed := text.replace(",", ".")):
        value, form = _seconds(watch), Form.LONG if watch[3] else Form.SHORT
    elif stamp := read_stamp(text):
        (days, time), offset = stamp, stamp.time.utcoffset()
        value = 3600 * time.hour + 60 * time.minute + time.second + time.microsecond / 1e6
        form = Form.MOMENT if days else Form.OF_DAY
    elif watch := re.fullmatch(r"(\d{1,5}):([0-5]\d\.\d+)", pointed):
        value, form = 3600 * int(watch[1]) + 60 * float(watch[2]), Form.MINUTES
    elif days := read_days(text):
        value, form = math.nan, Form.DATE
    else:
        form = Form.NONE if math.isnan(value := _duration(pointed)) else Form.DURATION
    numbers = [(days[order] - EPOCH.date()).days if order in days else math.nan for order in ORDERS]
    return value, marks, form, numbers, math.nan if offset is None else offset.total_seconds()


def settled(numbers: Array, marks: int, *, stated: bool) -> tuple[Array, Array]:
    """The values under a table's decimal `marks`, and which cells those leave in doubt."""
    doubtful = (numbers["marks"] & DOUBT > 0) & (numbers["marks"] & (POINT | COMMA) != marks)
    values = np.array(numbers["value"])
    values[doubtful] = np.round(1000 * values[doubtful]) if stated else np.nan
    return values, doubtful & (not stated)


def _duration(text: str) -> float:
    """The seconds in `90 min`, `1d 2h` or `0 days 06:00:00`, or NaN."""
    seconds, at = list[float | None](), 0
    while amount := _AMOUNT.match(text, at):
        seconds.append(time_in(f"{amount[1]} {amount[2]}", "s"))
        at = amount.end()
    if watch := STOPWATCH.fullmatch(text[at:].removeprefix("+")):  # Only its days are negative in `-1 days +23:00`.
        seconds.append(_seconds(watch))
    elif at < len(text) or (len(seconds) > 1 and text.startswith("-")):
        return math.nan
    return round(sum(filter(None, seconds)), 9) if seconds and None not in seconds else math.nan


def _seconds(watch: re.Match[str]) -> float:
    return 3600 * int(watch[1]) + 60 * int(watch[2]) + float(watch[3] or 0)


def _plain_numbers(cells: pa.Array) -> tuple[Array, Array]:
    """A `NUMBER` for each cell, and which of those are right."""
    found, plain = np.zeros(len(cells), NUMBER), matches(cells, _PLAIN)
    numbers = cells.filter(plain)
    point, comma = (flags(pc.find_substring(numbers, mark)) for mark in ".,")
    doubtful = flags(pc.binary_length(numbers)) - np.maximum(point, comma) == 4
    doubtful[doubtful] = matches(numbers.filter(doubtful), f"^{DECIMAL_OR_THOUSANDS}$")
    found["marks"][plain] = POINT * (point >= 0) + COMMA * (comma >= 0) + DOUBT * doubtful
    found["value"][plain] = flags(pc.replace_substring(numbers, ",", ".").cast(pa.float64()))
    return found, plain


def each_distinct(cells: pa.Array, read: Callable[[str], Any], dtype: np.dtype[Any]) -> Array:
    encoded = cells.dictionary_encode()
    return np.array([read(tidy(cell)) for cell in encoded.dictionary.to_pylist()], dtype)[flags(encoded.indices)]
