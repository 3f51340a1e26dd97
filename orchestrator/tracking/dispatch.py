"""The order in which a campaign is logged: every run's results first, and its artifacts and curves afterwards."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from orchestrator.store import Store
from orchestrator.tracking.jobs import Answer, Failure, Part
from orchestrator.tracking.mirror import Mirror
from orchestrator.tracking.outbox import POLL_SECONDS, Outbox
from orchestrator.tracking.writer_pool import WriterPool

FUTILE_SECONDS = 20  # the most that artifacts which fail may take from one round
LIVE_SHARE = 0.2  # of a writer's time, for the curves of runs that are going on while results wait
# Further writers take seconds to start. That pays once so many jobs wait, or a round has lasted so long.
BACKLOG_JOBS, BACKLOG_SECONDS = 100, 5.0


class Dispatcher:
    """Gives each job to a writer of the pool or, while that has none, does it in this process.

    `comparable` is told the number of runs whose curves are left, once a last round has logged every run's results.
    """

    def __init__(self, store: Store, mirror: Mirror, pool: WriterPool, comparable: Callable[[int], None]) -> None:
        self._store, self._mirror, self._pool = store, mirror, pool
        self._comparable: Callable[[int], None] | None = comparable
        self._outboxes = {part: Outbox(part) for part in Part}
        self._busy: dict[str, tuple[Part, float]] = {}  # each job that is under way, and when it began
        self._offset = store.changes().offset
        self._live_turn = self._futile = 0.0
        self._in_doubt = False  # whether a job has failed since MLflow last answered
        self.done = 0  # jobs
        self._add_all()

    def send(self, last: bool, stop: threading.Event) -> None:
        """One round, until nothing is due or `stop` is set. Raises if MLflow has stopped answering.

        A `last` round tries everything once more, whatever its pause.
        """
        began, polled, self._futile = time.monotonic(), -math.inf, 0.0
        self._in_doubt |= last
        self._retry(last)
        while not stop.is_set():
            if self._in_doubt:
                self._renew()
            if time.monotonic() - polled >= POLL_SECONDS:
                polled = time.monotonic()
                self._poll(last, lasted=polled - began)
            if last:
                self._announce()
            if self._pool.is_full or not self._start_next():
                if not self._busy:
                    return
                self._collect()

    def close(self) -> bool:
        """End MLflow's runs, and return whether it holds everything."""
        self._drain()
        self._add_changes()
        outboxes = self._outboxes.values()
        missing = [*(outbox.problem() for outbox in outboxes), *(outbox.remainder() for outbox in outboxes)]
        return self._mirror.close(not self._outboxes[Part.RESULTS].due, next(filter(None, missing), None))

    def _add_all(self) -> None:
        """From the records, since a crash may have kept one out of the list of changes."""
        self._outboxes[Part.RESULTS].add(record.run for record in self._store.records() if record.status != "pending")

    def _add_changes(self) -> None:
        changed, self._offset = self._store.changes(self._offset)
        self._outboxes[Part.RESULTS].add(changed)

    def _retry(self, all_of_them: bool) -> None:
        for outbox in self._outboxes.values():
            outbox.retry(all_of_them, self._busy)

    def _renew(self) -> None:
        self._drain()  # or a job for a parent that was deleted could end after its successor's
        if self._mirror.renew():
            self._add_all()
        self._in_doubt = False

    def _poll(self, last: bool, lasted: float) -> None:
        self._add_changes()
        if not last:
            with suppress(Exception):  # it must hold up no run's results, and `close` raises it if it lasts
                self._mirror.log_search()
            self._retry(all_of_them=False)
        waiting = sum(len(outbox.due) for outbox in self._outboxes.values())
        if waiting >= BACKLOG_JOBS or (waiting > 1 and lasted >= BACKLOG_SECONDS):
            self._pool.fill()

    def _announce(self) -> None:
        results, under_way = self._outboxes[Part.RESULTS], [part for part, _ in self._busy.values()]
        if self._comparable and not (results.due or results.refusals or Part.RESULTS in under_way):
            self._comparable(len(self._outboxes[Part.CURVES].due) + under_way.count(Part.CURVES))
            self._comparable = None

    def _order(self) -> list[Part]:
        order = [Part.LIVE, Part.RESULTS] if time.monotonic() >= self._live_turn else [Part.RESULTS, Part.LIVE]
        if not self._outboxes[Part.ARTIFACTS].refusals:
            return [*order, Part.ARTIFACTS, Part.CURVES]
        return [*order, Part.CURVES, *[Part.ARTIFACTS] * (self._futile <= FUTILE_SECONDS)]  # their store may hang

    def _start_next(self) -> bool:
        """False if no job is due."""
        for part in self._order():
            if self._outboxes[part].due:
                self._mirror.parent()  # if MLflow is away, that is no fault of a run
            if (run := self._outboxes[part].take(self._busy)) is not None:
                self._start(run, part)
                return True
        return False

    def _start(self, run: str, part: Part) -> None:
        self._busy[run] = part, time.monotonic()
        try:
            job = self._mirror.job(run, part)
            if not self._pool.offer(job):
                self._settle(run, self._mirror.children.send(job))
        except Exception as error:
            self._settle(run, Failure.of(error))

    def _collect(self) -> None:
        for job, answer in self._pool.answers(patience=POLL_SECONDS / 5):
            self._settle(job.run, answer)

    def _drain(self) -> None:
        while self._busy:
            self._collect()

    def _settle(self, run: str, answer: Answer) -> None:
        part, began = self._busy.pop(run)
        seconds = time.monotonic() - began
        if part is Part.LIVE:
            self._live_turn = began + seconds / LIVE_SHARE
        if isinstance(answer, Failure):
            self._outboxes[part].refused(run, answer)
            if part is Part.ARTIFACTS:
                self._futile += seconds
            else:
                self._in_doubt = True
            return
        self.done += 1
        self._mirror.confirm(run)
        self._outboxes[part].sent(run)
        for due in answer:
            self._outboxes[due].add([run])
