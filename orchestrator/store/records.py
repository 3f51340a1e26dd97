"""What is stored about a campaign and about each of its runs."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal, TypedDict

from dctmpc.settings import TUBE_KINDS
from workers.spec import ReactorSettings

Status = Literal["pending", "running", "finished", "failed", "interrupted"]

# Format 1 has neither of these keys, since each had only this value.
FORMAT_1_SETTINGS = {"controller.certificate": "sampled", "model.kind": "network"}
# Nor has format 2 these, which are then empty. Each is given with its type.
FORMAT_3_KEYS = {
    "plant.initial": dict,
    "measurement.relative": dict,
    "measurement.delay": dict,
    "measurement.unmeasured": list,
}
# Nor has format 3 this key. Every step solved.
FORMAT_3_SETTINGS = {"controller.iterations.keep": 0}
# Nor has format 4 these, or the keys that are empty unless they are given.
FORMAT_4_SETTINGS = {"controller.adapt": False, "actuation.kind": "uniform"}
FORMAT_4_KEYS: dict[str, Callable[[], Any]] = {
    "actuation.relative": dict,
    "disturbance.relative": dict,
    "measurement.sd": dict,
    "measurement.relative_sd": dict,
    "controller.risk": type(None),
    "plant.process": type(None),
}
_IMPLIED = [
    (path.split(".")[:-1], path.split(".")[-1], value)
    for keys in (FORMAT_1_SETTINGS, FORMAT_3_SETTINGS, FORMAT_4_SETTINGS, FORMAT_3_KEYS, FORMAT_4_KEYS)
    for path, value in keys.items()
]


def add_implied(settings: dict[str, Any]) -> None:
    """Give a stored run's settings the keys that its format leaves out."""
    for sections, key, value in _IMPLIED:
        section = settings
        for name in sections:
            section = section.setdefault(name, {})
        if key not in section:
            section[key] = value() if callable(value) else value


def now() -> int:
    """Milliseconds since 1970, the unit of every stored timestamp."""
    return time.time_ns() // 1_000_000


class AskedTrial(TypedDict):
    values: dict[str, float]
    runs: list[str]
    error: str | None  # why its settings are invalid. It then has no runs


class SearchRecord(TypedDict):
    """What a search has asked for. What came of it is in the runs' records alone."""

    count: int
    generation: int
    score: str
    maximize: bool
    trial_runs: int  # those of the first trial, as are the steps
    trial_steps: int
    trials: list[AskedTrial]


@dataclass
class Manifest:
    """`campaign.json`. `tracking_uri` has no credentials, and is None for the folder's own MLflow store.

    `runs` is empty until every run has its record. `seconds` times the phases of the latest launch or resume.
    """

    name: str
    launch: str
    runs: list[str]
    versions: dict[str, str]
    tracking_uri: str | None
    started: int
    execution: dict[str, Any]
    processes: dict[str, str]  # the stored file of each process, by the name that the campaign gives it
    ended: int | None = None
    status: Status = "running"
    seconds: dict[str, float] = field(default_factory=dict)
    first_format: int = 1  # the format in which the campaign was launched
    plants: dict[str, str] = field(default_factory=dict)  # as `processes`, for each `plant.process`
    sources: dict[str, str] = field(default_factory=dict)  # the YAML of each process whose keys are changed, by name
    search: SearchRecord | None = None  # with one, `runs` grows by a generation at a time


@dataclass
class RunRecord:
    """`runs/<run>.json`. It is written after the run's tables, so the first `rows` rows are always there."""

    run: str
    name: str
    variant: int
    repeat: int
    varied: dict[str, Any]
    settings: dict[str, Any]
    seeds: dict[str, int]
    process: str  # its stored file
    design: str
    given: dict[str, float]  # the true parameters and the declared bounds, under the summary's column names
    model_hash: str | None = None
    status: Status = "pending"
    worker: str | None = None
    started: int | None = None
    ended: int | None = None
    busy_seconds: float = 0.0
    lost_workers: int = 0
    rows: int = 0
    batch_steps: int | None = None  # the process's, once the run has begun
    step_status: str | None = None  # that of the latest stored step
    checkpoint: dict[str, Any] | None = None
    results: dict[str, Any] = field(default_factory=dict)
    error: str | None = None
    traceback: str | None = None
    retryable: bool = False  # it failed for a cause outside the run, so a resume tries it again
    plant_process: str | None = None  # the stored file of what is simulated, if that is not the controller's process
    source_hash: str | None = None  # of a custom controller's code, once the run has begun
    trial: int | None = None  # of a search

    @property
    def certificate(self) -> str | None:
        """`proven` or `sampled`. A baseline has none, and no model either."""
        controller = self.settings["controller"]
        return str(controller["certificate"]) if controller["kind"] in TUBE_KINDS or controller.get("filter") else None

    @property
    def learns(self) -> bool:
        """Whether its controller narrows the parameters, as the filter does too."""
        return bool(self.certificate and self.settings["controller"]["kind"] not in ("robust", "known"))

    @property
    def gave_up(self) -> bool:
        """Whether its model was falsified, and it was not allowed to widen that."""
        return bool(self.results.get("falsified") and not self.settings["controller"].get("adapt"))

    @property
    def final(self) -> bool:
        """Whether this record will never change again."""
        return self.status == "finished" or (self.status == "failed" and not self.retryable)

    @property
    def exactly_measured(self) -> bool:
        """Whether every state is sampled at every step, at once and with no error."""
        measurement = self.settings["measurement"]
        return not any(value for key, value in measurement.items() if key != "kind")

    def delay(self, signal: str) -> int:
        """The steps that this signal's samples take to arrive."""
        return int(self.settings["measurement"].get("delay", {}).get(signal, 0))

    @property
    def assayed(self) -> list[str]:
        """The signals whose samples come from an assay file."""
        return list((self.settings["plant"].get("assays") or {}).get("columns", ()))

    @property
    def real(self) -> bool:
        return bool(self.settings["plant"]["kind"] not in ("simulated", "simulator"))

    @property
    def truth(self) -> dict[str, float] | None:
        """The parameters of the equations that are simulated, if any are."""
        if self.settings["plant"]["kind"] != "simulated":
            return None
        return {name.removeprefix("true."): value for name, value in self.given.items() if name.startswith("true.")}

    def reactor_settings(self) -> ReactorSettings:
        return ReactorSettings.model_validate(self.reactor_data()["settings"])

    def reactor_data(self) -> dict[str, Any]:
        """A `ReactorSpec` as plain data, which costs far less to make and send. `Store.reactor_data` completes it."""
        return {
            "settings": {key: self.settings[key] for key in ReactorSettings.model_fields if key in self.settings},
            "plant_seed": self.seeds["plant_seed"],
            "controller_seed": self.seeds["controller_seed"],
        }
