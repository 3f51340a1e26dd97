"""`dctmpc ui`: serve MLflow's interface for an output folder."""

from __future__ import annotations

import sys
from typing import Annotated

import typer

from orchestrator.cli.conventions import FAILED
from orchestrator.cli.options import Folder
from orchestrator.tracking import await_database, serve_ui


def ui(
    folder: Folder,
    port: Annotated[int | None, typer.Option(min=1, max=65535, help="By default 5000, or any free port.")] = None,
) -> None:
    """Open a campaign's results in MLflow's interface, served on loopback."""
    store = await_database(folder, lambda text: print(text, file=sys.stderr, flush=True))
    if not serve_ui(store, port, lambda url: print(f"MLflow is at {url} (Ctrl-C stops it)", flush=True)):
        print(f"MLflow's server stopped. The cause is in {store.log_file}.", file=sys.stderr)
        raise typer.Exit(FAILED)
