"""What a table's cell means, whichever locale wrote it."""

import math
import re
import unicodedata
from collections.abc import Iterable
from functools import reduce
from operator import or_
from typing import Any

from dctmpc.errors import InputError
from dctmpc.io.document import Location
from dctmpc.io.yaml_text import parse_yaml

TYPED = "\x10"  # begins a workbook's decimal number, date or time, which no locale has touched
FAULTY = "\x12"  # begins the reason why a workbook's cell has no value
STRAY = "\x14"  # stands for a quote that is never closed
DAMAGE = {
    "\0": "has NUL bytes, as a power cut leaves them. Correct it, and check that no rows are lost here.",
    STRAY: "has a quote that is not closed on this line. Close it.",
}
POINT, COMMA, DOUBT = 1, 2, 4  # a number has this mark, and it may be a thousands separator
DECIMAL_OR_THOUSANDS = r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}"

_INVISIBLE = re.compile("[\u200b\u200e\u200f\u2060\ufeff\xad]")
_SIGNS = str.maketrans("−–‒‑’－＋．，０１２３４５６７８９", "----'-+.,0123456789")
_WORDS = {
    "null": None,
    **dict.fromkeys(("true", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar"), True),
    **dict.fromkeys(("false", "falsch", "faux", "falso", "onwaar"), False),
}
_NUMBER = re.compile(
    rf"{TYPED}?(?P<sign>[-+]?)(?=[.,]?[0-9])"
    r"(?P<whole>[0-9]{0,100}|[1-9][0-9]{0,2}(?P<group>[., '])[0-9]{3}(?:(?P=group)[0-9]{3}){0,20})"
    r"(?:(?!(?P=group))(?P<mark>[.,])(?P<fraction>[0-9]*))?(?P<exponent>[eE][-+]?[0-9]+)?"
)


def tidy(text: str) -> str:
    """Without stray and invisible spaces, and with accents composed."""
    if text.isascii() and text.isprintable():
        return text.strip()
    return unicodedata.normalize("NFC", re.sub(r"\s", " ", _INVISIBLE.sub("", text)).strip())


def shown(cell: str) -> str:
    return cell.removeprefix(TYPED)


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.translate(_SIGNS)) is not None


def read_number(cell: str) -> tuple[float, int]:
    """The number or NaN, and its marks. One that is in `DOUBT` is taken to have a decimal mark."""
    if not (match := _NUMBER.fullmatch(signed := cell.translate(_SIGNS))):
        return math.nan, 0
    digits = match["sign"] + (re.sub(r"\D", "", match["whole"]) or "0")
    if not (match["mark"] or match["exponent"]):
        return int(digits), 0
    mark = 0 if cell.startswith(TYPED) else {".": POINT, ",": COMMA}.get(match["mark"], 0)
    number = float(f"{digits}.{match['fraction'] or 0}{match['exponent'] or ''}")
    return number, mark | DOUBT * bool(re.fullmatch(DECIMAL_OR_THOUSANDS, signed))


def shown_marks(marks: Iterable[int]) -> int:
    """The decimal marks of the numbers that can be read in only one way."""
    return reduce(or_, (mark for mark in marks if mark in (POINT, COMMA)), 0)


def usual_mark(separator: str | None) -> int:
    return COMMA if separator == ";" else POINT


def doubt(cell: str) -> str:
    signed = cell.translate(_SIGNS)
    remedy = f"Write {signed}0 for the one, or {re.sub('[.,]', '', signed)} for the other."
    return f"{cell!r} may have a decimal mark or a thousands separator. {remedy}"


def defect(cell: str) -> str | None:
    """Why the cell does not hold what was written, if so."""
    return cell[1:] if cell.startswith(FAULTY) else next((DAMAGE[mark] for mark in DAMAGE if mark in cell), None)


def cell_value(cell: str, marks: int, where: Location, key: str) -> Any:
    """A number, a YAML value or the text itself. `marks` are the decimal marks that the table uses."""
    number, own = read_number(cell)
    if own & DOUBT and own != marks | DOUBT:
        raise InputError(f"{where}: {key}: {doubt(cell)}")
    if not math.isnan(number):
        return plain_number(number)
    if cell.startswith(("[", "{", '"', "'")):
        return parse_yaml(cell.replace("−", "-"), f"{where}: {key}", numbered=False).data
    return _WORDS.get(cell.casefold(), cell)


def plain_number(number: float) -> float:
    """A spreadsheet does not tell 25.00 from 25, so either serves where a whole number is needed."""
    return int(number) if isinstance(number, float) and number.is_integer() and abs(number) < 2**53 else number
