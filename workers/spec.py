"""All that a worker is told about one reactor."""

from __future__ import annotations

import operator
from collections.abc import Iterator
from functools import reduce
from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field, NonNegativeFloat, PositiveInt, field_validator

from dctmpc import ControllerSettings, ModelSettings, Process, Uncertainty
from dctmpc.documents import Problem, unknown_keys
from dctmpc.settings import Settings
from workers.plant_settings import PlantSettings
from workers.real.drivers import DRIVER_SETTINGS
from workers.real.settings import RealPlantSettings

Probability = Annotated[float, Field(ge=0, le=1)]


class NoiseSettings(Settings):
    """A bound for each state, which the controller is told, and how a simulated plant draws within it."""

    bound: dict[str, NonNegativeFloat] = Field(default={})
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
    every: dict[str, Annotated[int, Field(ge=1, le=10**9)]] = Field(default={})

    def drop_chances(self, process: Process) -> list[float]:
        return [self.drop.get(name, 0.0) if isinstance(self.drop, dict) else self.drop for name in process.state_names]

    def problems(self, process: Process) -> Iterator[Problem]:
        for key, given in (("drop", self.drop), ("every", self.every)):
            if isinstance(given, dict):
                yield from unknown_keys((key,), given, process.state_names, f"a state of {process.name}")


class SimulatedPlantSettings(PlantSettings):
    kind: Literal["simulated"] = "simulated"


if TYPE_CHECKING:
    _AnyPlantSettings = SimulatedPlantSettings | RealPlantSettings
else:
    _AnyPlantSettings = reduce(operator.or_, DRIVER_SETTINGS, SimulatedPlantSettings)


class RecordSettings(Settings):
    """`plan_every`: keep the whole plan of step 0 and of every so many steps after it."""

    plan_every: PositiveInt = 25


class ReactorSettings(Settings):
    """The parts of a campaign file that describe one reactor."""

    controller: ControllerSettings = ControllerSettings()
    model: ModelSettings = ModelSettings()
    plant: Annotated[_AnyPlantSettings, Field(discriminator="kind")] = SimulatedPlantSettings()
    disturbance: NoiseSettings = NoiseSettings()
    measurement: MeasurementSettings = MeasurementSettings()
    record: RecordSettings = RecordSettings()

    @field_validator("plant", mode="before")
    @classmethod
    def _simulated_by_default(cls, plant: object) -> object:
        """A variant that says `simulated` sets aside the campaign's keys for equipment."""
        if not isinstance(plant, dict):
            return plant
        real_only = {key for settings in DRIVER_SETTINGS for key in settings.model_fields} - {"kind", "parameters"}
        if "kind" not in plant and (given := sorted(real_only & set(plant))):
            raise ValueError(f"has `{given[0]}`, which is for a real reactor. Add `kind: opcua`, or remove it.")
        if plant.get("kind") == "simulated":
            return {key: value for key, value in plant.items() if key not in real_only}
        return {"kind": "simulated"} | plant

    @property
    def real(self) -> bool:
        return isinstance(self.plant, RealPlantSettings)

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
        yield from ((("model", *path), message) for path, message in self.model.problems(self.controller))
        yield from ((("plant", *path), message) for path, message in self.plant.problems(process))
        yield from ((("measurement", *path), message) for path, message in self.measurement.problems(process))
        if self.real and (exact := [name for name in process.state_names if not self.measurement.bound.get(name)]):
            yield ("measurement", "bound"), f"no real sensor is exact. Give the largest error of {', '.join(exact)}."
        for key, noise in (("disturbance", self.disturbance), ("measurement", self.measurement)):
            yield from unknown_keys((key, "bound"), noise.bound, process.state_names, f"a state of {process.name}")
            for state in process.states:
                if 2 * noise.bound.get(state.name, 0) >= (span := state.bounds[1] - state.bounds[0]):
                    message = f"covers the whole range of {state.name}. Use a bound well below {span / 2:g}."
                    yield (key, "bound", state.name), message


class ReactorSpec(Settings):
    """One reactor's settings and seeds. With a design, they fix its whole trajectory."""

    settings: ReactorSettings
    plant_seed: int
    controller_seed: int
