"""One logged batch under the model: the value that it gives each sample, and how that moves with θ and the start."""

from itertools import compress
from typing import NamedTuple

import numpy as np

from dctmpc.arrays import Array
from dctmpc.calibration.batches import Batch, Series, doses_of
from dctmpc.calibration.model import Model

MOST_SAMPLES = 1000  # of one signal in one batch. An even spread of them stands for more.
MOST_CHANGES = 1000  # of the inputs in one batch. More are averaged over as many equal spans.
_CURVE = 200  # points
_CLOSE = 1e-9  # of a batch: times that are closer are one


class Samples(NamedTuple):
    """Those of all signals, by signal and then by time. The other fields are as in `Series`."""

    signal: Array
    time: Array
    low: Array
    high: Array
    line: Array
    source: Array

    @property
    def shown(self) -> Array:
        """The value, or the limit that was written."""
        return np.asarray(np.where(np.isfinite(self.high), self.high, self.low))

    def misses(self, values: Array) -> Array:
        """How far each of these values is above its sample."""
        return np.asarray(values - np.clip(values, self.low, self.high))

    def part(self, chosen: Array) -> "Samples":
        return Samples(*(field[chosen] for field in self))


class Course:
    """Its unknowns are θ, and then the start of each state that is `uncertain`, scaled to [−1, 1] as well."""

    def __init__(self, model: Model, batch: Batch) -> None:
        self.model, self.batch, names = model, batch, model.process.signal_names
        parts = [(np.full(len(series.time), names.index(name)), *series) for name, series in batch.samples.items()]
        spread = [[field[_spread(len(part[0]))] for field in part] for part in parts]
        self.samples = Samples(*map(np.concatenate, zip(*spread, strict=True)))
        self.thinned = sum(len(part[0]) for part in parts) - len(self.samples.time)
        self.end = float(self.samples.time.max()) or model.process.sample_time
        self.uncertain = np.flatnonzero(np.ptp(batch.start, axis=0))
        process, dt = model.process, model.process.sample_time
        inputs = [batch.inputs[name] for name in compress(process.input_names, ~process.boluses)]
        changes = np.unique(np.concatenate([[], *(series.time[1:][np.diff(series.low) != 0] for series in inputs)]))
        changes = changes[(changes > 0) & (changes < self.end)]
        self._doses = doses_of(process, batch)
        steps = (
            np.arange(self.end / dt)
            if process.jumps
            else 1 + np.flatnonzero(np.diff(model.timetable, axis=0).any(axis=1))
        )
        self._events = np.concatenate([dt * steps, self._doses[0]])  # at each of which a span begins
        self.averaged = len(changes) > MOST_CHANGES
        self._edges = _distinct(np.linspace(0, self.end, MOST_CHANGES) if self.averaged else changes, self.end)
        self._held, self._radii = (
            self.mean_inputs(self._edges),
            np.diag(np.ptp(batch.start, axis=0) / 2)[:, self.uncertain],
        )
        self._to_samples = self._spans(self.samples.time)

    def start(self, offsets: Array) -> Array:
        return np.asarray(self.batch.start.mean(axis=0) + self._radii @ offsets)

    def mean_inputs(self, edges: Array) -> Array:
        """One row for each span between these times. It is 0 for a bolus."""
        named = zip(self.model.process.input_names, self.model.process.boluses, strict=True)
        return np.column_stack([0 * edges[1:] if bolus else _means(self.batch.inputs[n], edges) for n, bolus in named])

    def in_steps(self, times: Array) -> Array:
        """A controller doses at the steps. So each dose goes to the nearest, and the times around it follow."""
        dt, (given, _) = self.model.process.sample_time, self._doses
        knots, (steps, first) = dt * np.arange(self.end / dt + 2), np.unique(np.round(given / dt), return_index=True)
        knots[steps[steps < len(knots)].astype(int)] = given[first][steps < len(knots)]
        return np.asarray(np.interp(times, knots, np.arange(len(knots))) if len(given) else times / dt)

    def step_inputs(self, steps: int) -> Array:
        (given, doses), dt = self._doses, self.model.process.sample_time
        inputs, nearest = self.mean_inputs(dt * np.arange(steps + 1)), np.round(given / dt).astype(int)
        np.add.at(inputs, nearest[nearest < steps], doses[nearest < steps])
        return inputs

    def values(self, unknowns: Array) -> Array:
        """For each sample. They are NaN from where the equations cannot be integrated."""
        spans, places = self._to_samples
        return self._signals(spans, unknowns, slopes=False)[0][places, self.samples.signal]

    def slopes(self, unknowns: Array) -> Array:
        """By sample and unknown."""
        (spans, places), count = self._to_samples, len(unknowns) - len(self.uncertain)
        slopes = self._signals(spans, unknowns, slopes=True)[1][places, self.samples.signal]
        return np.hstack([slopes[:, :count], slopes[:, count:] @ self._radii])

    def curves(self, unknowns: Array) -> tuple[Array, Array]:
        """Times to plot at, and a row of values there for each signal."""
        spans, places = self._spans(times := np.linspace(0, self.end, _CURVE))
        return times, self._signals(spans, unknowns, slopes=False)[0][places].T

    def _signals(self, spans: Array, unknowns: Array, *, slopes: bool) -> tuple[Array, Array]:
        theta, offsets = np.split(unknowns, [len(unknowns) - len(self.uncertain)])
        return self.model.signals(self.start(offsets), spans, theta, slopes=slopes)

    def _spans(self, times: Array) -> tuple[Array, Array]:
        """And the one that ends at each of the times. So a definition sees the inputs that were held until then."""
        ends = _distinct(np.concatenate([self._edges, times, self._events[self._events < self.end]]), self.end)
        firsts = np.r_[0, ends[:-1]]
        held = self._held[np.searchsorted(self._edges, (firsts + ends) / 2).clip(1, len(self._held)) - 1]
        places = np.searchsorted(ends, times - _CLOSE * self.end).clip(max=len(ends) - 1)
        (given, doses), steps = self._doses, firsts / self.model.process.sample_time
        following = np.searchsorted(firsts, given + _CLOSE * self.end, "right") - 1
        np.add.at(held, following[used := given < self.end * (1 - _CLOSE)], doses[used])
        between = np.abs(steps - np.round(steps)) * self.model.process.sample_time > _CLOSE * self.end
        return np.column_stack([firsts, ends - firsts, between, held]), places


def _spread(count: int) -> Array:
    return np.linspace(0, count - 1, min(count, MOST_SAMPLES)).round().astype(int)


def _distinct(times: Array, end: float) -> Array:
    """In order, from 0 to `end`."""
    times = np.unique(np.concatenate([[0, end], times]))
    return np.asarray(times[np.diff(times, prepend=-np.inf) > _CLOSE * end])


def _means(series: Series, edges: Array) -> Array:
    times = np.concatenate([[min(series.time[0], edges[0])], series.time[1:], [max(series.time[-1], edges[-1])]])
    totals = np.concatenate([[0], np.cumsum(series.low * np.diff(times))])
    return np.asarray(np.diff(np.interp(edges, times, totals)) / np.diff(edges))
