"""What a table's cell means, whichever locale wrote it."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

from dctmpc.errors import InputError
from dctmpc.io.document import Location
from dctmpc.io.yaml_text import parse_yaml

_INVISIBLE = re.compile("[\u200b\u200e\u200f\u2060\ufeff\xad]")
_SIGNS = str.maketrans("−–‒‑’－＋．，０１２３４５６７８９", "----'-+.,0123456789")
_WORDS = {
    "null": None,
    **dict.fromkeys(("true", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar"), True),
    **dict.fromkeys(("false", "falsch", "faux", "falso", "onwaar"), False),
}
_NUMBER = re.compile(
    r"(?P<sign>[-+]?)(?=[.,]?[0-9])"
    r"(?P<whole>[0-9]{0,100}|[1-9][0-9]{0,2}(?P<group>[., '])[0-9]{3}(?:(?P=group)[0-9]{3}){0,20})"
    r"(?:(?!(?P=group))(?P<mark>[.,])(?P<fraction>[0-9]*))?(?P<exponent>[eE][-+]?[0-9]+)?"
)
DECIMAL_OR_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_WESTERN_SYMBOLS = "°µ±×·²³½¼¾€£§©®™–—‘’“”„«»…¿¡ªº"


def tidy(text: str) -> str:
    """Without stray and invisible spaces, and with accents composed."""
    if text.isascii() and text.isprintable():
        return text.strip()
    return unicodedata.normalize("NFC", re.sub(r"\s", " ", _INVISIBLE.sub("", text)).strip())


def looks_western(text: str) -> bool:
    """Whether text that was decoded as Windows-1252 reads as such. Other code pages come out as clutter."""
    if any(not (char.isascii() or char.isalpha() or char in _WESTERN_SYMBOLS) for char in text):
        return False
    return not re.search(r"[À-ÖØ-öø-ÿ]{4}|\b[À-ÖØ-öø-ÿ]{3}\b|[a-z][À-ÖØ-ÞŠŽŸŒ]|[³£¼½¾][a-zà-ÿ]|[ƒˆ]", text)


def is_number(cell: str | float) -> bool:
    return not isinstance(cell, str) or _NUMBER.fullmatch(cell.translate(_SIGNS)) is not None


def decimal_marks(texts: Iterable[str], separator: str | None) -> set[str]:
    """The decimal marks that a table's cells show it to use, or else the one that goes with its separator."""
    return set(filter(None, map(_decimal_mark, texts))) or {"," if separator == ";" else "."}


def _decimal_mark(text: str) -> str | None:
    """The decimal mark of a number that can be read in only one way."""
    text = text.translate(_SIGNS)
    match = _NUMBER.fullmatch(text)
    return match["mark"] if match and not DECIMAL_OR_THOUSANDS.fullmatch(text) else None


def cell_value(text: str, marks: set[str], where: Location, key: str) -> Any:
    """A number, a YAML value or the text itself. `marks` are the decimal marks that the table uses."""
    signed = text.translate(_SIGNS)
    if match := _NUMBER.fullmatch(signed):
        if DECIMAL_OR_THOUSANDS.fullmatch(signed) and marks != {match["mark"]}:
            whole, decimal = re.sub("[.,]", "", signed), f"{signed}0"
            raise InputError(
                f"{where}: {key}: {text!r} may have a decimal mark or a thousands separator. "
                f"Write {decimal} for the one, or {whole} for the other."
            )
        digits = match["sign"] + (re.sub(r"\D", "", match["whole"]) or "0")
        if not (match["mark"] or match["exponent"]):
            return int(digits)
        return plain_number(float(f"{digits}.{match['fraction'] or 0}{match['exponent'] or ''}"))
    if text.startswith(("[", "{", '"', "'")):
        return parse_yaml(text.replace("−", "-"), f"{where}: {key}", numbered=False).data
    return _WORDS.get(text.casefold(), text)


def plain_number(number: float) -> float:
    """A spreadsheet does not tell 25.00 from 25, so either serves where a whole number is needed."""
    return int(number) if isinstance(number, float) and number.is_integer() and abs(number) < 2**53 else number
