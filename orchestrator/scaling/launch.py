"""Set a scaling study up, with its folder, its cluster and its models, and take it to its end."""

from __future__ import annotations

import math
import shutil
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from dctmpc import InputError
from orchestrator.campaign import Campaign, Override, load_campaign
from orchestrator.campaign.search import refuse_search
from orchestrator.cluster import available_cores, open_cluster
from orchestrator.listener import Listener
from orchestrator.running.preparation import designed
from orchestrator.scaling.points import Mode, count_runs, default_counts, list_points
from orchestrator.scaling.study import Study
from orchestrator.signals import StopSignals


def run_study(
    source: Path,
    overrides: Sequence[Override],
    out: Path,
    counts: list[int] | None,
    repeats: int,
    mode: Mode,
    address: str | None,
    tracking_uri: str | None,
    listener: Listener,
) -> Study:
    """Without `counts`, the numbers of workers follow the cluster's cores."""
    campaign = load_campaign(source, overrides)
    refuse_search(campaign, "cannot be scaled, since each generation waits for the one before")
    limit = None if mode is Mode.WEAK else max(count_runs(campaign), 2)
    points = list_points(source, overrides, counts or default_counts(1 if address else available_cores(), limit), mode)
    study, cpus = Study(out, campaign.name, listener), campaign.execution.resources.cpus
    slots = math.ceil(points[-1].workers * cpus)
    existed = out.exists()
    _claim_folder(out)
    try:
        # An embedded cluster is given a slot for every worker, even if the machine has fewer cores.
        with StopSignals() as signals, open_cluster(address, slots, out / "dctmpc.log") as cluster:
            with signals.at_once():
                study.open_log(tracking_uri)
                _fill_cache(campaign, listener.message)
            offered = cluster.connect(signals.check)
            signals.install()  # Ray has just put in its own handler for SIGTERM
            cores = offered if address else available_cores()
            if address and counts is None:
                points = list_points(source, overrides, default_counts(cores, limit), mode)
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


def _claim_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if any(folder.iterdir()):
            raise InputError(f"{folder}: is not empty, and results are never overwritten. Choose another folder.")
        (folder / "trials").mkdir()
    except OSError as error:
        raise InputError(f"{folder}: cannot be used as a folder ({error.strerror}). Choose another.") from None


def _fill_cache(campaign: Campaign, say: Callable[[str], None]) -> None:
    """Train and compile before the first trial, which would otherwise pay for all of them."""
    for spec in {spec.design: spec for spec in campaign.runs()}.values():
        designed(spec.process, spec.reactor.settings, say)
