"""Find out at once, and in plain words, why an existing Ray cluster cannot be joined."""

from __future__ import annotations

import json
import os
import socket
import subprocess
import sys
from pathlib import Path
from typing import Any

from dctmpc import InputError
from orchestrator.cluster import probe
from orchestrator.cluster.embedded import QUIET

CONNECT_SECONDS = 10
PROBE_SECONDS = 40

_GIVE_TOKEN = "Put its head's token in RAY_AUTH_TOKEN, the file that RAY_AUTH_TOKEN_PATH names, or ~/.ray/auth_token."
_IF_OPEN = "If the cluster uses no token, set RAY_AUTH_MODE=disabled."


def check_joinable(address: str) -> None:
    """Raises InputError, with the remedy, wherever `ray.init(address)` would hang or fail."""
    if address == "auto" and (named := os.environ.get("RAY_ADDRESS", "")) not in ("", "auto"):
        try:
            check_joinable(named)
        except InputError as error:
            raise InputError(f"{error} --address auto took this address from RAY_ADDRESS.") from None
        return
    if address != "auto":
        _check_reachable(address)
    if finding := _probe(address):
        raise InputError(_explain(address, finding))


def _check_reachable(address: str) -> None:
    if address.startswith("ray://"):
        raise InputError(
            f"{address} is a Ray Client address, which is not supported. Run dctmpc on a node of the cluster, "
            "with the HOST:PORT that `ray start --head` prints."
        )
    host, _, port = address.rpartition(":")
    if not host or "/" in host or not port.isdecimal() or int(port) > 65535:
        raise InputError(f"{address!r} is not a Ray address. Write HOST:PORT, as `ray start --head` prints it.")
    try:
        socket.create_connection((host.strip("[]"), int(port)), timeout=CONNECT_SECONDS).close()
    except (OSError, UnicodeError) as error:
        raise InputError(
            f"No Ray cluster answers at {address} ({error}). Check the address, the firewall and that the head is up."
        ) from None


def _probe(address: str) -> dict[str, Any]:
    """What the probe found wrong, which is empty if nothing is."""
    impatient = {"RAY_py_gcs_connect_timeout_s": "5", "RAY_gcs_rpc_server_connect_timeout_s": "5"}
    try:
        done = subprocess.run(
            [sys.executable, "-P", str(Path(probe.__file__)), address],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            env={**impatient, **os.environ, **QUIET},
            timeout=PROBE_SECONDS,
            check=False,
        )
    except subprocess.TimeoutExpired:
        return {"problem": "no head", "detail": f"no answer in {PROBE_SECONDS} s"}
    for line in done.stdout.splitlines():
        if line.startswith(probe.MARK):
            return dict(json.loads(line.removeprefix(probe.MARK)))
    lines = [line.strip() for line in done.stderr.splitlines() if line.strip()] or [f"exit code {done.returncode}"]
    return {"problem": "client", "detail": next((line for line in lines if "token" in line.lower()), lines[-1])}


def _explain(address: str, finding: dict[str, Any]) -> str:
    cluster = f"The Ray cluster at {address}"
    match finding["problem"]:
        case "no token":
            return f"{cluster} cannot be joined: no authentication token was found. {_GIVE_TOKEN} {_IF_OPEN}"
        case "refused" if os.environ.get("RAY_AUTH_MODE", "token").lower() != "token":
            return f"{cluster} requires an authentication token. Set RAY_AUTH_MODE=token. {_GIVE_TOKEN}"
        case "refused":
            return f"{cluster} refused the authentication token. {_GIVE_TOKEN} {_IF_OPEN}"
        case "version":
            theirs, ours = ("Ray {} on Python {}".format(*finding[side]) for side in ("theirs", "ours"))
            return f"{cluster} runs {theirs}, and this machine has {ours}. Install the same versions on every node."
        case "no node":
            return (
                f"{cluster} has no node on this machine, and Ray needs one. Run dctmpc on the head, "
                f"or first run: ray start --address {address} --num-cpus 0"
            )
        case "no head":
            return (
                f"No Ray head answers at {address} ({finding['detail']}). "
                "Use the address that `ray start --head` prints, by default with the port 6379."
            )
    return f"{cluster} cannot be joined: Ray's client stopped ({finding['detail']}). Check the RAY_ variables."
