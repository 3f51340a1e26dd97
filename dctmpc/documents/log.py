"""Read a log: a table of values over time, in which a faulty row or cell spoils no other."""

from __future__ import annotations

import datetime as dt
import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from dctmpc.documents.cells import cell_value, decimal_marks, is_number, plain_number
from dctmpc.documents.dates import time_zone
from dctmpc.documents.document import Location
from dctmpc.documents.log_settings import LogSettings, folded
from dctmpc.documents.log_times import BatchClock, TimeColumn
from dctmpc.documents.sheets import Cell, Dated, Row, Unusable, read_sheets
from dctmpc.documents.spelling import suggest
from dctmpc.documents.table import Headed, find_table, usable_cell
from dctmpc.documents.units import heading_unit, is_time_unit
from dctmpc.errors import InputError

_MISSING = ("", "na", "nan", "n/a", "#n/a", "n.a.", "n.d.", "nd", "null", "none", "-", "--", "–", "—")
_LONGEST_SHOWN = 40  # characters of a cell


class MissingColumnError(InputError):
    """The file can be read, but has not the headings that the settings name."""


class Entry(NamedTuple):
    """One value, in the process's units."""

    name: str
    time: float
    value: float
    line: int


class Flaw(NamedTuple):
    """Why something in a log is not used, with its place and the remedy."""

    line: int
    text: str
    harmless: bool = False  # nothing needs correcting


class OpenLine(NamedTuple):
    """A last line that no line break ends, so that more of it may be on its way."""

    line: int
    short: bool  # it has fewer cells than the header


@dataclass
class Log:
    header: list[str]
    names: list[str]  # those of `columns` whose heading is there
    entries: list[Entry] = field(default_factory=list)
    flaws: list[Flaw] = field(default_factory=list)
    open_line: OpenLine | None = None


def read_log(settings: LogSettings, clock: BatchClock, raw: bytes | None = None) -> Log:
    """Raises InputError only if no row can be read. `raw` is the file's content, if that has been read already."""
    path, wanted = Path(settings.file), set(map(folded, settings.headings))
    sheets = read_sheets(path, raw)
    if settings.sheet and (titles := [sheet.title for sheet in sheets if sheet.title]):
        sheets = [sheet for sheet in sheets if folded(sheet.title or "") == folded(settings.sheet)]
        if not sheets:
            raise MissingColumnError(f"{path}: has no sheet {settings.sheet!r}. {suggest(settings.sheet, titles)}")
    if not (table := find_table(path, sheets, lambda heading: folded(heading) in wanted, "Name one as `sheet`.")):
        raise InputError(f"{path}: is empty. Begin it with the headings {', '.join(settings.headings)}.")
    return _Reader(settings, table, clock).log


class _Reader:
    def __init__(self, settings: LogSettings, table: Headed, clock: BatchClock) -> None:
        self._settings, self._sheet, self._sources = settings, table.sheet, settings.sources
        self._header_line, self._header = table.header[0], [_text(cell) for cell in table.header[1]]
        self._missing = {*_MISSING, *(folded(mark) for mark in settings.missing if isinstance(mark, str))}
        self._time_places = [self._place(heading, of_time=True) for heading in settings.time_headings]
        self._select_place = self._place(settings.select.column) if settings.select else None
        self.log, self._places = Log(self._header, []), dict[str, int]()
        for name, source in self._sources.items():
            try:
                self._places[name] = self._place(source.column)
                self.log.names.append(name)
            except InputError as error:
                self.log.flaws.append(Flaw(self._header_line, str(error)))

        rows = [row for row in table.body if row[1] != table.header[1] and not _text(row[1][0]).startswith("# ")]
        if rows and rows[-1][0] == self._sheet.open_line:
            self.log.open_line = OpenLine(rows[-1][0], short=len(rows[-1][1]) < len(self._header))
        captions = list(itertools.takewhile(self._is_caption, rows))
        rows, places = rows[len(captions) :], [*self._time_places, *self._places.values()]
        texts = (cell for _, cells in rows for place in places if isinstance(cell := _at(cells, place), str))
        self._marks = decimal_marks(texts, self._sheet.separator)
        zone = time_zone(settings.time_zone) if settings.time_zone else None
        stamps = (self._time_text(cells) for _, cells in rows)
        self._times = TimeColumn(stamps, clock, self._time_unit(captions), zone, settings.dates)
        for line, cells in rows:
            try:
                self._read_row(Location(settings.file, line), line, cells)
            except InputError as error:
                self.log.flaws.append(Flaw(line, str(error)))

    def _place(self, heading: str, *, of_time: bool = False) -> int:
        """A time's heading may have gained a unit, since that is converted."""
        header, where = self._header, Location(self._settings.file, self._header_line)
        spellings = [header, list(map(folded, header)), [folded(heading_unit(text)[0]) for text in header] * of_time]
        for spelt, sought in zip(spellings, (heading, folded(heading), folded(heading)), strict=True):
            if spelt.count(sought) > 1:
                raise MissingColumnError(f"{where}: has more than one column {heading!r}. Rename all but one.")
            if sought in spelt:
                return spelt.index(sought)
        taken = set(map(folded, self._settings.headings))
        others = [text[:_LONGEST_SHOWN] for text in header if text and folded(text) not in taken]
        longer = [text for text in others if folded(text).startswith((f"{folded(heading)} ", f"{folded(heading)}("))]
        remedy = f"Did you mean {longer[0]}?" if longer else suggest(heading, others[:50]) if others else "Add it."
        raise MissingColumnError(f"{where}: has no column {heading!r}. {remedy}")

    def _is_caption(self, row: Row) -> bool:
        """A further row of the header, such as one of units."""
        cells = row[1]
        numbers = any(is_number(_text(_at(cells, place))) for place in self._places.values())
        return not (numbers or re.search(r"\d", self._time_text(cells)) or isinstance(cells[0], Unusable))

    def _time_unit(self, captions: Sequence[Row]) -> str | None:
        place = self._time_places[-1]
        stated = [self._settings.time_unit or "", heading_unit(self._header[place])[1]]
        return next(filter(is_time_unit, stated + [_text(_at(cells, place)) for _, cells in captions]), None)

    def _read_row(self, where: Location, line: int, cells: list[Cell]) -> None:
        if separator := self._sheet.separator:
            if isinstance(cells[0], Unusable):
                raise InputError(f"{where}: {cells[0].reason}")
            if any(cell != "" for cell in cells[len(self._header) :]):
                remedy = "Write decimals with a point, and put" if separator == "," else "Put"
                raise InputError(f"{where}: has more cells than the header. {remedy} quotes around any {separator!r}.")
        given = {name: cell for name, place in self._places.items() if not self._is_missing(cell := _at(cells, place))}
        if len(cells) == 1 and re.search(r"\d[;,| ]+[\d.]+$|\d[;,|]", _text(cells[0])):
            raise InputError(f"{where}: is all in one cell. Separate its cells as the header does.")
        if not given or not self._is_selected(where, cells):
            return
        time = self._time(where, cells)
        for name, cell in given.items():
            self._read_value(where, line, name, time, cell)

    def _is_missing(self, cell: Cell) -> bool:
        if isinstance(cell, Unusable):
            return "#N/A" in cell.reason
        return isinstance(cell, str) and cell.casefold() in self._missing

    def _is_selected(self, where: Location, cells: list[Cell]) -> bool:
        if (select := self._settings.select) is None or self._select_place is None:
            return True
        if not (label := _text(_at(cells, self._select_place))):
            raise InputError(f"{where}: {select.column}: is empty, so it is not known whose row this is. Fill it in.")
        return select.takes(label)

    def _time_text(self, cells: list[Cell]) -> str:
        return " ".join(_text(_at(cells, place)) for place in self._time_places).strip()

    def _time(self, where: Location, cells: list[Cell]) -> float:
        heading, text = " and ".join(self._settings.time_headings), self._time_text(cells)
        for cell in (_at(cells, place) for place in self._time_places):
            if isinstance(cell, Unusable):
                raise InputError(f"{where}: {heading}: {cell.reason}")
        if not text:
            raise InputError(f"{where}: {heading}: is empty. Write when the sample was drawn.")
        try:
            if is_number(text):
                filled = next(cell for place in self._time_places if (cell := _at(cells, place)) != "")
                return self._times.of_number(self._number(where, heading, filled))
            return self._times.of_text(text)
        except InputError:
            raise
        except ValueError as error:
            raise InputError(f"{where}: {heading}: {text[:_LONGEST_SHOWN]!r} {error}") from None

    def _read_value(self, where: Location, line: int, name: str, time: float, cell: Cell) -> None:
        source = self._sources[name]
        if isinstance(cell, str) and cell.startswith(("<", ">", "≤", "≥")):
            text = f"{where}: {source.column}: {cell[:_LONGEST_SHOWN]!r} is a limit and not a number, so it is skipped."
            self.log.flaws.append(Flaw(line, text, harmless=True))
            return
        try:
            number = self._number(where, source.column, cell)
        except InputError as error:
            self.log.flaws.append(Flaw(line, str(error)))
            return
        if number not in self._settings.missing:
            self.log.entries.append(Entry(name, time, number * source.scale + source.offset, line))

    def _number(self, where: Location, heading: str, cell: Cell) -> float:
        value = cell if isinstance(cell, str) else usable_cell(cell, self._sheet, where)
        number = (
            cell_value(value, self._marks, where, heading) if isinstance(value, str) and is_number(value) else value
        )
        if isinstance(number, str) or not math.isfinite(number) or abs(number) > 1e99:
            remedy = "Write the number alone, leave the cell empty, or list this mark under `missing`."
            raise InputError(f"{where}: {heading}: {_text(value)[:_LONGEST_SHOWN]!r} is not a number. {remedy}")
        return float(number)


def _at(cells: list[Cell], place: int) -> Cell:
    return cells[place] if place < len(cells) else ""


def _text(cell: Cell) -> str:
    if isinstance(cell, dt.timedelta):
        return f"{cell.total_seconds():.3f} s"
    if isinstance(cell, Dated):
        return cell.isoformat()
    return "" if isinstance(cell, Unusable) else cell if isinstance(cell, str) else str(plain_number(cell))
