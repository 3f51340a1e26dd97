"""Controller states as JSON data, exact to the last bit."""

import base64
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from dctmpc.errors import InputError

FORMAT_VERSION = 5


def dump(state: object) -> dict[str, Any]:
    return {"version": FORMAT_VERSION, "state": _encode(state)}


def load(data: dict[str, Any], types: Sequence[type], renamed: Mapping[str, Callable[..., Any]] = {}) -> Any:
    """Rebuild a state that consists of these record types, arrays and scalars."""
    if data.get("version") not in range(1, FORMAT_VERSION + 1):
        raise InputError(f"This controller state has format version {data.get('version')}. Upgrade dctmpc to read it.")
    return _decode(data["state"], {**{kind.__name__: kind for kind in types}, **renamed})


def _encode(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return {"shape": list(value.shape), "float64": base64.b64encode(value.astype("<f8").tobytes()).decode()}
    if isinstance(value, list):
        return [_encode(item) for item in value]
    if dataclasses.is_dataclass(value) or isinstance(value, tuple):
        names = getattr(value, "_fields", None) or vars(value)
        return {"type": type(value).__name__, "fields": {name: _encode(getattr(value, name)) for name in names}}
    return value.item() if isinstance(value, np.generic) else value


def _decode(value: Any, types: Mapping[str, Callable[..., Any]]) -> Any:
    if isinstance(value, list):
        return [_decode(item, types) for item in value]
    if not isinstance(value, dict):
        return value
    if "float64" in value:
        return np.frombuffer(base64.b64decode(value["float64"]), "<f8").astype(float).reshape(value["shape"])
    return types[value["type"]](**{name: _decode(field, types) for name, field in value["fields"].items()})
