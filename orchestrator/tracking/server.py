"""Serve MLflow's own interface for an output folder, on loopback."""

from __future__ import annotations

import os
import shlex
import signal
import socket
import subprocess
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from dctmpc import InputError
from orchestrator.children import start_child
from orchestrator.signals import StopSignals
from orchestrator.store import Store
from orchestrator.tracking.database import relocate_artifacts, upgrade_own
from orchestrator.tracking.uri import OFFLINE, OWN_URI

HOST = "127.0.0.1"
DEFAULT_PORT = 5000
LAUNCH_SECONDS = 15  # how long a campaign may take to check its file, before it touches its folder


def await_database(folder: Path, say: Callable[[str], None]) -> Store:
    """Wait while a campaign is about to create the folder's own MLflow database."""
    if (folder / "fit.json").exists():
        return Store(folder)
    store, deadline, said = Store(folder), time.monotonic() + LAUNCH_SECONDS, False
    while _is_starting(store, early=time.monotonic() < deadline):
        if not said:
            say(f"Waiting for a campaign to create {store.mlflow_file}")
            said = True
        time.sleep(0.2)
    return Store.open(folder)


def _is_starting(store: Store, early: bool) -> bool:
    in_use = store.lock.holder() or store.tracking_lock.holder()
    if not store.manifest_file.exists():
        return bool(in_use) or (early and store.is_unused())
    manifest = store.manifest()
    own = manifest.execution["tracking"]["enabled"] and not manifest.tracking_uri
    return bool(in_use and own and not store.mlflow_file.exists())


def serve_ui(store: Store, port: int | None, announce: Callable[[str], None]) -> bool:
    """Serve until a signal comes, and return True; or False if the server stops. `announce` gets the address."""
    if not store.manifest_file.exists():  # a fit's folder
        if not store.mlflow_file.exists():
            raise InputError(f"{store.folder}: has no mlflow.db, so this fit was logged elsewhere or not at all.")
    elif uri := store.manifest().tracking_uri:
        command = f"mlflow ui --backend-store-uri {shlex.quote(uri)}"
        remedy = "Open that address." if uri.startswith("http") else f"Run: {command}"
        raise InputError(f"{store.folder}: this campaign was logged to {uri}, not to its own folder. {remedy}")
    elif not store.mlflow_file.exists():
        raise InputError(f"{store.folder}: has no mlflow.db. Build it with `dctmpc sync`.")
    else:
        relocate_artifacts(store)
    upgrade_own(store.mlflow_file)
    port = _choose_port(port)
    arguments = ["--backend-store-uri", OWN_URI, "--host", HOST, "--port", str(port), "--workers", "1"]
    with StopSignals() as signals:
        server = start_child(["-m", "mlflow", "server", *arguments], OFFLINE, store.log_file, cwd=store.folder)
        try:
            announced = False
            while server.poll() is None and not signals.received:
                if not announced and (announced := _listening(port)):
                    announce(f"http://{HOST}:{port}")
                time.sleep(0.2)
        finally:
            for number in (signal.SIGTERM, signal.SIGKILL):
                with suppress(ProcessLookupError, PermissionError, subprocess.TimeoutExpired):
                    os.killpg(server.pid, number)  # the group holds only the server and its own workers
                    server.wait(10)
        return bool(signals.received)


def _choose_port(wanted: int | None) -> int:
    for port in (DEFAULT_PORT, 0) if wanted is None else (wanted,):
        with suppress(OSError), socket.create_server((HOST, port)) as probe:
            return int(probe.getsockname()[1])
    raise InputError(f"--port {wanted}: is in use or not allowed. Choose another, or leave the option out.")


def _listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0
