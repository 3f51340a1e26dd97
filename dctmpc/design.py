"""Everything a controller needs that is worked out once, before any reactor starts."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dctmpc.arrays import load_archive, save_archive
from dctmpc.control.interface import Controller
from dctmpc.control.profile import ProfileController
from dctmpc.process.definition import Process, digest_of
from dctmpc.settings import ControllerSettings, ModelSettings
from dctmpc.uncertainty import Uncertainty


@dataclass(frozen=True)
class Design:
    process: Process
    controller: ControllerSettings
    uncertainty: Uncertainty
    seconds: Mapping[str, float] = field(default_factory=dict)

    @property
    def model_hash(self) -> str | None:
        return None

    def summary(self) -> dict[str, Any]:
        return {}

    def save(self, path: Path) -> None:
        header = {"process": self.process.to_dict(), "controller": self.controller.model_dump(mode="json")}
        save_archive(Path(path), header | {"uncertainty": self.uncertainty.model_dump()}, {})

    @classmethod
    def load(cls, path: Path) -> Design:
        h, _ = load_archive(Path(path))
        return cls(Process.from_dict(h["process"]), ControllerSettings(**h["controller"]), Uncertainty(**h["uncertainty"]))


def design_key(process: Process, controller: ControllerSettings, model: ModelSettings, uncertainty: Uncertainty) -> str:
    return digest_of([process.digest, *(s.model_dump(mode="json") for s in (controller, model, uncertainty))])


def design_controller(
    process: Process,
    controller: ControllerSettings = ControllerSettings(),
    model: ModelSettings = ModelSettings(),
    uncertainty: Uncertainty = Uncertainty(),
    progress: Callable[[str], None] | None = None,
) -> Design:
    if controller.kind != "profile":
        raise NotImplementedError("only the profile controller exists so far")
    return Design(process, controller, uncertainty)


def make_controller(design: Design, parameters: Mapping[str, float] | None = None) -> Controller:
    return ProfileController(design.process, design.controller)
