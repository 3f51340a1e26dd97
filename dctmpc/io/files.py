"""Write files so that each appears whole or not at all, even after a crash."""

import io
import json
import os
import secrets
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np

from dctmpc.arrays import Array

GROUP = 32  # the most files that are open at once


def write_files(contents: Mapping[Path, bytes]) -> None:
    """Write beside each path, then rename. The leading dot hides a draft from Parquet's folder readers.

    Taking several through each stage together costs a third as much, since the file system then has less to flush.
    """
    items = iter(contents.items())
    while group := list(islice(items, GROUP)):
        # Hosts that share a folder can share a pid.
        drafts = {path: f"{path.parent}/.{path.name}.{secrets.randbelow(10**9)}.tmp" for path, _ in group}
        try:
            with ExitStack() as stack:
                files = [stack.enter_context(open(draft, "wb")) for draft in drafts.values()]  # noqa: PTH123
                for file, (_, data) in zip(files, group, strict=True):
                    file.write(data)
                    file.flush()
                    if hasattr(os, "posix_fadvise"):  # this sets the disk to work on each, and waits for none
                        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
                for file in files:
                    os.fsync(file.fileno())
            for path, draft in drafts.items():
                os.replace(draft, path)  # noqa: PTH105
        except BaseException:
            for draft in drafts.values():
                Path(draft).unlink(missing_ok=True)
            raise


@contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
    """`write_files` for what writes to an open file. Nothing is written if the block raises."""
    yield (file := io.BytesIO())
    write_files({path: file.getvalue()})


def save_archive(path: Path, header: Mapping[str, Any], arrays: Mapping[str, Array]) -> None:
    """Write a JSON header and named arrays as one .npz file, atomically and without pickles."""
    path.parent.mkdir(parents=True, exist_ok=True)
    contents: dict[str, Any] = {"header": np.array(json.dumps(header)), **arrays}
    with atomic(path) as file:
        np.savez(file, **contents)


def load_archive(path: Path) -> tuple[dict[str, Any], dict[str, Array]]:
    """Read what `save_archive` wrote. A damaged file raises ValueError: each member carries a CRC."""
    with path.open("rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                arrays = {name: archive[name] for name in archive.files}
            return json.loads(str(arrays.pop("header"))), arrays
        except Exception as error:  # zipfile and NumPy raise a dozen types, depending on which byte is wrong
            raise ValueError(f"{path} is damaged: {error}") from error
