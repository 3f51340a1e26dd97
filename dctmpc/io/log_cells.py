"""What each line of a log holds in the columns that are read, whichever batch it is read for."""

import re
from collections.abc import Sequence
from enum import IntEnum
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dctmpc.arrays import Array
from dctmpc.io.cells import DAMAGE, TYPED, shown
from dctmpc.io.columns import MISSING, NUMBER, TIME, each_distinct, read_numbers, read_times
from dctmpc.io.log_headings import cell_at
from dctmpc.io.log_layout import NO_ROW, Layout, Parts
from dctmpc.io.log_settings import LogSettings, folded, label_key
from dctmpc.io.log_times import with_dates
from dctmpc.io.sheets import BETWEEN, CACHED_BLOCKS, Sheet, flags, lines_of, matches

Kind = IntEnum("Kind", "ASIDE ROW DAMAGED WIDE UNCUT", start=0)  # Aside are headers, comments and empty lines.

_DAMAGED = f"[{''.join(DAMAGE)}]"
_NO_PART = f"(?i)^{TYPED}|T00:00:00$|^({'|'.join(map(re.escape, MISSING))})$"  # of a date with a column of its own
_SECTOR = "\0" * 512  # So many may stand for the end of one line and the start of another.


class LogTable(Parts):
    """`cells` has a record for each line from 0, in which `spills` has three signs of one cell too many.

    Raises InputError only if no row can be read.
    """

    def __init__(self, settings: LogSettings, sheets: Sequence[Sheet], *, complete: bool = False) -> None:
        super().__init__(settings, sheets, complete=complete)
        missing = (*MISSING, *(folded(mark) for mark in settings.missing if isinstance(mark, str)))
        self.cells = cells = np.zeros(len(self.which), _record(len(settings.selections), len(settings.columns)))
        for first, end, block in self.sheet.blocks():
            for number in np.unique((which := self.which[first:end])[which != NO_ROW]):
                rows, layout = which == number, self.layouts[number]
                cells[first:end][rows] = _read(block, rows.tobytes(), layout, missing, self.sheet.separator)
        self.rows = np.flatnonzero(np.isin(cells["kind"], (Kind.ROW, Kind.DAMAGED))).astype(np.int32)
        if len(settings.time_headings) > 1 or not any(layout.unit.stated for layout in self.layouts):
            with_dates(cells["time"], np.flatnonzero(cells["kind"]))

    def layout(self, line: int) -> Layout:
        return self.layouts[int(self.which[line])]

    def row(self, line: int) -> list[str]:
        return _mended(self.sheet.row(line), len(self.layout(line).header))

    def labels(self, number: int = 0, most: int | None = None) -> list[str]:
        """Those in a column that selects, in rows with a time. Each comes once, however it is written."""
        codes = self.cells["labels"][:, number] * (self.cells["time"]["form"] > 0)
        lines = [line for line in np.sort(np.unique(codes, return_index=True)[1])[:most].tolist() if codes[line]]
        return [shown(cell_at(self.row(line), self.layout(line).labels[number])) for line in lines]


def label_code(label: str | int) -> int:
    return hash(label_key(label)) | 1 if label != "" else 0


def _mended(cells: list[str], width: int) -> list[str]:
    """Where damage may have shifted the cells after it, those share it."""
    at = next((at for at, cell in enumerate(cells) if re.search(_DAMAGED, cell)), None)
    if at is None or (len(cells) == width and _SECTOR not in cells[at]):
        return cells
    return cells[:at] + [cells[at]] * max(width - at, 1)


def _record(labels: int, values: int) -> np.dtype[Any]:
    parts = [("time", TIME), ("labels", "i8", (labels,)), ("values", NUMBER, (values,))]
    return np.dtype([("kind", "i1"), ("spills", "?", (3,)), *parts])


@lru_cache(CACHED_BLOCKS)
def _read(block: str, rows: bytes, layout: Layout, missing: Sequence[str], separator: str | None) -> Array:
    def column(place: int | None) -> pa.Array:
        at = ends if place is None else starts + place
        return pc.utf8_trim_whitespace(cut.values.take(pa.array(at, mask=at >= ends)).fill_null(""))

    lines, width = lines_of(block).filter(np.frombuffer(rows, bool)), len(layout.header)
    found = np.zeros(len(lines), _record(len(layout.labels), len(layout.values)))
    (kind := found["kind"])[:] = Kind.ROW
    if any(mark in block for mark in DAMAGE):
        kind[damaged := matches(lines, _DAMAGED)] = Kind.DAMAGED
        texts = [BETWEEN.join(_mended(line.split(BETWEEN), width)) for line in lines.filter(damaged).to_pylist()]
        lines = pc.replace_with_mask(lines, pa.array(damaged), pa.array(texts, pa.string()))
    offsets = flags((cut := pc.split_pattern(lines, BETWEEN)).offsets)
    starts, ends, times = offsets[:-1], offsets[1:], layout.times
    parts = (pc.replace_substring_regex(column(at), _NO_PART, "") for at in times)
    joined = pc.utf8_trim_whitespace(pc.binary_join_element_wise(*parts, " ")) if times[1:] else column(times[0])
    found["time"] = read_times(joined)
    for number, place in enumerate(layout.labels):
        found["labels"][:, number] = each_distinct(column(place), label_code, np.dtype("i8"))
    for number, place in enumerate(layout.values):
        found["values"][:, number] = read_numbers(column(place), missing)
    if separator == "," and any(layout.values):
        numbers = (matches(column(at), r"^[-<>]?[\d.]+$") for at in (layout.beyond, max(width - 1, layout.beyond)))
        found["spills"] = np.column_stack([*numbers, ends - starts > width])
    if separator and (wide := (ends - starts > width) & (kind == Kind.ROW)).any():
        filled = np.cumsum(np.append(0, flags(pc.binary_length(pc.utf8_trim_whitespace(cut.values))) > 0))
        kind[wide & (filled[ends] > filled[np.minimum(starts + width, ends)])] = Kind.WIDE
    if (single := (ends - starts == 1) & (kind == Kind.ROW)).any():
        alone = matches(lines, r"^\s*\d+,\d+\s*$") & bool(separator)  # a time, with a decimal comma
        kind[single & ~alone & matches(lines, r"\d[;,| ]+[\d.]+\s*$|\d[;,|]")] = Kind.UNCUT
    found[matches(lines, rf"^(\s*# |[\s\x{{a0}}{BETWEEN}]*$)")] = 0
    return found
