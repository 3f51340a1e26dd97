"""`dctmpc sync`: bring MLflow up to date with an output folder."""

from __future__ import annotations

import sys

import typer

from orchestrator.cli.conventions import FAILED
from orchestrator.cli.options import Folder, TrackingUri
from orchestrator.running.resume import sync_folder
from orchestrator.store import Store
from orchestrator.terminal.display import ProgressDisplay, printable
from orchestrator.tracking import check_uri, location_notes, may_need_login, stored_uri


def sync(folder: Folder, tracking_uri: TrackingUri = None) -> None:
    """Catch MLflow up with a folder's results, or rebuild it. Exits with 1 if it is still incomplete."""
    check_uri(tracking_uri)
    store = Store.open(folder)
    where = stored_uri(tracking_uri) or store.manifest().tracking_uri or store.mlflow_file
    if not sync_folder(folder, tracking_uri, ProgressDisplay()):
        print(f"MLflow at {where} is still incomplete. The cause is in {store.log_file}.", file=sys.stderr)
        if not tracking_uri and may_need_login(store.manifest().tracking_uri):
            print("If it needs a login, give --tracking-uri again: a login is never stored.", file=sys.stderr)
        raise typer.Exit(FAILED)
    print(f"MLflow at {where} is up to date.")
    for line in location_notes(store):
        print(printable(line))
