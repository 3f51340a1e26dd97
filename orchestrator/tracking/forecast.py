"""Say at a campaign's start if its curves would reach MLflow long after its runs have ended."""

from __future__ import annotations

import random
import shlex
from collections.abc import Sequence

from orchestrator.campaign import ChosenCurves, ExecutionSettings
from orchestrator.store import Store
from orchestrator.tracking.writer_pool import writer_count

# Rough figures, of which only the order of magnitude matters.
_BULK_VALUE_SECONDS, _VALUE_SECONDS = 3e-5, 1e-4  # for one writer to log a metric in bulk, and through the client
_STEP_SECONDS, _PROFILE_STEP_SECONDS = 3e-3, 3e-4  # for one core to simulate and control a step

FAR_LONGER, WORTH_SAYING_SECONDS = 3, 120
_SAMPLE = 200  # runs, so that a large campaign does not wait for this


def slow_curves(store: Store, runs: Sequence[str], settings: ExecutionSettings, cores: int) -> str | None:
    """The warning for these simulated runs on a cluster of so many cores, if they need one."""
    tracking = settings.tracking
    if not (tracking.enabled and runs):
        return None
    sample, chosen = random.Random(0).sample(runs, min(len(runs), _SAMPLE)), ChosenCurves(tracking.curves)
    values = work = 0.0
    for record in map(store.record, sample):
        process = store.process(record.process)
        steps = (process.steps - record.rows) * len(runs) / len(sample)
        work += steps * (_PROFILE_STEP_SECONDS if record.settings["controller"]["kind"] == "profile" else _STEP_SECONDS)
        if chosen.includes(record.run, record.name):
            states = len(process.state_names) * (1 if record.exactly_measured else 3)
            estimates = 3 * len(process.parameter_names) if record.certificate else 0
            values += steps / tracking.every * (states + len(process.input_names) + estimates + 2)
    uri = store.manifest().tracking_uri
    each = _BULK_VALUE_SECONDS if uri is None or uri.startswith(("sqlite", "postgresql")) else _VALUE_SECONDS
    logging = values * each / writer_count(tracking, uri)
    running = work / max(min(cores, settings.workers or cores, len(runs)), 1)
    if logging < max(FAR_LONGER * running, WORTH_SAYING_SECONDS):
        return None
    duration = f"{logging / 60:.0f} minutes" if logging < 2 * 3600 else f"{logging / 3600:.0f} hours"
    return (
        f"MLflow will take roughly {duration} for the curves, far longer than the runs. It gets every run's results "
        f"first. To log only some runs' curves, launch with --set 'tracking.curves=[{runs[0]}]' or =none. To add "
        f"others later: dctmpc sync {shlex.quote(str(store.folder))} --curves RUN"
    )
