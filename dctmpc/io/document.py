"""Plain data that remembers where each of its values was written."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from dctmpc.errors import InputError

KeyPath = tuple[str | int, ...]
Problem = tuple[KeyPath, str]

MAX_PROBLEMS_SHOWN = 10


@dataclass(frozen=True)
class Location:
    """Where a value came from. `text` is a scalar as it was typed, such as `007` for the number 7."""

    source: str
    line: int | None = None
    text: str | None = None

    def __str__(self) -> str:
        return self.source if self.line is None else f"{self.source}, line {self.line}"


@dataclass(frozen=True)
class Document:
    """Nested dicts, lists and scalars. `locations` always has the root, and a value without one takes its parent's."""

    data: Any
    locations: Mapping[KeyPath, Location] = field(repr=False)

    @classmethod
    def from_python(cls, data: Any, source: str) -> Document:
        return cls(_plain(data), {(): Location(source)})

    def locate(self, path: KeyPath) -> Location:
        while path not in self.locations:
            path = path[:-1]
        return self.locations[path]

    def get(self, path: KeyPath, default: Any = None) -> Any:
        value = self.data
        for part in path:
            in_list = isinstance(value, list) and isinstance(part, int) and 0 <= part < len(value)
            if not (in_list or (isinstance(value, dict) and part in value)):
                return default
            value = value[part]
        return value

    def at(self, path: KeyPath) -> Document:
        """The part under `path`, as a document of its own."""
        locations: dict[KeyPath, Location] = {(): self.locate(path)}
        pending: list[tuple[KeyPath, Any]] = [((), self.get(path))]
        while pending:
            inner, value = pending.pop()
            if path + inner in self.locations:
                locations[inner] = self.locations[path + inner]
            pending += [((*inner, key), child) for key, child in _children(value)]
        return Document(self.get(path), locations)

    def without(self, *keys: str) -> Document:
        data = {key: value for key, value in self.data.items() if key not in keys}
        return Document(data, {path: at for path, at in self.locations.items() if not path or path[0] not in keys})

    def assign(self, path: KeyPath, value: Document) -> Document:
        """A copy with `value` at `path`. Sections on the way are created, and take the value's location."""
        origin = value.locate(())
        locations = {key: at for key, at in self.locations.items() if key[: len(path)] != path}
        for end in range(1, len(path)):
            locations.setdefault(path[:end], Location(origin.source, origin.line))
        locations.update({path + key: at for key, at in value.locations.items()})

        def replaced(section: Any, depth: int) -> Any:
            if depth == len(path):
                return value.data
            if section is not None and not isinstance(section, dict):
                raise InputError(
                    f"{origin}: {dotted(path)}: {dotted(path[:depth])} holds a value, not keys. Set it as a whole."
                )
            section = section or {}
            return {**section, path[depth]: replaced(section.get(path[depth]), depth + 1)}

        return Document(replaced(self.data, 0), locations)

    def under(self, path: KeyPath, key: str) -> Document:
        """A copy in which the value at `path` has moved down to `key`, as `nmpc` does to become `{kind: nmpc}`."""
        return self.assign(path, Document({}, {(): self.locate(path)})).assign((*path, key), self.at(path))

    def as_text(self, path: KeyPath) -> Document:
        """A copy in which the scalar at `path` is the text that was typed: a name `1.10` is not the number 1.1."""
        value, origin = self.get(path), self.locate(path)
        if not isinstance(value, bool | int | float):
            return self
        return self.assign(path, Document(origin.text or str(value), {(): origin}))

    def error(self, problems: Iterable[Problem]) -> InputError:
        """One error for all `problems`, a line each, in the order of the file."""
        ordered = sorted(dict.fromkeys(problems), key=lambda problem: self.locate(problem[0]).line or 0)
        lines = [": ".join(filter(None, (str(self.locate(path)), dotted(path), text))) for path, text in ordered]
        if len(lines) > MAX_PROBLEMS_SHOWN:
            lines[MAX_PROBLEMS_SHOWN:] = [f"... and {len(lines) - MAX_PROBLEMS_SHOWN} more."]
        return InputError("\n".join(lines))


def dotted(path: KeyPath) -> str:
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path).removeprefix(".")


def leaves(data: Any, path: KeyPath = ()) -> Iterator[tuple[KeyPath, Any]]:
    """Each value under nested mappings, with its path. Lists and empty mappings count as values."""
    if isinstance(data, dict) and data:
        for key, value in data.items():
            yield from leaves(value, (*path, key))
    else:
        yield path, data


def _children(value: Any) -> Iterable[tuple[str | int, Any]]:
    if isinstance(value, dict):
        return value.items()
    return enumerate(value) if isinstance(value, list) else ()


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):  # NumPy's arrays and scalars
        return value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value
