"""A log in the controller's steps: what arrived at each, and what was given."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from dctmpc import Assay, InputError, Process
from dctmpc.arrays import Array
from dctmpc.calibration.batches import Batch, Series
from dctmpc.process.sensors import Sensors

NEAR = 0.1  # of a step: a row that is this close to one counts as at it


class History:
    """`now` is the step to advise: that of the latest sample, unless its inputs are logged already."""

    def __init__(self, process: Process, sensors: Sensors, batch: Batch) -> None:
        self._process, self._sensors, self._batch, self.remarks = process, sensors, batch, list[str]()
        given = {name: self._steps(name, series) for name, series in batch.inputs.items()}
        logged = [int(steps[batch.inputs[name].line > 0].max(initial=-1)) for name, steps in given.items()]
        self.drawn = self._samples()  # by step and signal
        self.now = max([step for step, _ in self.drawn] + [max(logged) + 1])
        self.inputs = np.zeros((self.now, len(process.inputs)))
        for place, name in enumerate(process.input_names):
            steps, values = given[name], batch.inputs[name].low
            if process.boluses[place]:
                np.add.at(self.inputs[:, place], steps[steps < self.now], values[steps < self.now])
            else:
                self.inputs[:, place] = values[(np.searchsorted(steps, np.arange(self.now), "right") - 1).clip(0)]
        if not any(step == self.now for step, _ in self.drawn) and self.now < process.steps:
            self.remarks.append(f"The inputs of step {self.now - 1} are logged, and step {self.now} has no sample yet.")
        if waiting := {signal for step, signal in self.drawn if step + sensors.delay[signal] > self.now}:
            names = ", ".join(process.signal_names[signal] for signal in sorted(waiting))
            self.remarks.append(f"The latest sample of {names} is not used yet, since the campaign gives it a delay.")

    def arriving(self, step: int) -> tuple[Array, list[Assay]]:
        process, sensors = self._process, self._sensors
        steps = (step - sensors.delay).tolist()
        values = np.array([self.drawn.get((drawn, signal), np.nan) for signal, drawn in enumerate(steps)])
        results = np.flatnonzero(sensors.assayed & np.isfinite(values))
        assays = [Assay(process.signal_names[n], steps[n] * process.sample_time, values[n]) for n in results]
        return np.where(sensors.assayed, np.nan, values), assays

    def _steps(self, name: str, series: Series) -> Array:
        """No plan is proven for an input at another time, so that is not passed over."""
        steps = series.time.clip(0) / self._process.sample_time
        changes = series.low != 0 if self._bolus(name) else np.diff(series.low, prepend=np.nan) != 0
        for index in np.flatnonzero(changes & (np.abs(steps - np.round(steps)) > NEAR))[:1]:
            remedy = "Check the time, or give the process a `sample_time` that fits it."
            raise InputError(f"{self._where(series, index)}: {name} is given {self._between(steps[index])}. {remedy}")
        return np.round(steps).astype(int)

    def _samples(self) -> dict[tuple[int, int], float]:
        """The mean of replicates is within the bound that each of them is."""
        process, found = self._process, defaultdict[tuple[int, int], list[float]](list)
        doses = [series for name, series in self._batch.inputs.items() if self._bolus(name)]
        dosed = np.concatenate([[], *(series.time[series.low != 0] for series in doses)]) / process.sample_time
        for name, series in self._batch.samples.items():
            if name not in process.signal_names or not self._sensors.sampled[process.signal_names.index(name)]:
                self.remarks.append(f"{name} is not used, since the campaign does not measure it.")
                continue
            for index, at in enumerate((series.time / process.sample_time).tolist()):
                flaws = {
                    "is only a limit": series.low[index] != series.high[index],
                    f"is drawn {self._between(at)}": abs(at - round(at)) > NEAR,
                    "is drawn after its step's dose": ((np.round(dosed) == round(at)) & (dosed < at - 1e-9)).any(),
                }
                if flaw := next((text for text, present in flaws.items() if present), None):
                    self.remarks.append(f"{self._where(series, index)}: {name} {flaw}, so it is not used.")
                else:
                    found[round(at), process.signal_names.index(name)].append(series.low[index])
        return {key: float(np.mean(values)) for key, values in found.items()}

    def _bolus(self, name: str) -> bool:
        return bool(self._process.boluses[self._process.input_names.index(name)])

    def _between(self, steps: float) -> str:
        times = (way(steps) * self._process.sample_time for way in (np.floor, np.ceil))
        return f"between the steps at {' and '.join(f'{time:g}' for time in times)} {self._process.time_unit}".strip()

    def _where(self, series: Series, index: int) -> str:
        return f"{self._batch.files[series.source[index]]}, line {series.line[index]}"
