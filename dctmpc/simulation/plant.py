"""A reactor simulated with CVODES, which shares no integrator with the controller, and its seeded noise."""

from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import Array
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
    """How the plant draws within the declared bounds. That depends on the seed and the step alone, so none is saved."""

    seed: int = 0
    disturbance: Draws = "uniform"
    measurement: Draws = "uniform"
    lost: Array | float = 0.0  # by signal, the chance that a sample after the first is

    def shares(self, kind: Draws, stream: int, step: int, size: int) -> Array:
        shares = np.random.default_rng([self.seed, stream, step]).uniform(-1, 1, size)
        return np.copysign(1, shares) if kind == "extreme" else shares * (kind != "none")


class Simulator:
    def __init__(
        self,
        process: Process,
        uncertainty: Uncertainty,
        parameters: Float[Array, " parameter"],
        start: Float[Array, " state"],
        noise: Noise,
    ) -> None:
        self._process = process = with_sensors(process, uncertainty)
        self._parameters, self._noise, self._integrator = parameters, noise, process.integrator()
        self._sensors, self._pushes = (
            Sensors(process, uncertainty),
            by_name(uncertainty.disturbance, process.state_names),
        )
        self.step = step_of(system_of(process), disturbance=self._pushes)
        self.state, self.last_input = np.array(start, float), np.array(process.rest_input)
        self._earlier: list[list[float]] = []  # the true signals of the last steps, for samples that are on their way

    def samples(self, step: int) -> Float[Array, " signal"]:
        """Those that arrive now, with NaN for the others."""
        sensors, samples = self._sensors, np.full(len(self._sensors.bound), np.nan)
        for delay in set(sensors.delay[arriving := sensors.arriving(step)].tolist()):
            truth = np.array(self._earlier[-delay]) if delay else self._signals(step)
            samples = np.where(arriving & (sensors.delay == delay), self._sampled(step - delay, truth), samples)
        return samples

    def advance(self, step: int, inputs: Float[Array, " input"]) -> Float[Array, " state"]:
        """Take this step, and return what the disturbance added."""
        held, noise, drawn = self.step.held(inputs), self._noise, self._pushes
        reached, (low, high) = self._integrate(step, held), self._process.state_bounds
        if drawn.any():
            drawn = drawn * noise.shares(noise.disturbance, 0, step, len(drawn))
        if longest := int(self._sensors.delay.max()):
            self._earlier = [*self._earlier, self._signals(step).tolist()][-longest:]
        if ((reached < low) | (reached > high)).any():
            inside = np.clip(reached, *self.step.stops[:, : len(reached)])
            sizes = np.maximum(np.abs([self.state, self._process.initial_state]).max(axis=0), 1e-3)
            reached = np.where(np.abs(inside - reached) <= _ROUNDING * sizes, inside, reached)
        self.state, self.last_input = self.step.end(reached, drawn), held
        return np.where(self.state == reached + drawn, drawn, self.state - reached)

    def dump(self) -> dict[str, Any]:
        return {"state": self.state.tolist(), "last_input": self.last_input.tolist(), "earlier": self._earlier}

    def load(self, saved: dict[str, Any]) -> None:
        self.state = np.array(saved["state"], float)
        # Format 1 has neither, and no sample that needs them.
        self.last_input, self._earlier = np.array(saved.get("last_input", self.last_input)), saved.get("earlier", [])

    def _signals(self, step: int) -> Array:
        return self._sensors.truth(self.state, self.last_input, self._parameters, step)

    def _sampled(self, step: int, truth: Array) -> Array:
        """As drawn at this step."""
        noise = self._noise
        if (errors := self._sensors.errors(truth)).any():
            truth = truth + errors * noise.shares(noise.measurement, 1, step, len(truth))
        if step and np.any(noise.lost):
            return np.where(np.random.default_rng([noise.seed, 2, step]).random(len(truth)) < noise.lost, np.nan, truth)
        return truth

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
