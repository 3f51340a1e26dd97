"""A reactor simulated with CVODES at its true parameters, with seeded noise."""

from __future__ import annotations

from typing import Any

import numpy as np

from dctmpc import Process
from workers.plant import Actuation, Reading, Vector
from workers.spec import MeasurementSettings, NoiseSettings, ReactorSettings


class SimulationError(RuntimeError):
    """The equations could not be integrated over a step."""


class _Noise:
    """Each draw is a function of the seed, the stream and the step, so there is no random state to save."""

    def __init__(self, process: Process, settings: NoiseSettings, seed: int, stream: int) -> None:
        self._bound = np.array(list(settings.bounds(process).values()))
        self._kind, self._key = settings.kind, (seed, stream)

    def draw(self, step: int) -> Vector:
        if self._kind == "none" or not self._bound.any():
            return np.zeros_like(self._bound)
        share = np.random.default_rng([*self._key, step]).uniform(-1, 1, len(self._bound))
        return np.asarray(self._bound * (np.copysign(1, share) if self._kind == "extreme" else share))


class _Gaps:
    """Which states have no sample at a step. Like the noise, a function of the seed, the stream and the step."""

    def __init__(self, process: Process, settings: MeasurementSettings, seed: int, stream: int) -> None:
        self._chance = np.array(settings.drop_chances(process))
        self._every = np.array([settings.every.get(name, 1) for name in process.state_names])
        self._key = (seed, stream)

    def blank(self, step: int, sample: Vector) -> Vector:
        missing = step % self._every != 0
        if step > 0 and self._chance.any():
            missing |= np.random.default_rng([*self._key, step]).random(len(sample)) < self._chance
        return np.where(missing, np.nan, sample)


class SimulatedPlant:
    """x⁺ = f(x, u, p) + w and y = x + v, with w and v inside their declared bounds. A missing sample is NaN."""

    def __init__(self, process: Process, settings: ReactorSettings, seed: int) -> None:
        self._integrator = process.integrator()
        self._input_bounds = process.input_bounds
        self._parameters = np.array(list(settings.plant.true_parameters(process).values()))
        self._disturbance = _Noise(process, settings.disturbance, seed, stream=0)
        self._error = _Noise(process, settings.measurement, seed, stream=1)
        self._gaps = _Gaps(process, settings.measurement, seed, stream=2)
        self._state: Vector = np.array(process.initial_state, float)

    def measure(self, step: int) -> Reading:
        return Reading(self._gaps.blank(step, self._state + self._error.draw(step)), self._state.copy())

    def apply(self, step: int, value: Vector) -> Actuation:
        applied = np.clip(value, self._input_bounds[0], self._input_bounds[1])  # as an actuator saturates
        failure = f"the plant's equations cannot be integrated from the state {self._state}. Check plant.parameters."
        try:
            reached = np.array(self._integrator(self._state, applied, self._parameters)).ravel()
        except RuntimeError as error:
            raise SimulationError(failure) from error
        if not np.isfinite(reached).all():
            raise SimulationError(failure)
        disturbance = self._disturbance.draw(step)
        self._state = reached + disturbance
        return Actuation(applied, disturbance)

    def dump(self) -> dict[str, Any]:
        return {"state": self._state.tolist()}

    def load(self, saved: dict[str, Any]) -> None:
        self._state = np.array(saved["state"], float)

    def close(self) -> None:
        """A simulation holds nothing that needs releasing."""
