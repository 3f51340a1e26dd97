"""What the sections of a reactor's settings share."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Self

from pydantic import BaseModel, ConfigDict

from dctmpc import Process
from dctmpc.documents import KeyPath, Problem, suggest
from dctmpc.process.singularities import undefined_start


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class PlantSection(Section):
    """The true parameters, which may lie outside the controller's bounds. One left out is nominal."""

    parameters: dict[str, float] = {}

    def true_parameters(self, process: Process) -> dict[str, float]:
        return {p.name: self.parameters.get(p.name, float(p.nominal)) for p in process.parameters}

    def problems(self, process: Process) -> Iterator[Problem]:
        yield from unknown_keys(
            ("parameters",), self.parameters, process.parameter_names, f"parameter of {process.name}"
        )
        if undefined_start(process, process.parameter_values(self.parameters)):
            culprit = next(((name,) for name, value in self.parameters.items() if value == 0), ())
            message = "the equations are undefined here, as after a division by zero. Choose another value."
            yield ("parameters", *culprit), message

    def claims(self, process: Process) -> list[str]:
        """The actuators that this run drives, as far as the file tells."""
        return []

    def anchored(self, folder: Path) -> Self:
        """With any paths, which are relative to `folder`, made absolute."""
        return self


def unknown_keys(path: KeyPath, given: Iterable[str], known: Sequence[str], what: str) -> Iterator[Problem]:
    for name in given:
        if name not in known:
            yield (*path, name), f"is not a {what}. {suggest(name, known)}"
