"""Hand runs to a pool of actors until every run has ended, and take them back from actors that are lost."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import ray

from orchestrator.listener import Listener
from orchestrator.running.backlog import Backlog
from orchestrator.running.pool import Answered, Lost, Pool, Started, Worker
from orchestrator.store import RunWriter, Store
from workers.reactor import Chunk

# A chunk ends at whichever comes first. Results are then at most a second old, and a call's cost is negligible.
CHUNK_STEPS = 1000
CHUNK_SECONDS = 1.0


@dataclass
class _Job:
    writer: RunWriter
    losses: int = 0


class Scheduler:
    """A run goes only to an actor that is up, so none waits on a missing core. Only active runs are in memory."""

    def __init__(self, store: Store, runs: Sequence[str], retries: int, listener: Listener) -> None:
        self._store, self._retries, self._listener = store, retries, listener
        self.began: float | None = None  # when the first run did, on the monotonic clock
        self._backlog = Backlog(store, runs)
        self._orphans: list[_Job] = []  # whose workers were lost
        self._jobs: dict[Worker, _Job] = {}
        self._design = lru_cache(maxsize=8)(self._share_design)

    def run(self, pool: Pool, check: Callable[[], None]) -> None:
        """Return when every run has ended or is held back. `check` is called between events, and may raise to stop."""
        try:
            while left := len(self._backlog) + len(self._orphans) + len(self._jobs):
                check()
                pool.adjust(left, CHUNK_STEPS, CHUNK_SECONDS)
                for event in pool.events(check):
                    match event:
                        case Started(worker):
                            self._assign(pool, worker)
                        case Answered(worker, chunk):
                            self._collect(pool, worker, chunk)
                        case Lost(worker, cause):
                            self._lose(worker, cause)
        finally:
            pool.close()

    def _share_design(self, key: str) -> tuple[Any, str | None]:
        """The design's handle in Ray's object store, and its model's hash."""
        design = self._store.design(key)
        return ray.put(design), design.model_hash

    def _collect(self, pool: Pool, worker: Worker, chunk: Chunk) -> None:
        """The actor gets its next call before this chunk is stored, so it never waits for the disk."""
        writer = self._jobs[worker].writer
        if chunk.ended:
            del self._jobs[worker]
            self._backlog.note_end(chunk.error)
            try:
                self._assign(pool, worker)
            finally:
                self._add(writer, chunk)
        else:
            pool.expect(worker, worker.actor.advance.remote())
            self._add(writer, chunk)

    def _assign(self, pool: Pool, worker: Worker) -> None:
        if not (self._orphans or self._backlog):
            pool.dismiss(worker)
            return
        self.began = self.began or time.monotonic()
        if self._orphans:
            job = self._orphans.pop()
        else:
            record = self._backlog.take()
            job = _Job(RunWriter(self._store, record, self._store.process(record.process)))
        record = job.writer.record
        design, record.model_hash = self._design(record.design)
        pool.expect(worker, worker.actor.begin.remote(record.reactor(), record.design, design, record.checkpoint))
        self._jobs[worker] = job
        job.writer.begin(worker.name)

    def _add(self, writer: RunWriter, chunk: Chunk, retryable: bool = False) -> None:
        before = writer.record.rows
        writer.add(chunk, retryable)
        self._listener.advanced(writer.record, writer.steps - before if chunk.ended else len(chunk.rows))

    def _lose(self, worker: Worker, cause: str) -> None:
        job = self._jobs.pop(worker)
        record = job.writer.record
        job.losses += 1
        record.lost_workers += 1
        if job.losses <= self._retries:
            self._listener.message(f"{record.run}: {cause}. It continues from step {record.rows} on another.")
            self._orphans.append(job)
        else:
            error = f"{cause}, with no retry left (retries: {self._retries}). `dctmpc resume` tries again."
            self._backlog.note_end(error)
            self._add(job.writer, Chunk(error=error), retryable=True)
