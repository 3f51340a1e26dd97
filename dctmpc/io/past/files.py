"""Open each file once, however many batches it holds."""

from __future__ import annotations

import copy
import itertools
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow.compute as pc

from dctmpc.arrays import Array
from dctmpc.errors import InputError
from dctmpc.io.cells import tidy
from dctmpc.io.encoding import read_bytes
from dctmpc.io.log_layout import UNCUT, Layout, MissingColumnError, cell_text, find_log
from dctmpc.io.log_settings import PastLogSettings, folded
from dctmpc.io.past.grid import Grid, distinct, flags, matches
from dctmpc.io.sheets import Sheet, Unusable, read_sheets, text_rows
from dctmpc.io.spelling import suggest
from dctmpc.io.table import Headed

MAX_BYTES = 500_000_000
MAX_LINES = 3_000_000

_SHORTEN = "Export fewer columns, a shorter period or a longer interval."
_TOP = 100  # rows under the header, which show how the table is laid out


class Body:
    """Which of a grid's rows are the table's."""

    def __init__(self, grid: Grid, layout: Layout) -> None:
        self.grid, self._labels = grid, dict[int, tuple[list[str], Array]]()
        first, below = grid.column(0), np.arange(len(grid.widths)) >= layout.last_caption
        heading = first[layout.header_line - 1]
        is_heading = flags(pc.equal(first, heading)) & flags(
            pc.equal(grid.column(1), grid.column(1)[layout.header_line - 1])
        )
        again = [row for row in np.flatnonzero(below & is_heading).tolist() if layout.is_aside(grid.row(row))]
        self.used = below & ~flags(pc.starts_with(first, "# "))
        self.used[again] = False
        self.sections = list[int]()  # the rows at which other tables begin
        for row in np.flatnonzero(below & matches(first, r"^\[[^\]]*\]$")).tolist():
            if self.used[row] and not any(map(cell_text, grid.row(row)[1:])):
                self._leave_section(layout, row, next((later for later in again if later > row), len(below)))
        self.broken = (grid.widths == 1) & matches(first, UNCUT)
        if layout.sheet.separator:
            self.broken &= ~matches(first, r"^\d+,\d+$")  # a time alone, with a decimal comma
            self.broken |= grid.overflows(len(layout.header))
            self.broken[[row for row, cells in grid.odd.items() if cells and isinstance(cells[0], Unusable)]] = True
        self.broken &= self.used
        self.used &= ~self.broken

    def selected(self, layout: Layout) -> tuple[Array, Array]:
        """The rows that the settings take, and those that do not say whose they are."""
        select, place = layout.settings.select, layout.select_place
        if select is None or place is None:
            return np.flatnonzero(self.used), np.zeros(0, int)
        rows = np.flatnonzero(self.used)
        if place not in self._labels:
            first, which = distinct(texts := self.grid.column(place).take(rows))
            self._labels[place] = list(map(tidy, texts.take(first).to_pylist())), which
        labels, which = self._labels[place]
        taken = np.array([bool(label) and select.takes(label) for label in labels], bool)
        if any(labels) and not taken.any():
            remedy = suggest(select.value, [label for label in labels if label][:50])
            raise InputError(f"{layout.settings.file}: has no row whose {select.column} is {select.value!r}. {remedy}")
        return rows[taken[which]], rows[np.array([not label for label in labels], bool)[which]]

    def _leave_section(self, layout: Layout, row: int, end: int) -> None:
        """A title with no time under it begins another table, which lasts until the header comes again."""
        self.used[row] = False
        rows = map(self.grid.row, range(row + 1, min(end, row + _TOP)))
        following = next((cells for cells in rows if any(map(cell_text, cells))), None)
        if following and not re.match(r"[-+.]?\d|.*\d:\d", layout.time_text(following)):
            self.used[row:end] = False
            self.sections.append(row)


class LogFile:
    def __init__(self, path: Path) -> None:
        self._path, raw = path, read_bytes(path, MAX_BYTES, _SHORTEN)
        if not raw.startswith(b"PK") and (raw.count(b"\n") or raw.count(b"\r")) > MAX_LINES:
            raise InputError(f"{path}: has more than the limit of {MAX_LINES:,} lines. {_SHORTEN}")
        self._sheets = [_rereadable(sheet) for sheet in read_sheets(path, raw)]
        self._grids, self._bodies = dict[object, Grid](), dict[object, Body]()

    def table(self, settings: PastLogSettings) -> tuple[Layout, Body]:
        found = self._find(settings)
        layout = Layout(settings, found, list(itertools.islice(found.body, _TOP)), complete=True)
        if layout.absent:
            raise MissingColumnError("\n".join(layout.absent))
        if (cut := (found.sheet.title, found.sheet.separator)) not in self._grids:
            whole = next((sheet for sheet in self._afresh() if (sheet.title, sheet.separator) == cut), found.sheet)
            self._grids[cut] = Grid(self._path, whole)
        if (key := (cut, layout.header_line, layout.last_caption, *layout.time_places)) not in self._bodies:
            self._bodies[key] = Body(self._grids[cut], layout)
        return layout, self._bodies[key]

    def _find(self, settings: PastLogSettings) -> Headed:
        """Spaces separate the cells only if nothing else gives all the headings."""
        found, needed = find_log(settings, self._afresh()), len(set(map(folded, settings.headings)))
        if found.score[0] < needed and (sheet := found.sheet).separator:
            spaced = find_log(settings, [replace(sheet, rows=text_rows(self._path, sheet.text, " "), separator=" ")])
            if spaced.score[0] >= needed and found.score[0] == 0:
                return spaced
        return found

    def _afresh(self) -> list[Sheet]:
        return [replace(sheet, rows=copy.copy(sheet.rows)) for sheet in self._sheets]


def _rereadable(sheet: Sheet) -> Sheet:
    """Each copy of its `rows` starts from the top."""
    return replace(sheet, rows=itertools.tee(sheet.rows, 1)[0])
