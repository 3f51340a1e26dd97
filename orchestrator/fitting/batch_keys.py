"""The keys of a batches file."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Annotated

from pydantic import Field, PositiveFloat, StringConstraints

from dctmpc import Process, Uncertainty
from dctmpc.io import Problem, unknown_keys
from dctmpc.io.dates import Order
from dctmpc.io.log_settings import PastLogSettings, ZoneName
from dctmpc.io.sections import Settings
from orchestrator.campaign.execution import TrackingSettings
from workers.spec import MeasurementSettings, ReactorSettings

_Text = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=1000, pattern=r"^[^\x00]*$")]


class _DateSettings(Settings):
    """For all the dates below that do not say."""

    dates: Order | None = None
    time_zone: ZoneName | None = None


class BatchSettings(_DateSettings):
    """One batch with its `logs`, or the runs in a `folder`."""

    name: _Text | None = None
    start: _Text | None = None
    until: PositiveFloat | _Text | None = None
    initial: dict[str, float] = {}
    inputs: dict[str, float] = {}
    logs: list[PastLogSettings] = []
    folder: _Text | None = None
    run: _Text | None = None

    def problems(self, process: Process) -> Iterator[Problem]:
        yield from unknown_keys(("initial",), self.initial, process.state_names, f"a state of {process.name}")
        yield from unknown_keys(("inputs",), self.inputs, process.input_names, f"an input of {process.name}")
        if self.folder:
            for key in ("logs", "start"):
                if getattr(self, key):
                    yield (key,), "is not for a batch from a `folder`. Remove one of the two."
        elif self.run:
            yield ("run",), "needs the `folder` that holds this run. Add it."
        elif not self.logs:
            yield (), "has neither `logs` nor a `folder`. Add one of the two."
        for number, log in enumerate(self.logs):
            yield from ((("logs", number, *path), text) for path, text in self._log_problems(log, process))

    def _log_problems(self, log: PastLogSettings, process: Process) -> Iterator[Problem]:
        names = (*process.input_names, *process.state_names, *process.definitions)
        yield from unknown_keys(("columns",), log.columns, names, f"an input, state or definition of {process.name}")
        yield from log.problems(process.time_unit)
        logged = Uncertainty(measurement={name: 1.0 for name in log.columns if name in process.definitions})
        yield from ((("columns", path[-1]), text) for path, text in logged.problems(process))
        for name in log.columns.keys() & self.inputs.keys():
            yield ("columns", name), "is also a constant under `inputs`. Remove one of the two."
        for name in log.totals:
            if name in names and name not in process.input_names:
                yield ("columns", name, "total"), "gives a rate, and so is only for an input. Remove it."
            elif name in process.input_names and process.boluses[process.input_names.index(name)]:
                yield ("columns", name, "total"), "gives a rate, but this is a bolus. Log each dose, and remove it."
            elif log.sources[name].offset:
                yield ("columns", name, "offset"), "does not change the rate of a total. Remove it."


class BatchesSettings(_DateSettings):
    name: _Text | None = None
    process: _Text
    measurement: MeasurementSettings = MeasurementSettings()
    tracking: TrackingSettings = TrackingSettings()
    batches: Annotated[list[BatchSettings], Field(min_length=1)]

    def uncertainty(self) -> Uncertainty:
        return as_bounds(self.measurement)

    def problems(self, process: Process) -> Iterator[Problem]:
        for (key, *path), text in ReactorSettings(measurement=self.measurement).uncertainty().problems(process):
            yield ("measurement", "bound" if key == "measurement" else key, *path), text
        names = [batch.name for batch in self.batches]
        for number, batch in enumerate(self.batches):
            yield from ((("batches", number, *path), text) for path, text in batch.problems(process))
            if batch.name and batch.name in names[:number]:
                yield ("batches", number, "name"), "is also the name of an earlier batch. Give each its own."


def as_bounds(measurement: MeasurementSettings) -> Uncertainty:
    """A fit takes three standard deviations for a bound."""
    given = ReactorSettings(measurement=measurement).uncertainty()
    bounds = given.measurement | {name: 3 * sd for name, sd in given.sd.items()}
    shares = given.relative | {name: min(3 * sd, 0.9) for name, sd in given.relative_sd.items()}
    return given.model_copy(update={"measurement": bounds, "relative": shares, "sd": {}, "relative_sd": {}})
