"""All that a worker is told about one reactor."""

from __future__ import annotations

import inspect
import json
import operator
from collections.abc import Iterator
from functools import lru_cache, reduce
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field, NonNegativeFloat, PositiveInt, field_validator

from dctmpc import ControllerSettings, InputError, ModelSettings, Process, Uncertainty
from dctmpc.io import Problem, unknown_keys
from dctmpc.io.plugins import imported
from dctmpc.io.sections import Settings
from dctmpc.process.uncertainty import MAX_DELAY
from dctmpc.settings import at_risk, sensor_problems
from workers.own_simulator import SimulatorSettings
from workers.plant_settings import PlantSettings
from workers.real.drivers import DRIVER_SETTINGS
from workers.real.settings import RealPlantSettings

Probability = Annotated[float, Field(ge=0, le=1)]

# Where a campaign has the fields of `Uncertainty`. The others are under `measurement`, by their own names.
_PLACES = {
    "disturbance": ("disturbance", "bound"),
    "relative_disturbance": ("disturbance", "relative"),
    "measurement": ("measurement", "bound"),
    "actuation": ("actuation", "relative"),
}


class ErrorSettings(Settings):
    """Errors as shares of a value, which the controller is told, and how a simulated plant draws within them."""

    relative: dict[str, NonNegativeFloat] = Field(default={})
    kind: Literal["uniform", "extreme", "none"] = "uniform"

    @field_validator("bound", "every", "relative", "delay", "sd", "relative_sd", mode="before", check_fields=False)
    @classmethod
    def _given_by_name(cls, value: object) -> object:
        if type(value) in (int, float):
            noun, name = ("input", "F") if cls is ErrorSettings else ("state", "S")
            raise ValueError(f"is given by {noun}. Name each {noun} that it applies to, as in {{{name}: {value}}}.")
        return value

    @field_validator("relative", "relative_sd", mode="after", check_fields=False)
    @classmethod
    def _shares(cls, shares: dict[str, float]) -> dict[str, float]:
        for name, share in shares.items():
            if share >= 1:
                raise ValueError(
                    f"{name} has {share:g}, which is no share below 1. For {share:g}%, write {share / 100:g}."
                )
        return shares


class NoiseSettings(ErrorSettings):
    """With a bound for each state besides."""

    bound: dict[str, NonNegativeFloat] = Field(default={})

    def bounds(self, process: Process) -> dict[str, float]:
        return {name: self.bound.get(name, 0.0) for name in process.state_names}


class MeasurementSettings(NoiseSettings):
    """As in `Uncertainty`, but for `drop`: the chance that a simulated sample is lost."""

    drop: Probability | dict[str, Probability] = 0.0
    every: dict[str, Annotated[int, Field(ge=1, le=10**9)]] = {}
    delay: dict[str, Annotated[int, Field(ge=0, le=MAX_DELAY)]] = {}
    unmeasured: tuple[str, ...] = ()
    sd: dict[str, NonNegativeFloat] = {}
    relative_sd: dict[str, NonNegativeFloat] = {}

    @property
    def errors(self) -> dict[str, bool]:
        """For each signal that is given an error, whether that is above 0."""
        parts = self.bound, self.relative, self.sd, self.relative_sd
        return {name: any(other.get(name) for other in parts) for part in parts for name in part}

    @field_validator("unmeasured", mode="before")
    @classmethod
    def _one_or_several(cls, names: object) -> object:
        return [names] if isinstance(names, str) else names

    def drop_chances(self, process: Process) -> list[float]:
        names = process.signal_names
        return [self.drop.get(name, 0.0) if isinstance(self.drop, dict) else self.drop for name in names]


class SimulatedPlantSettings(PlantSettings):
    kind: Literal["simulated"] = "simulated"


if TYPE_CHECKING:
    _AnyPlantSettings = SimulatedPlantSettings | SimulatorSettings | RealPlantSettings
else:
    _AnyPlantSettings = reduce(operator.or_, DRIVER_SETTINGS, SimulatedPlantSettings | SimulatorSettings)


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
    actuation: ErrorSettings = ErrorSettings()
    record: RecordSettings = RecordSettings()

    @field_validator("plant", mode="before")
    @classmethod
    def _simulated_by_default(cls, plant: object) -> object:
        """A variant that says `simulated` sets aside the campaign's keys for equipment."""
        if not isinstance(plant, dict):
            return plant
        real_only = {key for settings in DRIVER_SETTINGS for key in settings.model_fields} | {"folder"}
        real_only -= set(SimulatedPlantSettings.model_fields)
        if "kind" not in plant and "factory" in plant:
            raise ValueError("has a `factory`. Add `kind: simulator`, or `kind: custom` for a real reactor's driver.")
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
        declared = Uncertainty(
            disturbance=dict(self.disturbance.bound),
            measurement=dict(self.measurement.bound),
            every=dict(self.measurement.every),
            relative=dict(self.measurement.relative),
            delay=dict(self.measurement.delay),
            unmeasured=self.measurement.unmeasured,
            assayed=self.plant.assayed if isinstance(self.plant, RealPlantSettings) else (),
            relative_disturbance=dict(self.disturbance.relative),
            actuation=dict(self.actuation.relative),
            sd=dict(self.measurement.sd),
            relative_sd=dict(self.measurement.relative_sd),
        )
        return at_risk(declared, self.controller)

    def sampled(self, process: Process) -> list[str]:
        """The states and definitions of which there are samples."""
        measurement = self.measurement
        measured = [name for name in process.definitions if name in measurement.errors]
        return [name for name in (*process.state_names, *measured) if name not in measurement.unmeasured]

    def online(self, process: Process) -> list[str]:
        """Those whose samples come from the plant itself, and not from an assay file."""
        assayed = self.uncertainty().assayed
        return [name for name in self.sampled(process) if name not in assayed]

    def always_read(self, process: Process) -> list[str]:
        """Those of which the plant gives the present value at every step."""
        every, delay = self.measurement.every, self.measurement.delay
        return [name for name in self.online(process) if every.get(name, 1) == 1 and not delay.get(name)]

    def problems(self, process: Process, truth: Process | None = None) -> Iterator[Problem]:
        """Whatever does not fit `process`, or the `truth` that is simulated in its place, by key path."""
        yield from ((("controller", *path), message) for path, message in self.controller.problems(process))
        yield from self._code_problems()
        yield from ((("model", *path), message) for path, message in self.model.problems(self.controller, process))
        for path, message in (*self.plant.truth_problems(truth or process), *self.plant.problems(process)):
            yield ("plant", *path), message
        told = () if isinstance(self.plant, SimulatorSettings) else (truth or process).parameter_names
        untold = [item.name for item in process.parameters if item.name not in told and not item.drift]
        if untold and self.controller.kind == "known":
            yield ("controller", "kind"), f"`known` is told {untold[0]}, which the plant lacks. Use `adaptive`."
        yield from self._measurement_problems(process)
        for key, noise in (("disturbance", self.disturbance), ("measurement", self.measurement)):
            for state in process.states:
                if 2 * noise.bound.get(state.name, 0) >= (span := state.bounds[1] - state.bounds[0]):
                    message = f"covers the whole range of {state.name}. Use a bound well below {span / 2:g}."
                    yield (key, "bound", state.name), message

    def _code_problems(self) -> Iterator[Problem]:
        if (controller := self.controller).kind != "custom":
            return
        if not controller.factory:
            yield ("controller",), "`custom` needs a `factory`. Add one, as module:name."
            return
        try:
            factory = imported(controller.factory, Path(controller.folder))
        except InputError as error:
            yield ("controller", "factory"), str(error)
            return
        for name in (name for name in controller.files if not Path(controller.folder, name).is_file()):
            yield ("controller", "files"), f"there is no file {name} in {controller.folder}. Check the name."
        try:
            inspect.signature(factory).bind(None, **controller.options)
        except TypeError as error:
            call = f"{controller.factory}(process, **options)"
            yield ("controller", "options"), f"{call} cannot be called: {error}. It takes {inspect.signature(factory)}."
        except ValueError:  # It is compiled, and shows no signature.
            pass

    def _measurement_problems(self, process: Process) -> Iterator[Problem]:
        measurement, uncertainty = self.measurement, self.uncertainty()
        problems = [problem for problem in uncertainty.problems(process) if problem[0][0] != "assayed"]  # see below
        yield from (
            ((*_PLACES.get(str(path[0]), ("measurement", path[0])), *path[1:]), text) for path, text in problems
        )
        if not problems:
            yield from sensor_problems(process, self.controller, uncertainty)
        if isinstance(measurement.drop, dict):
            signals, what = (*process.state_names, *process.definitions), f"a state or definition of {process.name}"
            yield from unknown_keys(("measurement", "drop"), measurement.drop, signals, what)
            for name in measurement.drop:
                if name in process.definitions and name not in self.sampled(process):
                    yield ("measurement", "drop", name), f"is not measured. Give measurement.bound.{name}."
        if isinstance(self.plant, RealPlantSettings):
            yield from self._equipment_problems(self.plant, process)

    def _equipment_problems(self, plant: RealPlantSettings, process: Process) -> Iterator[Problem]:
        measurement, sampled = self.measurement, self.sampled(process)
        if exact := [name for name in sampled if not measurement.errors.get(name)]:
            remedy = (
                f"Give the largest error of {', '.join(exact)}, here or under `relative`, or a deviation under `sd`."
            )
            yield ("measurement", "bound"), f"no real sensor is exact. {remedy}"
        for name in plant.assayed:
            if name in measurement.unmeasured:
                yield (
                    ("plant", "assays", "columns", name),
                    f"{name} is also listed as unmeasured. Remove one of the two.",
                )
            elif name in process.definitions and name not in sampled:
                yield (
                    ("plant", "assays", "columns", name),
                    f"has no error bound. Give it one, as measurement.bound.{name}.",
                )
        yield from ((("plant", *path), text) for path, text in plant.sensor_problems(process, self.online(process)))


class ReactorSpec(Settings):
    """One reactor's settings and seeds. With a design, they fix its whole trajectory."""

    settings: ReactorSettings
    plant_seed: int
    controller_seed: int
    truth: str | None = None  # with `plant.process`: the process that is simulated, as JSON

    def simulated(self, process: Process) -> Process:
        """`process` is the controller's."""
        return _parsed(self.truth) if self.truth else process

    def plant_columns(self, process: Process) -> list[str]:
        """Those of a simulation's trajectory that not every one has."""
        hidden = [f"x.{name}" for name in self.simulated(process).state_names[len(process.states) :]]
        return hidden + [f"acted.{name}" for name in process.input_names if self.settings.actuation.relative]


@lru_cache(maxsize=32)
def as_truth(process: Process) -> str:
    return json.dumps(process.to_dict())


@lru_cache(maxsize=32)
def _parsed(truth: str) -> Process:
    return Process.from_dict(json.loads(truth))
