"""Rows as Arrow tables, and those as the bytes that are stored."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import pyarrow as pa
import pyarrow.json
import pyarrow.parquet as pq
from pydantic_core import to_json

from dctmpc import Assay
from workers.rows import Row

FORMAT = 5  # of the output folder's tables and JSON files
FORMAT_KEY = b"dctmpc.format"

# A table is encoded whole until it has so many rows, and then only once it has grown by this factor. So in all, no more
# than seven times its rows are encoded, however long it becomes.
SHORT_ROWS = 1000
GROWTH = 1.25

_ARROW_TYPES: dict[type, pa.DataType] = {int: pa.int64(), float: pa.float64(), str: pa.string(), bool: pa.bool_()}
_ARROW_TYPES[Assay] = pa.list_(
    pa.struct({"signal": pa.string(), "time": pa.float64(), "value": pa.float64(), "side": pa.string()})
)
_ROWS_AT_ONCE = 1000


class Piece(NamedTuple):
    """A table's rows from `first` on: the whole table as a Parquet file, or else its newest as an Arrow stream."""

    first: int
    data: bytes


class GrowingTable:
    """Gives each row out in a piece, once or more."""

    def __init__(self, columns: Mapping[str, type]) -> None:
        self._schema = pa.schema({name: _ARROW_TYPES[kind] for name, kind in columns.items()})
        self._given, self._new = list[pa.Table](), list[pa.Table]()
        self.rows = self._whole = 0  # now, and in the last piece that was whole

    def add(self, rows: Sequence[Row], stored: bool = False) -> None:
        """Rows that are `stored` already are no reason for a piece."""
        if rows:
            (self._given if stored else self._new).append(_table(rows, self._schema))
            self.rows += len(rows)

    def piece(self, last: bool) -> Piece | None:
        """None if no row is new."""
        if not self._new:
            return None
        new, self._new = pa.concat_tables(self._new), []
        self._given.append(new)
        if last or self.rows <= SHORT_ROWS or self.rows >= GROWTH * self._whole:
            self._given, self._whole = [pa.concat_tables(self._given).combine_chunks()], self.rows
            return Piece(0, as_parquet(self._given[0]))
        with pa.ipc.new_stream(sink := pa.BufferOutputStream(), self._schema) as stream:
            stream.write_table(new)
        return Piece(self.rows - len(new), sink.getvalue().to_pybytes())

    def start_over(self) -> None:
        """A piece may have been lost, so the next one is whole."""
        self._given, self._new, self._whole = [], self._given + self._new, 0


def as_parquet(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    pq.write_table(table.replace_schema_metadata({FORMAT_KEY: str(FORMAT)}), sink, compression="zstd")
    return bytes(sink.getvalue().to_pybytes())


def rows_in(parquet: bytes) -> Iterator[list[Row]]:
    """Some at a time, since as plain data they take ten times the memory."""
    for part in pq.ParquetFile(pa.BufferReader(parquet), pre_buffer=False).iter_batches(
        _ROWS_AT_ONCE, use_threads=False
    ):
        yield [{name: value for name, value in row.items() if value is not None} for row in part.to_pylist()]


def _table(rows: Sequence[Row], schema: pa.Schema) -> pa.Table:
    """By way of JSON, which is exact. `Table.from_pylist` would load pandas, at 50 MB for each actor."""
    text = b"\n".join(map(to_json, rows))
    return pyarrow.json.read_json(
        pa.BufferReader(text),
        pyarrow.json.ReadOptions(use_threads=False, block_size=len(text) + 1),
        pyarrow.json.ParseOptions(explicit_schema=schema, unexpected_field_behavior="ignore"),
    )
