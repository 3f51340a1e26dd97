"""The processes that a campaign names: built in, in files of their own, or given as objects."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from dctmpc import BUILTIN_PROCESSES, InputError, Process, builtin_process, load_process
from dctmpc.io import Document, KeyPath, dotted, leaves, parse_yaml, read_yaml, suggest
from dctmpc.process.builtin import builtin_file, is_builtin
from dctmpc.process.definition import ProcessError
from dctmpc.process.files import process_from
from dctmpc.process.uncertainty import Uncertainty, with_sensors
from dctmpc.simulation.truth import in_place_of, unfit
from orchestrator.campaign.assay_files import anchor_assay_files
from orchestrator.campaign.schema import CHANGES
from orchestrator.store import read_process

_TIMING = ("steps", "sample_time")
_DECLARING = ("constants", "definitions", "parameters", "states", "inputs")  # A new name there is more likely a slip.
_PROCESS = re.compile(r"(variants\.(grid|list|table)\.)?(plant\.)?process")
CODE_FOLDER = re.compile(r"(variants\.(grid|list|table)\.)?controller\.folder")


class Processes:
    """Loads each process once, so that all runs see the same one even if its file changes."""

    def __init__(self, given: Mapping[str, Process], sources: Mapping[str, str]) -> None:
        """`sources` has the YAML of those whose keys may be changed, where their files are not to be read."""
        self._loaded, self._truths = dict[str, Process](given), dict[tuple[Process, Process], Process]()
        self.sources = {name: parse_yaml(text, name) for name, text in sources.items()}

    def __contains__(self, name: str) -> bool:
        return name in self._loaded or name in self.sources or name in BUILTIN_PROCESSES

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
        """The process named at `at`, in a document whose paths are anchored, with that document's changes."""
        name, changes = document.get(at), _changes(document, at)
        if (key := _key(name, changes)) not in self._loaded and (changes or name in self.sources):
            self._loaded[key] = self._changed(document, at, changes)
        if key not in self._loaded:
            if name in BUILTIN_PROCESSES:
                self._loaded[name] = builtin_process(name)
            elif os.path.isfile(name):  # noqa: PTH113 - unlike Path.is_file, it never raises
                self._loaded[name] = (read_process if name.endswith(".process.json") else load_process)(Path(name))
            else:
                remedy = "Check the path." if Path(name).suffix else suggest(Path(name).name, BUILTIN_PROCESSES)
                raise document.error([(at, f"is not a built-in process, and there is no file {name}. {remedy}")])
        return self._loaded[key]

    def with_sensors(self, document: Document, uncertainty: Uncertainty) -> Process:
        """From now on, the process has these measured definitions too. So all variants share one, and rank together."""
        key = _key(document.get(("process",)), _changes(document, ("process",)))
        self._loaded[key] = with_sensors(self._loaded[key], uncertainty)
        return self._loaded[key]

    def _changed(self, document: Document, at: KeyPath, changes: Mapping[KeyPath, Document]) -> Process:
        if (name := document.get(at)) not in self.sources:
            self.get(document.without(CHANGES), at)  # It must be sound as it is.
            if name.endswith(".process.json"):
                remedy = "Name its YAML file, or give a changed copy of the object."
                raise document.error([((CHANGES,), f"cannot change a process that is stored, or an object. {remedy}")])
            self.sources[name] = read_yaml(builtin_file(name) if name in BUILTIN_PROCESSES else Path(name))
        source = self.sources[name]
        for path, value in changes.items():
            if len(path) > 1 and path[0] in _DECLARING and source.get(path[:2]) is None:
                known = source.get(path[:1]) or ()
                elsewhere = next((key for key in _DECLARING if path[1] in (source.get((key,)) or ())), None)
                remedy = f"Did you mean process.{elsewhere}.{path[1]}?" if elsewhere else suggest(path[1], known)
                raise InputError(f"{value.locate(())}: process.{dotted(path)}: is not in {Path(name).name}. {remedy}")
            source = source.assign(path, value)
        try:
            return process_from(source, Path(name).stem)
        except InputError as error:  # which may point at a line of the file that is sound in itself
            made = ", ".join(f"process.{dotted(path)}={value.data}" for path, value in changes.items())
            raise InputError(f"{error}\nThat is with {made}." if made else str(error)) from None

    def truth(self, document: Document, model: Process, uncertainty: Uncertainty) -> Process | None:
        """What is simulated in the model's place, if the document has a `plant.process`."""
        if document.get(at := ("plant", "process")) is None:
            return None
        plant = self.get(document, at)
        if not uncertainty.problems(model):  # which are reported in their own place
            model = with_sensors(model, uncertainty)
        if (model, plant) not in self._truths:
            if problems := [(at, f"{plant.name} {text}") for text in unfit(model, plant)]:
                raise document.error(problems)
            try:
                self._truths[model, plant] = in_place_of(model, plant)
            except ProcessError as error:
                raise document.error(
                    [(at, f"cannot take the limits and the objective of {model.name}. {error}")]
                ) from None
        return self._truths[model, plant]

    def named_in(self, document: Document) -> list[Process]:
        by_name = {document.get(place): place for place in places_of(document)}
        return [self.get(document.without(CHANGES), place) for place in by_name.values()]


def _changes(document: Document, at: KeyPath) -> dict[KeyPath, Document]:
    """A plant's own equations take only those of the timing, which it shares with the model."""
    found = document.get((CHANGES,)) if isinstance(document.get((CHANGES,)), dict) else None
    paths = [path for path, _ in leaves(found or {}) if path and (at == ("process",) or path[0] in _TIMING)]
    return {tuple(".".join(map(str, path)).split(".")): document.at((CHANGES, *path)) for path in paths}


def _key(name: str, changes: Mapping[KeyPath, Document]) -> str:
    return f"{name}\0{sorted((path, repr(value.data)) for path, value in changes.items())}" if changes else name


def stored_name(process: Process) -> str:
    """Where an output folder keeps `process`."""
    return f"processes/{process.digest}.process.json"


def is_built_in(name: str, process: Process) -> bool:
    """Named as one, or given as the object that `builtin_process` returns. A process file is the user's own."""
    return is_builtin(process) if name.endswith(".process.json") else name in BUILTIN_PROCESSES


def places_of(document: Document, key: re.Pattern[str] = _PROCESS, at: KeyPath = ()) -> Iterator[KeyPath]:
    """Every place in a campaign that gives this key a text, a variant's too. By default, each that names a process."""
    value = document.get(at)
    if isinstance(value, dict | list):
        for inner in value if isinstance(value, dict) else range(len(value)):
            yield from places_of(document, key, (*at, inner))
    elif isinstance(value, str) and key.fullmatch(".".join(part for part in at if isinstance(part, str))):
        yield at


def anchor_paths(document: Document, folder: Path, processes: Processes) -> Document:
    """A copy whose files and controllers' folders are absolute, so that it means the same wherever it is stored."""
    anchored = anchor_assay_files(document, folder)
    files = [place for place in places_of(document) if document.get(place) not in processes]
    for place in (*files, *places_of(document, CODE_FOLDER)):
        anchored.get(place[:-1])[place[-1]] = str(folder.absolute() / document.get(place))
    return anchored
