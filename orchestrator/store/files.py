"""The store's JSON and Parquet files, each of which says which format it has."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from dctmpc import InputError, Process
from dctmpc.io.files import write_files
from orchestrator.store.tails import append_piece, drop_tail, joined, read_pieces, tail_file
from workers import strict_json
from workers.results.tables import FORMAT, FORMAT_KEY, Piece, as_parquet


def as_json(data: Mapping[str, Any]) -> bytes:
    return strict_json.indented({"format": FORMAT, **data}) + b"\n"


def write_json(path: Path, data: Mapping[str, Any]) -> None:
    write_files({path: as_json(data)})


def read_json(path: Path) -> dict[str, Any]:
    try:
        data: dict[str, Any] = strict_json.loads(path.read_bytes())
    except FileNotFoundError:
        raise InputError(f"{path}: is missing. Restore it from a copy.") from None
    except ValueError as error:
        raise InputError(f"{path}: is damaged ({error}). Restore it from a copy.") from None
    _check_format(path, data.pop("format", None) if isinstance(data, dict) else None)
    return data


def read_process(path: Path) -> Process:
    try:
        return Process.from_dict(read_json(path))
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path}: is not a stored process ({error!r}). Restore it from a copy.") from None


def write_parquet(path: Path, table: pa.Table) -> None:
    write_pieces({path: Piece(0, as_parquet(table))})


def write_pieces(pieces: Mapping[Path, Piece]) -> None:
    """Returns once they are on the disk."""
    write_files({path: piece.data for path, piece in pieces.items() if not piece.first})
    for path, piece in pieces.items():
        if piece.first:
            append_piece(path, piece)
        else:
            drop_tail(path)


def fold_tail(path: Path) -> None:
    """Leave all of a table's rows in its Parquet file."""
    if tail_file(path).exists() and path.exists():
        write_parquet(path, read_parquet(path))


def read_parquet(path: Path) -> pa.Table:
    """With the rows in its tail, if it has one."""
    with _unless_damaged(tail_file(path), ValueError, KeyError):
        pieces = read_pieces(path)
    with path.open("rb") as file, _unless_damaged(path, OSError):
        # Arrow's own threads gain nothing here, and its allocator is known to crash in a thread that is new.
        table = pq.ParquetFile(file, pre_buffer=False).read(use_threads=False)
    _check_format(path, int((table.schema.metadata or {}).get(FORMAT_KEY, 0)))
    with _unless_damaged(tail_file(path), OSError):
        return joined(table, pieces)


@contextmanager
def _unless_damaged(path: Path, *signs: type[Exception]) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, *signs) as error:
        raise InputError(f"{path}: is damaged ({error}). Restore it from a copy.") from None


def _check_format(path: Path, found: object) -> None:
    if found not in range(1, FORMAT + 1):
        raise InputError(f"{path}: has format {found}, and this dctmpc reads up to format {FORMAT}. Upgrade dctmpc.")
