"""Batches from the runs in an output folder. Only what was measured is used, never a simulated plant's truth."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dctmpc import InputError, Process, State, Uncertainty
from dctmpc.arrays import Array
from dctmpc.calibration.batches import Batch, Series
from dctmpc.io import Document, same_unit, suggest
from dctmpc.io.flaws import SHOWN
from dctmpc.io.units import converted_time
from dctmpc.process.sensors import opened, side_of, true_values
from orchestrator.fitting.batch_keys import BatchSettings, as_bounds
from orchestrator.fitting.batch_logs import batch_inputs, merged, within
from orchestrator.fitting.batch_times import spans
from orchestrator.store import RunRecord, Store, read_parquet
from workers.rows import standing_assays
from workers.spec import MeasurementSettings

Errors = dict[str, tuple[float, float]]  # by signal, the bound and the relative part


class StoredBatches:
    """`at` is the place of `keys` in `document`. `errors` has the largest that the runs declare."""

    def __init__(self, keys: BatchSettings, process: Process, document: Document, at: tuple[str, int]) -> None:
        self._keys, self._process, self._document, self._at = keys, process, document, at
        self.remarks, self.errors = list[str](), Errors()
        try:
            self._store = Store.open(Path(keys.folder or ""))
        except InputError as error:
            raise document.error([((*at, "folder"), str(error))]) from None

    def read(self, given: Uncertainty) -> list[Batch]:
        """The errors that are `given` come before a run's own."""
        keys, batches, misfits = self._keys, list[Batch](), list[str]()
        (span,) = spans(keys, self._process, self._document, self._at)
        for record in (record for record in self._records() if record.rows):
            run = _Run(self._store, record, self._process)
            name = keys.name if keys.name and keys.run else f"{keys.name or self._store.folder.name}/{record.run}"
            if problem := next(run.problems(keys), None):
                misfits.append(f"the run {record.run} {problem}")
            elif batch := run.batch(name, keys, span.until, errors_of(given)):
                batches.append(batch)
                self.remarks += run.remarks
                self.errors = larger(self.errors, {key: run.errors[key] for key in run.errors.keys() & batch.samples})
            else:
                misfits.append(f"the run {record.run} has no sample with known inputs before it. Name another.")
        if not batches:
            raise self._document.error((self._at, text) for text in misfits or ["has no run with steps. Name another."])
        where = self._document.locate(self._at)
        self.remarks = _abridged(self.remarks) + _abridged([f"{where}: skipped, since {text}" for text in misfits])
        return batches

    def _records(self) -> list[RunRecord]:
        records, run = list(self._store.records()), self._keys.run
        if run is None:
            return records
        found = [item for item in records if item.run == run] or [item for item in records if item.name == run]
        if len(found) == 1:
            return found
        names = [item.run for item in records[:50]] + [item.name for item in records[:50]]
        text = f"is no run of this folder. {suggest(run, names)}"
        if found:
            text = f"is the name of several runs. Choose from: {', '.join(item.run for item in found[:50])}."
        raise self._document.error([((*self._at, "run"), f"{run!r} {text}")])


class _Run:
    """A series' `line` is a step."""

    def __init__(self, store: Store, record: RunRecord, process: Process) -> None:
        self._record, self._process, self._own = record, process, store.process(record.process)
        self._file, self.remarks = store.trajectory_file(record.run), list[str]()
        if not self._file.is_file():
            raise InputError(f"{self._file}: is missing. Restore it from a copy.")
        self._table = read_parquet(self._file).slice(0, record.rows)
        units = self._own.time_unit, process.time_unit
        self._scale = converted_time(1, *units) or (1.0 if same_unit(*units) or not all(units) else np.nan)
        self._time = self._column("time") * self._scale
        self.errors = errors_of(as_bounds(MeasurementSettings(**record.settings["measurement"])))

    def problems(self, keys: BatchSettings) -> Iterator[str]:
        """Each ends a sentence about the run."""
        own, process = self._own, self._process
        if np.isnan(self._scale):
            yield f"has its time in {own.time_unit}, and {process.name} in {process.time_unit}. Give both one unit."
        for name in process.input_names:
            if name in own.input_names and name in keys.inputs:
                yield f"has the input {name}, which is also a constant under `inputs`. Remove that."
            elif name not in own.input_names and name not in keys.inputs:
                remedy = f"Name a run of this process, or give it as a constant: `inputs: {{{name}: 0}}`."
                yield f"is of {own.name}, which has no input {name}. {remedy}"
        units = {item.name: item.unit for items in (own.states, own.inputs) for item in items}
        for name, unit in ((item.name, item.unit) for items in (process.states, process.inputs) for item in items):
            if unit and units.get(name) and not same_unit(unit, units[name]):
                yield f"has {name} in {units[name]}, and {process.name} in {unit}. Give both one unit."

    def batch(self, name: str, keys: BatchSettings, until: float, given: Errors) -> Batch | None:
        """None if no sample has only known inputs before it."""
        process, steps = self._process, np.arange(len(self._time))
        applied = {name: self._column(f"u.{name}") for name in self._own.input_names}
        unknown = np.any([np.isnan(values) for values in applied.values()], axis=0) | (self._column("gap") == 1)
        known = int(np.argmax(np.append(unknown, True)))
        if known < len(steps) and self._time[known] < until:
            until = self._time[known]
            if known < len(steps) - 1:
                self.remarks.append(f"{self._file}, step {known}: the input is unknown, so the batch is cut here.")
        found = {name: within(self._samples(name), until) for name in (*process.state_names, *process.definitions)}
        if not known or not (samples := {name: series for name, series in found.items() if len(series.time)}):
            return None
        logged = {name: _series(self._time, values, values, steps, steps < known) for name, values in applied.items()}
        inputs = batch_inputs(process, logged, keys.inputs, until, self._time[known - 1] + process.sample_time)
        errors = self.errors | given
        start = [
            self._start(state, keys, found[state.name], errors.get(state.name, (0, 0))) for state in process.states
        ]
        return Batch(name, np.array(start, float).T, inputs, samples, (str(self._file),))

    def _samples(self, name: str) -> Series:
        steps = np.arange(len(self._time))
        if name in self._record.assayed:
            cells = self._table["assays"].to_pylist()
            arrived = {(item["signal"], item["time"]): step for step, cell in enumerate(cells) for item in cell or ()}
            own = [assay for assay in standing_assays(cells) if assay.signal == name]
            rows = [(a.time, a.value, *opened(a.value, a.value, side_of(a)), arrived[name, a.time]) for a in own]
            time, values, low, high, steps = np.reshape(rows, (-1, 5)).T
        else:
            values, drawn = self._column(f"y.{name}"), self._column(f"drawn.{name}")
            time = np.where(np.isnan(drawn), (steps - self._record.delay(name)) * self._own.sample_time, drawn)
            low = high = values
        return merged([_series(time * self._scale, low, high, steps, np.isfinite(values))])

    def _start(self, state: State, keys: BatchSettings, samples: Series, error: tuple[float, float]) -> Array:
        """As the controller takes it: within any `initial_error`, or else by the first sample.

        If that is a limit, a bound of the state must close its open side.
        """
        own = next((item for item in self._own.states if item.name == state.name), state)
        declared = state if own.initial_error is None and state.initial_error is not None else own
        allowed = np.array([true_values(samples.low, *error)[0], true_values(samples.high, *error)[1]])
        widths = np.ptp(closed := np.clip(allowed, *own.bounds), axis=0)
        limits = samples.low < samples.high
        first = (samples.time == 0) & (~limits | ((widths > 0) & np.isfinite(widths)))
        if state.name in keys.initial or declared.initial_error is not None or not first.any():
            ends = keys.initial.get(state.name, declared.initial) + (declared.initial_error or 0) * np.array([-1, 1])
        else:
            low, high = np.where(limits, closed, allowed)[:, first]
            ends = np.array([low.max(), high.min()] if low.max() <= high.min() else [low.min(), high.max()])
        return np.asarray(ends if state.name in keys.initial else np.clip(ends, *own.bounds))

    def _column(self, name: str) -> Array:
        if name not in self._table.column_names:
            return np.full(len(self._table), np.nan)
        return np.array(self._table[name].to_pylist(), float)


def errors_of(uncertainty: Uncertainty) -> Errors:
    bound, relative = uncertainty.measurement, uncertainty.relative
    return {name: (bound.get(name, 0.0), relative.get(name, 0.0)) for name in bound | relative}


def larger(one: Errors, other: Errors) -> Errors:
    both = {name: (max(one[name][0], other[name][0]), max(one[name][1], other[name][1])) for name in one.keys() & other}
    return one | other | both


def _series(time: Array, low: Array, high: Array, steps: Array, used: Array) -> Series:
    return Series(time[used], low[used], high[used], steps[used].astype(int), np.zeros(used.sum(), int))


def _abridged(remarks: list[str]) -> list[str]:
    more = len(remarks) - SHOWN
    return [*remarks[: SHOWN - 1], f"{remarks[SHOWN - 1]} There are {more:,} more like it."] if more > 1 else remarks
