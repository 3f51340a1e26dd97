"""A batch from its logs."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain, compress

import numpy as np

from dctmpc import InputError, Process
from dctmpc.arrays import Array
from dctmpc.calibration.batches import Batch, Series
from dctmpc.io import Document
from dctmpc.io.dates import read_days, time_zone
from dctmpc.io.log import Log, Readings
from dctmpc.io.log_times import EITHER_ORDER, Span
from orchestrator.fitting.batch_keys import BatchSettings
from orchestrator.fitting.batch_times import spans
from orchestrator.fitting.batch_totals import Total
from orchestrator.fitting.log_files import LogFiles, clock_flaws

_ROUNDING = 1e-9  # of `until`
_OVERSHOOT = 0.1  # of an input's range: more than this beyond its bounds looks like another unit


class LoggedBatch:
    """`at` is the place of `keys` in `document`. `errors` has each signal's bound and share."""

    def __init__(
        self,
        keys: BatchSettings,
        process: Process,
        document: Document,
        at: tuple[str, int],
        errors: Mapping[str, tuple[float, float]],
    ) -> None:
        self._keys, self._process, self._document, self._at, self._errors = keys, process, document, at, errors
        self._files, self.remarks = tuple(dict.fromkeys(log.file for log in keys.logs)), list[str]()

    def read(self, reader: LogFiles, *, running: bool = False) -> Batch:
        """If the batch is still `running`, an input with no value yet has had no dose or is at rest.

        One that cannot be read is then an error, since advice would rest on it.
        """
        keys, process = self._keys, self._process
        span, logs = self._likeliest(reader)
        if keys.start and read_days(keys.start) and any(log.dated for log in logs):
            where = self._document.locate((*self._at, "start"))
            self.remarks.append(f"{where}: start: has no time of day, so it is taken as midnight.")
        for log in logs:
            apart = (log.replicates(name, *error) for name, error in self._errors.items() if name in log.readings)
            self.remarks += [flaw.text for flaw in chain(log.flaws, clock_flaws(log, span), *apart)]
            unread = [text for name, text in log.unread.items() if name in process.input_names]
            if running and (unread := unread + log.unsound * any(name in log.readings for name in process.input_names)):
                raise InputError(unread[0])
        series, until = self._series(logs, span.until, running=running)
        logged = {name: series.pop(name) for name in process.input_names if name in series}
        samples = {name: cut for name, whole in series.items() if len((cut := within(whole, until)).time)}
        constants, columns = dict(keys.inputs), {name for log in keys.logs for name in log.columns}
        for item, bolus in zip(process.inputs, process.boluses, strict=True):
            constants |= {item.name: 0 if bolus else item.rest} if running and item.name in columns else {}
        if problems := [*self._lacking_inputs({*logged, *constants}), *self._lacking_samples(series, samples)]:
            raise self._document.error((self._at, text) for text in problems)
        self.remarks += self._unused(series, samples, until)
        last = max(found.time[-1] for found in samples.values())
        inputs = batch_inputs(process, logged, constants, until, last)
        self.remarks += self._doubtful_inputs({name: inputs[name] for name in logged}, last)
        self.remarks += self._early_doses(logged)
        middle = np.array([keys.initial.get(state.name, state.initial) for state in process.states], float)
        error = np.array([state.initial_error or 0.0 for state in process.states])
        name = keys.name or f"batch {self._at[1] + 1}"
        return Batch(name, np.array([middle - error, middle + error]), inputs, samples, self._files)

    def _series(self, logs: list[Log], until: float, *, running: bool) -> tuple[dict[str, Series], float]:
        """Each name's, from all the logs, and the time until which the running totals show what was fed."""
        process, parts, totals = self._process, defaultdict[str, list[Series]](list), list[tuple[str, int, Total]]()
        for settings, log in zip(self._keys.logs, logs, strict=True):
            for name, found in log.readings.items():
                source, file = settings.sources[name], self._files.index(settings.file)
                if not len(found.time):
                    self.remarks.append(f"{settings.file}: {source.column}: has no value.")
                elif name in settings.totals:
                    most = process.input_bounds[1, process.input_names.index(name)]
                    totals.append((name, file, Total(settings.file, source, found, most, until, process.time_unit)))
                else:
                    parts[name].append(_from(file, found))
        drawn = (part.time for name in parts.keys() - {*process.input_names} for part in parts[name])
        last = max((float(time[time <= until].max(initial=0)) for time in drawn), default=0)
        for name, file, total in sorted(totals, key=lambda item: item[2].rates.time[0]):
            first = total.rates.time[0] <= min((part.time[0] for part in parts[name]), default=np.inf)
            rates = _from(file, total.from_start(last) if first else total.rates)
            parts[name] += [known] if len((known := _taken(rates, ~np.isnan(rates.low))).time) else []
        for name, _, total in totals:
            gap = total.gap([part.time for part in parts[name]], last)
            self.remarks += total.remarks
            if gap and gap[0] < until:
                if running or gap[0] <= 0:
                    raise InputError(f"{gap[1]}. Add its later readings, or check `start`.")
                until, _ = gap
                self.remarks.append(f"{gap[1]}, so the batch is cut there. Add its later readings to use more.")
        return {name: merged(found) for name, found in parts.items() if found}, until

    def _likeliest(self, reader: LogFiles) -> tuple[Span, list[Log]]:
        """Of two ways to read the start, the one that puts more rows within the batch."""
        found, errors = list[tuple[int, Span, list[Log]]](), list[InputError]()
        for span in spans(self._keys, self._process, self._document, self._at):
            try:
                logs = list(self._logs(reader, span))
                found.append((sum(int(span.covers(log.times).sum()) for log in logs if log.dated), span, logs))
            except InputError as error:
                errors.append(error)
        if not found:
            raise errors[0]
        most, span, logs = max(found, key=lambda way: way[0])
        tied = sum(way[0] == most for way in found) > 1 or (errors and not most)
        if tied and (any(log.dated for log in logs) or len({way[1].until for way in found}) > 1):
            raise self._document.error([((*self._at, "start"), f"{self._keys.start!r} {EITHER_ORDER}")])
        return span, logs

    def _logs(self, reader: LogFiles, span: Span) -> Iterator[Log]:
        for log in self._keys.logs:
            zone = time_zone(log.time_zone) if log.time_zone else span.zone
            yield reader.read(log, replace(span, zone=zone, order=log.dates or span.order), self._process.input_names)

    def _lacking_inputs(self, given: set[str]) -> Iterator[str]:
        for name in self._process.input_names:
            if name not in given:
                remedy = f"Name its column under `columns`, or give it as a constant: `inputs: {{{name}: 0}}`."
                yield f"no log has a value of the input {name}. {remedy}"

    def _lacking_samples(self, series: Mapping[str, Series], samples: Mapping[str, Series]) -> Iterator[str]:
        if not series:
            yield "has no sample. Name a column with values of a state or definition under `columns`."
        elif not samples:
            times = merged(list(series.values())).time
            extent = f"from {times[0]:.6g} to {self._shown(times[-1])}"
            yield f"has no sample within the batch: its samples lie {extent}. Check `start`, `until` and `time_unit`."

    def _unused(self, series: Mapping[str, Series], samples: Mapping[str, Series], until: float) -> Iterator[str]:
        whole = merged([_taken(found, found.time < 0) for found in series.values()])
        for source in np.unique(whole.source):
            early = _taken(whole, whole.source == source)
            count = len(np.unique(early.line))
            rows = "is" if count == 1 else f"this and {count - 1:,} earlier {'row' if count == 2 else 'rows'} are"
            yield f"{self._where(early, -1)}: {rows} from before `start`, and so not used. If that is wrong, check it."
        for name, found in series.items():
            if name not in samples and found.time[-1] > until:
                yield f"{self._where(found, -1)}: {name} has no sample until {self._shown(until)}, and so is not used."

    def _doubtful_inputs(self, inputs: Mapping[str, Series], last_sample: float) -> Iterator[str]:
        for name, (low, high) in zip(self._process.input_names, self._process.input_bounds.T, strict=True):
            if (found := inputs.get(name)) is None or not len(found.time):
                continue
            bolus = self._process.boluses[self._process.input_names.index(name)]
            if not bolus and found.time[0] > last_sample / 2:
                text = f"is first logged at {self._shown(found.time[0])}, and that value applies from the start."
                yield f"{self._where(found, 0)}: {name} {text} If that is wrong, check the time."
            if len(found.time) > 1 and found.time[-1] < 0:  # as in the log of an earlier batch
                text = "is logged only before the start, and this last value applies throughout."
                yield f"{self._where(found, -1)}: {name} {text} Check the file, and `start`."
            beyond = np.maximum(low - found.low, found.low - high)
            if beyond[worst := int(np.argmax(beyond))] > _OVERSHOOT * (high - low):
                text = f"is {found.low[worst]:.6g}, far outside its bounds of {low:g} to {high:g}."
                yield f"{self._where(found, worst)}: {name} {text} Check its `scale`, and `missing`."

    def _early_doses(self, logged: Mapping[str, Series]) -> Iterator[str]:
        for name in compress(self._process.input_names, self._process.boluses):
            if name in logged and len(early := np.flatnonzero((logged[name].time < 0) & (logged[name].low != 0))):
                yield f"{self._where(logged[name], early[-1])}: {name} is dosed before `start`, which is not used."

    def _where(self, series: Series, index: int) -> str:
        return f"{self._files[series.source[index]]}, line {series.line[index]}"

    def _shown(self, time: float) -> str:
        return f"{time:.6g} {self._process.time_unit}".strip()


def merged(parts: Sequence[Series]) -> Series:
    """Each is in the order of time."""
    if len(parts) == 1:
        return parts[0]
    whole = Series(*map(np.concatenate, zip(*parts, strict=True)))
    return _taken(whole, np.argsort(whole.time, kind="stable"))


def within(samples: Series, until: float) -> Series:
    """A time that only rounding puts after `until` is that."""
    kept = _taken(samples, (samples.time >= 0) & (samples.time <= until * (1 + _ROUNDING)))
    return kept._replace(time=np.minimum(kept.time, until)) if (kept.time > until).any() else kept


def batch_inputs(
    process: Process, logged: Mapping[str, Series], constants: Mapping[str, float], until: float, last: float
) -> dict[str, Series]:
    """A bolus that is constant is given at every step until the `last` sample."""
    inputs = {}
    for name, bolus in zip(process.input_names, process.boluses, strict=True):
        if name in logged:
            inputs[name] = (within if bolus else _held)(logged[name], until)
        else:  # It comes from no file, so its line is 0.
            times = process.sample_time * np.arange(last / process.sample_time if bolus else 1)
            inputs[name] = Series(times, *[np.full(len(times), constants[name])] * 2, *[np.zeros(len(times), int)] * 2)
    return inputs


def _held(values: Series, until: float) -> Series:
    """An input's last value at each time. The first of all is kept even if it comes after `until`."""
    last = _taken(values, np.diff(values.time, append=np.inf) > 0)
    return _taken(last, last.time <= max(until, last.time[0]))


def _from(file: int, readings: Readings) -> Series:
    return Series(*readings, np.broadcast_to(file, len(readings.time)))


def _taken(series: Series, which: Array) -> Series:
    """A long log is not copied if `which` marks one stretch of it."""
    if which.dtype == bool and len(rows := np.flatnonzero(which)) and rows[-1] - rows[0] < len(rows):
        return Series(*(values[rows[0] : rows[-1] + 1] for values in series))
    return Series(*(values[which] for values in series))
