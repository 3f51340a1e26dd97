"""A reactor simulated with CVODES at its true parameters, with seeded noise."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from dctmpc import Process
from dctmpc.arrays import Array
from dctmpc.process.sensors import Sensors
from dctmpc.process.system import system_of
from dctmpc.process.uncertainty import with_sensors
from dctmpc.proof.natural import natural_bounds
from workers.plant import Actuation, Inputs, Reading, States
from workers.spec import NoiseSettings, ReactorSettings

_ROUNDING = 1e-9  # of a state's size: the integrator may end this far beyond a bound that the equations keep


class SimulationError(RuntimeError):
    """The equations could not be integrated over a step."""


def _shares(settings: NoiseSettings, key: tuple[int, int], step: int, size: int) -> Array:
    """Of the bounds. A draw is a function of the seed, the stream and the step, so there is no random state to save."""
    if settings.kind == "none":
        return np.zeros(size)
    shares = np.random.default_rng([*key, step]).uniform(-1, 1, size)
    return np.copysign(1, shares) if settings.kind == "extreme" else shares


class SimulatedPlant:
    """x⁺ = f(x, u, p, t) + w, and each sample is its signal + v, with w and v inside their declared bounds.

    A disturbance stops at a natural bound, as none takes away substrate that is not there.
    """

    def __init__(self, process: Process, settings: ReactorSettings, seed: int) -> None:
        self._process = process = with_sensors(process, settings.uncertainty())
        self._settings, self._seed, self._integrator = settings, seed, process.integrator()
        self._parameters = process.parameter_values(settings.plant.parameters)
        # Where `dctmpc serve` stands in for a real reactor, assays are drawn like any other sample.
        self._sensors = Sensors(process, settings.uncertainty().model_copy(update={"assayed": ()}))
        self._pushes = np.array(list(settings.disturbance.bounds(process).values()))
        self._chances = np.array(settings.measurement.drop_chances(process))
        self._state: States = np.array(settings.plant.start(process), float)
        self._last_input: Inputs = np.array(process.rest_input)
        self._earlier: list[
            list[float]
        ] = []  # the true signals of the last steps, for the samples that are on their way

    def measure(self, step: int) -> Reading:
        """The samples that arrive now, with NaN for the others."""
        sensors, samples = self._sensors, np.full(len(self._chances), np.nan)
        for delay in set(sensors.delay[arriving := sensors.arriving(step)].tolist()):
            truth = np.array(self._earlier[-delay]) if delay else self._signals(step)
            samples = np.where(arriving & (sensors.delay == delay), self._sampled(step - delay, truth), samples)
        return Reading(samples, self._state.copy())

    def _signals(self, step: int) -> Array:
        return self._sensors.truth(self._state, self._last_input, self._parameters, step)

    def _sampled(self, step: int, truth: Array) -> Array:
        """As drawn at this step. None of the first is lost."""
        if (errors := self._sensors.errors(truth)).any():
            truth = truth + errors * _shares(self._settings.measurement, (self._seed, 1), step, len(truth))
        if step and self._chances.any():
            return np.where(
                np.random.default_rng([self._seed, 2, step]).random(len(truth)) < self._chances, np.nan, truth
            )
        return truth

    def apply(self, step: int, value: Inputs) -> Actuation:
        applied = np.clip(value, *self._process.input_bounds)  # as an actuator saturates
        reached, drawn = self._integrate(step, applied), self._pushes
        if drawn.any():
            drawn = drawn * _shares(self._settings.disturbance, (self._seed, 0), step, len(drawn))
        if longest := int(self._sensors.delay.max()):
            self._earlier = [*self._earlier, self._signals(step).tolist()][-longest:]
        state, (lo, hi) = reached + drawn, self._process.state_bounds
        if ((state < lo) | (state > hi)).any():
            lo, hi = self.natural_bounds
            inside, sizes = np.clip(reached, lo, hi), np.abs([self._state, self._process.initial_state]).max(axis=0)
            reached = np.where(np.abs(inside - reached) <= _ROUNDING * np.maximum(sizes, 1e-3), inside, reached)
            # The equations themselves can pass such a bound, at parameters or other states that are outside theirs.
            state = np.clip(reached + drawn, np.minimum(lo, reached), np.maximum(hi, reached))
        self._state, self._last_input = state, applied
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
        return {"state": self._state.tolist(), "last_input": self._last_input.tolist(), "earlier": self._earlier}

    def load(self, saved: dict[str, Any]) -> None:
        self._state = np.array(saved["state"], float)
        # Format 1 has neither, and no sample that needs them.
        self._last_input, self._earlier = np.array(saved.get("last_input", self._last_input)), saved.get("earlier", [])

    def close(self) -> None:
        """A simulation holds nothing that needs releasing."""
