"""What an assay file has to tell a controller at each step: each result once, and each withdrawal of one."""

from __future__ import annotations

import datetime as dt
import math
import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from dctmpc import Assay, Process
from dctmpc.io import Location
from dctmpc.io.dates import time_zone
from dctmpc.io.flaws import SHOWN_LIVE, Flaw, flaws_of
from dctmpc.io.log import Log
from dctmpc.io.log_times import Span
from dctmpc.process.sensors import ON_STEP, AnyAssay, side_of, with_side
from workers.real.log_watch import LogWatch, Look
from workers.real.settings import RealPlantSettings
from workers.rows import as_given

_FUTURE = 0.5  # of a step: a result that was drawn further ahead of the clock is reported
_LEAD = 0.5  # of a step: a sample that was drawn no longer before step 0, as an inoculum's is, counts as drawn at it
_MOST_NEWS, _MOST_FAULTS = 3, 20
_TOO_EARLY = "drawn before the batch began"


class Delivery(NamedTuple):
    assays: list[AnyAssay]
    news: list[str]  # what has not been said of the file before
    faults: list[str]  # all that needs correcting in it now


def batch_span(process: Process, settings: RealPlantSettings, origin: float) -> Span:
    assert settings.assays is not None
    step, zone = process.sample_time, time_zone(settings.assays.time_zone) if settings.assays.time_zone else None
    start, end, pace = dt.datetime.fromtimestamp(origin, dt.UTC), process.steps * step, settings.step_seconds / step
    return Span(start, end, end, process.time_unit, zone, settings.assays.dates, pace, -_LEAD * step)


def step_zero(origin: float, zone: str | None) -> str:
    """When it was, in the assay file's `time_zone` or else this machine's."""
    return (
        dt.datetime.fromtimestamp(origin, dt.UTC)
        .astimezone(time_zone(zone) if zone else None)
        .isoformat(" ", "seconds")
    )


def shortened(texts: list[str], most: int) -> list[str]:
    return texts[:most] + [f"The assay file has {len(texts) - most} more like these."] * (len(texts) > most)


class AssayFeed:
    """A file that is being saved may be cut short anywhere. So a last line without its line break is believed, and a
    result that has gone is withdrawn, only once that has lasted for a while.
    """

    def __init__(
        self,
        process: Process,
        settings: RealPlantSettings,
        origin: float,
        given: Iterable[AnyAssay],
        said: Iterable[str],
        set_aside: Iterable[AnyAssay] = (),
        expected: Mapping[str, int] | None = None,
        errors: Mapping[str, tuple[float, float]] | None = None,
    ) -> None:
        """`given` are the results that the controller has already, and `said` what need not be said again.

        `expected` has, for each signal, the steps from the drawing of one sample to the result of the next, and
        `errors` its bound and share.
        """
        assert settings.assays is not None
        self._file, self._step_time = settings.assays.file, process.sample_time
        self._span, self._quiet = batch_span(process, settings, origin), min(3 * settings.step_seconds, 60)
        self._origin, self._pace = origin, settings.step_seconds / process.sample_time
        self._keeps = settings.assays.keep_results
        self._given, self._said = Counter(given), set(said)
        self._gone_since: dict[AnyAssay, float] = {}
        self._sources, self._expected = settings.assays.sources, expected or {}
        self._began = step_zero(origin, settings.assays.time_zone)
        self._set_aside = [assay for assay in set_aside if assay in self._given]
        self._lines: dict[AnyAssay, int] = {}  # where each result stood when the file could last be read
        self._said_early = any(_TOO_EARLY in text for text in self._said)
        self.watch = LogWatch(settings.assays, self._span, min(settings.step_seconds / 8, 5), errors)

    def deliver(self, step: int) -> Delivery:
        """It never waits for the file."""
        if (look := self.watch.latest()) is None:
            return Delivery([], [], [])
        if look.log is None:
            self._gone_since.clear()
            assays, flaws = list[AnyAssay](), [self._unreadable(look)]
        else:
            ways = [(log, self._results(log, step)) for log in (look.log, look.otherwise) if log]
            # No row changes the meaning of the times that have been used.
            log, results = max(ways, key=lambda way: sum(assay in self._given for assay, _ in way[1]))
            assays, deleted = self._changes(log, results, look)
            flaws = [*self._deleted(deleted), *self._flaws(log, look)]
        flaws = [*map(self._in_doubt, self._set_aside), *flaws, *self._overdue(step)]
        flaws = [flaw for flaw in flaws if not (self._said_early and flaw.harmless and _TOO_EARLY in flaw.text)]
        news = [flaw.text for flaw in flaws if flaw.text not in self._said]
        self._said_early |= any(_TOO_EARLY in text for text in news[:_MOST_NEWS])
        # What was said of a row need not be said again when the file comes back.
        kept = {text for text in self._said if look.log is None and text.startswith(f"{self._file}, line")}
        self._said = kept | {flaw.text for flaw in flaws}
        faults = [flaw.text for flaw in flaws if not flaw.harmless]
        return Delivery(assays, shortened(news, _MOST_NEWS), shortened(faults, _MOST_FAULTS))

    def doubt(self, delivery: Delivery, set_aside: Iterable[AnyAssay]) -> Delivery:
        """A step's delivery, with a fault for each of the file's results that the controller then set aside."""
        blamed = dict.fromkeys(as_given(sample, self._given) for sample in set_aside)
        fresh = [assay for assay in blamed if assay in self._given and assay not in self._set_aside]
        texts = [self._in_doubt(assay).text for assay in fresh]
        self._set_aside += fresh
        self._said.update(texts)
        news, faults = delivery.news + shortened(texts, _MOST_NEWS), delivery.faults + shortened(texts, _MOST_FAULTS)
        return Delivery(delivery.assays, news, faults)

    def _in_doubt(self, assay: AnyAssay) -> Flaw:
        source, line = self._sources[assay.signal], self._lines.get(assay, 0)
        where, written = (
            Location(self._file, line) if line else self._file,
            (assay.value - source.offset) / source.scale,
        )
        text = "is in doubt and set aside, as the samples contradict the model. If it is wrong, correct it."
        sign = ("", ">", "<")[side_of(assay) * (1 if source.scale > 0 else -1)]
        return Flaw(line, f"{where}: {source.column}: {sign}{written:.10g} {text}")

    def _overdue(self, step: int) -> list[Flaw]:
        """A fault for each signal whose next result has taken over twice as long as expected."""
        flaws = []
        for name, steps in self._expected.items():
            drawn = [assay.time for assay in self._given if assay.signal == name]
            if step - max(drawn, default=0) / self._step_time > 2 * steps:
                since = f"drawn after {max(drawn):.6g} {self._span.unit}".strip() if drawn else "for this batch"
                text = f"is overdue, with no result {since}. Check that results are saved to this very file."
                flaws.append(Flaw(0, f"{self._file}: {self._sources[name].column}: {text}"))
        return flaws

    def _unreadable(self, look: Look) -> Flaw:
        if look.fault:
            return Flaw(0, look.fault)
        if self._given:
            return Flaw(0, f"{self._file}: has vanished. Its results so far still count. Put it back to add more.")
        return Flaw(0, f"{self._file}: does not exist yet. Results count once they are saved there.", harmless=True)

    def _results(self, log: Log, step: int) -> list[tuple[AnyAssay, int]]:
        """Those that were drawn by this step, with their lines."""
        results, slack = list[tuple[AnyAssay, int]](), ON_STEP * self._step_time
        given = defaultdict[tuple[object, ...], list[float]](list)
        for assay in self._given:
            given[assay.signal, assay.value].append(assay.time)
        for name, found in log.readings.items():
            due = slice(*np.searchsorted(found.time, [self._span.earliest, step * self._step_time + slack]))
            for drawn, low, high, line in zip(*(values[due].tolist() for values in found), strict=True):
                side = math.isinf(high) - math.isinf(low)
                value = high if side < 0 else low
                on_step = float(max(round(drawn / self._step_time), 0) * self._step_time)
                near = (known for known in (on_step, *given[name, value]) if abs(max(drawn, 0) - known) <= slack)
                results.append((with_side(name, next(near, drawn), value, side), line))
        return results

    def _changes(
        self, log: Log, results: list[tuple[AnyAssay, int]], look: Look
    ) -> tuple[list[AnyAssay], list[AnyAssay]]:
        """What to tell the controller, and the results that it withdraws only because their rows have gone."""
        doubted = self._doubted_line(log, look)
        present, usable = (
            Counter(assay for assay, _ in results),
            Counter(one for one, line in results if line != doubted),
        )
        self._lines = {assay: line for assay, line in self._lines.items() if not self._keeps} | dict(results)
        gone = [assay for assay in self._given - present if assay.signal in log.readings]
        self._gone_since = {assay: self._gone_since.get(assay, look.since) for assay in gone}
        fresh = usable - self._given
        times, values = {(new.signal, new.time) for new in fresh}, {(new.signal, new.value) for new in fresh}
        # A row that was corrected has kept its time or its value. After a rotation, the same value is a new result.
        corrected = {old for old in gone if old[:2] in times or (not self._keeps and (old.signal, old.value) in values)}
        lasted = {old for old, since in self._gone_since.items() if look.at - since >= self._quiet and not self._keeps}
        withdrawn = {(old.signal, old.time) for old in corrected | lasted}
        kept = Counter(assay for assay in self._given.elements() if (assay.signal, assay.time) not in withdrawn)
        self._given, self._set_aside = kept | usable, [assay for assay in self._set_aside if assay in kept]
        withdrawals = [Assay(signal, drawn, math.nan) for signal, drawn in sorted(withdrawn)]
        return [*withdrawals, *sorted((usable - kept).elements(), key=lambda assay: assay.time)], [*lasted - corrected]

    def _deleted(self, assays: list[AnyAssay]) -> list[Flaw]:
        if not assays:
            return []
        latest = f"{max(assay.time for assay in assays):.6g} {self._span.unit}".strip()
        what = f"the result of {latest} is" if len(assays) == 1 else f"{len(assays):,} results up to {latest} are"
        remedy = "If an analyser rotates this file, put its rows back, and set `keep_results: true` for the next batch."
        return [Flaw(0, f"{self._file}: {what} no longer read, and so withdrawn. {remedy}", harmless=True)]

    def _doubted_line(self, log: Log, look: Look) -> int | None:
        """A last row that no line break ends, if more of it may be on its way."""
        if not ((line := log.table.sheet.open_line) and log.table.cells["kind"][line]):
            return None
        short = len(log.table.sheet.row(line)) < len(log.table.layout(line).header)
        return line if short or not look.steady_for(self._quiet) else None

    def _flaws(self, log: Log, look: Look) -> list[Flaw]:
        doubted = self._doubted_line(log, look)
        flaws = [Flaw(0, text) for text in log.table.lacking.values()] + [
            flaw for flaw in log.flaws if flaw.line != doubted
        ]
        if doubted and look.steady_for(self._quiet):
            text = "may be half written, as it has too few cells and no line break. End it with one, and it counts."
            flaws.append(Flaw(doubted, f"{Location(self._file, doubted)}: {text}"))
        latest = (time.time() - self._origin) / self._pace + _FUTURE * self._step_time
        flaws += untimely(self._file, log, self._span, latest, but=doubted, began=self._began)
        return sorted(flaws, key=lambda flaw: (flaw.harmless, flaw.line))


def untimely(file: str, log: Log, span: Span, latest: float, but: int | None = None, began: str = "") -> list[Flaw]:
    """One remark for all the rows from before the batch, and a fault for each that was drawn after `latest`."""
    times, flaws = log.times.copy(), []
    times[[but] if but else []] = np.nan
    if len(early := np.flatnonzero(times < span.earliest)):
        rows = "this row was" if len(early) == 1 else f"this row and {len(early) - 1} more were"
        start = f" Step 0 was at {began}." if began else ""
        text = f"{rows} {_TOO_EARLY}, and so not used.{start} If that is wrong, check the time and time_zone."
        flaws = flaws_of(file, early[0], text, harmless=True)

    def reason(line: int) -> str:
        when = f"{times[line]:.6g} {span.unit}".strip()
        return f"is drawn in the future, at {when} into the batch, and would count from then on. Check its time."

    return flaws + flaws_of(file, np.flatnonzero(times > latest), reason, SHOWN_LIVE)
