"""The inputs of a batch that are logged as running totals. Nothing is taken as fed that they do not show."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dctmpc import InputError
from dctmpc.arrays import Array
from dctmpc.io import Location
from dctmpc.io.flaws import flaws_of
from dctmpc.io.log import Readings
from dctmpc.io.log_settings import Column
from orchestrator.fitting.totals import rates

_BRIEF = 0.02, 0.1  # of a batch: a rate may go on for the first, or for one reading's interval up to the second
_SAME = 0.1  # of a total


class Total:
    """One log's. `rates` is NaN from where it shows nothing, as after its last reading."""

    def __init__(self, file: str, source: Column, found: Readings, most: float, until: float, unit: str) -> None:
        self._file, self._heading, self._unit, self._weight = file, source.column, unit, source.scale < 0
        time, total, lines = (values[np.argsort(found.line)] for values in (found.time, found.low, found.line))
        read = rates(time, total, weight=self._weight, most=most)
        if not len(read.rate):
            raise InputError(self._about(lines[0], "has only one reading, which gives no rate. Add another."))
        if 2 * (len(read.resets) + len(read.jumps)) > len(read.rate):
            remedy = "If it is a weight that falls, give it a negative `scale`. If it is a rate, remove `total`."
            raise InputError(self._about(lines[0], f"falls at most readings. {remedy}"))
        self.rates = Readings(time[read.starts], read.rate, read.rate, lines[read.starts])
        self._first, self.remarks = total[read.starts[0]], list[str]()
        for indices, text in (
            (read.resets, "falls, so the counter is taken to have been reset to 0 since the reading before."),
            (read.jumps, "jumps back, so the earlier rate is taken to have gone on since the reading before."),
            (read.leaps, "leaps, as when a balance is tared, so that is not taken as feed."),
            (read.strays, "leaves its course here and comes back, so the readings until then are skipped."),
        ):
            needed = lines[indices[time[indices] <= until]]
            self.remarks += [flaw.text for flaw in flaws_of(file, needed, f"{self._heading}: the total {text}")]

    def from_start(self, last: float) -> Readings:
        """The `rates`, for a batch whose `last` sample is then, if no other log gives the input earlier."""
        time, rate, _, line = self.rates
        if time[0] <= self._brief(last) and not np.isnan(rate[0]):
            return self.rates
        begins, before = f"begins only at {self._shown(time[0])}", 0.0
        if self._first > 0 and abs(self._first - rate[0] * time[0]) <= _SAME * self._first:
            before = self._first / time[0]
        elif time[0] <= self._brief(last):
            before = next(iter(rate[~np.isnan(rate)]), 0.0)
        elif self._first and rate[0] != 0:
            remedy = "Add a reading for time 0 or a log of the earlier rate, or move `start`."
            raise InputError(self._about(line[0], f"{begins}, and does not show what was fed before. {remedy}"))
        else:
            self.remarks.append(self._about(line[0], f"{begins}, so nothing is taken as fed before. Check that."))
        if time[0] > 0:
            time, rate, line = np.append(0, time), np.append(0, rate), np.append(line[0], line)
        rate = np.append(before, rate[1:])
        return Readings(time, rate, rate, line)

    def gap(self, known: Sequence[Array], last: float) -> tuple[float, str] | None:
        """The first time from which neither it nor a log that has values at the `known` times says enough, and why."""
        time, rate, _, line = self.rates
        if rate[-1] == 0 and max(part[-1] for part in known) == time[-1] < last - self._brief(last):
            text = f"has stood still up to {self._shown(time[-1])}, where it ends, so no more is taken as fed."
            self.remarks.append(self._about(line[-1], text))
        others, opened = np.sort(np.concatenate([[np.inf], *known])), np.flatnonzero(np.isnan(rate))
        ends = np.minimum(others[np.searchsorted(others, time[opened])], last)
        for at in opened[ends - np.maximum(time[opened], 0) > self._brief(last)][:1]:
            return time[at], self._about(line[at], f"does not show what was fed after {self._shown(time[at])}")
        return None

    def _brief(self, last: float) -> float:
        return float(np.clip(1.001 * np.median(np.diff(self.rates.time)), _BRIEF[0] * last, _BRIEF[1] * last))

    def _about(self, line: int, text: str) -> str:
        return f"{Location(self._file, int(line))}: {self._heading}: the total {text}"

    def _shown(self, time: float) -> str:
        return f"{time:.6g} {self._unit}".strip()
