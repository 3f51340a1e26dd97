"""Find the table in a spreadsheet's file, and read its rows as a document."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from dctmpc.errors import InputError
from dctmpc.io.cells import cell_value, decimal_marks, is_number, looks_western, plain_number, tidy
from dctmpc.io.document import Document, KeyPath, Location
from dctmpc.io.encoding import UNREADABLE
from dctmpc.io.sheets import Cell, Dated, Row, Sheet, Unusable, read_sheets
from dctmpc.io.units import is_unit

MAX_ROWS = 20_000
_HEADER_WITHIN = 50  # rows that are not empty
_FAR_HEADER_WITHIN = 5000  # where those lack a heading that is needed
_NO_UNIT = re.compile(r"[\[(]?[-–—−][])]?|:?-{2,}:?")  # a dash, or Markdown's rule under a header
_UNITS_LABEL = re.compile(r"[#\[(]? ?(units?|einheit(en)?|unités?|unidad(es)?)[]):]?", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    """`header` is as written, without empty columns. Each row has a cell for each heading."""

    source: str
    line: int
    header: list[str]
    rows: list[tuple[int, list[str | float]]]
    separator: str | None

    def without(self, unwanted: Callable[[str], bool]) -> Table:
        """A copy without the columns whose headings are `unwanted`."""
        kept = [not unwanted(heading) for heading in self.header]
        rows = [(line, list(itertools.compress(row, kept))) for line, row in self.rows]
        return replace(self, header=list(itertools.compress(self.header, kept)), rows=rows)

    def units(self, named: Sequence[bool]) -> list[str] | None:
        """Each column's unit or "", if the first row holds units. `named` marks the columns that take any text."""
        (_, first), *others = self.rows
        cells = ["" if _UNITS_LABEL.fullmatch(str(cell)) else str(cell) for cell in first]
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
        texts = (cell for *_, key, cell in cells if isinstance(cell, str) and key not in text_keys)
        marks = decimal_marks(texts, self.separator)
        data: list[dict[str, Any]] = [{} for _ in self.rows]
        locations: dict[KeyPath, Location] = {(): Location(self.source, self.line)}
        for index, line, key, cell in cells:
            value = cell if isinstance(cell, str) else plain_number(cell)
            locations[index,] = Location(self.source, line)
            locations[index, key] = where = Location(self.source, line, str(value))
            if key in text_keys:
                data[index][key] = str(value)
            else:
                data[index][key] = cell_value(value, marks, where, key) if isinstance(value, str) else value
        return Document(data, locations)


@dataclass(frozen=True)
class Headed:
    """A sheet from its header on, with tidy cells and without empty rows."""

    score: tuple[int, int]  # headings known, and minus those not known
    sheet: Sheet
    header: Row
    body: Iterator[Row]


def find_table(
    path: Path,
    sheets: Sequence[Sheet],
    is_heading: Callable[[str], bool],
    remedy: str = "Hide or delete all but one.",
    needed: int = 0,
) -> Headed | None:
    """From the row with the most cells that `is_heading` accepts, or else from the widest. None if there is no row.

    `remedy` is for a workbook that has such a table on several sheets. The search goes further down if the first rows
    have fewer headings than are `needed`.
    """
    found = [candidate for sheet in sheets if (candidate := _find_header(sheet, is_heading))]
    if all(item.score[0] < needed for item in found):
        found = [_further_down(item, is_heading, needed) for item in found]
    if len(titles := [repr(item.sheet.title) for item in found if item.sheet.title and item.score[0]]) > 1:
        raise InputError(f"{path}: the sheets {', '.join(titles)} each hold a table. {remedy}")
    return max(found, key=lambda candidate: candidate.score, default=None)


def read_table(path: Path, is_heading: Callable[[str], bool]) -> Table:
    """The table that `find_table` finds. Every cell must be usable, and have a heading."""
    if not (best := find_table(path, read_sheets(path), is_heading)):
        raise InputError(f"{path}: is empty. Write a header of keys, and a row for each variant.")
    sheet, (header_line, headings) = best.sheet, best.header
    header = [str(usable_cell(cell, sheet, Location(str(path), header_line))) for cell in headings]
    body = list(itertools.islice(best.body, MAX_ROWS + 1))
    if len(body) > MAX_ROWS:
        raise InputError(f"{path}: has more than the limit of {MAX_ROWS:,} rows. Split it.")
    if not body:
        raise InputError(f"{path}, line {header_line}: no rows follow this header. Write a header, then the rows.")
    rows = [(line, _under(header, cells, sheet, Location(str(path), line))) for line, cells in body]
    return Table(str(path), header_line, list(filter(None, header)), rows, sheet.separator)


def _find_header(sheet: Sheet, is_heading: Callable[[str], bool]) -> Headed | None:
    tidied = ((line, [tidy(c) if isinstance(c, str) else c for c in cells]) for line, cells in sheet.rows)
    rows = (row for row in tidied if any(cell != "" for cell in row[1]))
    if not (top := list(itertools.islice(rows, _HEADER_WITHIN))):
        return None
    header = max(top, key=lambda row: _score(row, is_heading))
    return Headed(_score(header, is_heading), sheet, header, itertools.chain(top[top.index(header) + 1 :], rows))


def _further_down(table: Headed, is_heading: Callable[[str], bool], needed: int) -> Headed:
    """From a later row, if one has more of the headings."""
    score, header, passed = table.score, table.header, list[Row]()
    for row in itertools.islice(table.body, _FAR_HEADER_WITHIN):
        passed.append(row)
        if (better := _score(row, is_heading))[0] > score[0]:
            score, header, passed = better, row, []
        if score[0] >= needed:
            break
    return Headed(score, table.sheet, header, itertools.chain(passed, table.body))


def _score(row: Row, is_heading: Callable[[str], bool]) -> tuple[int, int]:
    filled = [cell for cell in row[1] if cell != ""]
    known = sum(isinstance(cell, str) and is_heading(cell) for cell in filled)
    return known, known - len(filled) if known else len(filled)


def _under(header: list[str], cells: list[Cell], sheet: Sheet, where: Location) -> list[str | float]:
    """The row's cells that have a heading. Any other must be empty."""
    usable = [usable_cell(cell, sheet, where) for cell in cells]
    if sheet.separator == "," and len(usable) > len(header):
        for whole, fraction in itertools.pairwise(map(str, usable)):
            if whole.lstrip("+-−").isdigit() and fraction.isdigit():
                raise InputError(
                    f"{where}: has more cells than the header, so {whole},{fraction} may be one number or two. "
                    f"Write {whole}.{fraction}, or remove the extra cell."
                )
    pairs = list(itertools.zip_longest(header, usable, fillvalue=""))
    for column, (heading, cell) in enumerate(pairs, start=1):
        if cell != "" and not heading:
            quotes = f", or put quotes around a cell that holds {sheet.separator!r}" if sheet.separator else ""
            raise InputError(f"{where}: {cell!r} is in column {column}, which has no heading. Add one{quotes}.")
    return [cell for heading, cell in pairs if heading]


def usable_cell(cell: Cell, sheet: Sheet, where: Location) -> str | float:
    if isinstance(cell, Dated):
        remedy = "Format the cell as a number or as text, and type it again."
        raise InputError(f"{where}: holds the date or time {cell}. {remedy}")
    if isinstance(cell, Unusable):
        raise InputError(f"{where}: {cell.reason}")
    if isinstance(cell, str) and (UNREADABLE in cell or (sheet.legacy and not looks_western(cell))):
        raise InputError(f"{where}: {cell!r} is not UTF-8, and its code page is unknown. Save it as CSV UTF-8 or xlsx.")
    return cell
