"""What is stored about a campaign and about each of its runs."""

from __future__ import annotations

import time
from dataclasses import dataclass, field
from typing import Any, Literal

from dctmpc.settings import BASELINES
from workers.spec import ReactorSettings, ReactorSpec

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


def now() -> int:
    """Milliseconds since 1970, the unit of every stored timestamp."""
    return time.time_ns() // 1_000_000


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

    @property
    def certificate(self) -> str | None:
        """`proven` or `sampled`. A baseline has none, and no model either."""
        controller = self.settings["controller"]
        return None if controller["kind"] in BASELINES else str(controller["certificate"])

    @property
    def final(self) -> bool:
        """Whether this record will never change again."""
        return self.status == "finished" or (self.status == "failed" and not self.retryable)

    @property
    def exactly_measured(self) -> bool:
        """Whether every state is sampled at every step, at once and with no error."""
        measurement = self.settings["measurement"]
        doubts = (measurement.get(key) for key in ("bound", "relative", "every", "delay", "drop", "unmeasured"))
        return not any(doubts)

    def delay(self, signal: str) -> int:
        """The steps that this signal's samples take to arrive."""
        return int(self.settings["measurement"].get("delay", {}).get(signal, 0))

    @property
    def assayed(self) -> list[str]:
        """The signals whose samples come from an assay file."""
        return list((self.settings["plant"].get("assays") or {}).get("columns", ()))

    @property
    def real(self) -> bool:
        return bool(self.settings["plant"]["kind"] != "simulated")

    @property
    def truth(self) -> dict[str, float]:
        """A simulated plant's parameters."""
        return {name.removeprefix("true."): value for name, value in self.given.items() if name.startswith("true.")}

    def reactor(self) -> ReactorSpec:
        return ReactorSpec(**self.reactor_data())

    def reactor_data(self) -> dict[str, Any]:
        """The same as plain data, which costs far less to make and to send."""
        return {
            "settings": {key: self.settings[key] for key in ReactorSettings.model_fields},
            "plant_seed": self.seeds["plant_seed"],
            "controller_seed": self.seeds["controller_seed"],
        }
