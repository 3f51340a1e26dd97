"""The log so far of each reactor: one table under the process's own names, or a batches file for any other layout."""

from __future__ import annotations

from pathlib import Path

from dctmpc import InputError, Process
from dctmpc.calibration.batches import Batch
from dctmpc.io import Document, read_yaml, validate
from dctmpc.io.cells import shown
from dctmpc.io.document import Location
from dctmpc.io.headers import find_header, refuse_binary
from dctmpc.io.log_cells import LogTable
from dctmpc.io.log_settings import LogSettings, folded
from dctmpc.io.sheets import read_sheets
from dctmpc.io.units import heading_unit, same_unit, split_heading
from orchestrator.fitting.batch_keys import BatchesSettings
from orchestrator.fitting.batches import as_meant, read_batches

_TIMES, _REACTOR = ("time", "t"), "reactor"


def load_logs(path: Path, process: Process) -> tuple[list[Batch], list[str]]:
    """Each reactor's, and the remarks."""
    if path.suffix.lower() in (".yaml", ".yml"):
        document, remarks = as_meant(read_yaml(path)), list[str]()
        document.data["process"] = process.name  # The campaign's counts.
    else:
        document, remarks = _as_batches(path, process)
    batches, more, _ = read_batches(validate(BatchesSettings, document), document, process, path.parent, running=True)
    return batches, remarks + more


def _as_batches(path: Path, process: Process) -> tuple[Document, list[str]]:
    names = (*process.signal_names, *process.input_names)
    known = {folded(name): name for name in (*_TIMES, _REACTOR, *names)}

    def name_of(heading: str) -> str | None:
        plain, (stem, unit) = split_heading(heading)[0], heading_unit(heading)
        timed = unit and (stem == heading or folded(stem) in _TIMES)
        return (
            plain if plain in names else known.get(folded(plain)) or (_TIMES[0] if timed and len(plain) > 1 else None)
        )

    if not (found := find_header(sheets := read_sheets(path), name_of)):
        raise InputError(
            f"{path}: is empty. Write a header of `time` and the process's names, and a row for each step."
        )
    header = [shown(cell) for cell in refuse_binary(found).cells if cell]
    where, columns, remarks = Location(str(path), found.line), dict[str, str](), list[str]()
    units = {item.name: item.unit for group in (process.states, process.inputs) for item in group}
    timed = any(folded(split_heading(heading)[0]) in _TIMES for heading in header)
    for heading in header:
        plain, unit = split_heading(heading)
        if not (name := name_of(heading)) or (timed and name in _TIMES and folded(plain) not in _TIMES):
            hint = " If it names the reactors, head it `reactor`." * (_REACTOR not in map(folded, header))
            remarks.append(f"{where}: {heading} is no sample or input of {process.name}, so it is not used.{hint}")
        elif columns.setdefault(name, heading) != heading:
            raise InputError(f"{where}: {columns[name]} and {heading} are both {name}. Remove one.")
        elif unit and units.get(name) and not same_unit(unit, units[name]):
            raise InputError(f"{where}: {heading} is {name}, which is in {units[name]}. Convert the column.")
    if not (time := next((columns[name] for name in _TIMES if name in columns and name not in names), None)):
        remedy = "Head it `time`, or `time [h]` with its unit. For dates or other headings, give a batches file."
        raise InputError(f"{where}: has no column for the time since the start. {remedy}")
    if missing := [name for name in process.input_names if name not in columns]:
        raise InputError(f"{where}: has no column for {', '.join(missing)}. Add one, with what was given.")
    log = {"file": path.name, "time": time, "columns": {name: columns[name] for name in names if name in columns}}
    batches: list[dict[str, object]] = [{"name": path.stem, "logs": [log]}]
    if (whose := columns.get(_REACTOR)) and _REACTOR not in names:
        labels = LogTable(LogSettings.model_validate(log | {"select": {"column": whose, "value": 0}}), sheets).labels()
        selected = {label: log | {"select": {"column": whose, "value": label}} for label in labels}
        batches = [{"name": label, "logs": [own]} for label, own in selected.items()] or batches
    return Document({"process": process.name, "batches": batches}, {(): Location(str(path))}), remarks
