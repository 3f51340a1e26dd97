"""A table in which every cell counts, and its rows as a document."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from dctmpc.errors import InputError
from dctmpc.io.cells import TYPED, cell_value, defect, is_number, read_number, shown, shown_marks, usual_mark
from dctmpc.io.document import Document, KeyPath, Location
from dctmpc.io.encoding import UNREADABLE
from dctmpc.io.headers import find_header, refuse_binary
from dctmpc.io.sheets import Sheet, read_sheets
from dctmpc.io.units import is_unit

MAX_ROWS = 20_000
_WESTERN_SYMBOLS = "°µ±×·²³½¼¾€£§©®™–—‘’“”„«»…¿¡ªº"
_NO_UNIT = re.compile(r"[\[(]?[-–—−][])]?|:?-{2,}:?")  # a dash, or Markdown's rule under a header
_UNITS_LABEL = re.compile(r"[#\[(]? ?(units?|einheit(en)?|unités?|unidad(es)?)[]):]?", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    """`header` is as written, without empty columns. Each row has a cell for each heading."""

    source: str
    line: int
    header: list[str]
    rows: list[tuple[int, list[str]]]
    separator: str | None

    def without(self, unwanted: Callable[[str], bool]) -> Table:
        """A copy without the columns whose headings are `unwanted`."""
        kept = [not unwanted(heading) for heading in self.header]
        rows = [(line, list(itertools.compress(row, kept))) for line, row in self.rows]
        return replace(self, header=list(itertools.compress(self.header, kept)), rows=rows)

    def units(self, named: Sequence[bool]) -> list[str] | None:
        """Each column's unit or "", if the first row holds units. `named` marks the columns that take any text."""
        (_, first), *others = self.rows
        cells = ["" if _UNITS_LABEL.fullmatch(cell) else shown(cell) for cell in first]
        units = ["" if _NO_UNIT.fullmatch(cell) or cell == "1" else cell for cell in cells]
        if not all(is_unit(unit) and not text for unit, text in zip(units, named, strict=True) if unit):
            return None
        for column, cell in enumerate(cells):
            # A bare dash could stand for a missing value, but then its row would have a name.
            telling = is_unit(cell) or (_NO_UNIT.fullmatch(cell) and (any(named) or len(cell) > 1))
            if telling and not named[column] and any(is_number(row[column]) for _, row in others):
                return units
        return None

    def document(self, keys: Sequence[str], text_keys: Collection[str] = ()) -> Document:
        """A list with a mapping for each row, from `keys` to its cells that are not empty."""
        cells = [
            (index, line, key, cell)
            for index, (line, row) in enumerate(self.rows)
            for key, cell in zip(keys, row, strict=True)
            if cell != ""
        ]
        marks = shown_marks(read_number(cell)[1] for *_, key, cell in cells if key not in text_keys)
        data: list[dict[str, Any]] = [{} for _ in self.rows]
        locations: dict[KeyPath, Location] = {(): Location(self.source, self.line)}
        for index, line, key, cell in cells:
            locations[index,] = Location(self.source, line)
            locations[index, key] = where = Location(self.source, line, shown(cell))
            value = (
                shown(cell) if key in text_keys else cell_value(cell, marks or usual_mark(self.separator), where, key)
            )
            data[index][key] = value
        return Document(data, locations)


def read_table(path: Path, is_heading: Callable[[str], bool]) -> Table:
    """Under the row with the most cells that `is_heading` accepts. Every cell must be usable, and have a heading."""
    if not (best := find_header(read_sheets(path), lambda cell: is_heading(shown(cell)) and cell)):
        raise InputError(f"{path}: is empty. Write a header of keys, and a row for each variant.")
    _, sheet, header_line, headings = refuse_binary(best)
    header = [shown(_usable(cell, sheet, Location(str(path), header_line))) for cell in headings]
    filled = (row for row in sheet.rows(header_line + 1) if "".join(row[1]).strip("\0"))
    if len(body := list(itertools.islice(filled, MAX_ROWS + 1))) > MAX_ROWS:
        raise InputError(f"{path}: has more than the limit of {MAX_ROWS:,} rows. Split it.")
    if not body:
        raise InputError(f"{path}, line {header_line}: no rows follow this header. Write a header, then the rows.")
    rows = [(line, _under(header, cells, sheet, Location(str(path), line))) for line, cells in body]
    return Table(str(path), header_line, list(filter(None, header)), rows, sheet.separator)


def _under(header: list[str], cells: list[str], sheet: Sheet, where: Location) -> list[str]:
    """The row's cells that have a heading. Any other must be empty."""
    usable = [_usable(cell, sheet, where) for cell in cells]
    if sheet.separator == "," and len(usable) > len(header):
        for whole, fraction in itertools.pairwise(usable):
            if whole.lstrip("+-−").isdigit() and fraction.isdigit():
                raise InputError(
                    f"{where}: has more cells than the header, so {whole},{fraction} may be one number or two. "
                    f"Write {whole}.{fraction}, or remove the extra cell."
                )
    pairs = list(itertools.zip_longest(header, usable, fillvalue=""))
    for column, (heading, cell) in enumerate(pairs, start=1):
        if cell != "" and not heading:
            quotes = f", or put quotes around a cell that holds {sheet.separator!r}" if sheet.separator else ""
            raise InputError(f"{where}: {shown(cell)!r} is in column {column}, which has no heading. Add one{quotes}.")
    return [cell for heading, cell in pairs if heading]


def _usable(cell: str, sheet: Sheet, where: Location) -> str:
    if cell.startswith(TYPED) and not is_number(cell):
        remedy = "Format the cell as a number or as text, and type it again."
        raise InputError(f"{where}: holds the date or time {shown(cell)}. {remedy}")
    if reason := defect(cell):
        raise InputError(f"{where}: {reason}")
    if UNREADABLE in cell or (sheet.legacy and not _looks_western(cell)):
        raise InputError(f"{where}: {cell!r} is not UTF-8, and its code page is unknown. Save it as CSV UTF-8 or xlsx.")
    return cell


def _looks_western(text: str) -> bool:
    """A name in another code page comes out of Windows-1252 as clutter."""
    if any(not (char.isascii() or char.isalpha() or char in _WESTERN_SYMBOLS) for char in text):
        return False
    return not re.search(r"[À-ÖØ-öø-ÿ]{4}|\b[À-ÖØ-öø-ÿ]{3}\b|[a-z][À-ÖØ-ÞŠŽŸŒ]|[³£¼½¾][a-zà-ÿ]|[ƒˆ]", text)
