"""Run a campaign from start to end."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from dctmpc import InputError
from dctmpc.documents import Document
from orchestrator.campaign import Campaign, load_campaign
from orchestrator.cluster import available_cores, open_cluster
from orchestrator.display import ProgressDisplay
from orchestrator.observer import Observer
from orchestrator.preparation import make_designs, record_campaign
from orchestrator.results import Results
from orchestrator.signals import StopSignals
from orchestrator.store import Manifest, Store, now, write_summary
from orchestrator.tracking import Tracker, check_uri, tracking_problem, without_credentials


def run_campaign(
    campaign: str | os.PathLike[str] | Mapping[str, Any],
    out: str | os.PathLike[str],
    *,
    overrides: Mapping[str, Any] | None = None,
    workers: int | None = None,
    address: str | None = None,
    tracking_uri: str | None = None,
    progress: bool = False,
) -> Results:
    """Do what `dctmpc run` does, and return the results.

    `campaign` is a file, or a mapping with the same keys. `overrides` maps dotted keys to values, like `--set`.
    Bad input raises InputError before any run starts. A run that fails raises nothing: see `Results.ok`. Ctrl-C
    and SIGTERM raise KeyboardInterrupt, once the folder and MLflow are in order.
    """
    changes = [(key, Document.from_python(value, "overrides")) for key, value in (overrides or {}).items()]
    if workers is not None:
        changes.append(("workers", Document.from_python(workers, "argument")))
    loaded = load_campaign(campaign, changes)
    with ProgressDisplay() if progress else nullcontext(Observer()) as observer:
        store = launch(loaded, Path(out), address, tracking_uri, observer)
    if problem := tracking_problem(store):
        warnings.warn(problem, RuntimeWarning, stacklevel=2)
    return Results(store)


def launch(campaign: Campaign, out: Path, address: str | None, tracking_uri: str | None, observer: Observer) -> Store:
    """However this ends, no run is left running in the store or in MLflow."""
    check_uri(tracking_uri)
    with StopSignals() as signals:
        store = Store.create(out)
        manifest = record_campaign(store, campaign, without_credentials(tracking_uri), observer)
        write_summary(store)
        tracker = Tracker(store, tracking_uri)
        try:
            _execute(campaign, store, len(manifest.runs), address, observer, signals)
        except InputError:
            if not store.changes(0)[0]:  # no run has begun, so the same folder can serve the corrected campaign
                tracker.abandon()
                store.discard()
            raise
        finally:
            if store.manifest_file.exists():
                try:
                    _settle(store, manifest, interrupted=bool(signals.received))
                finally:
                    observer.message("Finishing the MLflow log")
                    tracker.finish(hurry=lambda: len(signals.received) > 1)
                write_summary(store)
        signals.check()
    return store


def _execute(
    campaign: Campaign, store: Store, runs: int, address: str | None, observer: Observer, signals: StopSignals
) -> None:
    with open_cluster(address, min(runs, campaign.workers or available_cores()), store.log_file) as cluster:
        with signals.at_once():
            failed_designs = make_designs(store, campaign, observer)
        observer.message("Waiting for Ray")
        cores = cluster.connect(signals.check)
        signals.install()  # Ray has just put in its own handler for SIGTERM
        from orchestrator.scheduler import Scheduler  # imports Ray, which has to wait for the cluster's settings

        workers = min(runs, campaign.workers or max(cores, 1))
        observer.message(f"Running on {workers} worker{'s' * (workers > 1)}")
        scheduler = Scheduler(store, campaign.runs(), failed_designs, cluster.actor_environment, observer)
        scheduler.run(workers, signals.check)


def _settle(store: Store, manifest: Manifest, interrupted: bool) -> None:
    """Record how the campaign ended. A run that never began stays pending."""
    statuses = set()
    for record in store.records():
        if record.status == "running":
            record.status, record.ended = "interrupted", now()
            store.save_record(record)
        statuses.add(record.status)
    manifest.status = "finished" if statuses == {"finished"} else "interrupted" if interrupted else "failed"
    manifest.ended = now()
    store.save_manifest(manifest)
