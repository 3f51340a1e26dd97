"""A real reactor's journal: what was about to be written, and what happened. It is on disk before anything moves.

Each line is one event:

- `start`, with the `origin`: the wall-clock time of step 0.
- `intent`, with a step's row and plans, before its input is written.
- `row`, with a step's final row and plans. Only these go to the result store.
- `safe`, before the safe inputs are written outside a step, and `released`, once they have been read back.
"""

from __future__ import annotations

import os
import time
from pathlib import Path
from typing import Any

from dctmpc import InputError
from dctmpc.files import atomic
from workers import json_lines, strict_json
from workers.lock import Lock

FORMAT = 2

Event = dict[str, Any]


class Journal:
    def __init__(self, path: Path) -> None:
        self.path, self._state_file = path, path.with_name(f"{path.name}.state")
        self._equipment_file = path.with_name(f"{path.name}.equipment")
        # An actor holds this for as long as it can write an input, so whoever finds it free has the last word.
        self.lock = Lock(path.with_name(f".{path.name}.lock"), "a reactor's actor")

    def append(self, event: str, **fields: Any) -> None:
        json_lines.append_durably(self.path, {"format": FORMAT, "event": event, "at": time.time(), **fields})
        if event == "start":
            _sync_folder(self.path.parent)

    def read(self, offset: int = 0) -> json_lines.Tail:
        return json_lines.tail(self.path, offset, lambda line: self._parse(line, self.path))

    def save_state(self, step: int, controller: dict[str, Any], uncovered: int) -> None:
        """The controller's state before `step`. It is large, so only the latest is kept."""
        _replace(self._state_file, {"step": step, "controller": controller, "uncovered": uncovered})

    def state(self) -> Event | None:
        return self._load(self._state_file)

    def save_equipment(self, namespaces: list[str], claims: list[str]) -> None:
        """What the equipment was at first contact: its server's namespaces, and the names of its actuators."""
        _replace(self._equipment_file, {"namespaces": namespaces, "claims": claims})

    def equipment(self) -> Event | None:
        return self._load(self._equipment_file)

    def _load(self, file: Path) -> Event | None:
        return self._parse(file.read_bytes(), file) if file.exists() else None

    @staticmethod
    def _parse(text: bytes, path: Path) -> Event:
        try:
            event: Event = strict_json.loads(text)
        except ValueError as error:
            raise InputError(f"{path}: is damaged ({error}). Restore it from a copy.") from None
        if event.get("format") not in range(1, FORMAT + 1):
            raise InputError(f"{path}: has format {event.get('format')}, not {FORMAT}. Upgrade dctmpc.")
        return event


def _replace(path: Path, content: Event) -> None:
    with atomic(path) as file:
        file.write(strict_json.dumps({"format": FORMAT, **content}).encode())


def _sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
