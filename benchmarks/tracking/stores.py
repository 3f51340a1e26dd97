"""A PostgreSQL and an MLflow server of one's own, on loopback. The tests use them too."""

import os
import pwd
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from typing import Any

from orchestrator.children import release, start_child
from orchestrator.tracking.uri import OFFLINE

HOST = "127.0.0.1"
NO_POSTGRESQL = "needs PostgreSQL: install Debian's package postgresql, or put `initdb` on the PATH"

_STARTING_SECONDS = 240


def postgresql_programs() -> Path | None:
    initdb = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    return Path(initdb).resolve().parent if initdb else None


@contextmanager
def postgresql_server(programs: Path, password: str, durable: bool) -> Iterator[str]:
    """The URI of an empty database. One that is not `durable` never waits for the disk."""
    port = str(_free_port())
    with tempfile.TemporaryDirectory(prefix="dctmpc-postgresql-") as folder:
        options: dict[str, Any] = {"cwd": folder, "stdout": subprocess.DEVNULL}
        if os.geteuid() == 0:  # which PostgreSQL refuses
            user = pwd.getpwnam("nobody")
            os.chown(folder, user.pw_uid, user.pw_gid)
            options |= {"user": user.pw_uid, "group": user.pw_gid, "extra_groups": []}
        Path(folder, "password").write_text(password)
        Path(folder, "password").chmod(0o644)
        login = ["--username=me", "--pwfile=password", "--auth=scram-sha-256"]
        create = [str(programs / "initdb"), "data", *login, "-EUTF8", "--no-locale", "--no-sync"]
        subprocess.run(create, check=True, **options)
        serve = [str(programs / "postgres"), "-D", "data", "-k", "", "-h", HOST, "-p", port, *["-F"] * (not durable)]
        with subprocess.Popen([*serve, "-c", "log_min_messages=panic"], **options) as server:
            try:
                ready = [str(programs / "pg_isready"), "-q", "-h", HOST, "-p", port]
                _await(server, lambda: subprocess.run(ready, check=False).returncode == 0)
                yield f"postgresql://me:{password}@{HOST}:{port}/postgres?sslmode=disable"
            finally:
                server.send_signal(signal.SIGQUIT)  # without waiting for its clients


class MlflowServer:
    """It keeps its address and its data from one start to the next. Its artifacts and its log are in `folder`."""

    def __init__(self, database: str, folder: Path, workers: int) -> None:
        self._port, self._folder = _free_port(), folder
        self._options = ["--backend-store-uri", database, "--workers", str(workers)]
        self._process: subprocess.Popen[bytes] | None = None
        self.uri = f"http://{HOST}:{self._port}"

    def start(self) -> None:
        """Returns once it answers."""
        command = ["-m", "mlflow", "server", *self._options, "--host", HOST, "--port", str(self._port)]
        self._process = start_child(command, OFFLINE, self._folder / "server.log", cwd=self._folder)
        _await(self._process, self._answers)

    def kill(self) -> None:
        if self._process is not None:
            with suppress(ProcessLookupError):
                os.killpg(self._process.pid, signal.SIGKILL)  # the group holds only the server and its own workers
            release(self._process)
            self._process.wait()
            self._process = None

    def _answers(self) -> bool:
        connection = HTTPConnection(HOST, self._port, timeout=_STARTING_SECONDS)
        try:
            connection.request("GET", "/health")
            return connection.getresponse().status == 200
        except (OSError, HTTPException):
            return False
        finally:
            connection.close()


def _free_port() -> int:
    with socket.create_server((HOST, 0)) as probe:
        return int(probe.getsockname()[1])


def _await(server: subprocess.Popen[Any], ready: Callable[[], bool]) -> None:
    deadline = time.monotonic() + _STARTING_SECONDS
    while not ready():
        if server.poll() is not None or time.monotonic() > deadline:
            raise RuntimeError("The server did not start.")
        time.sleep(0.05)
