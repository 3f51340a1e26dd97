"""Put a logged batch through the controller's own estimator, to see whether it would have contradicted the model."""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from dctmpc.arrays import SIGN, Array
from dctmpc.calibration.witness import Stepped
from dctmpc.estimation.filtering import Prior, Sample, Taken
from dctmpc.estimation.history import History, Moment
from dctmpc.estimation.joint import Joint
from dctmpc.estimation.joint_filter import JointFilter
from dctmpc.process.definition import Process
from dctmpc.process.sensors import Sensors
from dctmpc.process.system import system_of
from dctmpc.process.uncertainty import Uncertainty
from dctmpc.proof.natural import step_of
from dctmpc.proof.prover import Prover


class Replayed(NamedTuple):
    outcome: Literal["agrees", "contradicts", "lost"]  # `lost`: the set grew too wide for the proof to follow
    steps: int  # that it got through


class Promises(NamedTuple):
    """For each sample of a batch, in its order."""

    intervals: Array  # by side: where it was to lie, given the samples before its step. Infinite if nothing was said.
    kept: Array  # whether it did, in an interval that is finite


class Replayer:
    def __init__(self, process: Process, uncertainty: Uncertainty, sizes: Array) -> None:
        """`sizes` has a typical magnitude of each state."""
        # Each batch brings its own start, so no first sample may stand in for that.
        process = replace(process, states=tuple(replace(item, initial_error=0.0) for item in process.states))
        system, self._process = system_of(process), process
        step = step_of(system, sizes, uncertainty)
        self._prior, sensors = system.theta_bounds, Sensors(process, uncertainty)
        self._filter = JointFilter(Prover(step), sensors, Prior(self._prior, system.nominal_theta))
        self._history = History(self._filter)

    def replay(self, batch: Stepped, misses: Array) -> Replayed:
        """Of a signal's samples within one step, only the one that the fit `misses` most is given. No limit is."""
        moments = self._moments(batch)
        for sample in _one_a_step(batch, np.argsort(np.abs(misses))):
            moments[sample.step].samples.append(sample)
        for step in range(batch.steps):
            found = self._history.through(moments[step : step + 2], trusting=False)
            if found is None or not found.sure:
                return Replayed("lost" if found else "contradicts", step)
            moments[step + 1] = found.moments[1]
        return Replayed("agrees", batch.steps)

    def promises(self, batch: Stepped) -> Promises:
        """Go through a batch that the model has not seen. A sample that breaks its promise is set aside."""
        moments, samples, sensors = self._moments(batch), batch.samples, self._filter.sensors
        intervals = np.outer([-np.inf, np.inf], np.ones(len(batch.step)))
        bound, relative = sensors.bound[samples.signal], sensors.relative[samples.signal]
        for step, moment in enumerate(moments):
            if not (moment.sure and isinstance(moment.predicted, Joint)):
                break
            drawn, coming = batch.step == step, moments[step + 1 : step + 2]
            for share in np.unique(batch.share[drawn]).tolist():
                inputs, rows = (coming[0] if share else moment).last_inputs, drawn & (batch.share == share)
                taken, start = Taken(step, inputs, until=share), moment.predicted
                if there := self._filter.predicted(start, taken, sure=True) if share else start:
                    true = self._filter.signals(there, taken._replace(since=share))[:, samples.signal[rows]]
                    intervals[:, rows] = true * (1 + SIGN * np.sign(true) * relative[rows]) + SIGN * bound[rows]
            kept = drawn & (samples.high >= intervals[0]) & (samples.low <= intervals[1])
            for given in (_one_a_step(batch, np.flatnonzero(kept)), []) if coming else ():
                if found := self._history.through([moment._replace(samples=given), *coming], trusting=False):
                    moments[step + 1] = found.moments[1]
                    break
        inside = (samples.high >= intervals[0]) & (samples.low <= intervals[1])
        return Promises(intervals, inside & np.isfinite(intervals).all(axis=0))

    def _moments(self, batch: Stepped) -> list[Moment]:
        start = Joint.of_box(np.hstack([self._prior, batch.course.batch.start]))
        held = np.vstack([self._process.rest_input, batch.inputs])
        return [Moment(step, np.array([u, u]), start, True, self._prior, [], []) for step, u in enumerate(held)]


def _one_a_step(batch: Stepped, rows: Array) -> list[Sample]:
    """Of these samples, the last of each signal in each step, unless it is only a limit."""
    samples = batch.samples
    found = (
        Sample(int(batch.step[n]), float(batch.share[n]), int(samples.signal[n]), samples.low[n])
        for n in rows
        if samples.low[n] == samples.high[n]
    )
    return list({(sample.step, sample.signal): sample for sample in found}.values())
