"""Run a campaign from start to end."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from dctmpc.documents import Document
from orchestrator.campaign import Campaign, load_campaign
from orchestrator.listener import Listener
from orchestrator.results import Results
from orchestrator.running.backlog import early_stop
from orchestrator.running.execution import Execution, explained
from orchestrator.running.preparation import record_campaign
from orchestrator.signals import StopSignals
from orchestrator.store import Store
from orchestrator.terminal.display import ProgressDisplay
from orchestrator.tracking import check_uri, stored_uri, tracking_problem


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

    `campaign` is a file, or a mapping with the same keys, in which a process may be a `Process` object.
    `overrides` maps dotted keys to values, like `--set`.

    Bad input raises InputError before any run starts. A run that fails raises nothing: see `Results.ok`. Ctrl-C
    and SIGTERM raise KeyboardInterrupt, once the folder and MLflow are in order.
    """
    changes = [(key, Document.from_python(value, "overrides")) for key, value in (overrides or {}).items()]
    if workers is not None:
        changes.append(("workers", Document.from_python(workers, "argument")))
    loaded = load_campaign(campaign, changes)
    for warning in loaded.warnings():
        warnings.warn(warning, stacklevel=2)
    with observing(progress) as listener:
        store = launch(loaded, Path(out), address, tracking_uri, listener)
    return concluded(store)


def observing(progress: bool) -> AbstractContextManager[Listener]:
    return ProgressDisplay() if progress else nullcontext(Listener())


def concluded(store: Store) -> Results:
    """What the Python API returns, with a warning to its caller if MLflow is incomplete or it stopped early."""
    results = Results(store)
    stopped = early_stop(results.summary) if store.manifest().status == "interrupted" else None
    for problem in filter(None, (tracking_problem(store), stopped)):
        warnings.warn(problem, RuntimeWarning, stacklevel=3)
    return results


def launch(campaign: Campaign, out: Path, address: str | None, tracking_uri: str | None, listener: Listener) -> Store:
    """However this ends, no run is left running in the store or in MLflow."""
    check_uri(tracking_uri)
    if tracking_uri and not campaign.execution.tracking.enabled:
        raise campaign.document.error([(("tracking", "enabled"), "is false, but a tracking URI is given. Drop one.")])
    with StopSignals() as signals:
        store = Store.create(out)
        with explained(store), store.lock.held():
            execution = Execution(store, listener, signals)
            record_campaign(store, campaign, stored_uri(tracking_uri), listener)
            execution.run(address, tracking_uri, campaign)
    return store
