"""All that a worker is told about one reactor."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, NonNegativeFloat, PositiveInt, field_validator

from dctmpc import ControllerSettings, ModelSettings, Process, Uncertainty
from dctmpc.documents import KeyPath, Problem, suggest

Probability = Annotated[float, Field(ge=0, le=1)]


class _Settings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class NoiseSettings(_Settings):
    """A bound for each state, which the controller is told, and how a simulated plant draws within it."""

    bound: dict[str, NonNegativeFloat] = {}
    kind: Literal["uniform", "extreme", "none"] = "uniform"

    @field_validator("bound", "every", mode="before", check_fields=False)
    @classmethod
    def _given_by_state(cls, value: object) -> object:
        if type(value) in (int, float):
            raise ValueError(f"is given by state. Name each state that it applies to, as in {{S: {value}}}.")
        return value

    def bounds(self, process: Process) -> dict[str, float]:
        return {name: self.bound.get(name, 0.0) for name in process.state_names}


class MeasurementSettings(NoiseSettings):
    """`drop`: the chance that a sample is lost. `every`: the steps between a state's samples."""

    drop: Probability | dict[str, Probability] = 0.0
    every: dict[str, Annotated[int, Field(ge=1, le=10**9)]] = {}

    def drop_chances(self, process: Process) -> list[float]:
        return [self.drop.get(name, 0.0) if isinstance(self.drop, dict) else self.drop for name in process.state_names]

    def problems(self, process: Process) -> Iterator[Problem]:
        for key, given in (("drop", self.drop), ("every", self.every)):
            if isinstance(given, dict):
                yield from _unknown((key,), given, process.state_names, f"state of {process.name}")


class SimulatedPlantSettings(_Settings):
    """The true parameters, which may lie outside the controller's bounds. One left out is nominal."""

    kind: Literal["simulated"] = "simulated"
    parameters: dict[str, float] = {}

    def true_parameters(self, process: Process) -> dict[str, float]:
        return {p.name: self.parameters.get(p.name, float(p.nominal)) for p in process.parameters}

    def problems(self, process: Process) -> Iterator[Problem]:
        yield from _unknown(("parameters",), self.parameters, process.parameter_names, f"parameter of {process.name}")
        truth = list(self.true_parameters(process).values())
        if not np.isfinite(np.array(process.rates(process.initial_state, process.rest_input, truth))).all():
            culprit = next(((name,) for name, value in self.parameters.items() if value == 0), ())
            message = "the equations are undefined here, as after a division by zero. Choose another value."
            yield ("parameters", *culprit), message


class RecordSettings(_Settings):
    """`plan_every`: keep the whole plan of step 0 and of every so many steps after it."""

    plan_every: PositiveInt = 25


class ReactorSettings(_Settings):
    """The sections of a campaign file that describe one reactor."""

    controller: ControllerSettings = ControllerSettings()
    model: ModelSettings = ModelSettings()
    plant: SimulatedPlantSettings = SimulatedPlantSettings()
    disturbance: NoiseSettings = NoiseSettings()
    measurement: MeasurementSettings = MeasurementSettings()
    record: RecordSettings = RecordSettings()

    def uncertainty(self) -> Uncertainty:
        """What the controller is told about the noise: its bounds and the sampling, never its kind or the drops."""
        return Uncertainty(
            disturbance=dict(self.disturbance.bound),
            measurement=dict(self.measurement.bound),
            every=dict(self.measurement.every),
        )

    def problems(self, process: Process) -> Iterator[Problem]:
        """Whatever does not fit `process`, by key path."""
        yield from ((("controller", *path), message) for path, message in self.controller.problems(process))
        yield from ((("plant", *path), message) for path, message in self.plant.problems(process))
        yield from ((("measurement", *path), message) for path, message in self.measurement.problems(process))
        for key, noise in (("disturbance", self.disturbance), ("measurement", self.measurement)):
            yield from _unknown((key, "bound"), noise.bound, process.state_names, f"state of {process.name}")
            for state in process.states:
                if 2 * noise.bound.get(state.name, 0) >= (span := state.bounds[1] - state.bounds[0]):
                    message = f"covers the whole range of {state.name}. Use a bound well below {span / 2:g}."
                    yield (key, "bound", state.name), message


class ReactorSpec(_Settings):
    """One reactor's settings and seeds. With a design, they fix its whole trajectory."""

    settings: ReactorSettings
    plant_seed: int
    controller_seed: int


def _unknown(path: KeyPath, given: Mapping[str, float], known: Sequence[str], what: str) -> Iterator[Problem]:
    for name in given:
        if name not in known:
            yield (*path, name), f"is not a {what}. {suggest(name, known)}"
