"""The subcommands `report` and `figures`."""

from __future__ import annotations

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from orchestrator.report.outputs import write_figures, write_report
from orchestrator.store import Store

_Folder = Annotated[Path, typer.Argument(metavar="DIR", help="An output folder.")]


class Format(StrEnum):
    PNG = "png"
    SVG = "svg"
    PDF = "pdf"


def report(
    folder: _Folder,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="By default DIR/report.html.")] = None,
) -> None:
    """Write what a campaign has found as one HTML file that works offline."""
    print(f"Wrote {write_report(Store.open(folder), out)}")


def figures(
    folder: _Folder,
    run: Annotated[str | None, typer.Option("--run", metavar="RUN", help="By default a typical one.")] = None,
    kind: Annotated[Format, typer.Option("--format", help="The files' format.")] = Format.PNG,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="By default DIR/figures/RUN.")] = None,
) -> None:
    """Draw one run's DC surfaces, predicted tube, closed loop and parameter bounds."""
    for path in write_figures(Store.open(folder), run, kind.value, out, print):
        print(f"Wrote {path}")
