"""Names that look the same are the same, whichever key typed them: the micro sign µ is the Greek μ."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable
from typing import Any

from dctmpc.documents.document import Document, KeyPath


def appearance(name: str) -> str:
    """Equal for names that nobody could tell apart."""
    return unicodedata.normalize("NFC", name).replace("\N{MICRO SIGN}", "\N{GREEK SMALL LETTER MU}")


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
