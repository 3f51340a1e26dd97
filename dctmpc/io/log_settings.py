"""The keys that say where a log is, and what its columns hold."""

from __future__ import annotations

import itertools
import operator
from collections.abc import Iterator
from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, StrictInt, StringConstraints, field_validator

from dctmpc.io.cells import COMMA, POINT, shown, tidy
from dctmpc.io.dates import Order, time_zone
from dctmpc.io.document import Problem
from dctmpc.io.units import is_time_unit

_Text = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, pattern=r"^[^\x00]*$")]


Heading = _Text | Annotated[StrictInt, Field(ge=0)]  # A number that is no heading is a position, from 1.


def _known_zone(name: str) -> str:
    time_zone(name)
    return name


ZoneName = Annotated[str, AfterValidator(_known_zone)]


def folded(text: str | int) -> str:
    """Equal for headings that differ only in case or spacing."""
    return " ".join(shown(tidy(str(text))).casefold().split())


def label_key(label: str | int) -> str:
    """Likewise for labels. A spreadsheet turns 007 into 7."""
    return folded(label).lstrip("0")


class _Keys(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Column(_Keys):
    """The process's value is the cell's × scale + offset."""

    column: Heading
    scale: float = 1.0
    offset: float = 0.0

    @field_validator("scale")
    @classmethod
    def _not_zero(cls, scale: float) -> float:
        if scale == 0:
            raise ValueError("cannot be 0. The process's value is the cell's times this, plus the offset.")
        return scale


class Selection(_Keys):
    """Only the rows that have `value` in `column`."""

    column: Heading
    value: _Text | int


class LogSettings(_Keys):
    """`time` is a heading, or those of a date and a time of day. `columns` goes by the process's names."""

    file: _Text
    time: Heading | tuple[Heading, Heading]
    columns: Annotated[dict[str, Heading | Column], Field(min_length=1)]
    time_unit: str | None = None
    time_zone: ZoneName | None = None
    dates: Order | None = None
    missing: tuple[str | float, ...] = ()
    select: Selection | tuple[Selection, ...] | None = None
    sheet: _Text | None = None

    @field_validator("time_unit")
    @classmethod
    def _known_unit(cls, unit: str | None) -> str | None:
        if unit is not None and not is_time_unit(unit):
            raise ValueError(f"{unit!r} is not a unit of time. Choose from: s, min, h, d.")
        return unit

    @field_validator("missing", mode="before")
    @classmethod
    def _one_or_several(cls, marks: object) -> object:
        return [marks] if isinstance(marks, str | int | float) else marks

    @property
    def time_headings(self) -> tuple[Heading, ...]:
        return self.time if isinstance(self.time, tuple) else (self.time,)

    @property
    def selections(self) -> tuple[Selection, ...]:
        return (self.select,) if isinstance(self.select, Selection) else self.select or ()

    @property
    def sources(self) -> dict[str, Column]:
        """`columns`, each in full."""
        return {
            name: given if isinstance(given, Column) else Column(column=given) for name, given in self.columns.items()
        }

    @property
    def headings(self) -> list[Heading]:
        """Of every column that is read: the time's, those that select, and the values'."""
        selecting = (select.column for select in self.selections)
        return [*self.time_headings, *selecting, *(source.column for source in self.sources.values())]

    @property
    def decimal_mark(self) -> int:
        """0 unless it is stated."""
        return 0

    def problems(self, time_unit: str) -> Iterator[Problem]:
        """`time_unit` is the process's."""
        if self.time_unit and not is_time_unit(time_unit):
            yield ("time_unit",), "cannot be converted to the process's time. Give that a `time_unit`: s, min, h or d."
        owners = {folded(heading): "the time" for heading in self.time_headings}
        for name, source in self.sources.items():
            if (owner := owners.setdefault(folded(source.column), name)) != name:
                yield ("columns", name), f"{source.column!r} is also the column of {owner}. Give each its own."

    def shared_column(self, other: LogSettings) -> Heading | None:
        """The heading of a column whose cells both would read, if they are logs of one file."""
        for ours, theirs in itertools.product(self.selections, other.selections):
            if folded(ours.column) == folded(theirs.column) and label_key(ours.value) != label_key(theirs.value):
                return None
        if self.sheet and other.sheet and folded(self.sheet) != folded(other.sheet) and self.is_workbook:
            return None
        taken = {folded(source.column) for source in other.sources.values()}
        return next((source.column for source in self.sources.values() if folded(source.column) in taken), None)

    @property
    def is_workbook(self) -> bool:
        """By the file's name."""
        return self.file.lower().endswith((".xlsx", ".xlsm"))


class AssaySettings(LogSettings):
    """A log that is still growing. With `keep_results`, a result still counts when its row has gone."""

    keep_results: bool = Field(default=False, exclude_if=operator.not_)


class PastColumn(Column):
    """With `total`, the cells are a running total, and the process's value is its rate."""

    total: bool = False


class PastLogSettings(LogSettings):
    """The log of a batch that is over."""

    columns: Annotated[dict[str, Heading | PastColumn], Field(min_length=1)]  # type: ignore[assignment]
    decimal: Literal["point", "comma"] | None = None

    @property
    def decimal_mark(self) -> int:
        return {"point": POINT, "comma": COMMA, None: 0}[self.decimal]

    @property
    def totals(self) -> list[str]:
        return [name for name, given in self.columns.items() if isinstance(given, PastColumn) and given.total]
