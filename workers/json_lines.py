"""A file of JSON lines that one process appends to while others follow it. Only a line with its newline counts."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from workers import strict_json


class Tail(NamedTuple):
    entries: list[dict[str, Any]]
    offset: int  # from which to read next time


def append(path: Path, *entries: dict[str, Any]) -> None:
    """Add lines in one write, so threads may share the file. After a crash, call `drop_torn_line` first."""
    with path.open("ab") as file:
        file.write(b"".join(map(_line, entries)))


def append_durably(path: Path, entry: dict[str, Any]) -> None:
    """Add a line in place of any torn one, and return once it is on the disk. For a file with one writer at a time."""
    line = _line(entry)
    with path.open("a+b") as file:
        if file.tell() and os.pread(file.fileno(), 1, file.tell() - 1) != b"\n":
            drop_torn_line(path)
        file.write(line)
        file.flush()
        os.fsync(file.fileno())


def tail(path: Path, offset: int = 0, parse: Callable[[bytes], dict[str, Any]] = strict_json.loads) -> Tail:
    """The whole lines from `offset` on. A file that does not exist has none."""
    if not path.exists():
        return Tail([], offset)
    with path.open("rb") as file:
        file.seek(offset)
        whole, newline, _ = file.read().rpartition(b"\n")
    return Tail([parse(line) for line in whole.splitlines()], offset + len(whole + newline))


def drop_torn_line(path: Path) -> None:
    """Cut off what a crash left after the last newline, if the file exists."""
    if path.exists():
        os.truncate(path, path.read_bytes().rfind(b"\n") + 1)


def _line(entry: dict[str, Any]) -> bytes:
    return strict_json.dumps(entry).encode() + b"\n"
