"""Start the command as a process of its own, and watch it."""

import subprocess
import sys
import time
from contextlib import contextmanager
from typing import NamedTuple

import psutil

DCTMPC = [sys.executable, "-m", "orchestrator"]
PATIENCE = 240  # seconds: only a hang takes this long


class Exit(NamedTuple):
    """How a command ended, as the fixture `dctmpc` returns it."""

    code: int
    output: str
    error: str


def assert_refused(result, *texts):
    """The command took its input for bad, and said each of these."""
    assert result.code == 2, f"it exited with {result.code}:\n{result.output}{result.error}"
    for text in texts:
        assert text in result.error, f"{text!r} is not in:\n{result.error}"


@contextmanager
def started(command, environment):
    """A command in its own process group, as a shell starts it."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "start_new_session": True}
    with subprocess.Popen(list(map(str, command)), env=environment, **options) as process:
        try:
            yield process
        finally:
            process.terminate()


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def ended(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
