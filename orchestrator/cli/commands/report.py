"""`dctmpc report`: write the HTML report."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from orchestrator.cli.options import Folder
from orchestrator.report.outputs import write_report
from orchestrator.store import Store


def report(
    folder: Folder,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="By default DIR/report.html.")] = None,
) -> None:
    """Write what a campaign has found as one HTML file that works offline."""
    print(f"Wrote {write_report(Store.open(folder), out)}")
