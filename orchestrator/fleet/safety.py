"""Writing a reactor's safe inputs from the orchestrator, for when no actor can."""

from __future__ import annotations

from contextlib import closing

from dctmpc import Process
from orchestrator.store import RunRecord, Store
from workers.real.journal import Journal
from workers.real.link import UNSAFE, Link, reason
from workers.real.plant import open_plant
from workers.real.settings import RealPlantSettings


def make_safe(process: Process, settings: RealPlantSettings, journal: Journal) -> str | None:
    """Returns None once the safe inputs are read back, or else why they are not."""
    try:
        plant = open_plant(process, settings, settings.secrets())
    except Exception as error:
        return f"{UNSAFE} {reason(error)}."
    with closing(Link(process, settings, plant)) as link:
        return link.make_safe(journal)


def left_running(store: Store) -> list[RunRecord]:
    """The real reactors that have been driven, and whose safe inputs have not been confirmed since."""
    driven = (record for record in store.records() if record.real and not record.settings["plant"]["advisory"])
    return [r for r in driven if any(event["event"] != "released" for event in store.journal(r.run).read()[0][-1:])]
