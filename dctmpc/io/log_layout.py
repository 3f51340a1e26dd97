"""Where a log's rows are, and which header governs each."""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dctmpc.io.cells import defect, is_number, shown
from dctmpc.io.columns import MISSING
from dctmpc.io.flaws import Flaw, flaws_of
from dctmpc.io.log_headings import Headings, MissingColumnError, Places, cell_at, has_time, time_text
from dctmpc.io.log_settings import LogSettings
from dctmpc.io.log_times import Unit
from dctmpc.io.sheets import BETWEEN, MAX_LINES, Row, Sheet, lines_of, matches
from dctmpc.io.units import heading_unit, is_unit, same_unit, split_heading, time_unit

NO_ROW = -1

_SAMPLE = 100  # rows under a header, which show how they are laid out
_TITLE = rf"^\s*\[[^\]]*\][\s{BETWEEN}]*$"
_DECIMAL = rf"(^|{BETWEEN})\s*\d+[.,:]\d+({BETWEEN}|$)"


class Layout(NamedTuple):
    """What a header says of its rows."""

    header: tuple[str, ...]
    times: Places
    labels: Places
    values: Places
    unit: Unit

    @property
    def beyond(self) -> int:
        """The place after the last time or value."""
        return 1 + max(place or 0 for place in (*self.times, *self.values))


class Parts:
    """For each line from 0, `which` of the `layouts` it has, or `NO_ROW`. `lacking` says why a value is in none."""

    def __init__(self, settings: LogSettings, sheets: Sequence[Sheet], *, complete: bool) -> None:
        """A file that is `complete` will gain no more rows."""
        self._settings, self._complete, self._headings = settings, complete, (found := Headings(settings, sheets))
        self.sheet, self.line, self.remarks = found.sheet, max(found.line, 1), dict[str, Flaw]()
        self._known, self._units = dict[object, tuple[int, int, Unit]](), dict[object, str]()
        if None in (places := found.places(tuple(found.main))[found.keys]):
            raise MissingColumnError(found.complaint(found.wanted[places.index(None)]))
        for line in found.rivals:
            self._remark(line, "is a header with another separator, so its rows are not read. Use one throughout.")
        numbers, starts, layout = dict[Layout | None, int]({None: NO_ROW}), {0: NO_ROW}, None
        for line, end in itertools.pairwise([*sorted({found.line, *self._marks()}), MAX_LINES + 1]):
            cells, last = found.main if line == found.line else self.sheet.row(line), line
            rows = (row for row in self.sheet.rows(line + 1, end) if not row[1][0].startswith("# "))
            if line == found.line or not re.match(_TITLE, BETWEEN.join(cells)):
                last, layout = self._headed(line, cells, rows)
            elif layout and _is_other_table([row for _, row in itertools.islice(rows, _SAMPLE)], layout):
                self._remark(line, "begins another section, which is not read.")
                layout = None
            starts |= {line: NO_ROW, last + 1: numbers.setdefault(layout, len(numbers) - 1)}
        self.layouts = list(filter(None, numbers))
        self.which = np.repeat([*starts.values()], np.diff([*starts, [*self.sheet.blocks()][-1][1]]))
        self.lacking = {
            name: found.complaint(source.column)
            for number, (name, source) in enumerate(settings.sources.items())
            if all(layout.values[number] is None for layout in self.layouts)
        }

    def _marks(self) -> Iterator[int]:
        """The lines that are a header, or a section's title. Only those that look like one in bulk are examined."""
        found = self._headings
        words, stems = _either(found.named or found.main), _either(found.stems)
        named = rf"(?i)(^|{BETWEEN})\s*(({words})\s*({BETWEEN}|$)|({stems})(\PL|$))|{_TITLE}"
        for first, _, block in self.sheet.blocks():
            places = np.flatnonzero(matches(lines := lines_of(block), named))
            if not re.search(_DECIMAL, BETWEEN.join(found.main)):
                places = places[~matches(lines.take(places), _DECIMAL)]
            yield from (first + at for at in places.tolist() if self._is_mark(self.sheet.row(first + at)))

    def _is_mark(self, cells: list[str]) -> bool:
        found = self._headings
        if cells == found.main or re.match(_TITLE, BETWEEN.join(cells)):
            return True
        numbered = any(has_time([cell]) for cell in cells if cell not in found.main)
        if numbered and not (len(found.named) > 1 and found.named <= {*map(found.meaning, cells)}):
            return False
        has = [place is not None for place in found.places(tuple(cells))]
        headed = all(has[found.times]) or sum(has) >= (1 if all(cells) else min(2, len(has[found.values])))
        return headed and sum(map(bool, cells)) > 1 and bool(found.meaning(cells[0]) or cells[0][:2] != "# ")

    def _headed(self, line: int, cells: list[str], rows: Iterator[Row]) -> tuple[int, Layout | None]:
        """The header's last line, with any further ones such as of units, and its layout."""
        found, places, known = self._headings, self._headings.places(tuple(cells)), self._known.get(tuple(cells))
        top = list(itertools.islice(rows, 0 if known else _SAMPLE))
        body = [row for _, row in top if not self._is_caption(row, places)]
        if line < found.line and not known and (None in places[found.keys] or self._is_catalogue(body, places)):
            return line, None
        if None in places[found.keys]:
            heading = found.wanted[places.index(None)]
            self._remark(line, f"is a header with no column {heading!r}, so its rows are not read. Add it.")
            return line, None
        before, after, unit = known or (*self._extra_cells(line, cells, top, body), Unit())
        header = [""] * before + list(map(shown, cells)) + [""] * after
        places = [None if place is None else place + before for place in places]
        captions = list(itertools.takewhile(lambda row: self._is_caption(row[1], places), itertools.chain(top, rows)))
        under = [[cell_at(row, place) for _, row in captions] for place in places]
        for number, heading in [*enumerate(found.wanted)][found.values]:
            own = next(filter(is_unit, under[number]), "")
            if own and line > found.line and heading not in self._units:
                self._remark(line, f"{heading}: is in {own} from here on. Check that it is above, too.")
            if own and not same_unit(own, usual := self._units.setdefault(heading, own)):
                self._remark(line, f"{heading}: is in {own} from here on, not {usual}, so it is not read. Convert it.")
                places[number] = None
            elif places[number] is None and line != found.line:
                self._remark(line, f"is a header with no column {heading!r}, so its rows have none.", harmless=True)
        heading = cell_at(header, places[found.times][-1])
        stated = (self._settings.time_unit or "", split_heading(heading)[1], *under[found.times][-1])
        if symbol := next(filter(None, map(time_unit, stated)), ""):
            unit = Unit(symbol)
        elif (hint := heading_unit(heading)[1]) and not known:
            unit = Unit(hint, heading)
        elif not unit.symbol and any(other.symbol for *_, other in self._known.values()):
            self._remark(line, "gives its times no unit, unlike the header above, so they are in the process's.")
        self._known |= {tuple(cells): (before, after, unit)} if body or known else {}
        times, labels, values = places[found.times], places[found.times.stop : found.keys.stop], places[found.values]
        return captions[-1][0] if captions else line, Layout((*header,), (*times,), (*labels,), (*values,), unit)

    def _extra_cells(self, line: int, header: list[str], top: list[Row], body: list[list[str]]) -> tuple[int, int]:
        """How many cells each row has before the header's first, as R writes its number, and after the last.

        Between commas, `1,3,71` may as well be a time and a value with a decimal comma.
        """
        rows, separator, names = [row for _, row in top], self.sheet.separator, [row[0] for _, row in top]
        wider = [row for row in rows if len(row) == len(header) + 1]
        if not (separator and 2 * len(wider) >= len(rows) and any(row[-1] for row in wider)):
            return 0, 0
        pointed = any(is_number(cell) and "." in cell for row in rows for cell in row)
        counted = any(names == [str(start + n) for n in range(len(names))] for start in (0, 1))
        quoted = all(map(str.isdigit, names)) and len({*names}) == len(names) and self.sheet.uncut(top[0][0])[:1] == '"'
        if quoted or (counted and (pointed or separator != ",") and self._complete):
            self._remark(line, "is one cell short, so each row's first cell is taken as its number.", harmless=True)
            return 1, 0
        places = self._headings.places(tuple(header))[self._headings.values]
        ends = [next((at for at in places if "." in cell_at(row, at)), None) for row in wider]  # of what is in doubt
        split = separator == "," and all(split_number(row[:end]) for row, end in zip(wider, ends, strict=True))
        cells = ([cell_at(row, place).lstrip("<>").casefold() for row in body] for place in places)
        shifted = any(2 * sum(is_number(cell) or cell in MISSING for cell in own) <= len(own) for own in cells)
        if counted or split or shifted or separator == " " or 10 * len(wider) < 9 * len(body):
            return 0, 0
        self._remark(line, "is one cell short, so each row's last cell is not read.", harmless=True)
        return 0, 1

    def _is_catalogue(self, rows: list[list[str]], places: Places) -> bool:
        """Whether these rows only describe the columns: they have no times, or each has a name such as `Min`."""
        names = [row[0] for row in rows]
        named = 0 not in places and len({*names}) == len(names) and all(re.fullmatch(r"\D+", name) for name in names)
        return named or 2 * sum(has_time(row, places[self._headings.times]) for row in rows) <= len(rows)

    def _is_caption(self, cells: list[str], places: Places) -> bool:
        valued = any(is_number(cell_at(cells, place)) for place in places[self._headings.values])
        timed = re.search(r"\d", time_text(cells, places[self._headings.times]))
        return not (valued or timed or any(map(defect, cells)))

    def _remark(self, line: int, text: str, *, harmless: bool = False) -> None:
        self.remarks.setdefault(text, *flaws_of(self._settings.file, line, text, harmless=harmless))


def split_number(cells: Sequence[str]) -> str:
    """Two neighbours that may be one number with a decimal comma, or "". The first cell is the least likely."""
    pairs = [*map(",".join, itertools.pairwise(cells))]
    return next((text for text in pairs[1:] + pairs[:1] if re.fullmatch(r"-?\d+,\d+", text)), "")


def _is_other_table(rows: list[list[str]], layout: Layout) -> bool:
    """Whether these rows begin with no time, and with other headings or with more of their like."""
    timed = [has_time(row, layout.times) for row in rows] or [True]
    return not timed[0] and (2 * sum(timed) <= len(rows) or sum(not has_time([cell]) for cell in rows[0] if cell) > 1)


def _either(texts: Iterable[str]) -> str:
    return "|".join(r"\s+".join(map(re.escape, text.split())) for text in texts if text.strip("0123456789")) or "$a"
