"""`dctmpc fit`: get a process's bounds from logged batches."""

from __future__ import annotations

import os
import time
from pathlib import Path
from typing import Annotated

import typer
from rich import box
from rich.table import Table
from rich.text import Text

from orchestrator.cli.conventions import FAILED, command_line
from orchestrator.cli.options import TrackingUri
from orchestrator.fitting.api import CAMPAIGN, fit_process
from orchestrator.fitting.findings import answers
from orchestrator.terminal.display import plain_console, printable


def fit(
    batches: Annotated[Path, typer.Argument(metavar="BATCHES", help="The file that lists the batches and their logs.")],
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="By default results/fit-<time>.")] = None,
    tracking_uri: TrackingUri = None,
) -> None:
    """Get the parameter and error bounds from logged batches. Exits with 1 if no sensible bounds explain them."""
    out = out or Path("results", time.strftime("fit-%Y%m%d-%H%M%S"))
    kept = os.path.lexists(out / CAMPAIGN)
    found, console = fit_process(batches, out, tracking_uri=tracking_uri, progress=True), plain_console()
    for remark in found.summary["remarks"]:
        console.print(printable(remark))
    table = Table("parameter", "estimate", "bounds", "before", box=box.SIMPLE_HEAD, pad_edge=False)
    for name, one in found.summary["parameters"].items():
        ends = (f"{low:.6g} to {high:.6g}" for low, high in ((one["lo"], one["hi"]), one["prior"]))
        table.add_row(Text(name), f"{one['estimate']:.5g}", *ends)
    console.print(f"The fit used {found.summary['values']:,} samples.", table)
    for question, answer in answers(found.summary).items():
        console.print(f"{question} {answer.headline}.", *(f"  {printable(line)}" for line in answer.details), sep="\n")
    if found.suggestion:
        console.print(f"\nFor a campaign with `process: {printable(str(out / 'process.yaml'))}`:\n\n{found.suggestion}")
        advice = f"Paste those into your {CAMPAIGN}, and try it" if kept else "To try a whole campaign with those"
        console.print(printable(f"{advice}: {command_line('check', out / CAMPAIGN)}"))
    console.print(f"The model against the logs: {printable(str(out / 'fit.html'))}")
    raise typer.Exit(0 if found.suggestion else FAILED)
