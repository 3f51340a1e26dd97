"""Write a file so that it appears whole or not at all, even after a crash."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO


@contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
    """Write beside `path`, then rename. The leading dot hides the draft from Parquet's folder readers."""
    draft = path.with_name(f".{path.name}.{secrets.randbelow(10**9)}.tmp")  # hosts that share a folder can share a pid
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
