"""On a first run, a second process compiles the kernels while this one trains and tunes."""

from __future__ import annotations

import gc
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from dctmpc.design.warming import compile_kernels, worth_compiling
from dctmpc.settings import ControllerSettings
from orchestrator.children import release, start_child
from orchestrator.cluster import available_cores


@contextmanager
def compiling_ahead(controller: ControllerSettings, say: Callable[[str], None]) -> Iterator[None]:
    """Around one design. Whatever the other process has not finished, this one compiles when it needs it."""
    if not (controller.certifies and worth_compiling()):
        yield
        return
    say("Compiling the controller, which is done only once")
    child = start_child(["-m", __name__], {}, Path(os.devnull)) if available_cores() > 1 else None
    try:
        yield
    finally:
        if child:
            release(child)
            child.kill()  # Each kernel is stored whole or not at all.
            child.wait()


def _end_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)


if __name__ == "__main__":
    threading.Thread(target=_end_with_parent, daemon=True).start()
    gc.disable()  # Collecting would take a twelfth of this process's short life, to save 200 MB.
    compile_kernels()
    os._exit(0)
