"""Read a log, finished or still growing: a table of values over time, in which a faulty cell spoils no other."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from dctmpc.arrays import Array
from dctmpc.io.cells import DOUBT, defect, doubt, read_number, shown, shown_marks, usual_mark
from dctmpc.io.columns import ABOVE, BELOW, WRONG, Form, settled
from dctmpc.io.flaws import LONGEST_SHOWN, SHOWN, SHOWN_LIVE, Flaw, Reason, flaws_of
from dctmpc.io.log_cells import Kind, LogTable, label_code
from dctmpc.io.log_headings import cell_at, time_text
from dctmpc.io.log_layout import split_number
from dctmpc.io.log_settings import LogSettings
from dctmpc.io.log_times import Span, Times
from dctmpc.io.spelling import suggest
from dctmpc.io.workbooks import UNCALCULATED

_WITNESSES = 100  # rows that stand for all, in what needs their other cells
_APART = 6  # times their error: replicates that differ by more are of different things


class Readings(NamedTuple):
    """In the order of time, whether or not within the batch. `low` and `high` differ for a cell such as `<0.1`."""

    time: Array
    low: Array
    high: Array
    line: Array


class Log:
    """The rows of a table that the settings select, in the process's units and time."""

    def __init__(
        self, table: LogTable, settings: LogSettings, span: Span, exact: Collection[str] = (), watch: bool | None = None
    ) -> None:
        """Of the names in `exact`, a limit is skipped. `watch` says if `2:30` is a stopwatch's, where no unit does."""
        self.table, self._settings, self._span, cells = table, settings, span, table.cells
        self.flaws, self.refusals = [*table.remarks.values()], list[str]()  # The latter make a finished log useless.
        self.unread = dict[str, str]()  # by name, what is wrong with its first skipped cell
        self.times = np.full(len(cells), np.nan)  # of each line from 0, if anything is read from it
        self._given = np.any(~np.isnan(cells["values"]["value"]) | (cells["values"]["marks"] >= BELOW), axis=1)
        self._check_rows()
        rows = self._selected()
        self.unsound = [flaw.text for flaw in self.flaws if not flaw.harmless]  # of whole rows, which may be misread
        self._marks = settings.decimal_mark or self._decimal_marks(rows)
        time, self.dated, self.stopwatch = self._times(rows, watch)
        order = np.argsort(time, kind="stable")[: np.sum(~np.isnan(time))]
        self._time, self._rows = time[order], rows[order]
        names = [pair for pair in enumerate(settings.columns) if pair[1] not in table.lacking]
        self.readings = {name: self._readings(number, name, exact=name in exact) for number, name in names}

    def replicates(self, name: str, bound: float, share: float) -> list[Flaw]:
        """A flaw if samples of one time cannot be of one thing, as where a file has a row for each channel."""
        time, low, high, lines = self.readings[name]
        pairs = np.flatnonzero((np.diff(time) == 0) & self._span.covers(time[1:]))
        least, most = np.minimum(high[pairs], high[pairs + 1]), np.maximum(low[pairs], low[pairs + 1])
        if not len(pairs := pairs[most - least > _APART * (bound + share * np.abs(np.nan_to_num(most)))]):
            return []
        layout, (first, second) = self.table.layout(lines[pairs[0]]), lines[pairs[0] :][:2]
        rows = [[self.table.row(line) for line in lines[at : at + 2].tolist()] for at in _spread(pairs)]
        others = {at: name or at + 1 for at, name in enumerate(layout.header) if at not in layout.values}
        telling = [at for at in others if all(cell_at(one, at) != cell_at(other, at) for one, other in rows)]
        telling.sort(key=lambda at: len({cell_at(row, at) for pair in rows for row in pair}))
        remedy = f"Add {others[telling[0]]!r} to `select`: that column tells them apart." if telling else "Check it."
        text = f"differs from line {second}, which has the same time, by far more than its error. {remedy}"
        return flaws_of(self._settings.file, first, f"{self._settings.sources[name].column}: {text}")

    def _check_rows(self) -> None:
        table, separator, kind = self.table, self.table.sheet.separator, self.table.cells["kind"]
        remedy = "Write decimals with a point, and put" if separator == "," else "Put"
        wide = f"has more cells than the header. {remedy} quotes around any {separator!r}."
        texts = {Kind.WIDE: wide, Kind.UNCUT: "is all in one cell. Separate its cells as the header does."}
        self._skip(np.flatnonzero(kind > Kind.DAMAGED), lambda line: texts[kind[line]], "the rows", kind > 0)
        cells = table.cells[damaged := np.flatnonzero(kind == Kind.DAMAGED)]
        unread = np.any(cells["values"]["marks"] & WRONG, axis=1) | (cells["time"]["form"] == Form.NONE)
        self._note(damaged[~(unread & self._given[damaged])], lambda line: defect("".join(table.row(line))) or "")

    def _selected(self) -> Array:
        table, rows = self.table, self.table.rows
        for number, select in enumerate(self._settings.selections):
            labels, label = table.cells["labels"][rows, number], label_code(select.value)
            text = f"{select.column}: is empty, so it is not known whose row this is. Fill it in."
            self._skip(rows[(labels == 0) & self._given[rows]], text, "the rows", rows)
            if labels.any() and label not in labels:
                so_far = self._settings.selections[: number + 1]
                asked = " and ".join(f"{one.column} is {one.value!r}" for one in so_far)
                elsewhere = label in table.cells["labels"][:, number]
                remedy = "A row must match all." if elsewhere else suggest(select.value, table.labels(number, 50))
                self.refusals.append(f"{table.sheet.path}: has no row whose {asked}. {remedy}")
            rows = rows[labels == label]
        spills = table.cells["spills"][rows]
        lines = rows[np.any(spills & (2 * spills.sum(axis=0) <= len(rows)), axis=1)][:_WITNESSES].tolist()
        split = {line: split_number(table.row(line)[: table.layout(line).beyond + 1]) for line in lines}
        text = "reaches further than the other rows, so {} may have a decimal comma. If so, write a point."
        self._note(np.array([line for line in lines if split[line]]), lambda line: text.format(split[line]))
        return rows

    def _decimal_marks(self, rows: Array) -> int:
        """Those of these rows' numbers, or else of the other rows', or else of the other columns'."""
        cells, sheet = self.table.cells, self.table.sheet
        for which in (rows, self.table.rows):
            marks = np.append(cells["values"]["marks"][which], cells["time"]["marks"][which])
            if found := shown_marks(mark for mark in range(DOUBT) if mark in marks):
                return found
        others = (read_number(cell)[1] for line in _spread(rows) for cell in sheet.row(line))
        return shown_marks(others) or usual_mark(sheet.separator)

    def _times(self, rows: Array, watch: bool | None) -> tuple[Array, bool, bool | None]:
        """NaN for a row that has no value, or whose time cannot be read. And what `Times` found of the column."""
        table, span, cells, given = self.table, self._span, self.table.cells["time"][rows], self._given[rows]
        cells["value"], doubtful = settled(cells, self._marks, stated=bool(self._settings.decimal_mark))
        units, others = [layout.unit for layout in table.layouts], table.cells["time"]["days"]
        found = Times(cells, units, table.which[rows], span, others, watch)

        def reason(line: int) -> str:
            at, row, places = np.searchsorted(rows, line), table.row(line), table.layout(line).times
            text, own = time_text(row, places), next(filter(None, (defect(cell_at(row, at)) for at in places)), None)
            fault = self._doubt(text) if doubtful[at] else f"{text[:LONGEST_SHOWN]!r} {found.faults[at]}"
            fault = own or (fault if text else "is empty. Write when the sample was drawn.")
            return f"{' and '.join(map(str, self._settings.time_headings))}: {fault}"

        if span.start or np.isnan(found.time[given]).all():
            self.refusals += [one.text for one in flaws_of(self._settings.file, rows[given & found.unsettled], reason)]
        self._skip(rows[given & np.isnan(found.time)], reason, "the times", given)
        for text in found.remarks:
            self._note(np.array([table.line]), text, harmless=True)
        return np.where(given, found.time, np.nan), found.dated, found.stopwatch

    def _readings(self, number: int, name: str, *, exact: bool) -> Readings:
        table, settings, source = self.table, self._settings, self._settings.sources[name]
        cells, needed = table.cells["values"][self._rows, number], self._time <= self._span.until
        values, doubtful = settled(cells, self._marks, stated=bool(settings.decimal_mark))
        sides, wrong = cells["marks"] & (BELOW | ABOVE), doubtful | (cells["marks"] & WRONG > 0)
        skipped = (sides > 0) & ~wrong & (exact | np.isnan(values))
        declared = np.isin(values, [mark for mark in settings.missing if not isinstance(mark, str)]) & (sides == 0)
        usable = ~(np.isnan(values) | skipped | declared)
        unclear, limits, faulty = (np.sort(self._rows[rows & needed]) for rows in (doubtful, skipped, wrong))

        def reason(line: int) -> str:
            cell = cell_at(table.row(line), table.layout(line).values[number])
            remedy = "Write the number alone, leave the cell empty, or list this mark under `missing`."
            text = "is a limit and not a number, so it is skipped." if line in limits else f"is not a number. {remedy}"
            text = self._doubt(cell.lstrip("<>≤≥= ")) if line in unclear else f"{shown(cell)[:LONGEST_SHOWN]!r} {text}"
            return f"{source.column}: {defect(cell) or text}"

        flaws = self._skip(faulty, reason, f"the column {source.column!r}", (usable | wrong | skipped) & needed)
        if flaws := flaws + self._note(limits, reason, harmless=True):
            self.unread[name] = flaws[0].text
        time, lines = (self._time, self._rows) if usable.all() else (self._time[usable], self._rows[usable])
        self.times[lines] = time
        low = high = values[usable] * source.scale + source.offset
        if (sides := sides[usable]).any():
            below, above = (BELOW, ABOVE) if source.scale > 0 else (ABOVE, BELOW)
            low, high = np.where(sides == below, -np.inf, low), np.where(sides == above, np.inf, high)
        return Readings(time, low, high, lines)

    def _doubt(self, cell: str) -> str:
        return doubt(cell) + " Or set `decimal` to point or comma." * (not self._span.pace)

    def _skip(self, lines: Array, reason: Reason, what: str, among: Array) -> list[Flaw]:
        """Note the lines that cannot be used. It is a refusal if they are most of those that `among` marks."""
        flaws = self._note(lines, reason)
        self.refusals += [flaw.text for flaw in flaws if UNCALCULATED in flaw.text]
        if 2 * len(lines) > (count := np.count_nonzero(among)):
            text = f"most of {what} cannot be read ({len(lines):,} of {count:,}). The first:\n{flaws[0].text}"
            self.refusals.append(f"{self._settings.file}: {text}")
        return flaws

    def _note(self, lines: Array, reason: Reason, *, harmless: bool = False) -> list[Flaw]:
        most = SHOWN_LIVE if self._span.pace else SHOWN
        self.flaws += (flaws := flaws_of(self._settings.file, lines, reason, most, harmless=harmless))
        return flaws


def _spread(items: Array) -> list[int]:
    return list(items[:: len(items) // _WITNESSES + 1].tolist())
