"""JSON that any parser reads. It has no NaN or infinity, so those are stored as `{"$float": "NaN"}` and the like."""

from __future__ import annotations

import json
import math
from typing import Any

_KEY = "$float"


def dumps(data: object, indent: int | None = None) -> str:
    try:
        return json.dumps(data, indent=indent, allow_nan=False)
    except ValueError:
        return json.dumps(_wrapped(data), indent=indent, allow_nan=False)


def loads(text: bytes | str) -> Any:
    """It also reads the bare `NaN` that format 1 has."""
    return json.loads(text, object_hook=lambda item: float(item[_KEY]) if item.keys() == {_KEY} else item)


def _wrapped(value: object) -> object:
    if isinstance(value, float) and not math.isfinite(value):
        return {_KEY: json.dumps(value)}
    if isinstance(value, dict):
        return {key: _wrapped(item) for key, item in value.items()}
    return list(map(_wrapped, value)) if isinstance(value, list | tuple) else value
