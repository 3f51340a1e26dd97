"""Further writers, for a store that takes several. Each is a process, since MLflow's client computes in Python."""

from __future__ import annotations

import subprocess
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, Pipe, wait

from orchestrator.campaign import TrackingSettings
from orchestrator.children import release, start_child
from orchestrator.cluster import available_cores
from orchestrator.store import Store
from orchestrator.tracking.jobs import Answer, Failure, Job
from orchestrator.tracking.uri import URI_VARIABLE, takes_several_writers
from workers.actor import NICENESS

DEFAULT_WRITERS = 4
_STARTS = 3  # for each writer that is wanted, so that those which keep dying are given up


def writer_count(settings: TrackingSettings, uri: str | None) -> int:
    if not takes_several_writers(uri):
        return 1
    return settings.writers or min(DEFAULT_WRITERS, available_cores())


@dataclass
class _Writer:
    process: subprocess.Popen[bytes]
    ready: bool = False
    job: Job | None = None


class WriterPool:
    """Its writers end with this process, however that ends. They hold `locks` until then, so no successor meets one."""

    def __init__(self, store: Store, uri: str, locks: Sequence[int]) -> None:
        self._store, self._uri, self._locks = store, uri, locks
        self._wanted = writer_count(TrackingSettings(**store.manifest().execution["tracking"]), uri)
        self._starts = _STARTS * self._wanted if self._wanted > 1 else 0
        self._writers: dict[Connection, _Writer] = {}

    def fill(self) -> None:
        """Start the writers that are missing, without waiting for them."""
        if not (missing := min(self._starts, self._wanted - len(self._writers))):
            return
        self._starts -= missing
        beside_real = any(record.real and not record.final for record in self._store.records())
        environment = {URI_VARIABLE: self._uri, NICENESS: "10" if beside_real else "0"}
        for _ in range(missing):
            ours, theirs = Pipe()
            with theirs:
                module = ["-m", "orchestrator.tracking.pool_writer", str(self._store.folder), str(theirs.fileno())]
                descriptors = [theirs.fileno(), *self._locks]
                process = start_child(module, environment, self._store.log_file, descriptors=descriptors)
            self._writers[ours] = _Writer(process)

    @property
    def is_full(self) -> bool:
        """Whether there are writers at work, and none to spare."""
        ready = [writer for writer in self._writers.values() if writer.ready]
        return bool(ready) and all(writer.job for writer in ready)

    def offer(self, job: Job) -> bool:
        """Whether a writer took the job."""
        if not any(writer.job for writer in self._writers.values()):
            self.answers(patience=0)  # none, but a writer may have got ready or died
        for connection, writer in self._writers.items():
            if writer.ready and writer.job is None:
                writer.job = job
                with suppress(OSError):  # it has died, as `answers` will find
                    connection.send(job)
                return True
        return False

    def answers(self, patience: float) -> list[tuple[Job, Answer]]:
        answers = []
        heard = wait(list(self._writers), patience) if self._writers else []
        for connection, writer in [pair for pair in self._writers.items() if pair[0] in heard]:
            try:
                answer = connection.recv()  # its first says only that it is ready
            except (EOFError, OSError):
                answer = Failure("a lost writer", f"its process ended with code {self._end(connection)}")
            if writer.job is not None:
                answers.append((writer.job, answer))
            writer.ready, writer.job = True, None
        return answers

    def close(self) -> None:
        for connection in list(self._writers):
            self._end(connection)

    def _end(self, connection: Connection) -> int:
        process = self._writers.pop(connection).process
        connection.close()
        process.kill()
        release(process)
        return process.wait()
