"""Hand runs to a pool of actors until every run has ended, and take them back from actors that are lost."""

from __future__ import annotations

import math
import pickle
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import ray

from orchestrator.listener import Listener
from orchestrator.running.backlog import Backlog
from orchestrator.running.pool import Answered, Lost, Pool, Started, Worker
from orchestrator.running.searching import Generations
from orchestrator.store import RunRecord, RunWriter, Store, now
from orchestrator.store.run_writer import Arrival, store_arrivals
from workers.actor import Order
from workers.reactor import Chunk
from workers.results.recorder import Update

# A chunk ends at whichever comes first. Results are then at most a second old, and a call's cost is negligible.
CHUNK_STEPS = 1000
CHUNK_SECONDS = 1.0
# Short runs go out together, in a bundle that is expected to take less than a chunk.
BUNDLE_SECONDS = 0.9
BUNDLE_RUNS = 64


@dataclass
class _Job:
    writer: RunWriter
    losses: int = 0
    alone: bool = False  # it was in the hands of a worker that was lost, and may be the cause


class Scheduler:
    """A run goes only to an actor that is up, so none waits on a missing core. Only active runs are in memory.

    Of a bundle, only the first run is recorded as running. An actor gives back those that it has not begun when a
    chunk's time is up, so none waits behind a long one. A search's `generations` follow one another on the same
    actors.
    """

    def __init__(
        self,
        store: Store,
        runs: Sequence[str],
        retries: int,
        listener: Listener,
        generations: Generations | None = None,
    ) -> None:
        self._store, self._retries, self._listener, self._generations = store, retries, listener, generations
        self.began: float | None = None  # when the first run did, on the monotonic clock
        self._backlog = Backlog(store, runs)
        self._next = deque[_Job]()  # taken from the backlog, and in no worker's hands
        self._jobs: dict[Worker, list[_Job]] = {}
        self._arrivals, self._begun = list[Arrival](), list[RunRecord]()  # yet to be stored
        self._seconds: dict[str, float] = {}  # by design: what its latest finished run took
        self._design = lru_cache(maxsize=8)(self._share_design)

    def run(self, pool: Pool, check: Callable[[], None]) -> None:
        """Return when every run has ended or is held back. `check` is called between events, and may raise to stop."""
        try:
            while left := self._waiting + len(self._jobs) or self._next_generation():
                check()
                pool.adjust(left, CHUNK_STEPS, CHUNK_SECONDS)
                try:
                    self._answer(pool, check)
                finally:
                    self._flush()
        finally:
            pool.close()

    def _next_generation(self) -> int:
        """Returns how many runs now wait."""
        if self._generations:
            self._backlog.extend(self._generations.next())
        return self._waiting

    def _answer(self, pool: Pool, check: Callable[[], None]) -> None:
        """Every actor gets its next call before anything is stored, so that it seldom waits for the disk."""
        while self._waiting and (parked := pool.recall()):
            self._assign(pool, parked)
        for event in pool.events(check):
            match event:
                case Started(worker):
                    self._assign(pool, worker)
                case Answered(worker, updates):
                    self._collect(pool, worker, updates)
                case Lost(worker, cause):
                    self._lose(self._jobs.pop(worker, []), cause)

    def _flush(self) -> None:
        """Store all that has arrived together, which costs the less for each run the more there are."""
        arrivals, begun, self._arrivals, self._begun = self._arrivals, self._begun, [], []
        before = [arrival.writer.record.rows for arrival in arrivals]
        store_arrivals(self._store, arrivals, begun)
        for (writer, update, *_), rows in zip(arrivals, before, strict=True):
            self._listener.advanced(writer.record, (writer.steps if update.ended else update.rows) - rows)

    @property
    def _waiting(self) -> int:
        return len(self._backlog) + len(self._next)

    def _share_design(self, key: str) -> tuple[Any, str | None, str | None]:
        """The design's handle in Ray's object store, and the hashes of its model and its code."""
        design = self._store.design(key)
        return ray.put(pickle.dumps(design)), design.model_hash, design.source_hash

    def _collect(self, pool: Pool, worker: Worker, updates: list[Update]) -> None:
        jobs, moment = self._jobs.pop(worker, []), now()
        self._next.extendleft(reversed(jobs[len(updates) :]))
        left = sum(update.seconds for update in updates)  # a node's clock gives only differences
        for job, update in zip(jobs, updates, strict=False):
            job.writer.note_start(worker.name, moment - round(1e3 * left))
            left -= update.seconds
            self._arrivals.append(Arrival(job.writer, update, moment - round(1e3 * left)))
            if update.ended:
                self._backlog.note_end(update.error)
            if update.ended and update.error is None:
                self._seconds[job.writer.record.design] = job.writer.record.busy_seconds + update.seconds
        if updates and not updates[-1].ended:
            self._jobs[worker] = [jobs[len(updates) - 1]]
            pool.expect(worker, worker.actor.carry_on.remote())
        else:
            self._assign(pool, worker)

    def _assign(self, pool: Pool, worker: Worker) -> None:
        if not self._waiting:
            if self._generations and self._generations.left:
                pool.park(worker)
            elif any(len(jobs) > 1 for jobs in self._jobs.values()):  # runs may yet be given back
                pool.expect(worker, worker.actor.stand_by.remote())
            else:
                pool.dismiss(worker)
            return
        self.began = self.began or time.monotonic()
        jobs, orders, designs = self._bundle(pool.size), [], {}
        for job in jobs:
            record = job.writer.record
            designs[record.design], record.model_hash, record.source_hash = self._design(record.design)
            orders.append(Order(self._store.reactor_data(record), record.design, job.writer.rewind()))
        pool.expect(worker, worker.actor.work.remote(orders, **designs))
        self._jobs[worker] = jobs
        jobs[0].writer.note_start(worker.name, now())
        self._begun.append(jobs[0].writer.record)

    def _bundle(self, workers: int) -> list[_Job]:
        """No more than half of a worker's share, so that all of them end together."""
        most = min(math.ceil(self._waiting / (2 * workers)), BUNDLE_RUNS)
        jobs = [self._take()]
        seconds = self._expected_seconds(jobs[0])
        while len(jobs) < most and seconds < BUNDLE_SECONDS:
            seconds += self._expected_seconds(job := self._take())
            (jobs.append if seconds <= BUNDLE_SECONDS else self._next.appendleft)(job)
        return jobs

    def _take(self) -> _Job:
        if self._next:
            return self._next.popleft()
        record = self._backlog.take()
        return _Job(RunWriter(self._store, record, self._store.process(record.process)))

    def _expected_seconds(self, job: _Job) -> float:
        """Infinite for a run that has to go alone."""
        record = job.writer.record
        return math.inf if job.alone or record.checkpoint else self._seconds.get(record.design, math.inf)

    def _lose(self, jobs: list[_Job], cause: str) -> None:
        """Nothing says which run of a bundle was under way, so that costs none of them a retry."""
        if not jobs:
            return
        first, record = jobs[0], jobs[0].writer.record
        record.lost_workers += 1
        if len(jobs) > 1:
            self._listener.message(f"{record.run} and {len(jobs) - 1} more: {cause}. Each begins again on another.")
        else:
            first.losses += 1
            if first.losses > self._retries:
                error = f"{cause}, with no retry left (retries: {self._retries}). `dctmpc resume` tries again."
                self._backlog.note_end(error)
                first.writer.add(Chunk(error=error), retryable=True)
                self._listener.advanced(record, first.writer.steps - record.rows)
                return
            self._listener.message(f"{record.run}: {cause}. It continues from step {record.rows} on another.")
        for job in reversed(jobs):
            job.alone = True
            self._next.appendleft(job)
