"""The subcommands that come before a campaign: `init`, `check` and `train`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from dctmpc import assess_model
from orchestrator.campaign import load_campaign, parse_override
from orchestrator.cli.checking import check_campaign
from orchestrator.cli.common import FAILED, CampaignFile, Changes, spelt
from orchestrator.cli.examples import write_examples
from orchestrator.cli.fits import model_overrides, print_fits
from orchestrator.terminal.display import ProgressDisplay, plain_console, printable


def init(folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write them.")]) -> None:
    """Write the example campaigns to a folder."""
    for path in write_examples(folder):
        print(f"Wrote {path}")
    print(f"Next: {spelt('run', folder / 'penicillin.yaml', '--out', folder / 'results')}")


def check(campaign: CampaignFile, changes: Changes = None) -> None:
    """Validate a campaign, list its runs and try each first plan. Exits with 1 if one cannot be certified."""
    loaded, console = load_campaign(campaign, [parse_override(text) for text in changes or ()]), plain_console()
    well = check_campaign(loaded, ProgressDisplay(), lambda line: console.print(printable(line)))
    raise typer.Exit(0 if well else FAILED)


def train(
    process: Annotated[str, typer.Argument(metavar="PROCESS", help="A built-in name, or a process file.")],
    changes: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="A key of `model`, as model.hidden=[32].")
    ] = None,
) -> None:
    """Test a process's model on fresh points, after training any networks. Exits with 1 if it fails the test."""
    (spec,) = load_campaign({"process": process}, model_overrides(changes or [])).runs()
    model = spec.reactor.settings.model
    fits = assess_model(spec.process, model, ProgressDisplay().message)
    print_fits(plain_console(), spec.process, fits, networks=model.kind == "network")
    raise typer.Exit(0 if all(fit.sound for fit in fits) else FAILED)
