"""The store's JSON and Parquet files, each of which says which format it has."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from dctmpc import InputError, Process
from dctmpc.files import atomic
from workers import strict_json

FORMAT = 3

_FORMAT_KEY = b"dctmpc.format"


def write_json(path: Path, data: Mapping[str, Any]) -> None:
    with atomic(path) as file:
        file.write(strict_json.dumps({"format": FORMAT, **data}, indent=1).encode() + b"\n")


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
    with atomic(path) as file:
        pq.write_table(table.replace_schema_metadata({_FORMAT_KEY: str(FORMAT)}), file, compression="zstd")


def read_parquet(path: Path) -> pa.Table:
    with path.open("rb") as file:
        try:
            table = pq.ParquetFile(file).read(use_threads=False)
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"{path}: is damaged ({error}). Restore it from a copy.") from None
    _check_format(path, int((table.schema.metadata or {}).get(_FORMAT_KEY, 0)))
    return table


def _check_format(path: Path, found: object) -> None:
    if found not in range(1, FORMAT + 1):
        raise InputError(f"{path}: has format {found}, and this dctmpc reads up to format {FORMAT}. Upgrade dctmpc.")
