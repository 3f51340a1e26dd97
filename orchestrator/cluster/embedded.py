"""A private Ray cluster on this machine, which listens and connects on loopback only."""

from __future__ import annotations

import os
import secrets
import shutil
import signal
import site
import subprocess
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from orchestrator.children import release, start_child

LOOPBACK = "127.0.0.1"

QUIET = {  # for every process that talks to Ray
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": f"http://{LOOPBACK}:9",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",  # or `uv run` uploads the working folder
}

_START_SECONDS = 180
_STOP_SECONDS = 30
_MAX_TEMP_PATH = 25  # Ray's sockets lie some 80 characters deeper, and a socket's path has room for 103


class ClusterError(RuntimeError):
    """Ray could not be started, or has failed."""


class EmbeddedRay:
    """Starts in the background, in a process of its own, so that its environment never touches the caller's."""

    def __init__(self, cores: int, log_file: Path) -> None:
        temporary = tempfile.gettempdir()
        self._folder = Path(
            tempfile.mkdtemp(prefix="dct", dir=temporary if len(temporary) <= _MAX_TEMP_PATH else "/tmp")
        )
        self._log_file, self._killed = log_file, False
        self.credentials = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}
        # Unless its HOME holds this file, Ray's head asks the clouds' metadata addresses where it is running.
        (self._folder / "ray_bootstrap_config.yaml").write_text("{}\n")
        environment = {
            **QUIET,
            **self.credentials,
            "HOME": str(self._folder),
            "PYTHONUSERBASE": site.getuserbase(),  # packages installed under the real HOME stay importable
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on Linux too, this keeps Ray on loopback
            "RAY_enable_worker_prestart": "0",  # actors have their own environment and cannot use these workers
            "RAY_prestart_worker_first_driver": "0",
            "RAY_memory_monitor_refresh_ms": "0",  # it would kill our actors for the memory that other programs use
        }
        script = Path(__file__).with_name("head.py")
        self._head = start_child([str(script), str(self._folder), str(cores)], environment, log_file)

    def address(self, check: Callable[[], None]) -> str:
        """Wait until Ray is up, calling `check` meanwhile."""
        deadline = time.monotonic() + _START_SECONDS
        while not (self._folder / "address").exists():
            check()
            if self._head.poll() is not None or time.monotonic() > deadline:
                raise ClusterError(f"Ray did not start. The cause is in {self._log_file}.")
            time.sleep(0.05)
        return (self._folder / "address").read_text()

    def stop(self) -> None:
        release(self._head)
        with suppress(subprocess.TimeoutExpired):
            self._head.wait(_STOP_SECONDS)
        self.kill()  # a Ray that has failed leaves its agents behind
        shutil.rmtree(self._folder, ignore_errors=True)

    def kill(self) -> None:
        if not self._killed:
            self._killed = True
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self._head.pid, signal.SIGKILL)  # the group holds only what the head started
            self._head.wait()
