"""Replace `variants.table` by its file's rows, with each heading matched to a campaign's key."""

from __future__ import annotations

import json
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

from dctmpc import InputError, Process
from dctmpc.documents import Document, Location, Table, dotted, key_paths, read_table, suggest
from orchestrator.campaign.files import Processes, anchor_paths, process_keys
from orchestrator.campaign.schema import CampaignSettings

MAX_INLINED_BYTES = 1_500_000  # so that the stored campaign stays within the limit for a YAML file

_NOTES = re.compile(r"#.*|(note|comment|remark|description)s?", re.IGNORECASE)
_TOTAL = re.compile(r"(grand )?(totale?s?|sum|summe|gesamt|somme|suma|totaal):?", re.IGNORECASE)


class _Headings:
    """The keys that a heading can stand for, given the processes in the campaign."""

    def __init__(self, processes: Iterable[Process]) -> None:
        self._keys = list(dict.fromkeys(key for process in processes for key in _keys(process)))
        bare = {key.removeprefix("plant.parameters."): key for key in self._keys}
        self._exact = bare | {key: key for key in self._keys}
        self._folded: dict[str, list[str]] = defaultdict(list)
        for spelling, key in self._exact.items():
            self._folded[spelling.casefold()].append(key)

    def matches(self, heading: str) -> list[str]:
        spelling = re.sub(r" ?\. ?", ".", heading).replace(" ", "_")
        if spelling.startswith("plant.options."):  # a plug-in's own
            return [spelling]
        return [self._exact[spelling]] if spelling in self._exact else self._folded.get(spelling.casefold(), [])

    def keys(self, table: Table) -> list[str]:
        keys: list[str] = []
        for heading in table.header:
            where, found = f"{Location(table.source, table.line)}: {heading}", self.matches(heading)
            if not found:
                raise InputError(f"{where}: unknown key. {self._remedy(heading)}")
            if len(found) > 1:
                raise InputError(f"{where}: may be {' or '.join(found)}. Write it exactly as the one that you mean.")
            if found[0] in keys:
                raise InputError(f"{where}: is a second column for {found[0]}. Remove one.")
            keys += found
        return keys

    def _remedy(self, heading: str) -> str:
        if longer := [key for key in self._keys if key.casefold().endswith(f".{heading.casefold()}")]:
            return f"Did you mean {' or '.join(longer)}?"
        if (nearest := suggest(heading[:200], self._exact)).startswith("Did"):
            return nearest
        return "Head each column with a key, such as name or controller.horizon, or remove the column."


def inline_table(document: Document, path: Path, folder: Path, processes: Processes) -> Document:
    """`document` with the rows of the table at `path`. Process files in its cells are relative to `folder`."""

    def headings(campaign: Document) -> _Headings:
        by_name = {campaign.get(place): place for place in process_keys(campaign)}
        return _Headings(processes.get(campaign, place) for place in by_name.values())

    def with_rows(keys: list[str]) -> Document:
        return anchor_paths(
            document.assign(("variants", "table"), table.document(keys, ("name", "process"))), folder, processes
        )

    known = headings(document)
    table = read_table(path, lambda heading: bool(known.matches(heading)))
    table = table.without(lambda heading: bool(_NOTES.fullmatch(heading)) and not known.matches(heading))
    provisional = [(known.matches(heading) or [heading])[0] for heading in table.header]
    if "process" in provisional:  # the table brings processes of its own, and so more names
        known = headings(with_rows(provisional))
    inlined = with_rows(known.keys(table))
    _refuse_totals(inlined.at(("variants", "table")))
    if len(json.dumps(inlined.get(("variants", "table")), ensure_ascii=False).encode()) > MAX_INLINED_BYTES:
        raise InputError(f"{path}: is over the limit of {MAX_INLINED_BYTES:,} bytes once written out. Split it.")
    return inlined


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
    by_section |= dict.fromkeys(("nodes", "scale", "offset"), process.state_names + process.input_names)
    for path in key_paths(CampaignSettings):
        if "options" in path:
            continue
        if path[-1] == "*" and "*" not in path[:-1] and path[0] not in ("variants", "resources"):
            yield from (dotted((*path[:-1], name)) for name in by_section.get(str(path[-2]), process.state_names))
        elif "*" not in path:
            yield dotted(path)
