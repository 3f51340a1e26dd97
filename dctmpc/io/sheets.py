"""Cut a CSV, TSV or xlsx file into rows of cells, in each way that it could be meant."""

from __future__ import annotations

import csv
import datetime as dt
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dctmpc.errors import InputError
from dctmpc.io.encoding import decode, is_legacy, read_bytes, unfenced

MAX_BYTES = 10_000_000
MAX_UNZIPPED_BYTES = 50_000_000
MAX_CELLS = 2_000_000  # empty ones included

_SEPARATORS = ";\t,|"  # the comma comes late: in a table of one column, it is a decimal mark
_RESAVE = "Save it as xlsx without a password, or as CSV UTF-8."


@dataclass(frozen=True)
class Unusable:
    """A cell that is an error if it turns out to be part of the table."""

    reason: str


Dated = dt.date | dt.time | dt.timedelta  # only a workbook has these
Cell = str | int | float | Dated | Unusable
Row = tuple[int, list[Cell]]  # a line's number and its cells


@dataclass(frozen=True)
class Sheet:
    """A workbook's sheet, which has a `title`, or a text file as cut at `separator`. Rows are read on demand."""

    rows: Iterator[Row]
    title: str | None = None
    separator: str | None = None
    legacy: bool = False
    open_line: int | None = None  # the last line's number, if no line break ends it
    text: str = field(default="", repr=False)  # all of a text file


class Lines:
    """A text's lines from `position` on. Unlike a StringIO, it makes no copy of the whole."""

    def __init__(self, text: str) -> None:
        self._text, self.position = text, 0

    def __iter__(self) -> Lines:
        return self

    def __next__(self) -> str:
        if (start := self.position) >= len(self._text):
            raise StopIteration
        self.position = self._text.find("\n", start) + 1 or len(self._text)
        return self._text[start : self.position]


def read_sheets(path: Path, raw: bytes | None = None) -> list[Sheet]:
    """`raw` is the file's content, if that has been read already."""
    raw = read_bytes(path, MAX_BYTES) if raw is None else raw
    if raw.startswith(b"PK\x03\x04"):
        return _workbook(path, raw)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: is an old or encrypted Excel workbook. {_RESAVE}")
    legacy = is_legacy(raw)
    text, separators = decode(raw, "cp1252" if legacy else None), _SEPARATORS
    if "\0" in text:
        raise InputError(f"{path}: is neither text nor a workbook. {_RESAVE}")
    text = unfenced(text)
    if declared := re.match(r'\s*"?sep=([^"\n])', text, re.IGNORECASE):
        separators = declared[1]
    open_line = None if text.endswith("\n") else text.count("\n") + 1
    return [Sheet(text_rows(path, text, mark), None, mark, legacy, open_line, text) for mark in separators]


def text_rows(path: Path, text: str, separator: str) -> Iterator[Row]:
    """A stray quote spoils its own line only."""
    stream = Lines(text)
    reader = csv.reader(stream, delimiter=separator, skipinitialspace=separator != " ")
    line, count = 1, 0
    while (start := stream.position) < len(text):
        before, fault = reader.line_num, None
        try:
            cells = next(reader)
        except csv.Error:
            cells, fault = [], "has a cell that is too long, or a quote that is never closed. Check the quotes."
        lines = reader.line_num - before
        if lines > 1 and any("\n" in cell and separator in cell for cell in cells):
            fault = "has a quote that is not closed on this line. Close it."
        count += max(len(cells), lines)
        _check_count(path, count)
        if fault:
            stream.position = start
            next(stream)
        yield line, [Unusable(fault)] if fault else [*cells]
        line += 1 if fault else lines


def _workbook(path: Path, raw: bytes) -> list[Sheet]:
    import openpyxl  # slow to import, and most tables are text

    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNZIPPED_BYTES:
                limit = f"the limit of {MAX_UNZIPPED_BYTES:,} bytes"
                raise InputError(f"{path}: unzips to more than {limit}. Save the table alone, as CSV UTF-8.")
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which do not matter here
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=saved) for saved in (True, False)
            )
    except InputError:
        raise
    except Exception:  # a damaged workbook fails in any of the zip, XML and workbook layers
        raise _damaged(path) from None
    visible = [sheet for sheet in values.worksheets if sheet.sheet_state == "visible"]
    return [Sheet(_sheet_rows(path, sheet, formulas[sheet.title]), title=sheet.title) for sheet in visible]


def _sheet_rows(path: Path, values: Any, formulas: Any) -> Iterator[Row]:
    values.reset_dimensions()  # some programs declare the wrong size
    formulas.reset_dimensions()
    rows, count = enumerate(zip(values.iter_rows(), formulas.iter_rows(), strict=True), start=1), 0
    while True:
        try:
            with warnings.catch_warnings(action="ignore"):
                line, (saved, written) = next(rows)
                cells = list(map(_cell, saved, written))
        except StopIteration:
            return
        except Exception:
            raise _damaged(path) from None
        count += len(cells) or 1
        _check_count(path, count)
        yield line, cells


def _cell(saved: Any, written: Any) -> Cell:
    value = saved.value
    if value is None:
        if written.data_type == "f" and saved.data_type != "str":  # "str": the formula gave empty text
            return Unusable(f"the formula {written.value} has no saved value. Open the workbook and save it again.")
        return ""
    if saved.data_type == "e":
        return Unusable(f"holds the error {value}. Correct the cell's formula.")
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int) and re.fullmatch("00+", saved.number_format):
        return str(value).zfill(len(saved.number_format))  # shown as 007
    if isinstance(value, dt.datetime) and value.time() == dt.time() and "h" not in saved.number_format.lower():
        return value.date()  # shown, and so probably typed, with no time of day
    return value if isinstance(value, str | int | float | Dated) else str(value)


def _check_count(path: Path, count: int) -> None:
    if count > MAX_CELLS:
        raise InputError(f"{path}: has more than the limit of {MAX_CELLS:,} cells. Delete unused rows and columns.")


def _damaged(path: Path) -> InputError:
    return InputError(f"{path}: is damaged, or is not an xlsx workbook. {_RESAVE}")
