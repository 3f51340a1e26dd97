"""`dctmpc safe`: write the safe inputs of real reactors after a crash."""

from __future__ import annotations

import typer

from orchestrator.cli.conventions import FAILED
from orchestrator.cli.options import Folder
from orchestrator.real.guardian import after_guardian
from orchestrator.real.safety import make_all_safe, safe_report
from orchestrator.store import Store
from orchestrator.terminal.display import printable


def safe(folder: Folder) -> None:
    """Write the safe inputs of the real reactors that a crash left running. Exits with 1 if that fails for one."""
    store = Store.open(folder)
    with store.lock.held(), after_guardian(store, print):
        problems = make_all_safe(store)
    for run, problem in problems.items():
        print(printable(safe_report(run, problem)))
    if others := [record.run for record in store.records() if record.real and record.run not in problems]:
        print(printable(f"Not contacted, since their journals show no input left on: {', '.join(others)}."))
    if not problems:
        print("No real reactor of this campaign was left running.")
    raise typer.Exit(FAILED if any(problems.values()) else 0)
