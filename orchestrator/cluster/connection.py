"""Connect this process to Ray, and leave it as it was found."""

from __future__ import annotations

import atexit
import logging
import math
import os
import re
import shlex
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from dctmpc import InputError
from dctmpc.errors import SetupWarning
from orchestrator.cluster.embedded import LOOPBACK, QUIET, EmbeddedRay
from orchestrator.cluster.joining import check_joinable
from orchestrator.credentials import without_credentials

if TYPE_CHECKING:
    from orchestrator.cluster.health import Health

_LEAVING_SECONDS = 20
# What `ray job submit` tells a driver about its cluster. The second names files that only that cluster has.
_OUTER_CLUSTER = {"RAY_ADDRESS": None, "RAY_JOB_CONFIG_JSON_ENV_VAR": None}


class Cluster:
    """The cluster at `address`, else the one that this process is connected to, else a new embedded one."""

    def __init__(self, stack: ExitStack, address: str | None, cores: int, log_file: Path) -> None:
        self._stack, self._address, self._log_file = stack, address, log_file
        self._embedded: EmbeddedRay | None = None
        self._health: Health | None = None
        self._borrowed = "ray" in sys.modules and sys.modules["ray"].is_initialized()
        self.actor_environment: dict[str, str] = {}
        if address is not None:
            check_joinable(address)
            if self._borrowed:
                raise InputError("This process is already connected to Ray. Drop `address`, or call ray.shutdown().")
        elif not self._borrowed:
            if os.environ.get("RAY_ADDRESS", "") not in ("", "local"):
                ignored = "RAY_ADDRESS is ignored, and a private cluster is started on this machine."
                warnings.warn(f"{ignored} To use the cluster that it names, add --address auto.", SetupWarning, 1)
            stack.enter_context(_environment(_OUTER_CLUSTER))
            self._embedded = EmbeddedRay(cores, log_file)
            stack.callback(self._embedded.stop)
            with suppress(RuntimeError):  # a user need not have one
                self.actor_environment["HOME"] = str(Path.home())  # where the cache of compiled code is

    @property
    def is_embedded(self) -> bool:
        return self._embedded is not None

    def connect(self, check: Callable[[], None]) -> int:
        """Connect, and return the cluster's number of cores. `check` is called while waiting."""
        if not self._borrowed:
            self._stack.enter_context(_environment(QUIET))
        import ray

        if not self._borrowed:
            self._stack.enter_context(_logging_to(self._log_file))
            self._stack.enter_context(_discreet_entrypoint())
            if self._embedded is not None:
                address = self._embedded.address(check)
                self._stack.enter_context(_private_driver(self._embedded.credentials))
                ray.init(
                    address,
                    log_to_driver=False,
                    configure_logging=False,
                    runtime_env={"env_vars": self.actor_environment},  # also for campaigns that borrow this cluster
                    _node_ip_address=LOOPBACK,
                )
            else:
                try:
                    ray.init(self._address, log_to_driver=False, configure_logging=False)
                except (ConnectionError, RuntimeError, ValueError, ray.exceptions.RayError) as error:
                    raise InputError(f"Cannot join the Ray cluster at {self._address}: {error}") from None
            self._stack.callback(self._leave)
        return int(ray.cluster_resources().get("CPU", 0))

    def watch(self) -> Health:
        """Once connected."""
        from orchestrator.cluster.health import Health

        self._health = Health()
        self._stack.callback(self._health.close)
        return self._health

    def _leave(self) -> None:
        """Ray's client waits for ever to say goodbye to a node that hangs."""
        import ray

        if not (self._health and self._health.fault):
            ray.shutdown()
            return
        if self._embedded is not None:
            self._embedded.kill()
        leaving = threading.Thread(target=ray.shutdown, daemon=True)
        leaving.start()
        leaving.join(_LEAVING_SECONDS)
        if leaving.is_alive():
            atexit.unregister(ray.shutdown)


@contextmanager
def open_cluster(address: str | None, cores: int, log_file: Path) -> Iterator[Cluster]:
    """An embedded cluster of `cores` cores begins to start at once, so do other work before `connect`."""
    with ExitStack() as stack:
        yield Cluster(stack, address, cores, log_file)


def available_cores() -> int:
    """The cores that this process may use, within its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    try:
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return min(cores, math.ceil(int(quota) / int(period)))
    except (OSError, ValueError):  # no control group, or no quota
        return cores


@contextmanager
def _environment(values: Mapping[str, str | None]) -> Iterator[None]:
    """A variable that is given as None is unset."""
    before = {name: os.environ.get(name) for name in values}
    _assign(values)
    try:
        yield
    finally:
        _assign(before)


def _assign(values: Mapping[str, str | None]) -> None:
    for name, value in values.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value


@contextmanager
def _private_driver(credentials: Mapping[str, str]) -> Iterator[None]:
    """Use the embedded cluster's token, and stay on loopback.

    Ray caches the token, and reads RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER once on import, which the caller may have
    done long ago. So both are set in place, and put back for whichever cluster this process joins next.
    """
    from ray._private import ray_constants
    from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]

    before, ray_constants.ENABLE_RAY_CLUSTER = ray_constants.ENABLE_RAY_CLUSTER, False
    try:
        with _environment(credentials):
            AuthenticationTokenLoader.instance().reset_cache()
            yield
    finally:
        AuthenticationTokenLoader.instance().reset_cache()
        ray_constants.ENABLE_RAY_CLUSTER = before


@contextmanager
def _discreet_entrypoint() -> Iterator[None]:
    """Ray keeps a driver's command line in its list of jobs, and a tracking URI there may hold a password."""
    from ray._private import utils

    words = [re.sub(r"(?s)[\w+.-]+://.*", lambda uri: str(without_credentials(uri[0])), word) for word in sys.orig_argv]
    before, utils.get_entrypoint_name = utils.get_entrypoint_name, lambda: shlex.join(words)
    try:
        yield
    finally:
        utils.get_entrypoint_name = before


@contextmanager
def _logging_to(log_file: Path) -> Iterator[None]:
    logger, handler = logging.getLogger("ray"), logging.FileHandler(log_file, encoding="utf-8")
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(name)s: %(message)s"))
    before = logger.handlers, logger.propagate
    logger.handlers, logger.propagate = [handler], False
    try:
        yield
    finally:
        logger.handlers, logger.propagate = before
        handler.close()
