"""Replace `variants.table` by its file's rows, with each heading matched to a campaign's key."""

from __future__ import annotations

import json
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from dctmpc import InputError, Process
from dctmpc.io import Document, Location, Table, dotted, is_note, key_paths, read_table, same_unit, suggest
from orchestrator.campaign.advice import campaign_key_advice
from orchestrator.campaign.processes import Processes, anchor_paths
from orchestrator.campaign.schema import CampaignSettings, in_seconds
from workers.plant_settings import name_advice

MAX_INLINED_BYTES = 1_500_000  # so that the stored campaign stays within the limit for a YAML file

_TEXT_KEYS = (
    "name",
    "process",
    "plant.process",
    "plant.assays.file",
    "plant.assays.sheet",
    "plant.assays.select.value",
)
_FREE = re.compile(r"(plant|controller)\.options\.|process\.\w+", re.IGNORECASE)  # any keys, with any values
_WITH_UNIT = re.compile(r"(?P<key>.*?) ?(?P<unit>\[[^][]+\]|\(.+\))?", re.DOTALL)
_IN_STEPS = (
    "horizon",
    "min_horizon",
    "steps",
    "window",
    "every",
    "delay",
    "plan_every",
    "max_uncovered_steps",
    "max_gap_steps",
)
_TOTAL = re.compile(r"(grand )?(totale?s?|sum|summe|gesamt|somme|suma|totaal):?", re.IGNORECASE)


class _Headings:
    """The keys that a heading can stand for, given the processes in the campaign."""

    def __init__(self, processes: Iterable[Process]) -> None:
        self._processes = list(processes)
        self._keys = list(dict.fromkeys(key for process in self._processes for key in _keys(process)))
        bare = {key.removeprefix("plant.parameters."): key for key in self._keys}
        self._exact = bare | {key: key for key in self._keys}
        self._folded: dict[str, list[str]] = defaultdict(list)
        for spelling, key in self._exact.items():
            self._folded[spelling.casefold()].append(key)

    def matches(self, heading: str) -> list[str]:
        spelling = re.sub(r" ?\. ?", ".", _split(heading)[0]).replace(" ", "_")
        if own := _FREE.match(spelling):  # The user's own names keep their case.
            return [own[0].lower() + spelling[own.end() :]]
        return [self._exact[spelling]] if spelling in self._exact else self._folded.get(spelling.casefold(), [])

    def keys(self, table: Table) -> list[str]:
        keys: list[str] = []
        for heading in table.header:
            where, found = f"{Location(table.source, table.line)}: {heading}", self.matches(heading)
            if not found:
                raise InputError(f"{where}: unknown key. {self._remedy(_split(heading)[0])}")
            if len(found) > 1:
                raise InputError(f"{where}: may be {' or '.join(found)}. Write it exactly as the one that you mean.")
            if found[0] in keys:
                raise InputError(f"{where}: is a second column for {found[0]}. Remove one.")
            keys += found
        return keys

    def check_unit(self, key: str, unit: str, where: Location) -> None:
        """Nothing is converted, so a column's unit must be its key's, as far as that is known."""
        wanted = [own for process in self._processes if (own := _unit(key, process))]
        if other := next((own for own in wanted if not same_unit(unit, own)), None):
            raise InputError(f"{where}: {key}: is in {other}, not {unit}. Convert the column, and write {other} here.")
        if not wanted and "%" in unit:
            raise InputError(f"{where}: {key}: is not a percentage. Give the amounts themselves, and remove {unit}.")

    def _remedy(self, heading: str) -> str:
        path = tuple(heading.split("."))
        for process in self._processes:
            if path[:-1] == ("plant", "parameters") and (advice := name_advice(path[-1], process)):
                return advice
            # A state's bare name more often means its noise than its start.
            if heading not in process.state_names and (advice := campaign_key_advice(path, process)):
                return advice
        if longer := [key for key in self._keys if key.casefold().endswith(f".{heading.casefold()}")]:
            return f"Did you mean {' or '.join(longer)}?"
        if (nearest := suggest(heading[:200], self._exact)).startswith("Did"):
            return nearest
        return "Head each column with a key, such as name or controller.horizon, or remove the column."


def inline_table(document: Document, path: Path, folder: Path, processes: Processes) -> Document:
    """`document` with the rows of the table at `path`. Process files in its cells are relative to `folder`."""

    def with_rows(keys: list[str]) -> Document:
        return anchor_paths(document.assign(("variants", "table"), table.document(keys, _TEXT_KEYS)), folder, processes)

    known = _Headings(processes.named_in(document))
    table = read_table(path, lambda heading: bool(known.matches(heading)))
    table = table.without(lambda heading: (is_note(heading) or heading.startswith("#")) and not known.matches(heading))
    provisional = [(known.matches(heading) or [heading])[0] for heading in table.header]
    units = [(table.line, [_split(heading)[1] for heading in table.header])]
    if row := table.units([key in _TEXT_KEYS or bool(_FREE.match(key)) for key in provisional]):
        units.append((table.rows[0][0], row))
        table = replace(table, rows=table.rows[1:])
    if {"process", "plant.process"} & {*provisional}:  # the table brings processes of its own, and so more names
        known = _Headings(processes.named_in(with_rows(provisional)))
    keys = known.keys(table)
    for line, row in units:
        for key, unit in zip(keys, row, strict=True):
            if unit.strip("[]()-– ") and key not in _TEXT_KEYS:
                known.check_unit(key, unit, Location(table.source, line))
    inlined = with_rows(keys)
    _refuse_totals(inlined.at(("variants", "table")))
    if len(json.dumps(inlined.get(("variants", "table")), ensure_ascii=False).encode()) > MAX_INLINED_BYTES:
        raise InputError(f"{path}: is over the limit of {MAX_INLINED_BYTES:,} bytes once written out. Split it.")
    return inlined


def _split(heading: str) -> tuple[str, str]:
    """A heading's key, and the unit in brackets after it."""
    match = None if _FREE.match(heading) else _WITH_UNIT.fullmatch(heading[:500])
    return (match["key"], match["unit"]) if match and match["key"] and match["unit"] else (heading, "")


def _unit(key: str, process: Process) -> str:
    """The unit in which `key` is given, or "" if that is not known."""
    path = tuple(key.split("."))
    section, last = ".".join(path[:-1]), path[-1]
    if section.endswith(("parameters", "bound", "bounds", ".sd", "safe", "offset", "controller.inputs")):
        groups = (process.states, process.inputs, process.parameters)
        return next((item.unit for group in groups for item in group if item.name == last), "")
    if last in _IN_STEPS or section.endswith("every"):
        return "steps"
    return "s" if in_seconds(path) else ""


def _refuse_totals(rows: Document) -> None:
    """A last row that is called a total, and adds up, is not a variant."""
    *others, last = rows.data
    if others and _TOTAL.fullmatch(last.get("name", "")):
        for key, value in last.items():
            column = [row.get(key, 0) for row in others]
            if all(type(x) in (int, float) for x in (value, *column)) and math.isclose(value, sum(column)):
                where = rows.locate((len(others),))
                raise InputError(f"{where}: {last['name']!r} adds up the rows above. Delete the row, or rename it.")


def _keys(process: Process) -> Iterator[str]:
    by_section = {"parameters": process.parameter_names, "inputs": process.input_names, "safe": process.input_names}
    signals = (*process.state_names, *process.definitions)
    by_section |= dict.fromkeys(("nodes", "scale", "offset"), signals + process.input_names) | {
        "columns": signals,
        "timestamp": signals,
    }
    for path in key_paths(CampaignSettings):
        if "options" in path or path[-2:] in (("time", "*"), ("missing", "*")):
            continue
        if path[-1] == "*" and "*" not in path[:-1] and path[0] not in ("variants", "resources"):
            names = signals if path[0] == "measurement" else by_section.get(str(path[-2]), process.state_names)
            names = process.input_names if path[0] == "actuation" else names
            yield from (dotted((*path[:-1], name)) for name in names)
        elif "*" not in path:
            yield dotted(path)
