"""JSON that any parser reads. It has no NaN or infinity, so those are stored as `{"$float": "NaN"}` and the like."""

from __future__ import annotations

import json
import math
from contextlib import suppress
from typing import Any

from pydantic_core import PydanticSerializationError, from_json, to_json

_KEY = "$float"


def dumps(data: object) -> str:
    try:
        return json.dumps(data, allow_nan=False)
    except ValueError:
        return json.dumps(_wrapped(data), allow_nan=False)


def indented(data: object) -> bytes:
    """For people to read too. Python's own encoder takes ten times as long to indent."""
    with suppress(PydanticSerializationError):  # as for a path that is not Unicode
        if b"NaN" not in (text := to_json(data, indent=1, ensure_ascii=True)) and b"Infinity" not in text:
            return text
    return json.dumps(_wrapped(data), indent=1, allow_nan=False).encode()


def loads(text: bytes | str) -> Any:
    """It also reads the bare `NaN` that format 1 has."""
    if isinstance(text, bytes) and _KEY.encode() not in text:
        with suppress(ValueError):
            return from_json(text)
    return json.loads(text, object_hook=lambda item: float(item[_KEY]) if item.keys() == {_KEY} else item)


def _wrapped(value: object) -> object:
    if isinstance(value, float) and not math.isfinite(value):
        return {_KEY: json.dumps(value)}
    if isinstance(value, dict):
        return {key: _wrapped(item) for key, item in value.items()}
    return list(map(_wrapped, value)) if isinstance(value, list | tuple) else value
