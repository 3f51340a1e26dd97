"""The exit codes, and how one command names another to the user."""

from __future__ import annotations

import shlex
import shutil
import signal
import sys
from pathlib import Path

from orchestrator.signals import Interrupted

FAILED, BAD_INPUT = 1, 2


def stopped_code(stop: KeyboardInterrupt) -> int:
    """As a shell reports a command that this signal ended."""
    return 128 + (stop.number if isinstance(stop, Interrupted) else signal.SIGINT)


def command_line(*arguments: str | Path) -> str:
    """A command to paste, spelt the way this one was called, since its folder may not be on the PATH."""
    program = Path(sys.argv[0])
    on_path = program.name != "dctmpc" or shutil.which("dctmpc") == str(program)
    if program.is_relative_to(Path.cwd()) and program.parent != Path.cwd():
        program = program.relative_to(Path.cwd())
    return shlex.join(["dctmpc" if on_path else str(program), *map(str, arguments)])
