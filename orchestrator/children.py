"""Start the orchestrator's own background processes."""

from __future__ import annotations

import os
import site
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

from workers.actor import SINGLE_THREAD


def start_child(
    arguments: Sequence[str],
    environment: Mapping[str, str],
    log_file: Path,
    cwd: Path | None = None,
    descriptors: Sequence[int] = (),
) -> subprocess.Popen[bytes]:
    """Run Python with its output in `log_file`.

    The child has a session of its own, so Ctrl-C reaches only the orchestrator, which stops things in order. Its
    standard input is a lifeline: it closes when the orchestrator closes it or dies, and the child then winds up.
    """
    root = str(Path(__file__).resolve().parents[1])
    search = [os.path.abspath(entry) for entry in os.environ.get("PYTHONPATH", "").split(os.pathsep) if entry]  # noqa: PTH100
    if root not in {os.path.realpath(folder) for folder in site.getsitepackages()}:
        search.append(root)
    inherited = {**os.environ, **SINGLE_THREAD, "PYTHONPATH": os.pathsep.join(search)}
    with log_file.open("ab") as log:
        return subprocess.Popen(
            [sys.executable, "-P", *arguments],
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
            env=inherited | dict(environment),
            cwd=cwd,
            pass_fds=descriptors,
            start_new_session=True,
        )


def release(child: subprocess.Popen[bytes]) -> None:
    """Ask a child to wind up, by closing its lifeline."""
    if child.stdin is not None:
        child.stdin.close()
