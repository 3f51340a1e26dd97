"""The processes that a campaign names: built in, in files of their own, or given as objects."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from dctmpc import BUILTIN_PROCESSES, Process, builtin_process, load_process
from dctmpc.io import Document, KeyPath, suggest
from dctmpc.process.builtin import is_builtin
from dctmpc.process.uncertainty import Uncertainty, with_sensors
from orchestrator.campaign.assay_files import anchor_assay_files
from orchestrator.store import read_process


class Processes:
    """Loads each process once, so that all runs see the same one even if its file changes."""

    def __init__(self, given: Mapping[str, Process]) -> None:
        self._loaded = dict(given)

    def __contains__(self, name: str) -> bool:
        return name in self._loaded or name in BUILTIN_PROCESSES

    def adopt(self, document: Document) -> Document:
        """A copy in which each Process object is replaced by the name of its file in an output folder."""

        def named(value: Any) -> Any:
            if isinstance(value, Process):
                self._loaded[stored_name(value)] = value
                return stored_name(value)
            if isinstance(value, dict):
                return {key: named(item) for key, item in value.items()}
            return list(map(named, value)) if isinstance(value, list) else value

        return Document(named(document.data), document.locations)

    def get(self, document: Document, at: KeyPath) -> Process:
        """The process named at `at`, in a document whose paths are anchored."""
        name = document.get(at)
        if name not in self._loaded:
            if name in BUILTIN_PROCESSES:
                self._loaded[name] = builtin_process(name)
            elif os.path.isfile(name):  # noqa: PTH113 - unlike Path.is_file, it never raises
                self._loaded[name] = (read_process if name.endswith(".process.json") else load_process)(Path(name))
            else:
                remedy = "Check the path." if Path(name).suffix else suggest(Path(name).name, BUILTIN_PROCESSES)
                raise document.error([(at, f"is not a built-in process, and there is no file {name}. {remedy}")])
        return self._loaded[name]

    def with_sensors(self, name: str, uncertainty: Uncertainty) -> Process:
        """From now on, the process has these measured definitions too. So all variants share one, and rank together."""
        self._loaded[name] = with_sensors(self._loaded[name], uncertainty)
        return self._loaded[name]

    def named_in(self, document: Document) -> list[Process]:
        by_name = {document.get(place): place for place in process_keys(document)}
        return [self.get(document, place) for place in by_name.values()]


def stored_name(process: Process) -> str:
    """Where an output folder keeps `process`."""
    return f"processes/{process.digest}.process.json"


def is_built_in(name: str, process: Process) -> bool:
    """Named as one, or given as the object that `builtin_process` returns. A process file is the user's own."""
    return is_builtin(process) if name.endswith(".process.json") else name in BUILTIN_PROCESSES


def process_keys(document: Document) -> Iterator[KeyPath]:
    """Every place in a campaign that names a process."""

    def indices(*path: str) -> range:
        return range(len(found) if isinstance(found := document.get(path), list) else 0)

    places: list[KeyPath] = [("process",)]
    places += [("variants", "grid", "process", i) for i in indices("variants", "grid", "process")]
    places += [("variants", key, i, "process") for key in ("list", "table") for i in indices("variants", key)]
    return (place for place in places if isinstance(document.get(place), str))


def anchor_paths(document: Document, folder: Path, processes: Processes) -> Document:
    """A copy whose process and assay files are absolute paths, so that it means the same wherever it is stored."""
    anchored = anchor_assay_files(document, folder)
    for place in process_keys(document):
        if (name := document.get(place)) not in processes:
            anchored.get(place[:-1])[place[-1]] = str(folder.absolute() / name)
    return anchored
