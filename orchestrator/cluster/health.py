"""Notice that Ray has failed, before its client ends this process without a word."""

from __future__ import annotations

import os
import threading
from contextlib import suppress
from typing import Any

import psutil
import ray

from orchestrator.cluster.embedded import ClusterError

_TICK_SECONDS = 0.5
_STUCK_SECONDS = 60
_NODE_LOST = "This machine's Ray node has died."


class Health:
    """A question to a dead head never returns, so one thread asks and another counts how long that takes."""

    def __init__(self) -> None:
        self.nodes: list[dict[str, Any]] = ray.nodes()
        self.fault: str | None = None
        self._own, self._silence, self._closed = ray.get_runtime_context().get_node_id(), 0.0, threading.Event()
        self._raylet = None
        with suppress(psutil.Error, StopIteration):
            self._raylet = _raylet_of(next(node for node in self.nodes if node["NodeID"] == self._own))
        # Ray's client waits this long for a head to return. The rest of that time is for stopping in order.
        self._patience = float(os.environ.get("RAY_gcs_rpc_server_reconnect_timeout_s", "60")) / 3  # noqa: SIM112
        self._threads = [threading.Thread(target=job, daemon=True) for job in (self._ask, self._count)]
        for thread in self._threads:
            thread.start()

    def check(self) -> None:
        self._look_at_raylet()
        if self.fault:
            raise ClusterError(self.fault)

    def close(self) -> None:
        self._closed.set()
        for thread in self._threads:
            thread.join(2)

    def _look_at_raylet(self) -> None:
        """The head takes 15 s to miss it, and meanwhile any call that needs it makes Ray's client exit."""
        if self._raylet is not None and not self.fault and _ended(self._raylet):
            self.fault = _NODE_LOST

    def _ask(self) -> None:
        while not self._closed.wait(_TICK_SECONDS) and not self.fault:
            with suppress(Exception):  # which is silence
                self.nodes, self._silence = ray.nodes(), 0.0
            if not any(node["Alive"] and node["NodeID"] == self._own for node in self.nodes):
                self.fault = _NODE_LOST

    def _count(self) -> None:
        """In ticks and not by the clock, so that time in which this process was suspended does not count."""
        while not self._closed.wait(_TICK_SECONDS) and not self.fault:
            self._silence += _TICK_SECONDS
            if self._silence > self._patience:
                self.fault = f"Ray's head has not answered for {self._patience:.0f} s."
            self._look_at_raylet()
        if self.fault and not self._closed.wait(_STUCK_SECONDS):
            # A call into Ray cannot be broken off. This is a crash like any other: nothing is lost, nothing left on.
            with suppress(OSError):
                os.write(2, f"dctmpc stopped: {self.fault} Ray hangs. To continue, use `dctmpc resume`.\n".encode())
            os._exit(1)


def _raylet_of(node: dict[str, Any]) -> psutil.Process | None:
    """None if it cannot be seen from here, as from another container."""
    flag = f"--raylet_socket_name={node.get('RayletSocketName')}"
    raylets = (process for process in psutil.process_iter(["name"]) if process.info["name"] == "raylet")
    return next((process for process in raylets if flag in (process.as_dict(["cmdline"])["cmdline"] or ())), None)


def _ended(process: psutil.Process) -> bool:
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
