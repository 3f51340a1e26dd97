"""What `dctmpc train` reads and prints."""

from __future__ import annotations

from collections.abc import Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from dctmpc import InputError, Process, StateFit
from dctmpc.documents import Document
from orchestrator.campaign import parse_override
from orchestrator.display import printable


def model_overrides(changes: Sequence[str]) -> list[tuple[str, Document]]:
    overrides = [parse_override(text) for text in changes]
    for key, value in overrides:
        if key.strip().split(".")[0] != "model":
            raise InputError(f"{value.locate(())}: training takes only keys under `model`, such as model.hidden=[32].")
    return overrides


def print_fits(console: Console, process: Process, fits: Sequence[StateFit]) -> None:
    table = Table("state", "unit", box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for heading in ("mean", "worst", "W", "local", "curvature", "convex"):
        table.add_column(heading, justify="right", no_wrap=True)
    for state, fit in zip(process.states, fits, strict=True):
        residuals = (f"{value:.2g}" for value in (fit.mean_residual, fit.worst_residual, fit.residual_bound))
        curvature, convex = f"{fit.curvature:.2g}" if fit.learned else "affine", "yes" if fit.convex else "NO"
        cells = (fit.state, printable(state.unit), *residuals, f"{fit.local_usage:.0%}", curvature, convex)
        table.add_row(*map(Text, cells))
    console.print(table, soft_wrap=False)
    if failed := [fit.state for fit in fits if not fit.sound]:
        console.print(f"The check fails for {', '.join(failed)}. Raise model.margin before relying on this model.")
    else:
        console.print("The networks are convex, and both error bounds hold on fresh points.")
