"""Locks that the operating system releases when their holder dies, so that none is ever stale."""

from __future__ import annotations

import fcntl
import os
import re
import signal
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from dctmpc import InputError

_DYING_SECONDS = 5.0


class Lock:
    """The file's text only names the holder for messages. Copying or moving it copies no lock."""

    def __init__(self, path: Path, role: str) -> None:
        self.path, self._role = path, role

    @contextmanager
    def held(self, patience: float = 0.5, *, shared: bool = False) -> Iterator[int]:
        """The default patience outlasts a look by `holder`. A child that is given the descriptor holds the lock too.

        Any number may hold it `shared`, which keeps out only one who does not. `holder` does not see them.
        """
        deadline = time.monotonic() + patience
        with self.path.open("ab", buffering=0) as file:
            while not _take(file.fileno(), fcntl.LOCK_SH if shared else fcntl.LOCK_EX):
                if time.monotonic() >= deadline:
                    raise self.refusal()
                time.sleep(0.05)
            with suppress(OSError):  # a full disk is reported by the first write that matters
                file.truncate(0)
                file.write(f"process {os.getpid()} on {socket.gethostname()}".encode())
            yield file.fileno()

    def holder(self) -> str | None:
        """Who holds the lock, if anyone does."""
        with suppress(FileNotFoundError, NotADirectoryError), self.path.open("rb") as file:
            if not _take(file.fileno(), fcntl.LOCK_SH):
                return file.read(200).decode(errors="replace") or "an unnamed process"
        return None

    def await_release(self) -> None:
        """Return the moment that nobody holds the lock."""
        with self.path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH)

    def evict(self, grace: float = 0.0) -> bool:
        """Kill a holder that has not let go after `grace` seconds. Returns whether the lock is then free."""
        began = time.monotonic()
        while (holder := self.holder()) is not None:
            waited = time.monotonic() - began
            if waited > grace + _DYING_SECONDS:
                return False
            if waited >= grace and (named := re.match(r"process (\d+)", holder)):
                self._kill(int(named[1]))
            time.sleep(0.02)
        return True

    def _kill(self, pid: int) -> None:
        """Only a process that has the file open: the text may be an earlier holder's, or another machine's."""
        with suppress(psutil.Error, OSError):
            process, own = psutil.Process(pid), str(self.path.resolve())
            if pid != os.getpid() and any(file.path == own for file in process.open_files()):
                process.send_signal(signal.SIGKILL)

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
