"""`dctmpc scale`."""

from __future__ import annotations

import math
import shutil
import signal
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from dctmpc import InputError
from orchestrator.campaign import load_campaign, parse_override
from orchestrator.campaign.loading import Override
from orchestrator.cluster import available_cores, open_cluster
from orchestrator.scaling.plan import Mode, count_runs, default_counts, parse_counts, plan_points
from orchestrator.scaling.report import print_study
from orchestrator.scaling.study import Study, TrialError, claim_folder, fill_cache
from orchestrator.signals import Interrupted, StopSignals
from orchestrator.terminal.display import ProgressDisplay, plain_console, printable
from orchestrator.tracking import artifacts_note, check_uri, without_credentials


def scale(
    campaign: Annotated[Path, typer.Argument(metavar="CAMPAIGN", help="The campaign file.")],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="An empty or new folder. By default results/scaling-<time>.")
    ] = None,
    workers: Annotated[
        str | None, typer.Option(metavar="N,N,...", help="Numbers of workers. By default 1, 2, 4 and on, to all cores.")
    ] = None,
    repeats: Annotated[int, typer.Option(min=1, max=1000, help="Trials at each number of workers.")] = 3,
    mode: Annotated[Mode, typer.Option(help="Keep the campaign's size, or grow it with the workers.")] = Mode.BOTH,
    changes: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a campaign key. Repeatable.")
    ] = None,
    address: Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Join this Ray cluster.")] = None,
    tracking_uri: Annotated[
        str | None, typer.Option(metavar="URI", help="Log to this MLflow store, not to DIR/mlflow.db.")
    ] = None,
) -> None:
    """Measure how a campaign scales with its workers. Exits with 1 if a run failed, and 2 for bad input."""
    check_uri(tracking_uri)
    overrides = [parse_override(text) for text in changes or ()]
    if any(key.strip() == "workers" for key, _ in overrides):
        raise InputError("--set workers: a scaling study sets this itself. Use --workers, as in --workers 1,2,4.")
    counts = None if workers is None else parse_counts(workers)
    out = out or Path("results", time.strftime("scaling-%Y%m%d-%H%M%S"))
    try:
        study = _conduct(campaign, overrides, out, counts, repeats, mode, address, tracking_uri)
    except TrialError as error:
        print(f"The study stopped. {printable(str(error))}", file=sys.stderr)
        raise typer.Exit(1) from None
    except KeyboardInterrupt as stop:
        print(f"Stopped. The trials so far are in {out}.", file=sys.stderr)
        raise typer.Exit(128 + (stop.number if isinstance(stop, Interrupted) else signal.SIGINT)) from None

    console = plain_console()
    print_study(console, study.summary)
    for warning in study.warnings:
        console.print(f"Warning: {warning}")
    console.print(f"Tables and plots are in {out}")
    if study.logbook:
        where = without_credentials(tracking_uri) or f"sqlite:///{out / 'mlflow.db'}"
        experiment = study.logbook.experiment
        console.print(f"They are in MLflow at {where}, in the experiment {printable(experiment.name)}.")
        if tracking_uri and (note := artifacts_note(without_credentials(experiment.artifact_location))):
            console.print(printable(note))


def _conduct(
    source: Path,
    overrides: Sequence[Override],
    out: Path,
    counts: list[int] | None,
    repeats: int,
    mode: Mode,
    address: str | None,
    tracking_uri: str | None,
) -> Study:
    campaign, say = load_campaign(source, overrides), ProgressDisplay().message
    limit = None if mode is Mode.WEAK else max(count_runs(campaign), 2)
    points = plan_points(source, overrides, counts or default_counts(1 if address else available_cores(), limit), mode)
    study, cpus = Study(out, campaign.name, say), campaign.execution.resources.cpus
    slots = math.ceil(points[-1].workers * cpus)
    existed = out.exists()
    claim_folder(out)
    try:
        # An embedded cluster is given a slot for every worker, even if the machine has fewer cores.
        with StopSignals() as signals, open_cluster(address, slots, out / "dctmpc.log") as cluster:
            with signals.at_once():
                study.open_logbook(tracking_uri)
                fill_cache(campaign, say)
            offered = cluster.connect(signals.check)
            signals.install()  # Ray has just put in its own handler for SIGTERM
            cores = offered if address else available_cores()
            if address and counts is None:
                points = plan_points(source, overrides, default_counts(cores, limit), mode)
            with signals.at_once():
                study.run(points, repeats, cores, campaign.execution.tracking.enabled)
    except InputError:
        if not study.trials:  # the same folder can then serve the corrected command
            _empty(out)
            if not existed:
                with suppress(OSError):
                    out.rmdir()
        raise
    numbers = ",".join(map(str, sorted({point.workers for point in points})))
    study.publish({"campaign": source.name, "mode": mode.value, "workers": numbers, "repeats": repeats, "cores": cores})
    return study


def _empty(folder: Path) -> None:
    """Remove what the study wrote to a folder that was empty."""
    for name in ("trials", "mlflow-artifacts"):
        shutil.rmtree(folder / name, ignore_errors=True)
    for name in ("mlflow.db", "dctmpc.log"):
        (folder / name).unlink(missing_ok=True)
