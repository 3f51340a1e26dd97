"""The subcommands that work on an output folder: `status`, `sync` and `ui`."""

from __future__ import annotations

import sys
from typing import Annotated

import typer

from orchestrator.cli.common import FAILED, Folder, TrackingUri, spelt
from orchestrator.cli.status import describe_status
from orchestrator.running import resume as resuming
from orchestrator.store import Store
from orchestrator.terminal.display import ProgressDisplay, printable
from orchestrator.tracking import await_store, check_uri, may_need_login, serve_ui, stored_uri, whereabouts


def status(folder: Folder) -> None:
    """Say whether a campaign is running, has ended or has crashed, and what to do next."""
    for line in describe_status(Store.open(folder), lambda name: spelt(name, folder)):
        print(printable(line))


def sync(folder: Folder, tracking_uri: TrackingUri = None) -> None:
    """Catch MLflow up with a folder's results, or rebuild it. Exits with 1 if it is still incomplete."""
    check_uri(tracking_uri)
    store = Store.open(folder)
    where = stored_uri(tracking_uri) or store.manifest().tracking_uri or store.mlflow_file
    if not resuming.sync(folder, tracking_uri, ProgressDisplay()):
        print(f"MLflow at {where} is still incomplete. The cause is in {store.log_file}.", file=sys.stderr)
        if not tracking_uri and may_need_login(store.manifest().tracking_uri):
            print("If it needs a login, give --tracking-uri again: a login is never stored.", file=sys.stderr)
        raise typer.Exit(FAILED)
    print(f"MLflow at {where} is up to date.")
    for line in whereabouts(store):
        print(printable(line))


def ui(
    folder: Folder,
    port: Annotated[int | None, typer.Option(min=1, max=65535, help="By default 5000, or any free port.")] = None,
) -> None:
    """Open a campaign's results in MLflow's interface, served on loopback."""
    store = await_store(folder, lambda text: print(text, file=sys.stderr, flush=True))
    if not serve_ui(store, port, lambda url: print(f"MLflow is at {url} (Ctrl-C stops it)", flush=True)):
        print(f"MLflow's server stopped. The cause is in {store.log_file}.", file=sys.stderr)
        raise typer.Exit(FAILED)
