"""`dctmpc scale`: measure how a campaign scales with its workers."""

from __future__ import annotations

import sys
import time
from pathlib import Path
from typing import Annotated

import typer

from dctmpc import InputError
from orchestrator.cli.conventions import FAILED, stopped_code
from orchestrator.cli.options import CampaignFile, Overrides, parse_overrides
from orchestrator.scaling.launch import run_study
from orchestrator.scaling.points import Mode, parse_counts
from orchestrator.scaling.printing import print_study
from orchestrator.scaling.study import TrialError
from orchestrator.terminal.display import ProgressDisplay, plain_console, printable
from orchestrator.tracking import artifacts_note, check_uri, without_credentials


def scale(
    campaign: CampaignFile,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="An empty or new folder. By default results/scaling-<time>.")
    ] = None,
    workers: Annotated[
        str | None, typer.Option(metavar="N,N,...", help="Numbers of workers. By default 1, 2, 4 and on, to all cores.")
    ] = None,
    repeats: Annotated[int, typer.Option(min=1, max=1000, help="Trials at each number of workers.")] = 3,
    mode: Annotated[Mode, typer.Option(help="Keep the campaign's size, or grow it with the workers.")] = Mode.BOTH,
    overrides: Overrides = None,
    address: Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Join this Ray cluster.")] = None,
    tracking_uri: Annotated[
        str | None, typer.Option(metavar="URI", help="Log to this MLflow store, not to DIR/mlflow.db.")
    ] = None,
) -> None:
    """Measure how a campaign scales with its workers. Exits with 1 if a run failed, and 2 for bad input."""
    check_uri(tracking_uri)
    parsed = parse_overrides(overrides)
    if any(key.strip() == "workers" for key, _ in parsed):
        raise InputError("--set workers: a scaling study sets this itself. Use --workers, as in --workers 1,2,4.")
    counts = None if workers is None else parse_counts(workers)
    out = out or Path("results", time.strftime("scaling-%Y%m%d-%H%M%S"))
    try:
        study = run_study(campaign, parsed, out, counts, repeats, mode, address, tracking_uri, ProgressDisplay())
    except TrialError as error:
        print(f"The study stopped. {printable(str(error))}", file=sys.stderr)
        raise typer.Exit(FAILED) from None
    except KeyboardInterrupt as stop:
        print(f"Stopped. The trials so far are in {out}.", file=sys.stderr)
        raise typer.Exit(stopped_code(stop)) from None

    console = plain_console()
    print_study(console, study.medians)
    for warning in study.warnings:
        console.print(f"Warning: {warning}")
    console.print(f"Tables and plots are in {out}")
    if study.log:
        where = without_credentials(tracking_uri) or f"sqlite:///{out / 'mlflow.db'}"
        experiment = study.log.experiment
        console.print(f"They are in MLflow at {where}, in the experiment {printable(experiment.name)}.")
        if tracking_uri and (note := artifacts_note(without_credentials(experiment.artifact_location))):
            console.print(printable(note))
