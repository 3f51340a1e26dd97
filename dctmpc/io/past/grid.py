"""A sheet's cells by column, cut in bulk."""

from __future__ import annotations

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dctmpc.arrays import Array
from dctmpc.io.cells import DECIMAL_OR_THOUSANDS, tidy
from dctmpc.io.log_layout import cell_at, cell_text
from dctmpc.io.sheets import Cell, Sheet, Unusable, text_rows

_LONGEST_CELL = 100  # lines
_NEWLINE, _QUOTE, _SPACE = b'\n" '


class Grid:
    """Row `n` is line `n + 1`. The rows that cannot be cut in bulk are in `odd`, as are all of a workbook's."""

    def __init__(self, path: Path, sheet: Sheet) -> None:
        self._path, self._separator, self._columns = path, sheet.separator or ",", dict[int, pa.Array]()
        bulk = sheet.separator is not None and sheet.separator.isascii()
        self.odd = {} if bulk else {line - 1: _tidied(cells) for line, cells in sheet.rows}
        self._raw = sheet.text.encode() if bulk else b"\n" * (max(self.odd, default=0) + 1)
        data = np.frombuffer(self._raw, np.uint8)
        self._ends = np.flatnonzero(data == _NEWLINE)
        if not self._raw.endswith(b"\n"):
            self._ends = np.append(self._ends, len(data))
        self._starts, self._quoted = np.append(0, self._ends[:-1] + 1), b'"' in self._raw
        cuts = np.flatnonzero(data == ord(self._separator))
        if self._quoted:
            cuts = self._outside_quotes(data, cuts)
        self._cuts, self._first_cut = np.append(cuts, len(data)), np.searchsorted(cuts, self._starts)
        self.widths = np.diff(self._first_cut, append=len(cuts)) + 1
        self.widths[list(self.odd)] = [len(cells) for cells in self.odd.values()]

    def row(self, index: int) -> list[Cell]:
        if index in self.odd:
            return self.odd[index] or [""]
        return self._cut(index, 1) or [""]

    def column(self, place: int) -> pa.Array:
        """As text, without the spaces and the quotes around it."""
        if place not in self._columns:
            last = self._cuts[np.minimum(self._first_cut + place, len(self._cuts) - 1)]
            texts = pc.utf8_trim_whitespace(self._slices(place, np.minimum(last, self._ends)))
            if self._quoted:
                bare = pc.replace_substring(pc.utf8_trim(texts, '" '), '""', '"')
                texts = pc.if_else(pc.starts_with(texts, '"'), bare, texts)
            self._columns[place] = self._with_odd(texts, (_as_text(cell_at(row, place)) for row in self.odd.values()))
        return self._columns[place]

    def overflows(self, width: int) -> Array:
        """Whether each row has anything beyond so many cells."""
        if not np.any(self.widths > width):
            return np.zeros(len(self.widths), bool)
        beyond = ("".join(map(_as_text, cells[width:])) for cells in self.odd.values())
        rest = self._with_odd(self._slices(width, self._ends), beyond)
        return matches(rest, f'[^\\s"\\xa0{re.escape(self._separator)}]')

    def _slices(self, place: int, ends: Array) -> pa.Array:
        """From the start of each row's cell, which is its end if it has no such cell."""
        before = self._cuts[np.minimum(self._first_cut + place - 1, len(self._cuts) - 1)]
        offsets = np.column_stack([np.minimum(before + 1, ends) if place else self._starts, ends]).ravel()
        buffers = [None, pa.py_buffer(offsets.astype(np.int64)), pa.py_buffer(self._raw)]
        with_gaps = pa.Array.from_buffers(pa.large_string(), len(offsets) - 1, buffers)
        return with_gaps.take(np.arange(0, len(offsets), 2))

    def _with_odd(self, texts: pa.Array, odd: Iterable[str]) -> pa.Array:
        if not self.odd:
            return texts
        mask = np.zeros(len(texts), bool)
        mask[list(self.odd)] = True
        return pc.replace_with_mask(texts, pa.array(mask), pa.array(list(odd), pa.large_string()))

    def _outside_quotes(self, data: Array, cuts: Array) -> Array:
        """The cuts that lie in no quoted cell. A line whose quotes do not simply enclose cells becomes odd."""
        quotes, count, mark = np.flatnonzero(data == _QUOTE), len(self._ends), ord(self._separator)
        rows, before = np.searchsorted(self._ends, quotes), np.where(quotes > 0, data[quotes - 1], _NEWLINE)
        opens = (before == mark) | (before == _NEWLINE) | ((before == _SPACE) & (data[quotes - 2] == mark))
        quoting = np.bincount(rows[opens | (before == _SPACE)], minlength=count) > 0  # elsewhere, they mean inches
        numbers = np.bincount(rows, minlength=count)
        is_first = (np.arange(len(quotes)) - (np.cumsum(numbers) - numbers)[rows]) % 2 == 0
        stray = np.bincount(rows[is_first & ~opens & (before != _QUOTE)], minlength=count) > 0
        unclear = quoting & (stray | (numbers % 2 == 1))
        for index in np.flatnonzero(unclear).tolist():
            if index not in self.odd:
                self.odd[index] = self._cut(index, _LONGEST_CELL)
        return cuts[np.searchsorted(quotes[(quoting & ~unclear)[rows]], cuts) % 2 == 0]

    def _cut(self, index: int, lines: int) -> list[Cell]:
        """The row that begins here. Any further lines that its cells take are left empty."""
        end = self._ends[min(index + lines, len(self._ends)) - 1] + 1
        _, cells = next(text_rows(self._path, self._raw[self._starts[index] : end].decode(), self._separator), (1, []))
        taken = sum(cell.count("\n") for cell in cells if isinstance(cell, str))
        if taken:
            self.odd[index] = []  # first, since the keys stay in order
            self.odd |= {later: [] for later in range(index + 1, min(index + taken + 1, len(self._ends)))}
        return _tidied(cells)


def flags(array: pa.Array) -> Array:
    return np.asarray(array.to_numpy(zero_copy_only=False))


def matches(texts: pa.Array, pattern: str) -> Array:
    return flags(pc.match_substring_regex(texts, pattern))


def distinct(texts: pa.Array) -> tuple[Array, Array]:
    """Where each different text first occurs, and which of those each text is."""
    _, first, which = np.unique(flags(texts.dictionary_encode().indices), return_index=True, return_inverse=True)
    return first, which


def _tidied(cells: list[Cell]) -> list[Cell]:
    return [tidy(cell) if isinstance(cell, str) else cell for cell in cells]


def _as_text(cell: Cell) -> str:
    """A workbook's number has no thousands separator, and its error is no empty cell."""
    if isinstance(cell, Unusable):
        return cell.reason
    text = cell_text(cell)
    return f"{text}0" if isinstance(cell, float) and DECIMAL_OR_THOUSANDS.fullmatch(text) else text
