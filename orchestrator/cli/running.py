"""The subcommands that run reactors: `run` and `resume`."""

from __future__ import annotations

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from dctmpc.documents import Document
from orchestrator.campaign import load_campaign, parse_override, parse_workers
from orchestrator.cli.common import FAILED, Address, CampaignFile, Changes, Folder, TrackingUri, Workers, spelt
from orchestrator.comparison import Goal
from orchestrator.listener import Listener
from orchestrator.results import Results
from orchestrator.running import resume as resuming
from orchestrator.running.backlog import early_stop
from orchestrator.running.launch import launch
from orchestrator.signals import Interrupted
from orchestrator.store import Store
from orchestrator.terminal.display import ProgressDisplay, plain_console, printable
from orchestrator.terminal.summary import print_summary, print_violations
from orchestrator.tracking import tracking_problem, whereabouts


def run(
    campaign: CampaignFile,
    out: Annotated[Path, typer.Option(metavar="DIR", help="A folder for the results. It must hold none yet.")],
    changes: Changes = None,
    workers: Workers = None,
    address: Address = None,
    tracking_uri: TrackingUri = None,
) -> None:
    """Run a campaign. Exits with 0 if every run finished, 1 if one failed, and 2 for bad input."""
    overrides = [parse_override(text) for text in changes or ()]
    if workers is not None:
        overrides.append(("workers", Document.from_python(workers, "--workers")))
    loaded = load_campaign(campaign, overrides)
    for warning in loaded.warnings():
        print(f"Warning: {printable(warning)}", file=sys.stderr)
    _carry_out(out, lambda listener: launch(loaded, out, address, tracking_uri, listener))


def resume(
    folder: Folder,
    workers: Workers = None,
    address: Address = None,
    tracking_uri: TrackingUri = None,
    after_gap: Annotated[
        bool, typer.Option("--after-gap", help="Take up real reactors that were left for long.")
    ] = False,
) -> None:
    """Finish an interrupted campaign from its folder. Exits as `run` does."""
    cap = parse_workers(workers, "--workers")
    _carry_out(folder, lambda listener: resuming.resume(folder, cap, address, tracking_uri, listener, after_gap))


def _carry_out(out: Path, work: Callable[[Listener], Store]) -> None:
    try:
        with ProgressDisplay() as display:
            store = work(display)
    except Interrupted as stop:
        print(f"Stopped by {stop}. The results so far are in {out}.", file=sys.stderr)
        print(f"To continue: {spelt('resume', out)}", file=sys.stderr)
        raise typer.Exit(128 + stop.number) from None

    results, manifest, console = Results(store), store.manifest(), plain_console()
    print_summary(console, results.summary, _objective_heading(store))
    print_violations(console, store, results.summary)
    if stopped := early_stop(results.summary):
        console.print(printable(stopped))
        console.print(f"To try the pending runs all the same: {spelt('resume', out)}")
    console.print(f"Results are in {out}")
    if len(set(results.summary["variant"].to_pylist())) > 1:
        console.print(f"To rank the variants: {spelt('compare', out)}")
    console.print(f"To write the report: {spelt('report', out)}")
    if problem := tracking_problem(store):
        print(f"Warning: {problem}", file=sys.stderr)
    elif manifest.tracking_uri:
        experiment = (store.cursor(None) or {}).get("experiment") or manifest.name
        console.print(f"They are in MLflow at {manifest.tracking_uri}, in the experiment {printable(experiment)}.")
    elif manifest.execution["tracking"]["enabled"]:
        console.print(f"To open them in MLflow: {spelt('ui', out)}")
    for line in whereabouts(store):
        console.print(printable(line))
    raise typer.Exit(0 if results.ok else FAILED)


def _objective_heading(store: Store) -> str:
    headings = {Goal.of(file, store.process(file)).heading for file in store.manifest().processes.values()}
    return printable(headings.pop()) if len(headings) == 1 else "objective"
