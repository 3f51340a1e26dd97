"""What tells runs apart: a label for people, a file name, and seeds."""

from __future__ import annotations

import hashlib
import json
import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

_MAX_STEM, _DIGITS = 80, 4
_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)  # names that Windows reserves


class FileNames:
    """Hands out file names that stay distinct even where the file system ignores case."""

    def __init__(self) -> None:
        self._last_suffix: dict[str, int] = {}

    def claim(self, name: str, suffix: str = "") -> str:
        plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
        stem = re.sub(r"[^\w.-]+|\.{2,}", "-", plain)[:_MAX_STEM].strip(".-") or "run"
        wanted = claimed = ("run-" if _DEVICES.fullmatch(stem) else "") + stem + suffix
        while claimed.lower() in self._last_suffix:
            self._last_suffix[wanted.lower()] += 1
            claimed = f"{wanted}-{self._last_suffix[wanted.lower()]}"
        self._last_suffix[claimed.lower()] = 1
        return claimed


def values_label(values: Mapping[str, Any], digits: Mapping[str, int] = {}) -> str:
    """`Y_xs=0.4, disturbance.kind=extreme`. `digits` is for the keys that need more than the usual."""
    shown = {key: _shown(value, digits.get(key, _DIGITS)) for key, value in values.items()}
    return ", ".join(f"{key.removeprefix('plant.parameters.')}={text}" for key, text in shown.items())


def telling_digits(entries: Sequence[Mapping[str, Any]]) -> dict[str, int]:
    """For each key that needs them, enough that no two of these entries which differ have one label."""
    digits: dict[str, int] = {}
    while True:
        alike = defaultdict[str, list[Mapping[str, Any]]](list)
        for entry in entries:
            alike[values_label(entry, digits)].append(entry)
        pairs = ((one, group[0]) for group in alike.values() for one in group[1:])
        hidden = {key for one, first in pairs for key in one if type(one[key]) is float and one[key] != first.get(key)}
        if not (hidden := {key for key in hidden if digits.get(key, _DIGITS) < 17}):
            return digits
        digits |= {key: digits.get(key, _DIGITS) + 1 for key in hidden}


def _shown(value: Any, digits: int) -> str:
    if isinstance(value, float):
        return f"{value:.{digits}g}"
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def derive_seed(purpose: str, seed: int, name: str | None, values: Mapping[str, Any], repeat: int) -> int:
    """A variant counts by its name and values, not its position, so adding or moving others changes nothing."""
    identity = json.dumps([purpose, seed, name, values, repeat], sort_keys=True)
    return int.from_bytes(hashlib.sha256(identity.encode()).digest()[:8]) >> 1  # fits a signed 64-bit column
