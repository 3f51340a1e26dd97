"""Match a name to the one that was meant: offer the nearest, and take two that look the same as one.

The micro sign µ is the Greek μ, whichever key typed it.
"""

from __future__ import annotations

import difflib
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from dctmpc.io.document import Document, KeyPath, Problem


def appearance(name: str) -> str:
    """Equal for names that nobody could tell apart."""
    return unicodedata.normalize("NFC", name).replace("\N{MICRO SIGN}", "\N{GREEK SMALL LETTER MU}")


def suggest(word: object, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to `word`, or lists them all."""
    listed = list(dict.fromkeys(choices))
    by_case = {choice.casefold(): choice for choice in listed}
    if any(choice != word and appearance(choice) == appearance(str(word)) for choice in by_case.values()):
        return "It looks the same as a name that is typed with other characters. Copy that one."
    if close := difflib.get_close_matches(str(word).casefold(), by_case, n=1):
        return f"Did you mean {by_case[close[0]]}?"
    return f"Choose from: {', '.join(listed)}." if listed else "Remove it."


def unknown_keys(path: KeyPath, given: Iterable[str], known: Sequence[str], what: str) -> Iterator[Problem]:
    """A problem for each key under `path` that is not `known`. `what` ends the sentence "is not ...": "a state"."""
    for name in given:
        if name not in known:
            yield (*path, name), f"is not {what}. {suggest(name, known)}"


class Spelling:
    """Writes each name as it was declared, and leaves all other text alone."""

    def __init__(self, declared: Iterable[str]) -> None:
        self._declared = dict.fromkeys(declared)
        self._by_appearance = {appearance(name): name for name in self._declared}

    def name(self, text: str) -> str:
        return text if text in self._declared else self._by_appearance.get(appearance(text), text)

    def path(self, path: KeyPath) -> KeyPath:
        return tuple(self._key(part) if isinstance(part, str) else part for part in path)

    def document(self, document: Document) -> Document:
        """With its keys and its lists' items respelt. Of two keys that become one, the later counts."""
        return Document(self._value(document.data), {self.path(path): at for path, at in document.locations.items()})

    def _key(self, key: str) -> str:
        return ".".join(map(self.name, key.split(".")))

    def _value(self, value: Any) -> Any:
        if isinstance(value, dict):
            return {self._key(key): self._value(item) for key, item in value.items()}
        if isinstance(value, list):
            return [self.name(item) if isinstance(item, str) else self._value(item) for item in value]
        return value
