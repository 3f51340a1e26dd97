"""The keys that say where a log is, and what its columns hold."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, StringConstraints, field_validator

from dctmpc.io.cells import tidy
from dctmpc.io.dates import Order, time_zone
from dctmpc.io.document import Problem
from dctmpc.io.units import is_time_unit

_Text = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, pattern=r"^[^\x00]*$")]


def _known_zone(name: str) -> str:
    time_zone(name)
    return name


ZoneName = Annotated[str, AfterValidator(_known_zone)]


def folded(text: str) -> str:
    """Equal for headings and labels that differ only in case or spacing."""
    return " ".join(tidy(text).casefold().split())


class _Keys(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Column(_Keys):
    """The process's value is the cell's × scale + offset."""

    column: _Text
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

    column: _Text
    value: _Text | int

    def takes(self, label: str) -> bool:
        return folded(label).lstrip("0") == folded(str(self.value)).lstrip("0")  # a spreadsheet turns 007 into 7


class LogSettings(_Keys):
    """`time` is a heading, or those of a date and a time of day. `columns` goes by the process's names."""

    file: _Text
    time: _Text | tuple[_Text, _Text]
    columns: Annotated[dict[str, _Text | Column], Field(min_length=1)]
    time_unit: str | None = None
    time_zone: ZoneName | None = None
    dates: Order | None = None
    missing: tuple[str | float, ...] = ()
    select: Selection | None = None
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
    def time_headings(self) -> tuple[str, ...]:
        return (self.time,) if isinstance(self.time, str) else self.time

    @property
    def sources(self) -> dict[str, Column]:
        """`columns`, each in full."""
        return {name: Column(column=given) if isinstance(given, str) else given for name, given in self.columns.items()}

    @property
    def headings(self) -> list[str]:
        """Of every column that is read."""
        selecting = [self.select.column] if self.select else []
        return [*self.time_headings, *selecting, *(source.column for source in self.sources.values())]

    def problems(self, time_unit: str) -> Iterator[Problem]:
        """`time_unit` is the process's."""
        if self.time_unit and not is_time_unit(time_unit):
            yield ("time_unit",), "cannot be converted to the process's time. Give that a `time_unit`: s, min, h or d."
        owners = {folded(heading): "the time" for heading in self.time_headings}
        for name, source in self.sources.items():
            if (owner := owners.setdefault(folded(source.column), name)) != name:
                yield ("columns", name), f"{source.column!r} is also the column of {owner}. Give each its own."

    def shared_column(self, other: LogSettings) -> str | None:
        """The heading of a column whose cells both would read, if they are logs of one file."""
        ours, theirs = self.select, other.select
        if ours and theirs and folded(ours.column) == folded(theirs.column) and not theirs.takes(str(ours.value)):
            return None
        if self.sheet and other.sheet and folded(self.sheet) != folded(other.sheet) and self.is_workbook:
            return None
        taken = {folded(source.column) for source in other.sources.values()}
        return next((source.column for source in self.sources.values() if folded(source.column) in taken), None)

    @property
    def is_workbook(self) -> bool:
        """By the file's name."""
        return self.file.lower().endswith((".xlsx", ".xlsm"))


class PastColumn(Column):
    """With `total`, the cells are a running total, and the process's value is its rate."""

    total: bool = False


class PastLogSettings(LogSettings):
    """The log of a batch that is over."""

    columns: Annotated[dict[str, _Text | PastColumn], Field(min_length=1)]  # type: ignore[assignment]
    decimal: Literal["point", "comma"] | None = None

    @property
    def totals(self) -> list[str]:
        return [name for name, given in self.columns.items() if isinstance(given, PastColumn) and given.total]
