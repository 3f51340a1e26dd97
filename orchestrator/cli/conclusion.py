"""What `run` and `resume` share: show the progress, then print the results and what to do next, and exit."""

from __future__ import annotations

import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import typer

from dctmpc import InputError
from orchestrator.cli.conventions import FAILED, command_line, stopped_code
from orchestrator.comparison import Goal
from orchestrator.listener import Listener
from orchestrator.results import Results
from orchestrator.running.backlog import early_stop
from orchestrator.signals import Interrupted
from orchestrator.store import Store
from orchestrator.store.trials import Trials, unasked
from orchestrator.terminal.display import ProgressDisplay, plain_console, printable
from orchestrator.terminal.search import search_lines
from orchestrator.terminal.summary import print_mismatch, print_summary, print_violations
from orchestrator.tracking import location_notes, tracking_problem


def run_to_conclusion(out: Path, work: Callable[[Listener], Store]) -> None:
    try:
        with ProgressDisplay() as display:
            store = work(display)
    except Interrupted as stop:
        print(f"Stopped by {stop}. The results so far are in {out}.", file=sys.stderr)
        print(f"To continue: {command_line('resume', out)}", file=sys.stderr)
        with suppress(InputError, OSError):  # it was stopped before the folder held a campaign
            if problem := tracking_problem(Store.open(out)):
                display.warn(problem)
        raise typer.Exit(stopped_code(stop)) from None

    results, manifest, console = Results(store), store.manifest(), plain_console()
    best = trials.best if (trials := Trials.of(store)) else None
    print_summary(console, results.summary, _objective_heading(store), best.runs if best else ())
    print_mismatch(console, store, results.summary)
    print_violations(console, store, results.summary)
    for line in search_lines(trials):
        console.print(printable(line))
    if stopped := early_stop(results.summary):
        console.print(printable(stopped))
        console.print(f"To try the pending runs all the same: {command_line('resume', out)}")
    elif any(unasked(manifest)):
        console.print(f"To continue the search: {command_line('resume', out)}")
    console.print(f"Results are in {out}")
    if manifest.search and store.best_file.exists():
        console.print(f"To run the best trial: {command_line('run', out / store.best_file.name)} --out DIR")
    if len(set(results.summary["variant"].to_pylist())) > 1:
        console.print(f"To rank the variants: {command_line('compare', out)}")
    console.print(f"To write the report: {command_line('report', out)}")
    if problem := tracking_problem(store):
        display.warn(problem)
    elif manifest.tracking_uri:
        experiment = (store.cursor(None) or {}).get("experiment") or manifest.name
        console.print(f"They are in MLflow at {manifest.tracking_uri}, in the experiment {printable(experiment)}.")
    elif manifest.execution["tracking"]["enabled"]:
        console.print(f"To open them in MLflow: {command_line('ui', out)}")
    for line in location_notes(store):
        console.print(printable(line))
    raise typer.Exit(0 if results.ok else FAILED)


def _objective_heading(store: Store) -> str:
    headings = {Goal.of(file, store.process(file)).heading for file in {record.process for record in store.records()}}
    return printable(headings.pop()) if len(headings) == 1 else "objective"
