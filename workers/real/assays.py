"""What an assay file has to tell a controller at each step: each result once, and each withdrawal of one."""

from __future__ import annotations

import datetime as dt
import math
import time
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from dctmpc import Assay, Process
from dctmpc.io import Location
from dctmpc.io.dates import time_zone
from dctmpc.io.log import Entry, Flaw, Log
from dctmpc.io.log_times import BatchClock
from dctmpc.process.sensors import ON_STEP
from workers.real.log_watch import LogWatch, Look
from workers.real.settings import RealPlantSettings
from workers.rows import as_given

_FUTURE = 0.5  # of a step: a result that was drawn further ahead of the clock is reported
_LEAD = 0.5  # of a step: a sample that was drawn no longer before step 0, as an inoculum's is, counts as drawn at it
_MOST_NEWS, _MOST_FAULTS = 3, 20
_TOO_EARLY = "drawn before the batch began"


class Delivery(NamedTuple):
    assays: list[Assay]
    news: list[str]  # what has not been said of the file before
    faults: list[str]  # all that needs correcting in it now


@dataclass(frozen=True)
class AssayClock(BatchClock):
    earliest: float  # the time from which a sample belongs to the batch

    def covers(self, time: float) -> bool:
        return self.earliest <= time <= self.duration


def batch_clock(process: Process, settings: RealPlantSettings, origin: float) -> AssayClock:
    step = process.sample_time
    return AssayClock(origin, process.steps * step, process.time_unit, settings.step_seconds / step, -_LEAD * step)


def step_zero(origin: float, zone: str | None) -> str:
    """When it was, in the assay file's `time_zone` or else this machine's."""
    return (
        dt.datetime.fromtimestamp(origin, dt.UTC)
        .astimezone(time_zone(zone) if zone else None)
        .isoformat(" ", "seconds")
    )


def abridged(texts: list[str], most: int) -> list[str]:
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
        given: Iterable[Assay],
        said: Iterable[str],
        set_aside: Iterable[Assay] = (),
        expected: Mapping[str, int] | None = None,
    ) -> None:
        """`given` are the results that the controller has already, and `said` what need not be said again.

        `expected` has, for each signal, the steps from the drawing of one sample to the result of the next.
        """
        assert settings.assays is not None
        self._file, self._step_time = settings.assays.file, process.sample_time
        self._clock, self._quiet = batch_clock(process, settings, origin), min(3 * settings.step_seconds, 60)
        self._given, self._said = Counter(given), set(said)
        self._gone_since: dict[Assay, float] = {}
        self._sources, self._expected = settings.assays.sources, expected or {}
        self._began = step_zero(origin, settings.assays.time_zone)
        self._set_aside = [assay for assay in set_aside if assay in self._given]
        self._lines: dict[Assay, int] = {}  # where each result stood when the file could last be read
        self._said_early = any(_TOO_EARLY in text for text in self._said)
        self.watch = LogWatch(settings.assays, self._clock, interval=min(settings.step_seconds / 8, 5))

    def deliver(self, step: int) -> Delivery:
        """It never waits for the file."""
        if (look := self.watch.latest()) is None:
            return Delivery([], [], [])
        if look.log is None:
            self._gone_since.clear()
            assays, flaws = [], [self._unreadable(look)]
        else:
            assays, flaws = self._changes(look.log, look, step), self._flaws(look.log, look)
        flaws = [*map(self._in_doubt, self._set_aside), *flaws, *self._overdue(step)]
        flaws = [flaw for flaw in flaws if not (self._said_early and flaw.harmless and _TOO_EARLY in flaw.text)]
        news = [flaw.text for flaw in flaws if flaw.text not in self._said]
        self._said_early |= any(_TOO_EARLY in text for text in news[:_MOST_NEWS])
        # What was said of a row need not be said again when the file comes back.
        kept = {text for text in self._said if look.log is None and text.startswith(f"{self._file}, line")}
        self._said = kept | {flaw.text for flaw in flaws}
        faults = [flaw.text for flaw in flaws if not flaw.harmless]
        return Delivery(assays, abridged(news, _MOST_NEWS), abridged(faults, _MOST_FAULTS))

    def doubt(self, delivery: Delivery, set_aside: Iterable[Assay]) -> Delivery:
        """A step's delivery, with a fault for each of the file's results that the controller then set aside."""
        blamed = dict.fromkeys(as_given(sample, self._given) for sample in set_aside)
        fresh = [assay for assay in blamed if assay in self._given and assay not in self._set_aside]
        texts = [self._in_doubt(assay).text for assay in fresh]
        self._set_aside += fresh
        self._said.update(texts)
        news, faults = delivery.news + abridged(texts, _MOST_NEWS), delivery.faults + abridged(texts, _MOST_FAULTS)
        return Delivery(delivery.assays, news, faults)

    def _in_doubt(self, assay: Assay) -> Flaw:
        source, line = self._sources[assay.signal], self._lines.get(assay, 0)
        where, written = (
            Location(self._file, line) if line else self._file,
            (assay.value - source.offset) / source.scale,
        )
        text = "is in doubt and set aside, as the samples contradict the model. If it is wrong, correct it."
        return Flaw(line, f"{where}: {source.column}: {written:.10g} {text}")

    def _overdue(self, step: int) -> list[Flaw]:
        """A fault for each signal whose next result has taken over twice as long as expected."""
        flaws = []
        for name, steps in self._expected.items():
            drawn = [assay.time for assay in self._given if assay.signal == name]
            if step - max(drawn, default=0) / self._step_time > 2 * steps:
                since = f"drawn after {max(drawn):.6g} {self._clock.unit}".strip() if drawn else "for this batch"
                text = f"is overdue, with no result {since}. Check that results are saved to this very file."
                flaws.append(Flaw(0, f"{self._file}: {self._sources[name].column}: {text}"))
        return flaws

    def _unreadable(self, look: Look) -> Flaw:
        if look.fault:
            return Flaw(0, look.fault)
        if self._given:
            return Flaw(0, f"{self._file}: has vanished. Its results so far still count. Put it back to add more.")
        return Flaw(0, f"{self._file}: does not exist yet. Results count once they are saved there.", harmless=True)

    def _changes(self, log: Log, look: Look, step: int) -> list[Assay]:
        present, usable, doubted = Counter[Assay](), Counter[Assay](), self._doubted_line(log, look)
        for entry in log.entries:
            present[assay := self._assay(entry)] += 1
            self._lines[assay] = entry.line
            if entry.line != doubted and 0 <= assay.time <= step * self._step_time:
                usable[assay] += 1
        gone = [assay for assay in self._given - present if assay.signal in log.names]
        self._gone_since = {assay: self._gone_since.get(assay, look.since) for assay in gone}
        fresh = usable - self._given
        times, values = {(new.signal, new.time) for new in fresh}, {(new.signal, new.value) for new in fresh}
        withdrawn = {
            (old.signal, old.time)
            for old, since in self._gone_since.items()
            # A row that was corrected has kept its time or its value.
            if look.at - since >= self._quiet or (old.signal, old.time) in times or (old.signal, old.value) in values
        }
        kept = Counter(assay for assay in self._given.elements() if (assay.signal, assay.time) not in withdrawn)
        self._given, self._set_aside = kept | usable, [assay for assay in self._set_aside if assay in kept]
        withdrawals = [Assay(signal, drawn, math.nan) for signal, drawn in sorted(withdrawn)]
        return withdrawals + sorted((usable - kept).elements(), key=lambda assay: assay.time)

    def _doubted_line(self, log: Log, look: Look) -> int | None:
        if log.open_line and (log.open_line.short or not look.steady_for(self._quiet)):
            return log.open_line.line
        return None

    def _assay(self, entry: Entry) -> Assay:
        drawn = 0.0 if self._clock.earliest <= entry.time < 0 else entry.time
        if abs((steps := drawn / self._step_time) - round(steps)) <= ON_STEP:
            drawn = float(round(steps) * self._step_time)
        return Assay(entry.name, drawn, entry.value)

    def _flaws(self, log: Log, look: Look) -> list[Flaw]:
        doubted = self._doubted_line(log, look)
        flaws = [flaw for flaw in log.flaws if flaw.line != doubted]
        if doubted and look.steady_for(self._quiet):
            text = "may be half written, as it has too few cells and no line break. End it with one, and it counts."
            flaws.append(Flaw(doubted, f"{Location(self._file, doubted)}: {text}"))
        latest = self._clock.time_at(time.time()) + _FUTURE * self._step_time
        flaws += untimely(self._file, log, self._clock, latest, but=doubted, began=self._began)
        return sorted(flaws, key=lambda flaw: (flaw.harmless, flaw.line))


def untimely(
    file: str, log: Log, clock: AssayClock, latest: float, but: int | None = None, began: str = ""
) -> list[Flaw]:
    """One remark for all the rows from before the batch, and a fault for each that was drawn after `latest`."""
    times, flaws = {entry.line: entry.time for entry in log.entries if entry.line != but}, []
    if early := [line for line, drawn in times.items() if drawn < clock.earliest]:
        rows = "this row was" if len(early) == 1 else f"this row and {len(early) - 1} more were"
        start = f" Step 0 was at {began}." if began else ""
        text = f"{rows} {_TOO_EARLY}, and so not used.{start} If that is wrong, check the time and time_zone."
        flaws.append(Flaw(early[0], f"{Location(file, early[0])}: {text}", harmless=True))
    for line, drawn in times.items():
        if drawn > latest:
            when = f"{drawn:.6g} {clock.unit}".strip()
            text = f"is drawn in the future, at {when} into the batch, and would count from then on. Check its time."
            flaws.append(Flaw(line, f"{Location(file, line)}: {text}"))
    return flaws
