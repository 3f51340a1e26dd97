"""`dctmpc run` and `dctmpc resume` for Python, which returns results and warns through the `warnings` module."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from orchestrator.campaign import Override, load_campaign, parse_workers
from orchestrator.listener import Listener
from orchestrator.results import Results
from orchestrator.running.backlog import early_stop
from orchestrator.running.launch import launch
from orchestrator.running.resume import resume_folder
from orchestrator.store import Store
from orchestrator.terminal.display import ProgressDisplay
from orchestrator.tracking import tracking_problem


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
    """Run a campaign to its end, as `dctmpc run` does.

    A run that fails raises nothing: see `Results.ok`.

    Args:
        campaign: A campaign file, or a mapping with the same keys, in which a process may be a `Process` object.
        out: The folder for the results. It is created if need be, and must hold no results yet.
        overrides: Values that replace the campaign's own, by dotted key, as in `{"controller.horizon": 30}`.
        workers: The most simulated reactors to run at once. By default the campaign's `workers`, or else all that fit.
        address: A Ray cluster to join, as `HOST:PORT`, or `auto` to find one. By default the cluster that this process
            is connected to, which is left running, or else a private one on this machine.
        tracking_uri: The MLflow server or database to log to. By default `mlflow.db` in `out`.
        progress: Whether to show the progress on standard error.

    Returns:
        The results in `out`.

    Raises:
        InputError: The campaign or an argument cannot be used. No run has started.
        KeyboardInterrupt: Ctrl-C or SIGTERM stopped the campaign. The folder and MLflow are in order, and
            `resume_campaign` carries on from there.
        RuntimeError: Ray could not be started or has failed, or a real reactor could not be made ready.
        OSError: The folder could not be written, as when its disk is full.

    Warns:
        UserWarning: A setting is valid, but more likely a slip than meant.
        RuntimeWarning: MLflow's log is incomplete, or the campaign stopped early since its runs kept failing.
    """
    changes = [Override.of(key, value, "overrides") for key, value in (overrides or {}).items()]
    if workers is not None:
        changes.append(Override.of("workers", workers, "argument"))
    loaded = load_campaign(campaign, changes)
    for warning in loaded.warnings():
        warnings.warn(warning, stacklevel=2)
    with _listener(progress) as listener:
        store = launch(loaded, Path(out), address, tracking_uri, listener)
    return _results_with_warnings(store)


def resume_campaign(
    folder: str | os.PathLike[str],
    *,
    workers: int | None = None,
    address: str | None = None,
    tracking_uri: str | None = None,
    after_gap: bool = False,
    progress: bool = False,
) -> Results:
    """Finish a campaign that was cut short, as `dctmpc resume` does.

    Finished runs are kept, and the others go on from their last stored step. A run that failed is tried again only if
    the cause lay outside it, as with a lost worker.

    Args:
        folder: The campaign's output folder, which may have been moved. The campaign's own file is not needed.
        workers: The most simulated reactors to run at once. By default the cap that the campaign last had.
        address: A Ray cluster to join, as in `run_campaign`. The address of the first launch is not remembered.
        tracking_uri: The MLflow server or database to log to. By default the one that the campaign had. Give it again
            if it needs a login, which is never stored.
        after_gap: Whether to take up real reactors that have been left for more than their `plant.max_gap_steps`.
        progress: Whether to show the progress on standard error.

    Returns:
        The results in `folder`.

    Raises:
        InputError: The folder holds no campaign, is in use or cannot be written, or an argument cannot be used.
        KeyboardInterrupt: Ctrl-C or SIGTERM stopped the campaign, which can be resumed again.
        RuntimeError: Ray could not be started or has failed, or a real reactor could not be made ready.
        OSError: The folder could not be written, as when its disk is full.

    Warns:
        RuntimeWarning: The code or a package has changed since the launch, MLflow's log is incomplete, or the campaign
            stopped early since its runs kept failing.
    """

    def warn(text: str) -> None:
        warnings.warn(f"Warning: {text}", RuntimeWarning, stacklevel=4)

    cap = parse_workers(workers, "argument")
    with _listener(progress) as listener:
        store = resume_folder(Path(folder), cap, address, tracking_uri, after_gap, listener, warn)
    return _results_with_warnings(store)


def _listener(progress: bool) -> AbstractContextManager[Listener]:
    return ProgressDisplay() if progress else nullcontext(Listener())


def _results_with_warnings(store: Store) -> Results:
    results = Results(store)
    stopped = early_stop(results.summary) if store.manifest().status == "interrupted" else None
    for problem in filter(None, (tracking_problem(store), stopped)):
        warnings.warn(problem, RuntimeWarning, stacklevel=3)
    return results
