"""`dctmpc advise`: the next doses, from a log of samples and of what was given."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer
from rich import box
from rich.table import Table
from rich.text import Text

from dctmpc import InputError
from dctmpc.io.files import atomic
from orchestrator.advice import outputs
from orchestrator.advice.advising import advice_for
from orchestrator.campaign import load_campaign
from orchestrator.cli.conventions import FAILED
from orchestrator.cli.options import CampaignFile, Overrides, parse_overrides
from orchestrator.terminal.display import plain_console, printable


def advise(
    campaign: CampaignFile,
    log: Annotated[Path, typer.Argument(help="A table of the samples and inputs so far, or a batches file.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="For worklist.csv and advice.html.")] = Path("advice"),
    overrides: Overrides = None,
) -> None:
    """Advise the next inputs from a log. Exits with 1 if a reactor's are not certified."""
    loaded, console = load_campaign(campaign, parse_overrides(overrides)), plain_console()
    if log.resolve() in ((out / name).resolve() for name in ("worklist.csv", "advice.html")):
        raise InputError(f"{log}: would be overwritten. Rename it, or choose another --out.")
    advices, remarks = advice_for(loaded, log, lambda line: typer.echo(printable(line), err=True))
    for remark in remarks:
        console.print(printable(remark))
    for advice in advices:
        console.print("", *map(printable, [outputs.headline(advice), *outputs.notes(advice)]), sep="\n")
        if rows := outputs.forecast(advice):
            table = Table(*rows[0], box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
            for row in rows[1:]:
                table.add_row(*(Text(printable(cell)) for cell in row))
            console.print(table)
    try:
        out.mkdir(parents=True, exist_ok=True)
        for name, text in (
            ("worklist.csv", outputs.worklist(advices)),
            ("advice.html", outputs.page(advices, remarks)),
        ):
            with atomic(out / name) as file:
                file.write(text.encode(errors="replace"))
            console.print(printable(f"Wrote {out / name}"))
    except OSError as error:
        raise InputError(f"{out}: cannot be written ({error.strerror}). Choose another --out.") from None
    raise typer.Exit(FAILED if any(advice.decision and not advice.certified for advice in advices) else 0)
