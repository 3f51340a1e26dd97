"""`dctmpc sync`: bring MLflow up to date with an output folder."""

from __future__ import annotations

import sys
from typing import Annotated

import typer

from dctmpc import InputError
from orchestrator.campaign import ChosenCurves, parse_curves
from orchestrator.cli.conventions import FAILED, stopped_code
from orchestrator.cli.options import Folder, TrackingUri
from orchestrator.running.resume import sync_folder
from orchestrator.signals import Interrupted
from orchestrator.store import Store
from orchestrator.terminal.display import ProgressDisplay, printable
from orchestrator.tracking import check_uri, location_notes, may_need_login, stored_uri

_CURVES = (
    "Add this run or variant to the few whose curves are logged, in place of any `all`; or all, or none. "
    "* is a wildcard. Repeatable."
)


def sync(
    folder: Folder,
    tracking_uri: TrackingUri = None,
    curves: Annotated[list[str] | None, typer.Option("--curves", metavar="RUN", help=_CURVES)] = None,
) -> None:
    """Catch MLflow up with a folder's results, or rebuild it. Exits with 1 if it is still incomplete."""
    check_uri(tracking_uri)
    store = Store.open(folder)
    where = stored_uri(tracking_uri) or store.manifest().tracking_uri or store.mlflow_file
    try:
        complete = sync_folder(folder, tracking_uri, ProgressDisplay(), _chosen(store, curves) if curves else None)
    except Interrupted as stop:
        print(f"Stopped by {stop}. MLflow at {where} may be incomplete: repeat this command.", file=sys.stderr)
        raise typer.Exit(stopped_code(stop)) from None
    if not complete:
        print(f"MLflow at {where} is still incomplete. The cause is in {store.log_file}.", file=sys.stderr)
        if not tracking_uri and may_need_login(store.manifest().tracking_uri):
            print("If it needs a login, give --tracking-uri again: a login is never stored.", file=sys.stderr)
        raise typer.Exit(FAILED)
    print(f"MLflow at {where} is up to date.")
    for line in location_notes(store):
        print(printable(line))


def _chosen(store: Store, names: list[str]) -> bool | list[str]:
    curves = parse_curves(names[0] if len(names) == 1 else names)
    if mistakes := ChosenCurves(curves).mistakes((record.run, record.name) for record in store.records()):
        lines = [f"--curves: in {store.folder}, {text}" for text in mistakes]
        raise InputError("\n".join([*lines, "Give --curves once for each name. `all` and `none` stand alone."]))
    return curves
