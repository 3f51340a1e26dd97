"""An extended Kalman filter on the states and the parameters, compiled to machine code."""

import math
import subprocess
from pathlib import Path

import casadi as ca
import numpy as np

from benchmarks.acados.model import Model
from dctmpc.process.sensors import Sensors

# Standard deviations, as shares of a state's size:
_EXACT = 1e-6  # of a sample that has no error
_PUSH = 1e-5  # of what the model is off in a step


class KalmanFilter:
    """Its units are the model's. A sample's deviation is that of an error that is uniform within its bound.

    A late sample counts at the step when it was drawn, from which the filter runs again. A parameter that drifts is a
    random walk, whose deviation in a step is `wander` times the most that it can move. It builds in `folder`.
    """

    def __init__(self, model: Model, sensors: Sensors, wander: float, folder: Path) -> None:
        process, theta = model.process, model.scale.theta(model.process.nominal_parameters)
        self._delays = sensors.delay.tolist()
        errors = sensors.errors(process.initial_state) / model.state_sizes
        mean = np.append(process.initial_state / model.state_sizes, theta)
        variances = np.append(errors**2, 1 + 3 * theta**2) / 3  # The truth is anywhere within its bounds.
        # A belief is the mean and then the covariance. Row 0 is the prior, and row k + 1 follows the samples of step k.
        self._beliefs = np.tile(np.append(mean, np.diag(variances)), (process.steps + 1, 1))
        self._samples = np.empty((process.steps, len(process.states)))
        self._inputs = np.zeros((process.steps, len(process.inputs)))  # these two are of the step before
        self._stages = np.vstack([0 * model.stages[:1], model.stages[:-1]])
        self._size, self._function = len(mean), _compiled(_cycle(model, sensors, wander), folder)
        self._buffer, self._call = self._function.buffer()

    def estimate(self, step: int, samples: np.ndarray, last_input: np.ndarray) -> np.ndarray:
        """The states and then θ, given the samples that arrive now, with NaN for the others. Step 0 starts afresh."""
        self._samples[step], self._inputs[step], oldest = np.nan, last_input, step
        for state, (value, delay) in enumerate(zip(samples.tolist(), self._delays, strict=True)):
            if not math.isnan(value):
                self._samples[step - delay, state], oldest = value, min(oldest, step - delay)
        for k in range(oldest, step + 1):
            for place, rows in enumerate((self._beliefs, self._inputs, self._stages, self._samples)):
                self._buffer.set_arg(place, rows[k].data)
            self._buffer.set_res(0, self._beliefs[k + 1].data)
            self._call()
        return self._beliefs[step + 1, : self._size]


def _cycle(model: Model, sensors: Sensors, wander: float) -> ca.Function:
    """From a belief to the next: predict, correct by each sample in turn, and project onto what is possible."""
    (x, u, theta, stage), sizes = model.symbols, model.state_sizes
    before, samples = ca.vertcat(x, theta), ca.SX.sym("samples", len(sizes))
    mean, given = ca.vertcat(model.step(*model.symbols), theta), ca.SX.sym("covariance", before.numel(), before.numel())
    slopes, pushes = ca.jacobian(mean, before), np.append(np.full(len(sizes), _PUSH), wander * model.scale.pace)
    covariance = slopes @ given @ slopes.T + np.diag(pushes**2)
    covariance = (covariance + covariance.T) / 2
    for i in np.flatnonzero(sensors.sampled).tolist():
        error = sensors.bound[i] / sizes[i] + sensors.relative[i] * ca.fabs(mean[i])
        present, column = ca.fabs(samples[i]) < np.inf, covariance[:, i]
        weight = ca.if_else(present, 1 / (column[i] + error**2 / 3 + _EXACT**2), 0)
        mean = mean + weight * column * ca.if_else(present, samples[i] / sizes[i] - mean[i], 0)
        covariance = covariance - weight * (column @ column.T)
    for i in range(len(sizes), mean.numel()):  # what is correlated with a parameter moves with it to its bound
        mean = mean + covariance[:, i] / covariance[i, i] * (_bounded(mean[i]) - mean[i])
    floors = np.minimum(model.process.state_bounds[0], 0) / sizes
    mean = ca.vertcat(ca.fmax(mean[: len(sizes)], floors), _bounded(mean[len(sizes) :]))
    after = ca.densify(ca.vertcat(mean, ca.vec(covariance)))
    return ca.Function("cycle", [ca.vertcat(before, ca.vec(given)), u, stage, samples], [after], {"cse": True})


def _bounded(theta: ca.SX) -> ca.SX:
    return ca.fmin(ca.fmax(theta, -1), 1)


def _compiled(function: ca.Function, folder: Path) -> ca.Function:
    generator, library = ca.CodeGenerator(function.name()), str(folder / f"{function.name()}.so")
    generator.add(function)
    subprocess.run(["cc", "-O1", "-shared", "-fPIC", generator.generate(f"{folder}/"), "-o", library], check=True)
    return ca.external(function.name(), library)
