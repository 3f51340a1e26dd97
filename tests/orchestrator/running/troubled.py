"""The `dctmpc` command, with trouble at a known point: `python troubled.py TROUBLE PATH ARGUMENTS...`.

At step 40 of the second run, `pause` creates PATH and waits while it exists, `fill` writes PATH until its disk is full,
and `limit` forbids large files. `training` and `listing` kill the process in those phases.
"""

import os
import resource
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path

from orchestrator import cli
from orchestrator.running import preparation, scheduler
from orchestrator.terminal.display import ProgressDisplay


def pause(path):
    path.touch()
    while path.exists():
        time.sleep(0.02)


def fill(path):
    with suppress(OSError), path.open("wb", buffering=0) as file:
        while True:
            file.write(bytes(4096))


def limit(_):
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))


def die(*_, **__):
    os.kill(os.getpid(), signal.SIGKILL)


def main(trouble, path):
    def advanced(_, record, steps):
        if (record.variant, record.rows) == (2, 40) and steps:
            {"pause": pause, "fill": fill, "limit": limit}[trouble](path)

    scheduler.CHUNK_STEPS, scheduler.CHUNK_SECONDS = 20, float("inf")
    ProgressDisplay.advanced = advanced
    if trouble == "training":
        preparation.design_controller = die
    if trouble == "listing":
        preparation.record_runs = die
    cli.main()


if __name__ == "__main__":
    main(sys.argv.pop(1), Path(sys.argv.pop(1)))
