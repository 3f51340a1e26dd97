"""Cut a text or a workbook into rows of cells, in each way that it could be meant."""

import csv
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dctmpc.arrays import Array
from dctmpc.errors import InputError
from dctmpc.io.cells import STRAY, tidy
from dctmpc.io.encoding import decoded, plain, read_bytes, unfenced
from dctmpc.io.workbooks import RESAVE, read_workbook

MAX_BYTES = 10_000_000
MAX_LINES = 3_000_000
SHORTEN = "Export fewer columns, a shorter period or a longer interval."
BETWEEN = "\x1f"  # the cells of a line, once it is cut
CACHED_BLOCKS = 18  # enough for a file of MAX_BYTES, so that reading it again repeats no work on what is unchanged

_SEPARATORS = ";\t,| "  # the comma comes late: in a table of one column, it is a decimal mark
_BLOCK = 1_000_000  # characters
_LONGEST_CELL = 100  # lines
_LINE_END = re.compile(r"\r\n?|\n|\Z")

Row = tuple[int, list[str]]  # a line's number and its tidy cells


@dataclass
class Sheet:
    """A workbook's sheet, which has a `title`, or a text as cut at `separator`. It is read on demand, and once."""

    path: Path
    source: Iterator[str]  # blocks of whole lines
    title: str | None = None
    separator: str | None = None
    legacy: bool = False
    start: str = field(default="", repr=False)  # of a text, before it is cut
    _read: list[tuple[int, int, str]] = field(default_factory=list, repr=False)

    def blocks(self) -> Iterator[tuple[int, int, str]]:
        """Each with the number of its first line, and of the next block's."""
        for number in itertools.count():
            if number == len(self._read):
                if (block := next(self.source, None)) is None:
                    return
                first = self._read[-1][1] if number else 1
                self._read.append((first, first + block.count("\n") + (not block.endswith("\n")), block))
            if self._read[number][1] > MAX_LINES + 1:
                raise InputError(f"{self.path}: has more than the limit of {MAX_LINES:,} lines. {SHORTEN}")
            yield self._read[number]

    def rows(self, start: int = 1, stop: int = MAX_LINES + 1) -> Iterator[Row]:
        """Without those that are empty."""
        for first, end, block in itertools.takewhile(lambda block: block[0] < stop, self.blocks()):
            for line in range(max(first, start), min(end, stop)):
                if any(cells := list(map(tidy, _split(block)[line - first].split(BETWEEN)))):
                    yield line, cells

    def row(self, line: int) -> list[str]:
        return next(self.rows(line, line + 1), (line, [""]))[1]

    def uncut(self, line: int) -> str:
        return "".join(_split(self.start)[line - 1 : line])

    @property
    def open_line(self) -> int | None:
        """The last line's number, if no line break ends it."""
        *_, (_, end, block) = self.blocks()
        return None if block.endswith("\n") else end - 1


def read_sheets(path: Path, raw: bytes | None = None) -> list[Sheet]:
    """`raw` is the file's content, if that has been read already."""
    raw = read_bytes(path, MAX_BYTES) if raw is None else raw
    if raw.startswith(b"PK\x03\x04"):
        return [Sheet(path, _joined(rows), title) for title, rows in read_workbook(path, raw)]
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: is an old or encrypted Excel workbook. {RESAVE}")
    text, legacy = decoded(raw)
    blocks = [unfenced(plain(block)).replace(BETWEEN, " ") for block in _blocks(text)]
    declared = re.match(r'\s*"?sep=([^"\n])', start := "".join(blocks[:1]), re.IGNORECASE)
    marks = declared[1] if declared else _SEPARATORS
    return [Sheet(path, map(_cut, blocks, itertools.repeat(mark)), None, mark, legacy, start) for mark in marks]


def lines_of(block: str) -> pa.Array:
    return pc.split_pattern(pa.array([block.removesuffix("\n")]), "\n").flatten()


def flags(array: pa.Array) -> Array:
    return np.asarray(array.to_numpy(zero_copy_only=False))


def matches(texts: pa.Array, pattern: str) -> Array:
    return flags(pc.match_substring_regex(texts, pattern))


def _blocks(text: str) -> Iterator[str]:
    """Each runs on to the end of its line, and of a quoted cell."""
    start = 0
    while start < len(text):
        quotes, end = 0, start
        for line_end in itertools.islice(_LINE_END.finditer(text, start + _BLOCK), _LONGEST_CELL):
            part, end = text[end : line_end.end()], line_end.end()
            if (quotes := quotes + ('"' in part and part.count('"'))) % 2 == 0:
                break
        yield text[start:end]
        start = end


@lru_cache(4)
def _split(block: str) -> list[str]:
    return block.split("\n")


def _joined(rows: Iterator[list[str]]) -> Iterator[str]:
    for count in itertools.chain([100], itertools.repeat(5000)):
        if not (lines := [BETWEEN.join(cells).replace("\n", " ") + "\n" for cells in itertools.islice(rows, count)]):
            return
        yield "".join(lines)


@lru_cache(CACHED_BLOCKS)
def _cut(block: str, separator: str) -> str:
    """With `BETWEEN` for the separator, without the quotes around cells, and with each row on one line."""
    mark = f"\\x{{{ord(separator):x}}}"
    cell = f'(?:"[^"\\n{mark}]*"|[^"\\n{mark}]*)'
    if '"' not in block or matches(pa.array([block]), f"^(?:{cell}[\\n{mark}])*{cell}$")[0]:
        return block.replace('"', "").replace(separator, BETWEEN)
    lines, cut = [f"{line}\n" for line in block.removesuffix("\n").split("\n")], list[str]()
    while len(cut) < len(lines):
        cut += _records(lines, len(cut), separator)
    return "\n".join(cut) + "\n" * block.endswith("\n")


def _records(lines: list[str], start: int, separator: str) -> Iterator[str]:
    """Up to the first that is not on one line. If its quote is a stray one, that spoils only its own cell."""

    def reader(first: int, last: int, *, strict: bool = False) -> Iterator[list[str]]:
        texts = map(lines.__getitem__, range(first, min(last, len(lines))))
        return csv.reader(texts, delimiter=separator, skipinitialspace=separator != " ", strict=strict)

    try:
        for cells in reader(start, len(lines)):
            if "\n" in (record := BETWEEN.join(cells)):
                break
            yield record
            start += 1
        else:
            return
        cells = next(reader(start, start + _LONGEST_CELL, strict=True))
        # A note may take several lines, but it does not hold a whole row's separators.
        if all(cell.count(separator) < max(len(cells) - 1, 1) for cell in cells if "\n" in cell):
            record = BETWEEN.join(cells)
            yield from (record.replace("\n", " "), *[""] * record.count("\n"))
            return
    except csv.Error:
        pass
    too_long = len(lines[start]) > csv.field_size_limit()
    *whole, rest = [lines[start]] if too_long else next(reader(start, start + 1))
    yield BETWEEN.join([*whole, *f"{STRAY}{rest[:-1]}".split(separator)])
