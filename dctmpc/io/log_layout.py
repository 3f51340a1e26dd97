"""Where a log's columns are, and what one of its rows or cells means."""

from __future__ import annotations

import datetime as dt
import difflib
import itertools
import math
import re
from collections.abc import Sequence
from pathlib import Path

from dctmpc.errors import InputError
from dctmpc.io.cells import cell_value, is_number, plain_number
from dctmpc.io.document import Location
from dctmpc.io.log_settings import LogSettings, folded
from dctmpc.io.log_times import TimeColumn
from dctmpc.io.sheets import Cell, Dated, Lines, Row, Sheet, Unusable
from dctmpc.io.spelling import suggest
from dctmpc.io.table import Headed, find_table, usable_cell
from dctmpc.io.units import heading_unit, is_time_unit

LIMIT_SIGNS = ("<", "≤", ">", "≥")
LONGEST_SHOWN = 40  # characters of a cell
UNCUT = r"\d[;,| ]+[\d.]+$|\d[;,|]"  # in a row's only cell

_MISSING = ("", "na", "nan", "n/a", "#n/a", "n.a.", "n.d.", "nd", "null", "none", "-", "--", "–", "—")


class MissingColumnError(InputError):
    """The file can be read, but has not the headings that the settings name."""


def find_log(settings: LogSettings, sheets: Sequence[Sheet]) -> Headed:
    path, wanted = Path(settings.file), set(map(folded, settings.headings))
    times = set(map(folded, settings.time_headings))

    def is_heading(text: str) -> bool:
        return folded(text) in wanted or (text.endswith((")", "]")) and folded(heading_unit(text)[0]) in times)

    if settings.sheet and (titles := [sheet.title for sheet in sheets if sheet.title]):
        sheets = [sheet for sheet in sheets if folded(sheet.title or "") == folded(settings.sheet)]
        if not sheets:
            raise MissingColumnError(f"{path}: has no sheet {settings.sheet!r}. {suggest(settings.sheet, titles)}")
    if not (table := find_table(path, sheets, is_heading, "Name one as `sheet`.", needed=len(wanted))):
        raise InputError(f"{path}: is empty. Begin it with the headings {', '.join(settings.headings)}.")
    return table


class Layout:
    """Its methods raise InputError for a row or a cell that cannot be used."""

    def __init__(self, settings: LogSettings, table: Headed, top: Sequence[Row], *, complete: bool = False) -> None:
        """`top` are the first rows under the header, or all. A file that is `complete` will gain no more."""
        self.settings, self.sheet, self._sources = settings, table.sheet, settings.sources
        self.header_line, self._header_cells = table.header
        rows = [row for row in top if not self.is_aside(row[1])]
        self.shifted = self._has_row_names(rows, complete=complete)
        self.header = [""] * self.shifted + [cell_text(cell) for cell in self._header_cells]
        self.missing = {*_MISSING, *(folded(mark) for mark in settings.missing if isinstance(mark, str))}
        self.time_places = [self._place(heading, of_time=True) for heading in settings.time_headings]
        self.select_place = self._place(settings.select.column) if settings.select else None
        self.places, self.absent = dict[str, int](), list[str]()  # the latter has a complaint for each lacking heading
        for name, source in self._sources.items():
            try:
                self.places[name] = self._place(source.column)
            except InputError as error:
                self.absent.append(str(error))
        captions = list(itertools.takewhile(self._is_caption, rows))
        self.last_caption = captions[-1][0] if captions else self.header_line
        self.time_unit = self._time_unit(captions)

    def is_aside(self, cells: list[Cell]) -> bool:
        """Whether the row is a comment, or the header again."""
        return cells == self._header_cells or cell_text(cells[0]).startswith("# ")

    def check_row(self, where: Location, cells: list[Cell]) -> None:
        if separator := self.sheet.separator:
            if isinstance(cells[0], Unusable):
                raise InputError(f"{where}: {cells[0].reason}")
            if any(cell != "" for cell in cells[len(self.header) :]):
                remedy = "Write decimals with a point, and put" if separator == "," else "Put"
                raise InputError(f"{where}: has more cells than the header. {remedy} quotes around any {separator!r}.")
        if len(cells) == 1 and re.search(UNCUT, cell_text(cells[0])):
            raise InputError(f"{where}: is all in one cell. Separate its cells as the header does.")

    def is_missing(self, cell: Cell) -> bool:
        if isinstance(cell, Unusable):
            return "#N/A" in cell.reason
        return isinstance(cell, str) and cell.casefold() in self.missing

    def is_selected(self, where: Location, cells: list[Cell]) -> bool:
        if (select := self.settings.select) is None or self.select_place is None:
            return True
        if not (label := cell_text(cell_at(cells, self.select_place))):
            raise InputError(f"{where}: {select.column}: is empty, so it is not known whose row this is. Fill it in.")
        return select.takes(label)

    def time_text(self, cells: list[Cell]) -> str:
        return " ".join(cell_text(cell_at(cells, place)) for place in self.time_places).strip()

    def time(self, where: Location, cells: list[Cell], times: TimeColumn, marks: set[str]) -> float:
        heading, text = " and ".join(self.settings.time_headings), self.time_text(cells)
        for cell in (cell_at(cells, place) for place in self.time_places):
            if isinstance(cell, Unusable):
                raise InputError(f"{where}: {heading}: {cell.reason}")
        if not text:
            raise InputError(f"{where}: {heading}: is empty. Write when the sample was drawn.")
        try:
            if is_number(text):
                filled = next(cell for place in self.time_places if (cell := cell_at(cells, place)) != "")
                return times.of_number(self.number(where, heading, filled, marks))
            return times.of_text(text)
        except InputError:
            raise
        except ValueError as error:
            raise InputError(f"{where}: {heading}: {text[:LONGEST_SHOWN]!r} {error}") from error

    def number(self, where: Location, heading: str, cell: Cell, marks: set[str]) -> float:
        value = cell if isinstance(cell, str) else usable_cell(cell, self.sheet, where)
        number = cell_value(value, marks, where, heading) if isinstance(value, str) and is_number(value) else value
        if isinstance(number, str) or not math.isfinite(number) or abs(number) > 1e99:
            remedy = "Write the number alone, leave the cell empty, or list this mark under `missing`."
            raise InputError(f"{where}: {heading}: {cell_text(value)[:LONGEST_SHOWN]!r} is not a number. {remedy}")
        return float(number)

    def _has_row_names(self, rows: Sequence[Row], *, complete: bool) -> bool:
        """Whether each row begins with its number, for which the header has no cell, as R writes them.

        Without R's quotes, `1,3,71` may as well be a time and a value with a decimal comma.
        """
        names = [cell_text(cells[0]) for _, cells in rows]
        lengths = sorted(len(cells) - len(self._header_cells) for _, cells in rows)
        if not (self.sheet.separator and rows and lengths[len(lengths) // 2] == 1 and len({*names}) == len(names)):
            return False
        if not any(cells[-1] != "" for _, cells in rows if len(cells) > len(self._header_cells)):
            return False
        first = next(itertools.islice(Lines(self.sheet.text), rows[0][0] - 1, None))
        if first.startswith('"') and all(name.isdigit() for name in names):
            return True
        counted = any(names == [str(start + n) for n in range(len(names))] for start in (0, 1))
        return complete and counted and (self.sheet.separator != "," or any("." in str(row[1]) for row in rows))

    def _place(self, heading: str, *, of_time: bool = False) -> int:
        """A time's heading may have gained a unit, since that is converted."""
        header, where = self.header, Location(self.settings.file, self.header_line)
        spellings = [header, list(map(folded, header)), [folded(heading_unit(text)[0]) for text in header] * of_time]
        for spelt, sought in zip(spellings, (heading, folded(heading), folded(heading)), strict=True):
            if spelt.count(sought) > 1:
                raise MissingColumnError(f"{where}: has more than one column {heading!r}. Rename all but one.")
            if sought in spelt:
                return spelt.index(sought)
        taken = set(map(folded, self.settings.headings))
        others = [text[:LONGEST_SHOWN] for text in header if text and folded(text) not in taken]
        raise MissingColumnError(f"{where}: has no column {heading!r}. {_nearest(heading, others)}")

    def _is_caption(self, row: Row) -> bool:
        """A further row of the header, such as one of units."""
        cells = row[1]
        numbers = any(is_number(cell_text(cell_at(cells, place))) for place in self.places.values())
        return not (numbers or re.search(r"\d", self.time_text(cells)) or isinstance(cells[0], Unusable))

    def _time_unit(self, captions: Sequence[Row]) -> str | None:
        place = self.time_places[-1]
        stated = [self.settings.time_unit or "", heading_unit(self.header[place])[1]]
        return next(filter(is_time_unit, stated + [cell_text(cell_at(cells, place)) for _, cells in captions]), None)


def cell_at(cells: list[Cell], place: int) -> Cell:
    return cells[place] if place < len(cells) else ""


def cell_text(cell: Cell) -> str:
    if isinstance(cell, str):
        return cell
    if isinstance(cell, dt.timedelta):
        return f"{cell.total_seconds():.3f} s"
    if isinstance(cell, Dated):
        return cell.isoformat()
    return "" if isinstance(cell, Unusable) else str(plain_number(cell))


def _nearest(heading: str, others: list[str]) -> str:
    sought, by_case = folded(heading), {folded(text): text for text in others[:2000]}
    longer = [text for text in by_case if text.startswith((f"{sought} ", f"{sought}("))]
    if close := longer[:3] or difflib.get_close_matches(sought, by_case):
        return f"Did you mean {' or '.join(by_case[text] for text in close)}?"
    return suggest(heading, others[:50]) if others else "Add it."
