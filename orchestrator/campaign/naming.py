"""What tells runs apart: a label for people, a file name, and seeds."""

from __future__ import annotations

import hashlib
import json
import re
import unicodedata
from collections.abc import Mapping
from typing import Any

_MAX_STEM = 80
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


def values_label(values: Mapping[str, Any]) -> str:
    """`Y_xs=0.4, disturbance.kind=extreme`"""
    return ", ".join(f"{key.removeprefix('plant.parameters.')}={_shown(value)}" for key, value in values.items())


def _shown(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.4g}"
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def derive_seed(purpose: str, seed: int, name: str | None, values: Mapping[str, Any], repeat: int) -> int:
    """A variant counts by its name and values, not its position, so adding or moving others changes nothing."""
    identity = json.dumps([purpose, seed, name, values, repeat], sort_keys=True)
    return int.from_bytes(hashlib.sha256(identity.encode()).digest()[:8]) >> 1  # fits a signed 64-bit column
