"""The cells of an xlsx workbook, as text."""

import datetime as dt
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dctmpc.errors import InputError
from dctmpc.io.cells import FAULTY, TYPED, plain_number

MAX_UNZIPPED_BYTES = 50_000_000
MAX_CELLS = 2_000_000  # empty ones included
RESAVE = "Save it as xlsx without a password, or as CSV UTF-8."
UNCALCULATED = "was never calculated. Open the workbook, recalculate it and save it, or write values."

_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(\w+)/")


def read_workbook(path: Path, raw: bytes) -> list[tuple[str, Iterator[list[str]]]]:
    """The title and the rows of each visible sheet."""
    import openpyxl  # slow to import, and most tables are text

    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive, zipfile.ZipFile(usual := io.BytesIO(), "w") as copy:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNZIPPED_BYTES:
                limit = f"the limit of {MAX_UNZIPPED_BYTES:,} bytes"
                raise InputError(f"{path}: unzips to more than {limit}. Save the table alone, as CSV UTF-8.")
            for name in dict.fromkeys(archive.namelist()):  # Strict xlsx differs in the names of its schemas.
                copy.writestr(name, _STRICT.sub(rb"http://schemas.openxmlformats.org/\1/2006/", archive.read(name)))
        # A program that cannot calculate saves 0 for every formula, and asks the next one to do it.
        blank = bool(re.search(rb'fullCalcOnLoad="(1|true)"|calcOnSave="(0|false)"', xml := usual.getvalue()))
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which do not matter here
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(xml), read_only=True, data_only=saved) for saved in (True, False)
            )
    except InputError:
        raise
    except Exception:  # a damaged workbook fails in any of the zip, XML and workbook layers
        raise _damaged(path) from None
    visible = [sheet for sheet in values.worksheets if sheet.sheet_state == "visible"]
    return [(sheet.title, _rows(path, sheet, formulas[sheet.title], blank=blank)) for sheet in visible]


def _rows(path: Path, values: Any, formulas: Any, *, blank: bool) -> Iterator[list[str]]:
    values.reset_dimensions()  # some programs declare the wrong size
    formulas.reset_dimensions()
    rows, count, arrays = zip(values.iter_rows(), formulas.iter_rows(), strict=True), 0, list[Any]()
    while True:
        try:
            with warnings.catch_warnings(action="ignore"):
                cells = [_cell(*pair, arrays, blank=blank) for pair in zip(*next(rows), strict=False)]
        except StopIteration:
            return
        except Exception:
            raise _damaged(path) from None
        if (count := count + (len(cells) or 1)) > MAX_CELLS:
            raise InputError(f"{path}: has more than the limit of {MAX_CELLS:,} cells. Delete unused rows and columns.")
        yield cells


def _cell(saved: Any, written: Any, arrays: list[Any], *, blank: bool) -> str:
    """`arrays` gathers the formulas that fill several cells."""
    value, formula = saved.value, written.data_type == "f" and getattr(written.value, "text", written.value)
    if value is None:
        unsaved = formula and saved.data_type != "str"  # "str": the formula gave empty text
        return f"{FAULTY}the formula {formula} has no saved value. Open the workbook and save it again." * bool(unsaved)
    if blank and value == 0 and getattr(written.value, "ref", None):
        from openpyxl.worksheet.cell_range import CellRange

        arrays.append((CellRange(written.value.ref), formula))
    if blank and value == 0 and (formula := formula or next((f for at, f in arrays if saved.coordinate in at), None)):
        return f"{FAULTY}the formula {formula} {UNCALCULATED}"
    if saved.data_type == "e":
        return f"{FAULTY}holds the error {value}. Correct the cell's formula."
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int) and re.fullmatch("00+", saved.number_format):
        return str(value).zfill(len(saved.number_format))  # shown as 007
    if isinstance(value, dt.date | dt.time | dt.timedelta):
        return TYPED + _time(value, hours="h" in saved.number_format.lower())
    return f"{TYPED}{plain_number(value)}" if isinstance(value, float) else str(value)


def _time(value: dt.date | dt.time | dt.timedelta, *, hours: bool) -> str:
    """Where its format shows no `hours`, a date has no time of day, and a time is minutes and seconds."""
    if isinstance(value, dt.time) and not hours:
        value = dt.datetime.combine(dt.date.min, value) - dt.datetime.min
    if isinstance(value, dt.timedelta):
        return f"{value.total_seconds():.3f} s"
    if isinstance(value, dt.datetime) and value < dt.datetime(1900, 3, 1):  # h:mm, past 24 hours
        return f"{24 * value.timetuple().tm_yday + value.hour}:{value:%M:%S}"
    return (
        value.date() if isinstance(value, dt.datetime) and value.time() == dt.time() and not hours else value
    ).isoformat()


def _damaged(path: Path) -> InputError:
    return InputError(f"{path}: is damaged, or is not an xlsx workbook. {RESAVE}")
