"""Dates and times of day, as people, instruments and spreadsheets write them."""

from __future__ import annotations

import datetime as dt
import re
from contextlib import suppress
from typing import Literal, NamedTuple
from zoneinfo import ZoneInfo

Order = Literal["day-first", "month-first"]
ORDERS: tuple[Order, ...] = ("day-first", "month-first")

DAY = 86_400  # seconds
EPOCH, SPREADSHEET_EPOCH = dt.datetime(1970, 1, 1), dt.datetime(1899, 12, 30)
SERIAL_DAYS = (30_000, 80_000)  # from 1982 to 2119
UNIX_SECONDS = (4e8, 4e9)  # from 1982 to 2096
STOPWATCH = re.compile(r"(\d{1,5}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")

_MONTH_NAMES = (
    "jan ene",
    "feb fév fev",
    "mar mär mrz",
    "apr avr abr",
    "may mai",
    "jun juin",
    "jul juil",
    "aug aoû ago",
    "sep",
    "oct okt",
    "nov",
    "dec dez déc dic",
)
_MONTHS = {start: number for number, starts in enumerate(_MONTH_NAMES, start=1) for start in starts.split()}
_OFFSET = r"(?:z|utc|gmt)?(?:(?P<sign>[-+])(?P<hours>[01]?\d)(?::?(?P<minutes>[0-5]\d))?)?"
_STAMP = re.compile(
    r"(?:(?P<date>.{6,40}?)(?:t|,? +(?:at +|- +)?|_))??"
    r"(?P<hour>\d\d?)[:h](?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d{1,9}))?)?"
    rf" *(?:(?P<half>[ap])\.?m\.?|uhr)? *(?P<zone>{_OFFSET})",
    re.ASCII,
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +")


class Stamp(NamedTuple):
    """`days` has the date under each order in which it is one. It is empty for a time of day alone."""

    days: dict[Order, dt.date]
    time: dt.time  # with its zone, if it names one


def read_stamp(text: str) -> Stamp | None:
    """None unless the text is a time of day, alone or after a date."""
    if not (match := _STAMP.fullmatch(text.casefold())):
        return None
    hour, microsecond = int(match["hour"]), int((match["fraction"] or "").ljust(6, "0")[:6])
    if match["half"] and hour <= 12:
        hour = hour % 12 + 12 * (match["half"] == "p")
    try:
        zone = time_zone(match["zone"]) if match["zone"] else None
        time = dt.time(hour, int(match["minute"]), int(match["second"] or 0), microsecond, zone)
    except ValueError:
        return None
    days = read_days(match["date"] or "")
    return Stamp(days, time) if days or not match["date"] else None


def read_days(text: str) -> dict[Order, dt.date]:
    """The date under each order in which it is one. With the year first or the month's name, the two are the same."""
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", _WEEKDAY.sub("", text.casefold()))
    parts = re.split(r"[-./, ]+", text.strip(". "))
    if len(parts) != 3:
        return {}
    first, second, last = parts
    readings = [(last, second, first), (last, first, second)]  # each is a year, a month and a day
    if len(first) == 4 and first.isdigit():
        readings = [(first, second, last)] * 2
    elif first.isalpha() or second.isalpha():
        readings = [readings[first.isalpha()]] * 2
    days = {}
    for order, (year, month, day) in zip(ORDERS, readings, strict=True):
        with suppress(ValueError, OverflowError):
            number = _MONTHS.get(month[:4]) or _MONTHS.get(month[:3]) or int(month)
            if 1971 <= (whole_year := int(year) + 2000 * (len(year) == 2)) < 3000:
                days[order] = dt.date(whole_year, number, int(day))
    return days


def time_zone(name: str) -> dt.tzinfo:
    """From a name such as `Europe/Berlin`, or an offset such as `UTC+1`. Raises ValueError for any other text."""
    if name and (match := re.fullmatch(_OFFSET, name.casefold())):
        offset = dt.timedelta(hours=int(match["hours"] or 0), minutes=int(match["minutes"] or 0))
        return dt.timezone(-offset if match["sign"] == "-" else offset)
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"{name!r} is not a time zone. Write one such as Europe/Berlin, UTC or UTC+01:00.") from None
