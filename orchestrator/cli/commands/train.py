"""`dctmpc train`: train a process's model, and show how well it fits."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated

import typer
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from dctmpc import InputError, Process, StateFit, assess_model
from orchestrator.campaign import Override, load_campaign
from orchestrator.cli.conventions import FAILED
from orchestrator.cli.options import parse_overrides
from orchestrator.terminal.display import ProgressDisplay, plain_console, printable


def train(
    process: Annotated[str, typer.Argument(metavar="PROCESS", help="A built-in name, or a process file.")],
    overrides: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="A key of `model`, as model.hidden=[32].")
    ] = None,
) -> None:
    """Test a process's model on fresh points, after training any networks. Exits with 1 if it fails the test."""
    (spec,) = load_campaign({"process": process}, _of_the_model(parse_overrides(overrides))).runs()
    model = spec.reactor.settings.model
    fits = assess_model(spec.process, model, ProgressDisplay().message)
    _print_errors(plain_console(), spec.process, fits, networks=model.kind == "network")
    raise typer.Exit(0 if all(fit.sound for fit in fits) else FAILED)


def _of_the_model(overrides: list[Override]) -> list[Override]:
    for key, value in overrides:
        if key.strip().split(".")[0] != "model":
            raise InputError(f"{value.locate(())}: training takes only keys under `model`, such as model.hidden=[32].")
    return overrides


def _print_errors(console: Console, process: Process, fits: Sequence[StateFit], *, networks: bool) -> None:
    """The equations' model claims no error bound, so it has no columns for one."""
    table = Table("state", "unit", box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for heading in ("mean", "worst", *["W", "local"] * networks, "curvature", "convex"):
        table.add_column(heading, justify="right", no_wrap=True)
    for state, fit in zip(process.states, fits, strict=True):
        residuals = f"{fit.mean_residual:.2g}", f"{fit.worst_residual:.2g}"
        bounds = (f"{fit.residual_bound:.2g}", f"{fit.local_usage:.0%}") if networks else ()
        curvature = "affine" if networks and not fit.learned else f"{fit.curvature:.2g}"
        cells = (fit.state, printable(state.unit), *residuals, *bounds, curvature, "yes" if fit.convex else "NO")
        table.add_row(*map(Text, cells))
    console.print(table, soft_wrap=False)
    if failed := [fit.state for fit in fits if not fit.sound]:
        remedy = "Raise model.margin before relying on this model." if networks else "Try --set model.kind=network."
        console.print(f"The check fails for {', '.join(failed)}. {remedy}")
    elif networks:
        console.print("The networks are convex, and both error bounds hold on fresh points.")
    else:
        console.print("This model comes from the equations and needs no training. The errors are its tangent's.")
        if process.limits != "always":
            console.print("To train networks instead, add --set model.kind=network.")
