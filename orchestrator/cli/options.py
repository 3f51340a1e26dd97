"""The arguments and options that several commands take."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from orchestrator.campaign import Override, parse_override

CampaignFile = Annotated[Path, typer.Argument(metavar="CAMPAIGN", help="The campaign file.")]
Overrides = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a campaign key. Repeatable.")
]
Folder = Annotated[Path, typer.Argument(metavar="DIR", help="An output folder.")]
Destination = Annotated[Path, typer.Argument(metavar="DIR", help="Where to write them.")]
Workers = Annotated[int | None, typer.Option(help="The most reactors to run at once. By default, all that fit.")]
Address = Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Join this Ray cluster, or `auto` to find one.")]
TrackingUri = Annotated[str | None, typer.Option(metavar="URI", help="Log to this MLflow server or database.")]


def parse_overrides(texts: list[str] | None) -> list[Override]:
    return [parse_override(text) for text in texts or ()]
