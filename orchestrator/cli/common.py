"""What the subcommands share: exit codes, arguments, and how a command is spelt for the user."""

from __future__ import annotations

import shlex
import shutil
import sys
from pathlib import Path
from typing import Annotated

import typer

FAILED, BAD_INPUT = 1, 2

CampaignFile = Annotated[Path, typer.Argument(metavar="CAMPAIGN", help="The campaign file.")]
Changes = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a campaign key. Repeatable.")
]
Folder = Annotated[Path, typer.Argument(metavar="DIR", help="An output folder.")]
Workers = Annotated[int | None, typer.Option(help="The most reactors to run at once. By default, all that fit.")]
Address = Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Join this Ray cluster, or `auto` to find one.")]
TrackingUri = Annotated[str | None, typer.Option(metavar="URI", help="Log to this MLflow server or database.")]


def spelt(*arguments: str | Path) -> str:
    """A command to paste, spelt the way this one was called, since its folder may not be on the PATH."""
    program = Path(sys.argv[0])
    on_path = program.name != "dctmpc" or shutil.which("dctmpc") == str(program)
    if program.is_relative_to(Path.cwd()) and program.parent != Path.cwd():
        program = program.relative_to(Path.cwd())
    return shlex.join(["dctmpc" if on_path else str(program), *map(str, arguments)])
