"""The log so far of each reactor: one table under the process's own names, or a batches file for any other layout."""

from __future__ import annotations

from pathlib import Path

from dctmpc import InputError, Process
from dctmpc.calibration.batches import Batch
from dctmpc.io import Document, read_yaml, validate
from dctmpc.io.cells import plain_number
from dctmpc.io.document import Location
from dctmpc.io.log_settings import folded
from dctmpc.io.table import Table, read_table
from dctmpc.io.units import same_unit, split_heading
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
    table = read_table(path, lambda text: folded(split_heading(text)[0]) in known)
    where, columns, remarks = Location(str(path), table.line), dict[str, str](), list[str]()
    units = {item.name: item.unit for group in (process.states, process.inputs) for item in group}
    for heading in table.header:
        plain, unit = split_heading(heading)
        if not (name := plain if plain in names else known.get(folded(plain))):
            hint = " If it names the reactors, head it `reactor`." * (_REACTOR not in map(folded, table.header))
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
        selected = {label: log | {"select": {"column": whose, "value": label}} for label in _labels(table, whose)}
        batches = [{"name": label, "logs": [own]} for label, own in selected.items()] or batches
    return Document({"process": process.name, "batches": batches}, {(): Location(str(path))}), remarks


def _labels(table: Table, heading: str) -> list[str]:
    """Each once, however its case or its leading zeros vary."""
    cells = (row[table.header.index(heading)] for _, row in table.rows)
    labels = [cell if isinstance(cell, str) else str(plain_number(cell)) for cell in cells if cell != ""]
    return list({folded(label).lstrip("0"): label for label in labels}.values())
