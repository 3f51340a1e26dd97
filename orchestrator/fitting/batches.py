"""Read a batches file, and the logs that it names."""

from __future__ import annotations

import datetime as dt
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dctmpc import BUILTIN_PROCESSES, Process, Uncertainty, load_process
from dctmpc.calibration.batches import Batch, Series
from dctmpc.documents import Document, read_yaml, validate
from dctmpc.documents.log import read_log
from dctmpc.documents.log_times import BatchClock
from dctmpc.documents.units import converted_time
from dctmpc.process.builtin import builtin_file
from orchestrator.fitting.batch_keys import BatchesSettings, BatchSettings
from workers.spec import ReactorSettings


@dataclass(frozen=True)
class Batches:
    name: str  # the key `name`, or the file's stem
    process: Process  # with every logged definition among its `measured`
    process_file: Path
    uncertainty: Uncertainty  # a logged signal may have no bound
    batches: list[Batch]
    remarks: list[str]  # what was skipped or looks doubtful, each with its file and line
    tracking: bool
    tracking_uri: str | None


def load_batches(path: Path) -> Batches:
    """Raises InputError, which names the file, the place and the remedy."""
    document = read_yaml(path)
    if "name" not in document.data:
        document = document.assign(("name",), Document(path.stem, {(): document.locate(())}))
    if isinstance(document.get(("tracking",)), bool):
        document = document.under(("tracking",), "enabled")
    settings = validate(BatchesSettings, document)
    file = builtin_file(settings.process) if settings.process in BUILTIN_PROCESSES else path.parent / settings.process
    process, remarks = load_process(file), list[str]()
    batches = [_batch(keys, process, path.parent, remarks) for keys in settings.batches]
    logged = {name for batch in batches for name in batch.samples} & process.definitions.keys()
    process = replace(process, measured=tuple(sorted(logged)))
    uncertainty = ReactorSettings(measurement=settings.measurement).uncertainty()
    return Batches(settings.name, process, file, uncertainty, batches, remarks, settings.tracking.enabled, None)


def _batch(keys: BatchSettings, process: Process, folder: Path, remarks: list[str]) -> Batch:
    start = dt.datetime.fromisoformat(keys.start or "1971-01-01").replace(tzinfo=dt.UTC).timestamp()
    until = keys.until or np.inf
    clock = BatchClock(start, until, process.time_unit, converted_time(1, process.time_unit, "s") or 1)
    rows = {name: [(0.0, value, value, 0, 0)] for name, value in keys.inputs.items()}
    files = tuple(str(folder / log.file) for log in keys.logs)
    for source, settings in enumerate(keys.logs):
        log = read_log(settings.model_copy(update={"file": files[source], "time_zone": "UTC"}), clock)
        remarks += [flaw.text for flaw in log.flaws]
        for name, time, value, line in log.entries:
            if time <= until and (time >= 0 or name in process.input_names):
                rows.setdefault(name, []).append((time, value, value, line, source))
    series = {name: Series(*map(np.array, zip(*sorted(found), strict=True))) for name, found in rows.items()}
    middle = np.array([keys.initial.get(state.name, state.initial) for state in process.states])
    error = np.array([state.initial_error or 0.0 for state in process.states])
    inputs = {name: series.pop(name) for name in process.input_names}
    return Batch(keys.name or "batch", np.array([middle - error, middle + error]), inputs, series, files)
