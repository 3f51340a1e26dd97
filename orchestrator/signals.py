"""Turn Ctrl-C, SIGTERM and a closed terminal into an orderly stop."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any, Self

_SIGNALS = tuple(getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name))


class Interrupted(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        super().__init__(signal.Signals(number).name)
        self.number = number


class StopSignals:
    """While entered, a signal is only noted, and `check` raises it at a point where stopping is safe."""

    def __init__(self) -> None:
        self.received: list[int] = []
        self._at_once = False
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            handlers = {number: signal.getsignal(number) for number in _SIGNALS}
            if hasattr(signal, "SIGHUP") and handlers[signal.SIGHUP] == signal.SIG_IGN:  # under nohup
                del handlers[signal.SIGHUP]
            self._previous = handlers
        self.install()
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def install(self) -> None:
        """Take the signals, or take them back from a library that has set its own handler."""
        for number in self._previous:
            signal.signal(number, self._handle)

    def check(self) -> None:
        if self.received:
            raise Interrupted(self.received[0])

    @contextmanager
    def at_once(self) -> Iterator[None]:
        """Let a signal break into long work that can be abandoned anywhere, such as training."""
        self._at_once = True
        try:
            self.check()
            yield
        finally:
            self._at_once = False
            self.check()  # a library may have swallowed or wrapped the exception

    def _handle(self, number: int, _: FrameType | None) -> None:
        self.received.append(number)
        if self._at_once:
            raise Interrupted(number)
