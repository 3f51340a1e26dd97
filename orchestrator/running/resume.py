"""Finish a campaign that was cut short, or its MLflow log, from the output folder alone."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from dctmpc import InputError
from orchestrator.listener import Listener
from orchestrator.real import refuse_long_gaps
from orchestrator.running.preparation import changed_versions, record_runs, stored_campaign
from orchestrator.running.runner import CampaignRunner, errors_with_remedy, record_end
from orchestrator.signals import StopSignals
from orchestrator.store import Manifest, Store, write_summary
from orchestrator.store.trials import unasked
from orchestrator.tracking import Tracker, check_uri, is_mirrored, relocate_artifacts, stored_uri, tracking_problem


def resume_folder(
    folder: Path,
    workers: int | None,
    address: str | None,
    tracking_uri: str | None,
    after_gap: bool,
    listener: Listener,
    warn: Callable[[str], None],
) -> Store:
    """Take on every run that is not final. If there is none, and MLflow is complete, no result is touched.

    `warn` is told of a change of code.
    """
    with _claimed(folder, tracking_uri) as (store, signals):
        runner, manifest = CampaignRunner(store, listener, signals), store.manifest()
        later_runs, later_steps = unasked(manifest)
        if not after_gap:
            refuse_long_gaps(store)
        if manifest.runs:
            left = [store.process(r.process).steps - r.rows for r in store.records() if not r.final]
            if not (left or later_runs) and manifest.seconds and store.summary_file.exists():
                listener.message("No run is left to do.")
                relocate_artifacts(store)
                if tracking_problem(store) or (tracking_uri and stored_uri(tracking_uri) != manifest.tracking_uri):
                    _catch_up(store, tracking_uri, listener, signals)
                return store
            record_end(store)
            done, total = len(manifest.runs) - len(left), len(manifest.runs) + later_runs
            listener.message(f"Resuming: {done} of {total} runs are done")
            listener.began(total - done, sum(left) + later_steps)
        else:  # it was stopped while its runs were being listed
            record_runs(store, manifest, stored_campaign(store, manifest), listener)
        if changes := changed_versions(manifest):
            warn(f"results may differ from an undisturbed campaign's, since {changes}")
        manifest.status, manifest.ended, manifest.seconds = "running", None, {}
        manifest.execution["workers"] = workers or manifest.execution["workers"]
        uri = _redirect(manifest, tracking_uri)
        store.save_manifest(manifest)
        runner.run(address, uri)
    return store


def sync_folder(folder: Path, tracking_uri: str | None, listener: Listener, curves: bool | list[str] | None) -> bool:
    """Bring MLflow up to date with the folder, and return whether that worked. `curves` joins `tracking.curves`."""
    with _claimed(folder, tracking_uri) as (store, signals):
        if store.manifest().status == "running":  # it crashed, since the lock was free
            record_end(store)
        return _catch_up(store, tracking_uri, listener, signals, curves)


@contextmanager
def _claimed(folder: Path, tracking_uri: str | None) -> Iterator[tuple[Store, StopSignals]]:
    check_uri(tracking_uri)
    store = Store.open(folder)
    if not os.access(folder, os.W_OK):
        raise InputError(f"{folder}: cannot be written. Change its permissions, or work on a copy.")
    with StopSignals() as signals, errors_with_remedy(store), store.lock.held():
        store.manifest()  # refuses a newer format before anything is changed
        store.tidy()
        yield store, signals


def _redirect(manifest: Manifest, given: str | None) -> str | None:
    """The URI to log to. One that is given replaces the manifest's, and turns tracking on."""
    if given:
        manifest.tracking_uri, manifest.execution["tracking"]["enabled"] = stored_uri(given), True
    return given or manifest.tracking_uri


def _catch_up(
    store: Store, given: str | None, listener: Listener, signals: StopSignals, curves: bool | list[str] | None = None
) -> bool:
    """A store that cannot be reached does not replace the one that the campaign had."""
    before, manifest = store.manifest(), store.manifest()
    uri = _redirect(manifest, given)
    manifest.execution["tracking"]["enabled"] = True
    if isinstance(curves, list) and isinstance(earlier := manifest.execution["tracking"].get("curves"), list):
        curves = list(dict.fromkeys([*earlier, *curves]))
    if curves is not None:
        manifest.execution["tracking"]["curves"] = curves
    store.save_manifest(manifest)
    listener.message("Bringing MLflow up to date")
    tracker = Tracker(store, uri)
    tracker.finish(lambda: bool(signals.received), listener.message)
    if not (done := tracker.succeeded and is_mirrored(store)):
        store.save_manifest(before)
    write_summary(store)
    signals.check()
    return done
