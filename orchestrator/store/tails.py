"""The rows that a long run has added since its Parquet file was last written.

They wait beside that file, as JSON lines that each hold a `Piece`. The file and its tail together are the table.
"""

from __future__ import annotations

import base64
import os
from pathlib import Path

import pyarrow as pa

from workers import json_lines
from workers.results.tables import FORMAT, Piece


def tail_file(table: Path) -> Path:
    """Parquet's folder readers pass over a name that starts like this."""
    return table.with_name(f"_{table.stem}.tail.jsonl")


def append_piece(table: Path, piece: Piece) -> None:
    entry = {"format": FORMAT, "first": piece.first, "arrow": base64.b64encode(piece.data).decode()}
    json_lines.append_durably(tail_file(table), entry)


def read_pieces(table: Path) -> list[Piece]:
    """Read these before the file: they go only once that holds their rows."""
    try:
        entries = json_lines.tail(tail_file(table)).entries
    except FileNotFoundError:
        return []
    return [Piece(entry["first"], base64.b64decode(entry["arrow"])) for entry in entries]


def joined(head: pa.Table, pieces: list[Piece]) -> pa.Table:
    """The file may hold some of the pieces' rows already, or be too old for them."""
    parts, rows = [head], len(head)
    for piece in pieces:
        if piece.first <= rows:
            parts.append(pa.ipc.open_stream(piece.data).read_all().slice(rows - piece.first))
            rows += len(parts[-1])
    return pa.concat_tables(parts).combine_chunks() if rows > len(head) else head


def drop_tail(table: Path) -> None:
    """Once the file has been replaced. That reaches the disk first, so a power cut cannot take both."""
    if (tail := tail_file(table)).exists():
        folder = os.open(table.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
        tail.unlink()
