"""Locks on actuators, so that no two campaigns on this machine drive the same one."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from dctmpc import InputError
from workers.lock import Lock

_FOLDER = Path("/tmp/dctmpc-actuators")  # the same for every user and TMPDIR, or it would exclude nobody


class ActuatorTakenError(InputError):
    """Another campaign is driving it."""


@contextmanager
def claimed(actuators: Iterable[str]) -> Iterator[None]:
    with ExitStack() as stack:
        for actuator in dict.fromkeys(actuators):
            _FOLDER.mkdir(exist_ok=True)
            lock = Lock(_FOLDER / hashlib.sha256(actuator.encode()).hexdigest(), "another campaign")
            with suppress(FileExistsError, PermissionError):
                os.close(os.open(lock.path, os.O_CREAT | os.O_EXCL))
                lock.path.chmod(0o666)
                _FOLDER.chmod(0o777)
            try:
                stack.enter_context(lock.held())
            except InputError:
                raise ActuatorTakenError(f"{actuator} is being driven by another campaign ({lock.holder()}).") from None
        yield
