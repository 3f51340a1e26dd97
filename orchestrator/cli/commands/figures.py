"""`dctmpc figures`: draw one run's figures."""

from __future__ import annotations

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from orchestrator.cli.options import Folder
from orchestrator.report.outputs import write_figures
from orchestrator.store import Store


class Format(StrEnum):
    PNG = "png"
    SVG = "svg"
    PDF = "pdf"


def figures(
    folder: Folder,
    run: Annotated[str | None, typer.Option("--run", metavar="RUN", help="By default a typical one.")] = None,
    kind: Annotated[Format, typer.Option("--format", help="The files' format.")] = Format.PNG,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="By default DIR/figures/RUN.")] = None,
) -> None:
    """Draw one run's DC surfaces, predicted tube, closed loop and parameter bounds."""
    for path in write_figures(Store.open(folder), run, kind.value, out, print):
        print(f"Wrote {path}")
