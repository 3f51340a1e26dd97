"""Locks on actuators, so that no two campaigns on this machine drive the same one."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from dctmpc import InputError
from workers.lock import Lock
from workers.real.actuators import whole_of

_FOLDER = Path("/tmp/dctmpc-actuators")  # the same for every user and TMPDIR, or it would exclude nobody


class ActuatorTakenError(InputError):
    """Another campaign is driving it."""


@contextmanager
def claimed(actuators: Iterable[str]) -> Iterator[None]:
    """The elements of an array share the lock of the whole, which keeps out whoever would drive all of it."""
    own = dict.fromkeys(actuators, False)
    with ExitStack() as stack:
        for actuator, shared in (dict.fromkeys(map(whole_of, own), True) | own).items():
            _FOLDER.mkdir(exist_ok=True)
            lock = Lock(_FOLDER / hashlib.sha256(actuator.encode()).hexdigest(), "another campaign")
            with suppress(FileExistsError, PermissionError):
                os.close(os.open(lock.path, os.O_CREAT | os.O_EXCL))
                lock.path.chmod(0o666)
                _FOLDER.chmod(0o777)
            try:
                stack.enter_context(lock.held(shared=shared))
            except InputError:
                holder = lock.holder() or "one that has an element of it"
                raise ActuatorTakenError(f"{actuator} is being driven by another campaign ({holder}).") from None
        yield
