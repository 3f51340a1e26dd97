"""Find the row that heads a table, whatever stands above it and however its cells are separated."""

import itertools
import re
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from typing import NamedTuple

from dctmpc.errors import InputError
from dctmpc.io.cells import is_number
from dctmpc.io.sheets import BETWEEN, Sheet
from dctmpc.io.workbooks import RESAVE

TOP = 50  # rows that are not empty
_FAR = 5050  # where those lack a heading that is needed
_UNIT = r"[\[(][^])]*[])]"
WORD = rf"\S+(?: {_UNIT})?"  # between spaces

Meaning = Callable[[str], Hashable]  # of a heading, and false for any other cell


class Header(NamedTuple):
    score: tuple[int, int]  # the headings that are known, and minus the other cells
    sheet: Sheet
    line: int
    cells: list[str]


def find_header(
    sheets: Sequence[Sheet], meaning: Meaning, remedy: str = "Hide or delete all but one.", needed: int = 0
) -> Header | None:
    """The row with the most headings, or else the widest. None if there is no row.

    `remedy` is for a workbook that has such a table on several sheets. The search goes further down if the first rows
    have fewer headings than are `needed`.
    """
    sheets = [sheet for sheet in sheets if sheet.separator != " "] or sheets
    for depth in (TOP, _FAR):
        found = [header for sheet in sheets if (header := _best(sheet, meaning, depth, needed))]
        if any(header.score[0] >= needed for header in found):
            break
    if len(titles := [repr(header.sheet.title) for header in found if header.sheet.title and header.score[0]]) > 1:
        raise InputError(f"{sheets[0].path}: the sheets {', '.join(titles)} each hold a table. {remedy}")
    return max(found, key=lambda header: header.score, default=None)


def refuse_binary(header: Header) -> Header:
    if not header.score[0] and any("\0" in "".join(cells) for _, cells in itertools.islice(header.sheet.rows(), TOP)):
        raise InputError(f"{header.sheet.path}: is neither text nor a workbook. {RESAVE}")
    return header


def spaced(sheet: Sheet, meaning: Meaning, headings: Collection[str]) -> Sheet:
    """From a text that is cut at each space. Where single spaces separate the cells, two enclose an empty one."""
    if not (header := _best(sheet, meaning, _FAR if headings else TOP, len(headings))):
        return sheet
    rows = [cells for _, cells in itertools.islice(sheet.rows(header.line), TOP)]
    wider = [cells for cells in rows if "" in cells[:-1] and len(cells) > len(rows[0]) + bool(cells[0])]
    padded = 2 * len(wider) >= len(rows) or any(not cells[0] for cells in wider)
    single = header.score[0] >= len(headings) and all(rows[0][1:-1]) and rows[0][0] != "#" and not padded
    if single or '"' in sheet.uncut(header.line):
        return sheet
    widest = None if headings else max(rows, key=lambda cells: (any(map(is_number, cells)), sum(map(bool, cells))))
    return Sheet(sheet.path, _aligned(sheet, headings, widest), separator=" ", legacy=sheet.legacy)


def _best(sheet: Sheet, meaning: Meaning, depth: int, needed: int) -> Header | None:
    best = None
    for count, (line, cells) in enumerate(itertools.islice(sheet.rows(), depth)):
        if best and count >= TOP and best.score[0] >= needed:
            break
        known, filled = len(set(filter(None, map(meaning, filter(None, cells))))), sum(map(bool, cells))
        score = known, known - filled if known else filled
        if not best or (score > best.score if count < TOP else known > best.score[0]):
            best = Header(score, sheet, line, cells)
    return best


def _aligned(sheet: Sheet, headings: Collection[str], first: list[str] | None) -> Iterator[str]:
    """Cut each line under the last one that had `headings`, or as the row `first` is."""
    names = "|".join(map(re.escape, sorted(headings, key=len, reverse=True))) or "(?!)"
    word = re.compile(rf"(?<!\S)(?P<known>(?:{names})(?: ?{_UNIT})?)(?!\S)|{WORD}", re.IGNORECASE)
    heads = list(word.finditer(" ".join(first or ())))
    for _, _, block in sheet.blocks():
        lines = block.replace(BETWEEN, " ").split("\n")
        for number, line in enumerate(lines):
            words = list(word.finditer(re.sub("^#", " ", line.expandtabs())))
            if any(found["known"] for found in words) and not any(is_number(found[0]) for found in words):
                heads = words
            if heads and not (line.startswith("# ") and heads is not words):
                lines[number] = BETWEEN.join(_under(words, heads))
        yield "\n".join(lines)


def _under(words: list[re.Match[str]], heads: list[re.Match[str]]) -> list[str]:
    """A full row of numbers goes in order. Otherwise a cell may be empty, so each goes to the nearest heading."""

    def gaps(start: int, end: int) -> list[int]:
        return [max(start, head.start()) - min(end, head.end()) for head in heads]

    if not words or (len(words) == len(heads) and all(is_number(word[0]) for word in words[1:])):
        return [word[0] for word in words]
    line, cells = words[0].string, [""] * len(heads)
    for phrase in re.finditer(r"\S+( \S+)*", line):
        whole = sum(gap < 0 for gap in gaps(*phrase.span())) < 2
        for part in [phrase] if whole else [word for word in words if phrase.start() <= word.start() < phrase.end()]:
            place = (own := gaps(*part.span())).index(min(own))
            numbered = cells[place].strip().isdigit() and words[0].end() < heads[0].start()  # as pandas prints a row
            cells[place] = ("" if numbered and whole and not place else cells[place]) + " " * (1 + whole) + part[0]
    return cells
