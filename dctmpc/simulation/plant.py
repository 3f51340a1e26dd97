"""A reactor simulated with CVODES, which shares no integrator with the controller, and its seeded noise."""

from abc import ABC, abstractmethod
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import Array, clipped
from dctmpc.process.definition import Process
from dctmpc.process.sensors import Sensors
from dctmpc.process.system import system_of
from dctmpc.process.uncertainty import Uncertainty, by_name, with_sensors
from dctmpc.proof.natural import step_of

Draws = Literal["uniform", "extreme", "none"]

_ROUNDING = 1e-9  # of a state's size: the integrator may end this far beyond a bound that the equations keep


class SimulationError(RuntimeError):
    """The equations could not be integrated over a step."""


class Noise(NamedTuple):
    """How the plant draws within the declared bounds, unless the noise is Gaussian.

    That depends on the seed and the step alone, so none is saved.
    """

    seed: int = 0
    disturbance: Draws = "uniform"
    measurement: Draws = "uniform"
    lost: Array | float = 0.0  # by signal, the chance that a sample after the first is
    actuation: Draws = "uniform"

    def shares(self, kind: Draws, stream: int, step: int, size: int) -> Array:
        shares = np.random.default_rng([self.seed, stream, step]).uniform(-1, 1, size)
        return np.copysign(1, shares) if kind == "extreme" else shares * (kind != "none")


class Instruments(ABC):
    """The sensors and actuators around any simulation, with their delays and errors."""

    def __init__(self, process: Process, uncertainty: Uncertainty, noise: Noise) -> None:
        self._noise, self._sensors = noise, Sensors(with_sensors(process, uncertainty), uncertainty)
        self._bounds, self._slip = process.input_bounds, by_name(uncertainty.actuation, process.input_names)
        self.last_input = np.array(process.rest_input)  # as it acted
        self._earlier: list[list[float]] = []  # the true signals of the last steps, for samples that are on their way

    @abstractmethod
    def _signals(self, step: int) -> Array:
        """The true value of each signal now."""

    def samples(self, step: int) -> Float[Array, " signal"]:
        """Those that arrive now, with NaN for the others."""
        sensors, samples = self._sensors, np.full(len(self._sensors.bound), np.nan)
        for delay in set(sensors.delay[arriving := sensors.arriving(step)].tolist()):
            truth = np.array(self._earlier[-delay]) if delay else self._signals(step)
            samples = np.where(arriving & (sensors.delay == delay), self._sampled(step - delay, truth), samples)
        return samples

    def dump(self) -> dict[str, Any]:
        return {"last_input": self.last_input.tolist(), "earlier": self._earlier}

    def load(self, saved: dict[str, Any]) -> None:
        """Format 1 has neither, and no sample that needs them."""
        self.last_input, self._earlier = np.array(saved.get("last_input", self.last_input)), saved.get("earlier", [])

    def _acting(self, step: int, inputs: Float[Array, " input"]) -> Float[Array, " input"]:
        held, noise = clipped(inputs, *self._bounds), self._noise
        return held * (1 + self._slip * noise.shares(noise.actuation, 3, step, len(held))) if self._slip.any() else held

    def _leave(self, step: int, acted: Float[Array, " input"]) -> None:
        """Call this once a step has worked, and before its state takes the place of the last."""
        if longest := int(self._sensors.delay.max()):
            self._earlier = [*self._earlier, self._signals(step).tolist()][-longest:]
        self.last_input = acted

    def _sampled(self, step: int, truth: Array) -> Array:
        """As drawn at this step."""
        noise, sensors = self._noise, self._sensors
        if (errors := sensors.errors(truth)).any():
            errors = errors * noise.shares(noise.measurement, 1, step, len(truth))
            if (deviations := sensors.sd + sensors.relative_sd * np.abs(truth)).any() and noise.measurement != "none":
                drawn = np.random.default_rng([noise.seed, 4, step]).normal(0, deviations)
                errors = np.where(deviations > 0, drawn, errors)
            truth = truth + errors
        if step and np.any(noise.lost):
            return np.where(np.random.default_rng([noise.seed, 2, step]).random(len(truth)) < noise.lost, np.nan, truth)
        return truth


class Simulator(Instruments):
    def __init__(
        self,
        process: Process,
        uncertainty: Uncertainty,
        parameters: Float[Array, " _parameter"],
        start: Float[Array, " _state"],
        noise: Noise,
        truth: Process | None = None,
    ) -> None:
        """The parameters and the start are those of the `truth`, if other equations than the process's are to run."""
        super().__init__(process, uncertainty, noise)
        self._process = simulated = with_sensors(truth or process, uncertainty)
        self._parameters, self._integrator = parameters, simulated.integrator()
        self.step, self.state = step_of(system_of(simulated), uncertainty=uncertainty), np.array(start, float)
        self._true_signals = Sensors(simulated, Uncertainty()).truth
        self._sensed = [simulated.signal_names.index(name) for name in with_sensors(process, uncertainty).signal_names]

    def advance(self, step: int, inputs: Float[Array, " input"]) -> Float[Array, " _state"]:
        """Take this step, and return what the disturbance added."""
        acted, noise = self._acting(step, inputs), self._noise
        reached, (low, high) = self._integrate(step, acted), self._process.state_bounds
        if (drawn := self.step.errors.push(reached)).any():
            drawn = drawn * noise.shares(noise.disturbance, 0, step, len(drawn))
        self._leave(step, acted)
        if ((reached < low) | (reached > high)).any():
            inside = np.clip(reached, *self.step.stops[:, : len(reached)])
            sizes = np.maximum(np.abs([self.state, self._process.initial_state]).max(axis=0), 1e-3)
            reached = np.where(np.abs(inside - reached) <= _ROUNDING * sizes, inside, reached)
        self.state = self.step.end(reached, drawn)
        return np.where(self.state == reached + drawn, drawn, self.state - reached)

    def dump(self) -> dict[str, Any]:
        return {"state": self.state.tolist(), **super().dump()}

    def load(self, saved: dict[str, Any]) -> None:
        super().load(saved)
        self.state = np.array(saved["state"], float)

    def _signals(self, step: int) -> Array:
        return self._true_signals(self.state, self.last_input, self._parameters, step)[self._sensed]

    def _integrate(self, step: int, applied: Array) -> Array:
        start = [step * self._process.sample_time] * self._process.timed
        try:
            reached = np.array(self._integrator(self.state, applied, self._parameters, *start)).ravel()
        except RuntimeError as error:
            raise self._failure(applied) from error
        if not np.isfinite(reached).all():
            raise self._failure(applied)
        return reached

    def _failure(self, applied: Array) -> SimulationError:
        process = self._process
        names, values = (*process.state_names, *process.input_names), (*self.state, *applied)
        start = ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, values, strict=True))
        changed = ", and check plant.parameters" * (not np.array_equal(self._parameters, process.nominal_parameters))
        return SimulationError(
            f"the plant's equations cannot be integrated from {start}. Look for a division by 0, a logarithm of 0 or "
            f"less, or a state that grows without bound{changed}."
        )
