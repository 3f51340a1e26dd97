"""The processes that a campaign names: built in, or in files of their own."""

from __future__ import annotations

import copy
import os
from collections.abc import Iterator
from pathlib import Path

from dctmpc import BUILTIN_PROCESSES, Process, builtin_process, load_process
from dctmpc.documents import Document, KeyPath, suggest


class Processes:
    """Loads each process once, so that all runs see the same one even if its file changes."""

    def __init__(self) -> None:
        self._loaded: dict[str, Process] = {}

    def get(self, document: Document, at: KeyPath) -> Process:
        """The process named at `at`, in a document whose paths are anchored."""
        name = document.get(at)
        if name not in self._loaded:
            if name in BUILTIN_PROCESSES:
                self._loaded[name] = builtin_process(name)
            elif os.path.isfile(name):  # noqa: PTH113 - unlike Path.is_file, it never raises
                self._loaded[name] = load_process(Path(name))
            else:
                remedy = "Check the path." if Path(name).suffix else suggest(Path(name).name, BUILTIN_PROCESSES)
                raise document.error([(at, f"is not a built-in process, and there is no file {name}. {remedy}")])
        return self._loaded[name]


def process_keys(document: Document) -> Iterator[KeyPath]:
    """Every place in a campaign that names a process."""

    def indices(*path: str) -> range:
        return range(len(found) if isinstance(found := document.get(path), list) else 0)

    places: list[KeyPath] = [("process",)]
    places += [("variants", "grid", "process", i) for i in indices("variants", "grid", "process")]
    places += [("variants", key, i, "process") for key in ("list", "table") for i in indices("variants", key)]
    return (place for place in places if isinstance(document.get(place), str))


def anchor_paths(document: Document, folder: Path) -> Document:
    """A copy whose process files are absolute paths, so that it means the same wherever it is stored."""
    anchored = Document(copy.deepcopy(document.data), document.locations)
    for place in process_keys(document):
        if (name := document.get(place)) not in BUILTIN_PROCESSES:
            anchored.get(place[:-1])[place[-1]] = str(folder.absolute() / name)
    return anchored
