"""A real reactor's journal: what was about to be written, and what happened. It is on disk before anything moves.

Each line is one event:

- `start`, with the `origin`: the wall-clock time of step 0.
- `intent`, with a step's row and plans, before its input is written.
- `row`, with a step's final row and plans. Only these go to the result store.
- `safe`, before the safe inputs are written outside a step, and `released`, once they have been read back.

Since format 3, a step's events also have what the controller was `told`, so that the step can be taken again; and any
`news` of the assay file, and the `faults` that it has then. Since format 4, an `intent` names any operator's
`order` that it carries out, what was `applied` may be two rows of ends, and an assay that is a limit has a `side`.
"""

from __future__ import annotations

import math
import os
import time
from pathlib import Path
from typing import Any, NamedTuple

from dctmpc import InputError
from dctmpc.io.files import atomic
from workers import json_lines, strict_json
from workers.lock import Lock
from workers.rows import Row

FORMAT = 4

Event = dict[str, Any]


class Position(NamedTuple):
    """How far a batch has got."""

    origin: float | None  # the wall-clock time of step 0, and None if the batch has not begun
    steps: int  # how many have their row

    @classmethod
    def of(cls, events: list[Event]) -> Position:
        return cls(events[0]["origin"] if events else None, sum(event["event"] == "row" for event in events))


class SavedState(NamedTuple):
    step: int  # the one that comes next
    controller: dict[str, Any]  # as `Controller.dump` gives it
    uncovered: int  # how many steps in a row no certificate has covered


class Told(NamedTuple):
    """What a controller got at a step, apart from the row's `assays`."""

    adrift: bool  # whether the input before it was unknown
    measurement: list[float]
    applied: list[Any]  # as `Controller.step` takes it
    trials: float = math.inf  # likewise. A search for a wild sample had no deadline until format 4.


class Order(NamedTuple):
    """An operator has the reactor. The inputs that are not named stay as they are, and there is no other dose."""

    identity: str  # so that its doses are given once
    inputs: dict[str, float]


class FirstContact(NamedTuple):
    """What a plant was found to be when its run first connected, by which the same actuators are found again."""

    namespaces: list[str]
    actuators: list[str]


def standing_faults(events: list[Event]) -> list[str]:
    """All that was wrong with the assay file at the latest step that was not missed, or at the batch's end."""
    steps = (event for event in reversed(events) if event["event"] == "row")
    taken = (event for event in steps if "late_seconds" in event["row"] or "status" not in event["row"])
    return list(next(taken, {}).get("faults", ()))


class Journal:
    def __init__(self, path: Path) -> None:
        self.path, self._state_file = path, path.with_name(f"{path.name}.state")
        self._contact_file = path.with_name(f"{path.name}.equipment")
        self._order_file = path.with_name(f"{path.name}.manual")
        # An actor holds this for as long as it can write an input, so whoever finds it free has the last word.
        self.lock = Lock(path.with_name(f".{path.name}.lock"), "a reactor's actor")

    def append(self, event: str, **fields: Any) -> None:
        json_lines.append_durably(self.path, {"format": FORMAT, "event": event, "at": time.time(), **fields})
        if event == "start":
            _sync_folder(self.path.parent)

    def tail(self, offset: int) -> json_lines.Tail:
        return json_lines.tail(self.path, offset, lambda line: self._parse(line, self.path))

    def events(self) -> list[Event]:
        return self.tail(0).entries

    def rows(self) -> list[Row]:
        return [event["row"] for event in self.events() if event["event"] == "row"]

    def position(self) -> Position:
        return Position.of(self.events())

    def save_state(self, state: SavedState) -> None:
        """It is large, so only the latest is kept."""
        _replace(self._state_file, {"step": state.step, "controller": state.controller, "uncovered": state.uncovered})

    def state(self) -> SavedState | None:
        saved = self._load(self._state_file)
        return SavedState(saved["step"], saved["controller"], saved["uncovered"]) if saved else None

    def save_order(self, order: Order | None) -> None:
        """None gives the reactor back to its controller."""
        _replace(self._order_file, {"order": order})

    def order(self) -> Order | None:
        saved = self._load(self._order_file)
        return Order(*saved["order"]) if saved and saved["order"] else None

    def save_first_contact(self, contact: FirstContact) -> None:
        _replace(self._contact_file, {"namespaces": contact.namespaces, "claims": contact.actuators})

    def first_contact(self) -> FirstContact | None:
        saved = self._load(self._contact_file)
        return FirstContact(saved["namespaces"], saved["claims"]) if saved else None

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
