"""What a log's cells hold, whichever batch they are read for."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dctmpc.arrays import Array
from dctmpc.errors import InputError
from dctmpc.io.cells import decimal_marks, is_number
from dctmpc.io.document import Location
from dctmpc.io.log_layout import LIMIT_SIGNS, LONGEST_SHOWN, cell_at, cell_text
from dctmpc.io.log_settings import PastLogSettings
from dctmpc.io.past.files import LogFile
from dctmpc.io.past.grid import flags
from dctmpc.io.past.numbers import Numbers, each_distinct, spread
from dctmpc.io.past.times import Hours, joined
from dctmpc.io.sheets import Cell

_WITNESSES = 100  # rows whose other cells may show the decimal mark


class Values(NamedTuple):
    """A column as it is written, with a row for each of the log's."""

    ends: Array  # the least and the most, or NaN
    faulty: Array  # there is something that cannot be read
    vague: Array  # there is a limit with no number, such as `<LOD`


class Cells:
    """The rows that the settings select. An `index` counts those."""

    def __init__(self, file: LogFile, settings: PastLogSettings) -> None:
        self.settings, self._sources = settings, settings.sources
        self.layout, self.body = layout, body = file.table(settings)
        self.rows, self.unlabelled = body.selected(layout)
        parts = [body.grid.column(place).take(self.rows) for place in layout.time_places]
        self.time_texts = parts[0] if len(parts) == 1 else pc.utf8_trim_whitespace(joined(parts, " "))
        texts = {name: body.grid.column(place).take(self.rows) for name, place in layout.places.items()}
        times, numbers = Numbers(self.time_texts), {name: Numbers(column) for name, column in texts.items()}
        self.marks = self._marks([times, *numbers.values()])
        read = partial(Numbers.values, marks=self.marks, stated=bool(settings.decimal))
        self.time_numbers = read(times)
        self.hours = Hours(self.time_texts, np.isnan(self.time_numbers))
        self.values = {name: self._values(name, texts[name], read(numbers[name])) for name in texts}

    def where(self, index: int) -> Location:
        return Location(self.settings.file, int(self.rows[index]) + 1)

    def row(self, index: int) -> list[Cell]:
        return self.body.grid.row(int(self.rows[index]))

    def read(self, name: str, index: int) -> tuple[float, float]:
        """One cell's least and most, or NaN. Both are infinite for a limit with no number."""
        layout, heading, where = self.layout, self._sources[name].column, self.where(index)
        if layout.is_missing(cell := cell_at(self.row(index), layout.places[name])):
            return math.nan, math.nan
        if not (isinstance(cell, str) and cell.startswith(LIMIT_SIGNS)):
            return (layout.number(where, heading, cell, self.marks),) * 2
        if not is_number(digits := cell[1:].lstrip("= ")):
            return -math.inf, math.inf
        limit = layout.number(where, heading, digits, self.marks)
        return (-math.inf, limit) if cell.startswith(LIMIT_SIGNS[:2]) else (limit, math.inf)

    def refuse_limit(self, name: str, index: int) -> None:
        cell = cell_text(cell_at(self.row(index), self.layout.places[name]))[:LONGEST_SHOWN]
        heading = self._sources[name].column
        raise InputError(f"{self.where(index)}: {heading}: {cell!r} is a limit and not a number, so it is skipped.")

    def _marks(self, columns: list[Numbers]) -> set[str]:
        if self.settings.decimal:
            return {"." if self.settings.decimal == "point" else ","}
        if shown := set[str]().union(*(column.marks for column in columns)):
            return shown
        cells = (cell for index in spread(len(self.rows), _WITNESSES) for cell in self.row(index))
        return decimal_marks((cell for cell in cells if isinstance(cell, str)), self.layout.sheet.separator)

    def _values(self, name: str, texts: pa.Array, numbers: Array) -> Values:
        missing = flags(pc.is_in(texts, pa.array(self.layout.missing, pa.large_string())))
        ends, odd = np.column_stack([numbers, numbers]), np.isnan(numbers) & ~missing
        faulty = each_distinct(texts, odd, partial(self.read, name), ends, among=int(np.sum(~missing)))
        declared = [mark for mark in self.settings.missing if not isinstance(mark, str)]
        vague = np.isinf(ends).all(axis=1)
        ends[missing | vague | (np.isin(ends[:, 0], declared) & (ends[:, 0] == ends[:, 1]))] = np.nan
        return Values(ends, faulty, vague)
