"""A reactor simulated with CVODES at its true parameters, with seeded noise."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from dctmpc import Process
from dctmpc.arrays import Array
from dctmpc.process.system import system_of
from dctmpc.proof.natural import natural_bounds
from workers.plant import Actuation, Inputs, Reading, States
from workers.spec import MeasurementSettings, NoiseSettings, ReactorSettings

_ROUNDING = 1e-9  # of a state's size: the integrator may end this far beyond a bound that the equations keep


class SimulationError(RuntimeError):
    """The equations could not be integrated over a step."""


class _Noise:
    """Each draw is a function of the seed, the stream and the step, so there is no random state to save."""

    def __init__(self, process: Process, settings: NoiseSettings, seed: int, stream: int) -> None:
        self._bound = np.array(list(settings.bounds(process).values()))
        self._kind, self._key = settings.kind, (seed, stream)

    def draw(self, step: int) -> States:
        if self._kind == "none" or not self._bound.any():
            return np.zeros_like(self._bound)
        share = np.random.default_rng([*self._key, step]).uniform(-1, 1, len(self._bound))
        return np.asarray(self._bound * (np.copysign(1, share) if self._kind == "extreme" else share))


class _MissingSamples:
    """Which states have no sample at a step. Like the noise, a function of the seed, the stream and the step."""

    def __init__(self, process: Process, settings: MeasurementSettings, seed: int, stream: int) -> None:
        self._chance = np.array(settings.drop_chances(process))
        self._every = np.array([settings.every.get(name, 1) for name in process.state_names])
        self._key = (seed, stream)

    def blank(self, step: int, sample: States) -> States:
        missing = step % self._every != 0
        if step > 0 and self._chance.any():
            missing |= np.random.default_rng([*self._key, step]).random(len(sample)) < self._chance
        return np.where(missing, np.nan, sample)


class SimulatedPlant:
    """x⁺ = f(x, u, p, t) + w and y = x + v, with w and v inside their declared bounds. A missing sample is NaN.

    A disturbance stops at a natural bound, as none takes away substrate that is not there.
    """

    def __init__(self, process: Process, settings: ReactorSettings, seed: int) -> None:
        self._process, self._integrator = process, process.integrator()
        self._parameters = process.parameter_values(settings.plant.parameters)
        self._disturbance = _Noise(process, settings.disturbance, seed, stream=0)
        self._error = _Noise(process, settings.measurement, seed, stream=1)
        self._missing = _MissingSamples(process, settings.measurement, seed, stream=2)
        self._state: States = np.array(process.initial_state, float)

    def measure(self, step: int) -> Reading:
        return Reading(self._missing.blank(step, self._state + self._error.draw(step)), self._state.copy())

    def apply(self, step: int, value: Inputs) -> Actuation:
        applied = np.clip(value, *self._process.input_bounds)  # as an actuator saturates
        reached, drawn = self._integrate(step, applied), self._disturbance.draw(step)
        state, (lo, hi) = reached + drawn, self._process.state_bounds
        if ((state < lo) | (state > hi)).any():
            lo, hi = self.natural_bounds
            inside, sizes = np.clip(reached, lo, hi), np.abs([self._state, self._process.initial_state]).max(axis=0)
            reached = np.where(np.abs(inside - reached) <= _ROUNDING * np.maximum(sizes, 1e-3), inside, reached)
            # The equations themselves can pass such a bound, at parameters or other states that are outside theirs.
            state = np.clip(reached + drawn, np.minimum(lo, reached), np.maximum(hi, reached))
        self._state = state
        return Actuation(applied, np.where(state == reached + drawn, drawn, state - reached))

    @cached_property
    def natural_bounds(self) -> Float[Array, "side state"]:
        """The declared bounds that the equations are proven to keep, and infinity for the others."""
        declared = self._process.state_bounds
        proven = natural_bounds(system_of(self._process))[:, : declared.shape[1]]
        return np.where(proven == declared, declared, [[-np.inf], [np.inf]])

    def _integrate(self, step: int, applied: Inputs) -> States:
        start = [step * self._process.sample_time] * self._process.timed
        try:
            reached = np.array(self._integrator(self._state, applied, self._parameters, *start)).ravel()
        except RuntimeError as error:
            raise self._failure(applied) from error
        if not np.isfinite(reached).all():
            raise self._failure(applied)
        return reached

    def _failure(self, applied: Inputs) -> SimulationError:
        process = self._process
        names, values = (*process.state_names, *process.input_names), (*self._state, *applied)
        start = ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, values, strict=True))
        changed = ", and check plant.parameters" * (not np.array_equal(self._parameters, process.nominal_parameters))
        return SimulationError(
            f"the plant's equations cannot be integrated from {start}. Look for a division by 0, a logarithm of 0 or "
            f"less, or a state that grows without bound{changed}."
        )

    def dump(self) -> dict[str, Any]:
        return {"state": self._state.tolist()}

    def load(self, saved: dict[str, Any]) -> None:
        self._state = np.array(saved["state"], float)

    def close(self) -> None:
        """A simulation holds nothing that needs releasing."""
