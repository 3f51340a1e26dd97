"""Put a logged batch through the controller's own estimator, to see whether it would have contradicted the model."""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from dctmpc.arrays import Array
from dctmpc.calibration.witness import Stepped
from dctmpc.estimation.filtering import Prior, Sample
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


class Replayer:
    def __init__(self, process: Process, uncertainty: Uncertainty, sizes: Array) -> None:
        """`sizes` has a typical magnitude of each state."""
        # Each batch brings its own start, so no first sample may stand in for that.
        process = replace(process, states=tuple(replace(item, initial_error=0.0) for item in process.states))
        system, self._process = system_of(process), process
        step = step_of(system, sizes, uncertainty)
        self._prior, sensors = system.theta_bounds, Sensors(process, uncertainty)
        self._history = History(JointFilter(Prover(step), sensors, Prior(self._prior, system.nominal_theta)))

    def replay(self, batch: Stepped, misses: Array) -> Replayed:
        """Of a signal's samples within one step, only the one that the fit `misses` most is given. No limit is."""
        samples, worst = batch.samples, dict[tuple[int, int], Sample]()
        for n in np.argsort(np.abs(misses)):
            if samples.low[n] == samples.high[n]:
                sample = Sample(int(batch.step[n]), float(batch.share[n]), int(samples.signal[n]), samples.low[n])
                worst[sample.step, sample.signal] = sample
        start = Joint.of_box(np.hstack([self._prior, batch.course.batch.start]))
        held = np.vstack([self._process.rest_input, batch.inputs])
        moments = [Moment(step, np.array([u, u]), start, True, self._prior, [], []) for step, u in enumerate(held)]
        for sample in worst.values():
            moments[sample.step].samples.append(sample)
        for step in range(batch.steps):
            found = self._history.through(moments[step : step + 2], trusting=False)
            if found is None or not found.sure:
                return Replayed("lost" if found else "contradicts", step)
            moments[step + 1] = found.moments[1]
        return Replayed("agrees", batch.steps)
