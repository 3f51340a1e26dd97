"""Recognise and compare units as people write them. Only times are ever converted."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from fractions import Fraction

_MILLISECONDS = {"ms": 1, "s": 1000, "min": 60_000, "h": 3_600_000, "d": 86_400_000, "week": 604_800_000}
_SYNONYMS = {
    **dict.fromkeys(("msec", "millis", "millisecond", "milliseconds"), "ms"),
    **dict.fromkeys(("sec", "secs", "second", "seconds", "sek", "sekunden", "secondes", "segundos"), "s"),
    **dict.fromkeys(("min", "mins", "minute", "minutes", "minuten", "minutos", "mm:ss", "min:sec", "min:s"), "min"),
    "mn": "min",
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours", "std", "stunden", "heures", "horas"), "h"),
    **dict.fromkeys(("day", "days", "tag", "tage", "jour", "jours", "día", "días", "dia", "dias"), "d"),
    **dict.fromkeys(("week", "weeks"), "week"),
    **dict.fromkeys(("step", "steps", "sample", "samples"), "steps"),
    **dict.fromkeys(("l", "litre", "litres", "liter", "liters"), "L"),
    "ml": "mL",
    "μl": "μL",
    "percent": "%",
}
_SYMBOL = re.compile(r"[kcdmμn]?(g|L|m|mol|M|s|W|V|Pa|bar|J|U|Hz)|min|h|d|week|K|°[CF]|%|rpm|vvm|ppm|steps")
_FACTOR = re.compile(r"(?:(?P<symbol>°?[^\W\d]+|%)(?:(?:\^|\*\*)?\(?(?P<power>-?[0-9]))?|[0-9.]+)")
_WITH_UNIT = re.compile(r"(?P<name>.+?) ?(?P<unit>\[[^][]+\]|\([^()]+\))")
_WORD = re.compile(r"mm:ss|(?:(?<![^\W_])[A-Z]+|(?:[A-Z]|(?<![^\W_]|'))[a-zà-ÿ]+)(?![a-zà-ÿ\d])")
_NO_UNIT = re.compile(r"(?i)time.?of.?day|day.?time|h+[:_]m|\b[dmy]+[-./][dmy]+\b")  # a format, or the time of day
_DURATION = re.compile(r"([-+]?(?:[0-9]{1,50}\.?[0-9]{0,50}|\.[0-9]{1,50})(?:[eE][-+]?[0-9]{1,2})?)\s*([^\W\d]+)")


def is_unit(text: str) -> bool:
    """Whether `text` is a unit such as `g/L`, `[h⁻¹]` or `(-)`, and not a word, a number or a mark for no value."""
    bare = _bare(text)
    if not re.fullmatch(r"[\w%°/^*·⋅.() -]{1,40}", bare) or re.fullmatch(r"n/a|[-\d. ]*\d[\d. ]*", bare, re.IGNORECASE):
        return False
    symbols = [_symbol(match["symbol"]) for match in _FACTOR.finditer(bare) if match["symbol"]]
    bracketed = text.startswith(("[", "("))
    return bracketed or (bool(symbols) and ("/" in bare or all(map(_SYMBOL.fullmatch, symbols))))


def same_unit(one: str, other: str) -> bool:
    """`g/l` is `g L⁻¹`, but not `kg/m³`."""
    return _powers(one) == _powers(other)


def is_duration(text: str) -> bool:
    return time_in(text, "s") is not None


def is_time_unit(text: str) -> bool:
    return _symbol(_bare(text)) in _MILLISECONDS


def split_heading(heading: str) -> tuple[str, str]:
    """A heading such as `glucose (g/L)` as its name and its unit, which is "" if it has none."""
    match = _WITH_UNIT.fullmatch(heading[:200])
    return (match["name"], match["unit"]) if match else (heading, "")


def heading_unit(heading: str) -> tuple[str, str]:
    """Likewise, for a unit of time alone, which may also be written as in `Time/min`, `time_min` or `Culture day`."""
    name, unit = split_heading(heading)
    if unit and (found := time_unit(unit)):
        return name, found
    for word in () if _NO_UNIT.search(heading) else _WORD.finditer(heading[:200]):
        text, rest = word[0], heading[word.end() :]
        other = (len(text) == 1 and text.isupper() and not heading.isupper()) or (text in ("m", "second") and rest)
        if (found := time_unit(text)) and not other and not re.match(r" ?\d", rest):  # as in `Day 2`
            return heading if rest else re.sub(r"(?i)(\bin)?[\W_]*$", "", heading[: word.start()]) or heading, found
    return heading, ""


def time_unit(text: str) -> str:
    """The symbol of a unit that stands with a time, where `m` can only be minutes. "" for any other text."""
    symbol = _symbol(bare := _bare(text))
    return next((unit for unit in (symbol, {"m": "min"}.get(bare, symbol.lower())) if unit in _MILLISECONDS), "")


def converted_time(number: float, given: str, wanted: str) -> float | None:
    """A number of one unit of time as a number of another, if both are known."""
    return time_in(f"{number:.15g} {_bare(given)}", wanted)


def time_in(text: str, unit: str) -> float | None:
    """A time such as `30 min` as a number of `unit`, if both units are known."""
    if not (match := _DURATION.fullmatch(text.strip())):
        return None
    given, wanted = _symbol(match[2]), _symbol(_bare(unit))
    if given == wanted:
        return float(match[1])
    if given in _MILLISECONDS and wanted in _MILLISECONDS:
        return float(Fraction(match[1]) * _MILLISECONDS[given] / _MILLISECONDS[wanted])
    return None


def _bare(text: str) -> str:
    plain = unicodedata.normalize("NFKC", text).translate(str.maketrans("−–—", "---")).strip()
    return plain[1:-1].strip() if plain[:1] + plain[-1:] in ("[]", "()") else plain


def _symbol(word: str) -> str:
    return _SYNONYMS.get(word.lower() if len(word) > 2 else word, word)


def _powers(text: str) -> dict[str, int]:
    powers: Counter[str] = Counter()
    for index, part in enumerate(_bare(text).split("/")):
        for match in _FACTOR.finditer(part):
            powers[_symbol(match["symbol"] or match[0])] += int(match["power"] or 1) * (-1 if index else 1)
    return {symbol: power for symbol, power in powers.items() if power and symbol not in ("1", ".")}
