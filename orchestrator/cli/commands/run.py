"""`dctmpc run`: launch a campaign in a new folder."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from orchestrator.campaign import Override, load_campaign
from orchestrator.cli.conclusion import run_to_conclusion
from orchestrator.cli.options import Address, CampaignFile, Overrides, TrackingUri, Workers, parse_overrides
from orchestrator.running.launch import launch
from orchestrator.terminal.display import ProgressDisplay


def run(
    campaign: CampaignFile,
    out: Annotated[Path, typer.Option(metavar="DIR", help="A folder for the results. It must hold none yet.")],
    overrides: Overrides = None,
    workers: Workers = None,
    address: Address = None,
    tracking_uri: TrackingUri = None,
) -> None:
    """Run a campaign. Exits with 0 if every run finished, 1 if one failed, and 2 for bad input."""
    parsed = parse_overrides(overrides)
    if workers is not None:
        parsed.append(Override.of("workers", workers, "--workers"))
    loaded = load_campaign(campaign, parsed)
    for warning in loaded.warnings():
        ProgressDisplay().warn(warning)
    run_to_conclusion(out, lambda listener: launch(loaded, out, address, tracking_uri, listener))
