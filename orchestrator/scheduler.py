"""Keep a pool of actors busy until every run has ended."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import ray

from orchestrator.campaign import RunSpec
from orchestrator.observer import Observer
from orchestrator.store import RunWriter, Store
from workers import Chunk, spawn_actor

# A chunk ends at whichever comes first. Results are then at most a second old, and a call's cost is negligible.
CHUNK_STEPS = 1000
CHUNK_SECONDS = 1.0

_POLL_SECONDS = 0.2


@dataclass
class _Worker:
    actor: Any
    name: str | None = None  # known once the actor is up
    spec: RunSpec | None = None
    writer: RunWriter | None = None


class Scheduler:
    """Each actor has one call in flight. A run goes only to an actor that is up, so none waits on a missing core."""

    def __init__(
        self,
        store: Store,
        runs: Iterator[RunSpec],
        failed_designs: Mapping[str, str],
        actor_environment: Mapping[str, str],
        observer: Observer,
    ) -> None:
        self._store, self._runs, self._failed_designs = store, runs, failed_designs
        self._environment, self._observer = actor_environment, observer
        self._next = self._next_runnable()
        self._calls: dict[Any, _Worker] = {}
        self._design = lru_cache(maxsize=8)(self._share_design)
        self._lost = "no worker could be started"

    def run(self, workers: int, check: Callable[[], None]) -> None:
        """Return when every run has ended. `check` is called between events, and may raise to stop."""
        try:
            for _ in range(workers):
                self._spawn()
            while self._calls and (self._next or any(worker.writer for worker in self._calls.values())):
                check()
                for call in ray.wait(list(self._calls), timeout=_POLL_SECONDS)[0]:
                    self._collect(call, check)
            while spec := self._take():
                self._fail(spec, self._lost)
        finally:
            for worker in self._calls.values():
                ray.kill(worker.actor)

    def _share_design(self, key: str) -> tuple[Any, str | None]:
        """The design's handle in Ray's object store, and its model's hash."""
        design = self._store.design(key)
        return ray.put(design), design.model_hash

    def _spawn(self) -> None:
        actor = spawn_actor(CHUNK_STEPS, CHUNK_SECONDS, self._environment)
        self._calls[actor.identify.remote()] = _Worker(actor)

    def _take(self) -> RunSpec | None:
        spec, self._next = self._next, self._next_runnable()
        return spec

    def _next_runnable(self) -> RunSpec | None:
        for spec in self._runs:
            if spec.design not in self._failed_designs:
                return spec
            self._fail(spec, self._failed_designs[spec.design])
        return None

    def _fail(self, spec: RunSpec, cause: str) -> None:
        """End a run that never reached an actor."""
        self._store_chunk(spec, RunWriter(self._store, self._store.record(spec.run), spec.process), Chunk(error=cause))

    def _collect(self, call: Any, check: Callable[[], None]) -> None:
        worker = self._calls.pop(call)
        try:
            answer = ray.get(call)
        except ray.exceptions.RayError as error:
            check()  # a signal sent to every process also kills actors, and that is no failure of the run
            self._lose(worker, error)
            return
        spec, writer = worker.spec, worker.writer
        if writer is None:
            worker.name = answer
        # The actor gets its next call before this chunk is stored, so it never waits for the disk.
        if writer is None or answer.ended:
            self._assign(worker)
        else:
            self._calls[worker.actor.advance.remote()] = worker
        if spec and writer:
            self._store_chunk(spec, writer, answer)

    def _assign(self, worker: _Worker) -> None:
        worker.spec = spec = self._take()
        if spec is None:
            ray.kill(worker.actor)
            return
        record = self._store.record(spec.run)
        design, record.model_hash = self._design(spec.design)
        self._calls[worker.actor.begin.remote(spec.reactor, spec.design, design)] = worker
        worker.writer = RunWriter(self._store, record, spec.process, worker.name)

    def _store_chunk(self, spec: RunSpec, writer: RunWriter, chunk: Chunk) -> None:
        before = writer.record.rows
        writer.add(chunk)
        self._observer.advanced(writer.record, spec.process.steps - before if chunk.ended else len(chunk.rows))

    def _lose(self, worker: _Worker, error: Exception) -> None:
        ray.kill(worker.actor)
        cause = " ".join(str(error).split())
        if worker.spec and worker.writer:
            chunk = Chunk(error=f"the worker {worker.name} died ({type(error).__name__})", traceback=str(error))
            self._store_chunk(worker.spec, worker.writer, chunk)
            if self._next:
                self._spawn()
        else:  # an actor that cannot start is not replaced, since the next would fare no better
            self._lost = f"no worker could be started: {cause}"
            self._observer.message(f"A worker could not be started: {cause}")
