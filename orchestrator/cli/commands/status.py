"""`dctmpc status`: say how an output folder stands. It changes nothing there."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator

from orchestrator.cli.conventions import command_line
from orchestrator.cli.options import Folder
from orchestrator.real import RealRun
from orchestrator.real.alarms import latest_troubles
from orchestrator.real.operator import order_text
from orchestrator.real.safety import left_running
from orchestrator.store import RunRecord, Store
from orchestrator.store.trials import Trials, unasked
from orchestrator.terminal.display import printable
from orchestrator.terminal.search import search_lines
from orchestrator.tracking import (
    tracking_problem,
)
from workers.real.assays import step_zero
from workers.real.journal import Position, standing_faults

MAX_LISTED = 20


def status(folder: Folder) -> None:
    """Say whether a campaign is running, has ended or has crashed, and what to do next."""
    for line in describe_status(Store.open(folder), lambda name: command_line(name, folder)):
        print(printable(line))


def describe_status(store: Store, command: Callable[[str], str]) -> Iterator[str]:
    """The lines to print. `command` spells out a subcommand for this folder."""
    holder = store.lock.holder()
    manifest = store.manifest()
    holder = holder or store.lock.holder()  # it may have begun or ended while the manifest was read
    state: str = manifest.status
    if holder:
        state = f"running ({holder})" if state == "running" else f"{state}, and still in use ({holder})"
    elif state == "running":
        state = "crashed"
    yield f"{manifest.name}: {state}"

    counts, listed, alarms, left = Counter[str](), list[str](), list[str](), 0
    for record in store.observed_records():
        counts[status := record.status] += 1
        left += not record.final
        if status not in ("finished", "pending") and len(listed) < MAX_LISTED:
            steps = store.process(record.process).steps
            step = f"step {min(record.rows, steps)} of {steps}"
            listed.append(f"  {record.run}: {status} at {step}" + (f": {record.error}" if record.error else ""))
        if record.real:
            alarms += _describe_batch(store, record)
    yield f"Runs: {', '.join(f'{count} {status}' for status, count in counts.items()) or 'not listed yet'}."
    yield from listed
    yield from alarms
    yield from search_lines(Trials.of(store))

    if holder:
        yield "Wait for it, or stop it with Ctrl-C or SIGTERM. It can be resumed afterwards."
        return
    if unsafe := [record.run for record in left_running(store)]:
        yield f"THE INPUTS MAY STILL BE ON at {', '.join(unsafe)}. To write the safe inputs: {command('safe')}"
    if left or any(unasked(manifest)) or not manifest.runs or state == "crashed":
        yield f"Nothing recorded is lost. To finish the campaign: {command('resume')}"
    elif counts["failed"] and not manifest.search:
        yield "The failed runs would fail again. Correct their settings, and run them in a new folder."
    if writer := store.tracking_lock.holder():
        yield f"The MLflow writer ({writer}) is still catching up."
    elif problem := tracking_problem(store):
        yield problem
    elif state == "finished" or (manifest.search and state == "failed" and not left):
        yield "Nothing is left to do."


def _describe_batch(store: Store, record: RunRecord) -> Iterator[str]:
    """When a real batch began, and what is wrong with it. The faults of its assay file outlast it."""
    events = store.journal(record.run).events()
    if (origin := Position.of(events).origin) is None:
        return
    zone = (record.settings["plant"].get("assays") or {}).get("time_zone")
    yield f"Step 0 of {record.run} was at {step_zero(origin, zone)}."
    if record.status != "finished" and (order := store.journal(record.run).order()):
        yield f"{record.run}: {order_text(store.process(record.process), order)}"
    troubles = latest_troubles(RealRun.of(store, record)) if record.status == "running" else standing_faults(events)
    yield from (f"Warning: {record.run}: {trouble}" for trouble in troubles)
