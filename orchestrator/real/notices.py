"""Telling somebody who is not at the terminal, through the user's own `plant.notify` command."""

from __future__ import annotations

import subprocess
import threading
from collections.abc import Callable
from typing import Literal

from orchestrator.store import RunRecord, Store
from workers import strict_json
from workers.real.plant_io import reason

_SECONDS = 60

Kind = Literal["uncertified", "adapted", "safe", "fault"]


def notify(store: Store, record: RunRecord, kind: Kind, message: str, say: Callable[[str], None]) -> None:
    """In a thread of its own, so that no reactor waits. The details go to its standard input, as JSON."""
    if not (command := record.settings["plant"].get("notify")):
        return
    details = {"event": kind, "folder": str(store.folder.absolute()), "run": record.run, "name": record.name}
    text = strict_json.dumps(details | {"message": message})

    def call() -> None:
        try:
            subprocess.run(command, input=text.encode(), timeout=_SECONDS, check=True, stdout=subprocess.DEVNULL)
        except (OSError, subprocess.SubprocessError) as error:
            say(f"{record.run}: plant.notify failed, so nobody may have been told. {reason(error)}.")

    threading.Thread(target=call, daemon=False).start()
