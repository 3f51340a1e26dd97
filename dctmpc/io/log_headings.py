"""Match the headings that a log's settings name to those in its file."""

import difflib
import itertools
import re
import statistics
from collections.abc import Sequence
from functools import cache

from dctmpc.errors import InputError
from dctmpc.io.cells import is_number, shown
from dctmpc.io.columns import Form, read_time
from dctmpc.io.document import Location
from dctmpc.io.flaws import LONGEST_SHOWN
from dctmpc.io.headers import TOP, WORD, Header, find_header, refuse_binary, spaced
from dctmpc.io.log_settings import LogSettings, folded
from dctmpc.io.sheets import Sheet
from dctmpc.io.spelling import suggest
from dctmpc.io.units import heading_unit, time_unit

Places = Sequence[int | None]  # of cells, with None for a column that a header lacks


class MissingColumnError(InputError):
    """The file can be read, but has not the headings that the settings name."""


class Headings:
    """`times`, `keys` and `values` are parts of `wanted`. The `main` header is the one with most of them."""

    def __init__(self, settings: LogSettings, sheets: Sequence[Sheet]) -> None:
        self.wanted, count = settings.headings, len(settings.columns)
        self.times, self.keys, self.values = slice(len(settings.time_headings)), slice(-count), slice(-count, None)
        self.named = {folded(heading) for heading in self.wanted if isinstance(heading, str)}
        self.stems = {folded(heading_unit(str(heading))[0]): folded(heading) for heading in self.wanted[self.times]}
        self.meaning, self.places = cache(self._meaning), cache(self._places)
        _, self.sheet, self.line, self.main = self._find(settings, sheets)
        others = filter(None, (find_header([one], self.meaning) for one in sheets if one.separator not in (None, " ")))
        self.rivals = {one.line for one in others if one.score[0] >= max(len(self.named), 2)} - {self.line}

    def complaint(self, heading: str | int) -> str:
        """That the main header lacks it."""
        where, sought, header = Location(str(self.sheet.path), self.line), folded(heading), self.main[:2000]
        if sought in map(self.meaning, header):
            return f"{where}: has more than one column {heading!r}. Rename all but one, or give its position."
        others = {folded(text): shown(text)[:LONGEST_SHOWN] for text in header if text and not self.meaning(text)}
        longer = [text for text in others if text.startswith((f"{sought} ", f"{sought}("))]
        remedy = suggest(heading, [*others.values()][:50]) if others else "Add it."
        if isinstance(heading, int) or (len(others) > 1 and all(has_time([cell]) for cell in header[1:] if cell)):
            remedy = f"Give a heading, or the column's position from 1 to {len(self.main)}."
        elif close := longer[:3] or difflib.get_close_matches(sought, others):
            remedy = f"Did you mean {' or '.join(others[text] for text in close)}?"
        return f"{where}: has no column {heading!r}. {remedy}"

    def _meaning(self, cell: str) -> str | None:
        """A time's heading may have any unit, since that is converted."""
        meant = text if (text := folded(cell)) in self.named else self.stems.get(folded(heading_unit(cell)[0]))
        return meant if meant in self.named else None

    def _places(self, header: tuple[str, ...]) -> Places:
        spellings = [list(map(spell, header)) for spell in (shown, folded, self.meaning)]

        def place(heading: str | int) -> int | None:
            if isinstance(heading, int) and str(heading) not in map(shown, self.main):
                if not 0 < heading <= len(self.main) or cell_at(header, heading - 1) == self.main[heading - 1]:
                    return heading - 1 if 0 < heading <= len(self.main) else None
                heading = shown(self.main[heading - 1])  # Under another header, that column may have moved.
            for spelt, sought in zip(spellings, (str(heading), folded(heading), folded(heading)), strict=True):
                if sought in spelt:
                    return spelt.index(sought) if spelt.count(sought) == 1 else None
            return None

        return tuple(map(place, self.wanted))

    def _find(self, settings: LogSettings, sheets: Sequence[Sheet]) -> Header:
        """Spaces separate the cells only if nothing else gives a heading."""
        needed, path, titles = len(self.named), settings.file, [sheet.title for sheet in sheets if sheet.title]
        if settings.sheet and titles:
            sheets = [sheet for sheet in sheets if folded(sheet.title or "") == folded(settings.sheet)]
            if not sheets:
                raise MissingColumnError(f"{path}: has no sheet {settings.sheet!r}. {suggest(settings.sheet, titles)}")
        if not (found := find_header(sheets, self.meaning, "Name one as `sheet`.", needed)):
            headings = f" Begin it with the headings {', '.join(map(str, self.wanted))}." * bool(needed)
            raise InputError(f"{path}: is empty.{headings}")
        if found.score[0]:
            return found
        others = [spaced(sheet, self.meaning, self.named) for sheet in sheets if sheet.separator == " "]
        if not needed and (tables := list(filter(None, map(self._by_position, [*others, *sheets])))):
            if tables[1:] and titles:
                raise InputError(f"{path}: several sheets hold a table. Name one as `sheet`.")
            return min(tables, key=lambda table: table.sheet.separator == " ")
        if needed and (other := find_header(others, self.meaning, needed=needed)) and other.score[0] >= needed:
            return other
        unnamed = not needed and has_time(found.cells)
        return refuse_binary(found._replace(cells=[""] * len(found.cells)) if unnamed else found)

    def _by_position(self, sheet: Sheet) -> Header | None:
        """The table has a row with a time and a value in their places. A header is above it, or is none."""
        places, rows = [int(heading) - 1 for heading in self.wanted], list(itertools.islice(sheet.rows(), TOP))
        data = [row for row in rows if has_time(row[1], places[self.times]) and len(row[1]) > min(places[self.values])]
        if not any(is_number(cell_at(cells, place)) for _, cells in data for place in places[self.values]):
            return None
        (line, first), width = data[0], statistics.mode(len(cells) for _, cells in data)
        header = (line - (width < 3 or first != [*map(str, range(width))]), [""] * width)  # pandas numbers its columns
        for above, row in (row for row in rows if row[0] < line):
            cells = re.findall(WORD, " ".join(row)[1:]) if sheet.separator == " " and row[0][:1] == "#" else row
            if sum(map(bool, cells)) > 1 and (time := time_text(cells, places[self.times])) and not time_unit(time):
                header = above, cells + [""] * (width - len(cells))
        return Header((0, 0), sheet, *header)


def cell_at(cells: Sequence[str], place: int | None) -> str:
    return cells[place] if place is not None and 0 <= place < len(cells) else ""


def time_text(cells: Sequence[str], places: Places) -> str:
    return " ".join(shown(cell_at(cells, place)) for place in places).strip()


def has_time(cells: Sequence[str], places: Places = (0,)) -> bool:
    return read_time(time_text(cells, places))[2] != Form.NONE
