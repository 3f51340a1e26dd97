"""The processes that come with the library."""

from dataclasses import replace
from functools import cache
from pathlib import Path

from dctmpc.errors import InputError
from dctmpc.io import suggest
from dctmpc.process.definition import Process
from dctmpc.process.files import load_process

BUILTIN_PROCESSES = ("penicillin", "coupled-tank", "chemostat")
"""The names that `builtin_process` and a campaign's `process` take."""


@cache
def builtin_process(name: str) -> Process:
    """A process that comes with the library.

    Args:
        name: One of `BUILTIN_PROCESSES`.

    Raises:
        InputError: If none has this name.
    """
    if name not in BUILTIN_PROCESSES:
        raise InputError(f"No built-in process is named '{name}'. {suggest(name, BUILTIN_PROCESSES)}")
    return load_process(builtin_file(name))


def is_builtin(process: Process) -> bool:
    """Whether it equals one of them, whatever is measured."""
    plain = replace(process, measured=()) if process.measured else process
    return process.name in BUILTIN_PROCESSES and builtin_process(process.name).digest == plain.digest


def builtin_file(name: str) -> Path:
    return Path(__file__).with_name("library") / f"{name}.yaml"
