"""`dctmpc resume`: finish a campaign that was cut short."""

from __future__ import annotations

from typing import Annotated

import typer

from orchestrator.campaign import parse_workers
from orchestrator.cli.conclusion import run_to_conclusion
from orchestrator.cli.options import Address, Folder, TrackingUri, Workers
from orchestrator.running.resume import resume_folder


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
    run_to_conclusion(
        folder, lambda listener: resume_folder(folder, cap, address, tracking_uri, after_gap, listener, listener.warn)
    )
