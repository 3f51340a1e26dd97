"""The runs that `tracking.curves` chooses, whose metrics by step go to MLflow."""

from __future__ import annotations

import fnmatch
import re
from collections.abc import Iterable, Iterator

from dctmpc.io import suggest

_WORDS = {"all": True, "none": False}
_MAX_LISTED = 10


def parse_curves(value: object) -> bool | list[str]:
    """Every run, none, or the names of some. Raises ValueError with the remedy."""
    if isinstance(value, bool):
        return value
    if isinstance(value, str):
        return _WORDS.get(value.casefold(), [value])
    if isinstance(value, list) and all(isinstance(name, str) for name in value):
        return value
    raise ValueError("expected all, none, or the names of runs or variants in a list, such as [run-001, 'lean*'].")


class ChosenCurves:
    """A run is chosen by its `run` or its `name` in the summary, with or without the number of its repeat.

    `*` stands for any text. Every other character stands for itself.
    """

    def __init__(self, curves: bool | list[str]) -> None:
        self._all, names = curves is True, [] if isinstance(curves, bool) else curves
        self._names = dict.fromkeys(names)
        self._patterns = {
            name: re.compile(fnmatch.translate(re.sub(r"[\[?]", r"[\g<0>]", name))) for name in names if "*" in name
        }

    def includes(self, run: str, name: str) -> bool:
        return self._all or any(True for _ in self._matches(_spellings(run, name)))

    def mistakes(self, runs: Iterable[tuple[str, str]]) -> list[str]:
        """A sentence for each name that chooses none of `runs`. Those are `(run, name)`, and read only if needed."""
        unused, known = dict(self._names), dict[str, None]()
        for run, name in runs if unused else ():
            spellings = _spellings(run, name)
            known |= dict.fromkeys(spellings)
            for used in self._matches(spellings):
                unused.pop(used, None)
            if not unused:
                break
        return [f"{name!r} names no run. {_remedy(name, list(known))}" for name in unused]

    def _matches(self, spellings: tuple[str, ...]) -> Iterator[str]:
        yield from self._names.keys() & spellings
        yield from (text for text, pattern in self._patterns.items() if any(map(pattern.match, spellings)))


def _spellings(run: str, name: str) -> tuple[str, ...]:
    if (label := re.fullmatch(r"(?s)(.*) #(\d+)", name)) and (stem := re.fullmatch(rf"(.*)-r{label[2]}", run)):
        return run, name, stem[1], label[1]
    return run, name


def _remedy(name: str, known: list[str]) -> str:
    if name.casefold() in _WORDS:
        return f"Write {name} alone, with no brackets."
    if padded := [other for other in known if _unpadded(other) == _unpadded(name)]:
        return f"Did you mean {padded[0]}?"
    hint = suggest(name, known)
    if hint.startswith("Choose from") and len(known) > _MAX_LISTED:
        return f"Name runs as the summary does, such as {known[0]}, or write all or none."
    return hint


def _unpadded(name: str) -> str:
    return re.sub(r"(?<!\d)0+(?=\d)", "", name)
