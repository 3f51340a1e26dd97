"""Read a log that is still growing: a table of values over time, in which a faulty row or cell spoils no other."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from dctmpc.errors import InputError
from dctmpc.io.cells import decimal_marks
from dctmpc.io.dates import time_zone
from dctmpc.io.document import Location
from dctmpc.io.log_layout import LIMIT_SIGNS, LONGEST_SHOWN, Layout, cell_at, find_log
from dctmpc.io.log_settings import LogSettings
from dctmpc.io.log_times import BatchClock, TimeColumn
from dctmpc.io.sheets import Cell, read_sheets
from dctmpc.io.table import Headed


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
    return _Reader(settings, find_log(settings, read_sheets(Path(settings.file), raw)), clock).log


class _Reader:
    def __init__(self, settings: LogSettings, table: Headed, clock: BatchClock) -> None:
        self._settings, self._sources, body = settings, settings.sources, list(table.body)
        self._layout = layout = Layout(settings, table, body)
        self.log = Log(layout.header, [*layout.places], [], [Flaw(layout.header_line, text) for text in layout.absent])
        rows = [row for row in body if not layout.is_aside(row[1])]
        if rows and rows[-1][0] == table.sheet.open_line:
            self.log.open_line = OpenLine(rows[-1][0], short=len(rows[-1][1]) < len(layout.header))
        rows = [row for row in rows if row[0] > layout.last_caption]
        places = [*layout.time_places, *layout.places.values()]
        texts = (cell for _, cells in rows for place in places if isinstance(cell := cell_at(cells, place), str))
        self._marks = decimal_marks(texts, table.sheet.separator)
        zone = time_zone(settings.time_zone) if settings.time_zone else None
        stamps = (layout.time_text(cells) for _, cells in rows)
        self._times = TimeColumn(stamps, clock, layout.time_unit, zone, settings.dates)
        for line, cells in rows:
            try:
                self._read_row(Location(settings.file, line), line, cells)
            except InputError as error:
                self.log.flaws.append(Flaw(line, str(error)))

    def _read_row(self, where: Location, line: int, cells: list[Cell]) -> None:
        layout = self._layout
        layout.check_row(where, cells)
        given = {name: cell for name, at in layout.places.items() if not layout.is_missing(cell := cell_at(cells, at))}
        if not given or not layout.is_selected(where, cells):
            return
        time = layout.time(where, cells, self._times, self._marks)
        for name, cell in given.items():
            self._read_value(where, line, name, time, cell)

    def _read_value(self, where: Location, line: int, name: str, time: float, cell: Cell) -> None:
        source = self._sources[name]
        if isinstance(cell, str) and cell.startswith(LIMIT_SIGNS):
            text = f"{where}: {source.column}: {cell[:LONGEST_SHOWN]!r} is a limit and not a number, so it is skipped."
            self.log.flaws.append(Flaw(line, text, harmless=True))
            return
        try:
            number = self._layout.number(where, source.column, cell, self._marks)
        except InputError as error:
            self.log.flaws.append(Flaw(line, str(error)))
            return
        if number not in self._settings.missing:
            self.log.entries.append(Entry(name, time, number * source.scale + source.offset, line))
