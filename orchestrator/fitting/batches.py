"""Read a batches file, and the logs and folders that it names."""

from __future__ import annotations

import os
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

from dctmpc import BUILTIN_PROCESSES, Process, Uncertainty, builtin_process, load_process
from dctmpc.calibration.batches import Batch
from dctmpc.io import Document, KeyPath, Spelling, read_yaml, suggest, validate
from dctmpc.process.builtin import builtin_file
from dctmpc.process.uncertainty import with_sensors
from orchestrator.fitting.batch_keys import BatchesSettings, BatchSettings
from orchestrator.fitting.batch_logs import LoggedBatch
from orchestrator.fitting.folders import Errors, StoredBatches, errors_of, larger
from orchestrator.fitting.log_files import LogFiles


@dataclass(frozen=True)
class Batches:
    name: str  # the key `name`, or the file's stem
    process: Process  # with every logged definition among its `measured`
    process_file: Path
    uncertainty: Uncertainty  # a logged signal may have no bound
    batches: list[Batch]
    remarks: list[str]  # what was skipped or looks doubtful, each with its file and line
    tracking: bool


def load_batches(path: Path) -> Batches:
    """Raises InputError, which names the file, the place and the remedy."""
    document = as_meant(read_yaml(path))
    process_file, process = _process(document, validate(BatchesSettings, document).process, path.parent)
    if not str(document.data).isascii():
        document = Spelling((*process.state_names, *process.input_names, *process.definitions)).document(document)
    settings = validate(BatchesSettings, document)
    batches, remarks, errors = read_batches(settings, document, process, path.parent)
    uncertainty = _with_errors(settings.uncertainty(), errors)
    logged = {name: 0.0 for batch in batches for name in batch.samples}
    process = with_sensors(process, Uncertainty(measurement=logged | uncertainty.measurement | uncertainty.relative))
    name, tracking = settings.name or path.stem, settings.tracking.enabled
    return Batches(name, process, process_file, uncertainty, batches, remarks, tracking)


def as_meant(document: Document) -> Document:
    """With names as they were typed, and with shorthand in full."""
    if not isinstance(document.data, dict):
        raise document.error([((), "expected `key: value` pairs, such as `process: yeast.yaml`.")])
    if "batches" not in document.data and (
        keys := {"derivatives", "variants", "controller", "plant"} & {*document.data}
    ):
        kind = "process" if "derivatives" in keys else "campaign"
        raise document.error([((), f"this is a {kind}. Write a file with `process` and `batches`, and name that one.")])
    if isinstance(document.get(("tracking",)), bool):
        document = document.under(("tracking",), "enabled")
    document = document.as_text(("name",))
    for number, batch in enumerate(found if isinstance(found := document.get(("batches",)), list) else []):
        if isinstance(batch, dict):
            at: KeyPath = ("batches", number)
            for key in {"name", "start", "folder", "run"} & batch.keys():
                batch[key] = document.at(at).as_text((key,)).data[key]
    return document


def _process(document: Document, name: str, folder: Path) -> tuple[Path, Process]:
    if name in BUILTIN_PROCESSES:
        return builtin_file(name), builtin_process(name)
    if name.endswith(".process.json"):
        text = "is a stored process, which cannot be rewritten with the fit. Name its YAML file, or a built-in process."
    elif not os.path.isfile(file := folder / name):  # noqa: PTH113 - unlike Path.is_file, it never raises
        remedy = "Check the path." if file.suffix else suggest(file.name, BUILTIN_PROCESSES)
        text = f"is not a built-in process, and there is no file {file}. {remedy}"
    elif not (process := load_process(file)).parameters:
        text = f"{name} has no `parameters`, so there is nothing to fit. Declare each unknown constant as one."
    else:
        return file, process
    raise document.error([(("process",), text)])


def _in_full(keys: BatchSettings, settings: BatchesSettings, folder: Path) -> BatchSettings:
    """With what the whole file says of dates, and with paths that start where the file's own does."""
    return keys.model_copy(
        update={
            "dates": keys.dates or settings.dates,
            "time_zone": keys.time_zone or settings.time_zone,
            "logs": [log.model_copy(update={"file": str(folder / log.file)}) for log in keys.logs],
            "folder": keys.folder and str(folder / keys.folder),
        }
    )


def read_batches(
    settings: BatchesSettings, document: Document, process: Process, folder: Path, *, running: bool = False
) -> tuple[list[Batch], list[str], Errors]:
    """The batches, the remarks, and the errors that stored runs declare. A `running` one may have had no input."""
    if problems := list(settings.problems(process)):
        raise document.error(problems)
    listed, given = [_in_full(keys, settings, folder) for keys in settings.batches], settings.uncertainty()
    batches, remarks, errors, reader = list[Batch](), list[str](), Errors(), LogFiles()
    for number, keys in enumerate(listed):
        if keys.folder:
            stored = StoredBatches(keys, process, document, ("batches", number))
            batches += stored.read(given)
            remarks, errors = remarks + stored.remarks, larger(errors, stored.errors)
        else:
            logged = LoggedBatch(keys, process, document, ("batches", number), errors_of(given))
            batches.append(logged.read(reader, running=running))
            remarks += logged.remarks
            reader.keep_only(log.file for later in listed[number + 1 :] for log in later.logs)
    seen = Counter[str]()
    for number, batch in enumerate(batches):
        seen[batch.name] += 1
        if seen[batch.name] > 1:  # two folders may have one name
            batches[number] = replace(batch, name=f"{batch.name} ({seen[batch.name]})")
    return batches, list(dict.fromkeys(remarks)), errors


def _with_errors(given: Uncertainty, errors: Errors) -> Uncertainty:
    """With those of `errors` for which it has neither a bound nor a share."""
    added = {name: errors[name] for name in sorted(errors.keys() - errors_of(given).keys() - {*given.unmeasured})}
    measurement = given.measurement | {name: bound for name, (bound, _) in added.items() if bound}
    relative = given.relative | {name: share for name, (_, share) in added.items() if share}
    return given.model_copy(update={"measurement": measurement, "relative": relative})
