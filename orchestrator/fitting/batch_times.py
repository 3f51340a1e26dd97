"""When a batch began and how long it is used, as people type those."""

from __future__ import annotations

import datetime as dt
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from dctmpc import Process
from dctmpc.io import Document
from dctmpc.io.cells import tidy
from dctmpc.io.dates import (
    DAY,
    SERIAL_DAYS,
    SPREADSHEET_EPOCH,
    STOPWATCH,
    UNIX_SECONDS,
    Order,
    read_days,
    read_stamp,
    time_zone,
)
from dctmpc.io.log_times import EITHER_ORDER, NO_UNIT, Span
from dctmpc.io.units import converted_time, is_duration, time_in
from orchestrator.fitting.batch_keys import BatchSettings


def spans(keys: BatchSettings, process: Process, document: Document, at: tuple[str, int]) -> list[Span]:
    """One, or two if the start may have the day or the month first. `at` is the batch's place in `document`."""
    orders, zones = {log.dates for log in keys.logs if log.dates}, {log.time_zone or "" for log in keys.logs} - {""}
    order = keys.dates or (orders.pop() if len(orders) == 1 else None)
    starts = _moments(keys.start, order, strict=bool(keys.dates)) if keys.start else {}
    if keys.start and not starts:
        kind = f"a {keys.dates} date" if keys.dates else "a date"
        raise document.error([((*at, "start"), f"{keys.start!r} is not {kind}. Write one such as 2031-03-25 14:30.")])
    zone = time_zone(keys.time_zone) if keys.time_zone else next((start.tzinfo for start in starts.values()), None)
    if not zone and starts and len(zones) > 1:
        raise document.error([((*at, "start"), "is in no zone, and the logs name several. Add a `time_zone` to it.")])
    zone = zone or (time_zone(min(zones)) if zones else None)
    span = Span(None, math.inf, process.steps * process.sample_time, process.time_unit, zone, keys.dates)
    each = {start.replace(tzinfo=start.tzinfo or zone): written for written, start in starts.items()}
    found = [(replace(span, start=start), each[start] if len(each) > 1 else order) for start in each] or [(span, order)]
    try:
        return list(_ended(found, keys.until))
    except ValueError as error:
        raise document.error([((*at, "until"), f"{keys.until!r} {error}")]) from None


def _moments(text: str, order: Order | None, *, strict: bool = False) -> dict[Order, dt.datetime]:
    """Under each order in which the text is a date, or under the one that is stated. A day begins at midnight."""
    with suppress(ValueError):
        if SERIAL_DAYS[0] < (number := float(text.replace(",", "."))) < SERIAL_DAYS[1]:
            return {"day-first": SPREADSHEET_EPOCH + dt.timedelta(seconds=round(number * DAY))}
        for seconds in (number, number / 1000):
            if UNIX_SECONDS[0] < seconds < UNIX_SECONDS[1]:
                return {"day-first": dt.datetime.fromtimestamp(seconds, dt.UTC)}
    days, time = read_stamp(tidy(text)) or (read_days(tidy(text)), dt.time())
    if order and (order in days or strict):
        days = {order: days[order]} if order in days else {}
    return {written: dt.datetime.combine(day, time) for written, day in days.items()}


def _ended(found: list[tuple[Span, Order | None]], until: float | str | None) -> Iterator[Span]:
    """Raises ValueError, whose text ends a sentence about `until`."""
    ended = [replace(span, until=_until(until, span, order)) for span, order in found]
    if all(span.until <= 0 for span in ended):
        raise ValueError("is not after the start. Correct it.")
    return (span for span in ended if span.until > 0)


def _until(until: float | str | None, span: Span, order: Order | None) -> float:
    if not isinstance(until, str):
        return until or math.inf
    text = tidy(until).replace(",", ".")
    with suppress(ValueError):
        if math.isfinite(number := float(text)):
            return number
    if watch := STOPWATCH.fullmatch(text):
        time = converted_time(3600 * int(watch[1]) + 60 * int(watch[2]) + float(watch[3] or 0), "s", span.unit)
    elif is_duration(text):
        time = time_in(text, span.unit)
    elif (start := span.start) and (ends := _moments(until, order).values()):
        first = start.replace(tzinfo=start.tzinfo or next(end.tzinfo for end in ends) or dt.UTC)
        seconds = {end.replace(tzinfo=end.tzinfo or first.tzinfo).timestamp() - first.timestamp() for end in ends}
        if sum(later > 0 for later in seconds) > 1:
            raise ValueError(EITHER_ORDER)
        time = converted_time(max(seconds), "s", span.unit)
    else:
        raise ValueError("is not a time. Write the time since the start as one number, as in 5.8 or 350 min.")
    if time is None:
        raise ValueError(NO_UNIT)
    return time
