"""Locks that the operating system releases when their holder dies, so that none is ever stale."""

from __future__ import annotations

import fcntl
import os
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from dctmpc import InputError


class Lock:
    """The file's text only names the holder for messages. Copying or moving it copies no lock."""

    def __init__(self, path: Path, role: str) -> None:
        self.path, self._role = path, role

    @contextmanager
    def held(self, patience: float = 0.5) -> Iterator[None]:
        """The default patience outlasts a look by `holder`."""
        deadline = time.monotonic() + patience
        with self.path.open("ab", buffering=0) as file:
            while not _take(file.fileno(), fcntl.LOCK_EX):
                if time.monotonic() >= deadline:
                    raise self.refusal()
                time.sleep(0.05)
            with suppress(OSError):  # a full disk is reported by the first write that matters
                file.truncate(0)
                file.write(f"process {os.getpid()} on {socket.gethostname()}".encode())
            yield

    def holder(self) -> str | None:
        """Who holds the lock, if anyone does."""
        with suppress(FileNotFoundError, NotADirectoryError), self.path.open("rb") as file:
            if not _take(file.fileno(), fcntl.LOCK_SH):
                return file.read(200).decode(errors="replace") or "an unnamed process"
        return None

    def refusal(self) -> InputError:
        return InputError(
            f"{self.path.parent}: is in use by {self._role} ({self.holder() or 'just ended'}). "
            "Wait for it to end, or stop it."
        )


def _take(descriptor: int, mode: int) -> bool:
    try:
        fcntl.flock(descriptor, mode | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
