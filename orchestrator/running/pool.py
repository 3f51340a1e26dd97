"""A pool of actors that follows the cluster: it grows when nodes join, and replaces the actors that it loses."""

from __future__ import annotations

import math
import re
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import ray

from dctmpc import InputError
from orchestrator.campaign import ExecutionSettings
from orchestrator.cluster import ClusterError
from orchestrator.cluster.health import Health
from orchestrator.listener import Listener
from workers.actor import spawn_actor
from workers.results.recorder import Update
from workers.version import code_version

_POLL_SECONDS = 0.2
_SURVEY_SECONDS = 1.0
_BUSY_NOTICE_SECONDS = 30.0
_START_ATTEMPTS = 4
_REMEDY = "Install the same dctmpc on every node, and start Ray from that environment."


@dataclass(eq=False)
class Worker:
    actor: Any
    name: str | None = None  # known once the actor is up
    deadline: float = math.inf  # an actor that is not up may be waiting for a core, for as long as that takes


class Started(NamedTuple):
    worker: Worker


class Answered(NamedTuple):
    worker: Worker
    updates: list[Update]


class Lost(NamedTuple):
    worker: Worker
    cause: str


class Pool:
    """Each actor has one call in flight, unless it is parked. A cluster that is `fixed` gets no time to grow."""

    def __init__(
        self,
        settings: ExecutionSettings,
        environment: Mapping[str, str],
        fixed: bool,
        listener: Listener,
        health: Health,
    ) -> None:
        self._settings, self._environment, self._listener, self._health = settings, environment, listener, health
        self._demand = settings.resources.demand()
        self._patience = 0.0 if fixed else settings.timeout.cluster
        self._calls: dict[Any, Worker] = {}
        self._parked: list[Worker] = []
        self._slots = self._announced = self._failed_starts = 0
        self._surveyed = -math.inf
        self._fitted = self._heard = time.monotonic()
        self._served = False
        self._notice = ""

    @property
    def size(self) -> int:
        """The most workers that there has been both room and work for."""
        return max(self._announced, 1)

    def adjust(self, runs: int, chunk_steps: int, chunk_seconds: float) -> None:
        """Start as many actors as `runs` unfinished runs, the cap and the cluster allow."""
        if time.monotonic() - self._surveyed >= _SURVEY_SECONDS:
            self._survey()
        cap = self._settings.workers
        if (usable := min(runs, cap or runs, self._slots)) > self._announced:
            self._announced = usable
            self._listener.message(f"Running on {usable} worker{'s' * (usable > 1)}")
        # Actors that wait for room are what makes an autoscaler add nodes.
        wanted = min(runs, min(cap, 2 * self._slots + 1) if cap else max(self._slots, 1))
        for _ in range(wanted - len(self._calls) - len(self._parked)):
            actor = self._spawn(chunk_steps, chunk_seconds)
            self._calls[actor.identify.remote()] = Worker(actor)

    def expect(self, worker: Worker, call: Any) -> None:
        worker.deadline = time.monotonic() + self._settings.timeout.step
        self._calls[call] = worker

    def park(self, worker: Worker) -> None:
        """Keep an idle worker for runs that are not known yet."""
        self._parked.append(worker)

    def recall(self) -> Worker | None:
        return self._parked.pop() if self._parked else None

    def events(self, check: Callable[[], None]) -> Iterator[Started | Answered | Lost]:
        """Wait briefly, and say what has become of the calls in flight."""
        self._wait()
        moment = time.monotonic()
        ready, silent = ray.wait(list(self._calls), num_returns=len(self._calls), timeout=0)
        for call in ready:
            worker, self._heard = self._calls.pop(call), moment
            try:
                answer = ray.get(call)
            except ray.exceptions.RayError as error:
                self.dismiss(worker)
                check()  # a signal sent to every process also kills actors, and that is no failure of the run
                if worker.name is None:
                    self._note_failed_start(error)
                else:
                    yield Lost(worker, f"the worker {worker.name} died ({type(error).__name__})")
            else:
                yield self._admit(worker, answer) if worker.name is None else Answered(worker, answer)
        for call in silent:
            if self._calls[call].deadline < moment:
                self.dismiss(worker := self._calls.pop(call))
                yield Lost(worker, f"the worker {worker.name} timed out after {self._settings.timeout.step:g} s")

    def dismiss(self, worker: Worker) -> None:
        if not self._health.fault:  # it would wait for a node that hangs
            ray.kill(worker.actor)

    def close(self) -> None:
        for worker in (*self._calls.values(), *self._parked):
            self.dismiss(worker)
        self._calls.clear()
        self._parked.clear()

    def _spawn(self, chunk_steps: int, chunk_seconds: float) -> Any:
        return spawn_actor(chunk_steps, chunk_seconds, self._environment, self._demand)

    def _wait(self) -> None:
        ray.wait(list(self._calls), timeout=_POLL_SECONDS)

    def _admit(self, worker: Worker, identity: object) -> Started:
        name, version = identity if isinstance(identity, tuple) else (identity, "of another version")
        if version != code_version():
            self.dismiss(worker)
            raise self._unusable(f"The worker {name} has dctmpc {version}, but this is {code_version()}. {_REMEDY}")
        worker.name, self._served, self._failed_starts = str(name), True, 0
        return Started(worker)

    def _note_failed_start(self, error: Exception) -> None:
        if missing := re.search(r"(ModuleNotFoundError|ImportError): .*", str(error)):
            node = re.search(r"ip[=:] ?([\w.:]+)", str(error))
            where = f"The node {node[1]}" if node else "A node"
            raise self._unusable(f"{where} cannot import dctmpc ({missing[0]}). {_REMEDY}") from None
        cause = " ".join(str(error).split())[:500]
        self._failed_starts += 1
        alone = not any(worker.name for worker in self._calls.values())
        if alone and self._failed_starts >= _START_ATTEMPTS * self.size:
            raise ClusterError(f"No worker could be started: {cause}") from None
        if self._failed_starts == 1:
            self._listener.message(f"A worker could not be started: {cause}")

    def _survey(self) -> None:
        nodes = [node["Resources"] for node in self._health.nodes if node["Alive"]]
        self._slots = sum(
            min(int(node.get(name, 0) / amount + 1e-9) for name, amount in self._demand.items()) for node in nodes
        )
        self._surveyed = moment = time.monotonic()
        if self._slots:
            self._fitted = moment
            if moment - self._heard > _BUSY_NOTICE_SECONDS and not any(w.name for w in self._calls.values()):
                self._say("Waiting for a worker to start. Other jobs may be holding the cluster's resources.")
            return
        needs = _amounts(self._demand)
        if moment - self._fitted >= self._patience:
            most = _amounts({name: max((node.get(name, 0) for node in nodes), default=0) for name in self._demand})
            wait = ", add a node, or raise timeout.cluster" if self._patience else ", or join a cluster with --address"
            raise self._unusable(
                f"No node of the cluster can fit a reactor, which needs {needs}. The most that a node has is {most}. "
                f"Lower `resources`{wait}."
            )
        self._say(f"Waiting up to {self._patience:g} s for a node with {needs}")

    def _say(self, notice: str) -> None:
        if notice != self._notice:
            self._notice = notice
            self._listener.message(notice)

    def _unusable(self, message: str) -> Exception:
        """A cluster that was wrong from the start is bad input. One that went wrong later is a failure."""
        return ClusterError(message) if self._served else InputError(message)


def _amounts(resources: Mapping[str, float]) -> str:
    return ", ".join(
        f"{amount / 1e9:.3g} GB of memory" if name == "memory" else f"{amount:g} {name}"
        for name, amount in resources.items()
    )
