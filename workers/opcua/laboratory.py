"""The laboratory of a simulated reactor: it adds each result to the assay file once that is due."""

from __future__ import annotations

import csv
import io
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

from dctmpc import InputError, Process
from dctmpc.io.files import atomic
from dctmpc.io.log_settings import LogSettings
from dctmpc.io.sheets import read_sheets
from dctmpc.io.units import converted_time, heading_unit

SIMULATED = "simulated by dctmpc serve"  # the last heading, by which no real results are mistaken for these


class SimulatedAssayFile:
    """One file, which several reactors may share. Creating it replaces an earlier simulation's."""

    def __init__(self, logs: Sequence[LogSettings]) -> None:
        self._path, self._is_workbook = Path(logs[0].file), logs[0].is_workbook
        headings = dict.fromkeys(heading for log in logs for heading in log.headings)
        width = max((heading for heading in headings if isinstance(heading, int)), default=0)
        self._columns = [*range(1, width + 1), *(heading for heading in headings if heading not in range(1, width + 1))]
        self._header = [
            *(f"column {one}" if one in range(1, width + 1) else str(one) for one in self._columns),
            SIMULATED,
        ]
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._path.unlink(missing_ok=True)
            for log in logs:
                self._append(log, [])
        except OSError as error:
            raise InputError(f"{self._path}: cannot be written ({error.strerror}). Choose another file.") from None

    @staticmethod
    def may_replace(path: Path) -> bool:
        """Whether nothing would be lost that anyone else has written."""
        try:
            empty = not path.exists() or not path.stat().st_size
            return empty or any(SIMULATED in next(sheet.rows(), (0, []))[1] for sheet in read_sheets(path))
        except (InputError, OSError):
            return False

    def add(self, log: LogSettings, process: Process, results: Mapping[str, tuple[int, float]]) -> None:
        """`results` has the step at which each sample was drawn, and its value. Those of one step share a row."""
        by_step: dict[int, dict[str | int, str | float]] = defaultdict(dict)
        for name, source in log.sources.items():
            step, value = results[name]
            if not math.isnan(value):
                by_step[step][source.column] = (value - source.offset) / source.scale
        unit, heading = log.time_unit or heading_unit(str(log.time_headings[-1]))[1], log.time_headings[-1]
        for step, cells in by_step.items():
            time = step * process.sample_time
            cells[heading] = float(f"{(unit and converted_time(time, process.time_unit, unit)) or time:.12g}")
            cells |= {select.column: select.value for select in log.selections}
        if by_step:
            self._append(
                log, [[cells.get(heading, "") for heading in (*self._columns, SIMULATED)] for cells in by_step.values()]
            )

    def _append(self, log: LogSettings, rows: list[list[str | float]]) -> None:
        if self._is_workbook:
            self._append_to_sheet(log.sheet or "assays", rows)
            return
        with self._path.open("ab") as file:
            csv.writer(text := io.StringIO()).writerows(rows if file.tell() else [self._header, *rows])
            file.write(text.getvalue().encode())

    def _append_to_sheet(self, title: str, rows: list[list[str | float]]) -> None:
        import openpyxl  # slow to import, and most tables are text

        if self._path.exists():
            book = openpyxl.load_workbook(self._path)
        else:
            book = openpyxl.Workbook()
            book.remove(book.worksheets[0])
        if title not in book:
            book.create_sheet(title)
            rows = [[*self._header], *rows]
        sheet = book[title]
        for row in rows:
            sheet.append(row)
            for cell in sheet[sheet.max_row]:
                if cell.data_type == "f":  # a heading or a label that begins with = is text all the same
                    cell.data_type = "s"
        with atomic(self._path) as file:
            book.save(file)
