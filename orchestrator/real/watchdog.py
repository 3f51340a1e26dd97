"""One real reactor under supervision: its actor is kept alive, and its journal is copied to the result store."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from concurrent.futures import Executor, Future
from contextlib import suppress
from functools import partial
from typing import Any

import ray

from orchestrator.listener import Listener
from orchestrator.real.alarms import Alarms
from orchestrator.real.notices import notify
from orchestrator.real.remote import RemoteActor
from orchestrator.real.run import RealRun
from orchestrator.real.safety import make_safe, safe_report
from orchestrator.store import RunRecord, RunWriter, Store
from workers.reactor import Chunk
from workers.real.paced import Ending
from workers.real.plant_io import reason
from workers.spec import ReactorSpec
from workers.version import code_version

_STORE_SECONDS = 1.0
_ARMING_SECONDS = 900.0
_MEMORY_REMEDY = "Free some memory, and next time start this node's Ray with RAY_memory_monitor_refresh_ms=0"


class Watchdog:
    """The actor is first armed, which touches no input, and then drives. `tend` never waits for Ray."""

    def __init__(
        self,
        store: Store,
        record: RunRecord,
        environment: Mapping[str, str],
        retries: int,
        listener: Listener,
        executor: Executor,
    ) -> None:
        self.run, self._process = record.run, store.process(record.process)
        self._spec = ReactorSpec(**store.reactor_data(record))
        self._real_run, self._journal, self._owner = RealRun.of(store, record), store.journal(record.run), store.lock
        self._settings, self._alarms = self._real_run.settings, Alarms(self._real_run)
        self._actor_gone = self._journal.lock.evict()  # an earlier orchestrator's actor
        self._environment, self._retries, self._listener, self._executor = environment, retries, listener, executor
        self._design, self._writer = store.design(record.design), RunWriter(store, record, self._process)
        record.model_hash, record.source_hash = self._design.model_hash, self._design.source_hash
        self._notify = partial(notify, store, record, say=listener.message)
        self.origin = self._journal.position().origin
        self.ready = self.done = self.stopping = False
        self._actor: RemoteActor | None = None
        self._call: Future[Any] | None = None  # to `arm`, then to `drive`
        self._driving, self._patience_ends = False, math.inf
        self._safe_at = math.inf  # when to write the safe inputs, unless an actor drives again by then
        self._making_safe: Future[str | None] | None = None
        self._ending: Ending | None = None  # how the run ends, once that is known
        self._pending, self._offset, self._stored_at, self._told_to_stop = Chunk(), 0, -math.inf, False

    def tend(self) -> None:
        self._follow_journal()
        if self._call is not None and self._call.done():
            self._collect(self._call)
        elif self._call is not None and time.monotonic() > self._patience_ends:
            self._lose("its actor stopped answering", grace=0)
        if self.stopping and not self._ending:
            self._stop()

        if self._making_safe is None and time.monotonic() >= self._safe_at:
            self._safe_at, self._making_safe = math.inf, self._executor.submit(self._make_safe)
        if self._making_safe is not None:
            if self._making_safe.done():
                problem, self._making_safe = self._making_safe.result(), None
                if problem and self._ending:
                    self._ending = self._ending.left_unsafe(problem)
        elif self._ending:
            self._finish(self._ending)
        elif self._actor is None:
            self._arm()
        elif self.ready and self.origin is not None and not self._driving:
            self._call, self._driving, self._safe_at = self._actor.call("drive", self.origin), True, math.inf
            self._extend_patience()

    def give_up(self) -> None:
        """Ray is of no more use. Go on to the safe inputs without it, and leave the run to be resumed."""
        self.stopping = True
        if not self._ending:
            self._kill()
            self._end_here(Ending("stopped"))

    def abandon(self) -> None:
        """Leave the reactor safe, when `tend` itself has failed."""
        if not self.done:
            self._kill()
            if self.origin is not None:
                self._make_safe()

    def _arm(self) -> None:
        self._actor, self._patience_ends = RemoteActor(self._environment), time.monotonic() + _ARMING_SECONDS
        arguments = self._spec, self._design, self._journal.path, self._owner, self._settings.secrets(), code_version()
        self._call = self._actor.call("arm", *arguments)

    def _collect(self, call: Future[Any]) -> None:
        self._call, step = None, self._settings.step_seconds
        try:
            answer = call.result()
        except ray.exceptions.RayTaskError as error:
            self._lose(f"its actor failed ({reason(error.cause)})", grace=step)
        except ray.exceptions.OutOfMemoryError:
            # Ray watches the whole machine, so this says nothing about the run. It is tried while it lasts.
            self._retries += self.origin is not None and time.time() < self.origin + self._process.steps * step
            self._lose(f"Ray killed its actor, as the machine is short of memory ({_MEMORY_REMEDY})", grace=step)
        except Exception as error:
            self._lose(f"its actor died ({type(error).__name__})", grace=step)
        else:
            if self._driving:  # it has seen to the safe inputs
                self._ending = answer
            else:
                self.ready = True
                with suppress(OSError):
                    self._writer.begin(answer)

    def _lose(self, cause: str, grace: float) -> None:
        """The pump stays as it is while a new actor starts, but for no longer than `grace`."""
        if self._driving:
            self._safe_at = time.monotonic() + grace
        self._kill()
        self._writer.record.lost_workers += 1
        self._retries -= 1
        if self._retries < 0 and not self.stopping:
            self._end_here(Ending("failed", f"{cause}, with no retry left. `dctmpc resume` tries again."))
        elif not self.stopping:
            self._listener.message(f"{self.run}: {cause}. Starting another.")

    def _stop(self) -> None:
        if self._actor is None or not self._driving:
            self._kill()
            self._end_here(Ending("stopped"))
        elif not self._told_to_stop:
            self._told_to_stop, self._patience_ends = True, time.monotonic() + self._settings.longest_stop
            self._actor.call("stop")

    def _end_here(self, ending: Ending) -> None:
        """No actor is left to write the safe inputs. A batch that never began has had no input to take back."""
        self._ending = ending
        if self.origin is not None:
            self._safe_at = 0

    def _kill(self) -> None:
        """Not through Ray alone, which may call an actor dead whose process lives on and would write again."""
        if self._actor is not None:
            self._actor.dismiss()
        self._actor_gone = self._journal.lock.evict(grace=0 if self._driving else 0.5)
        self._actor, self._call, self.ready, self._driving = None, None, False, False

    def _make_safe(self) -> str | None:
        problem = make_safe(self._real_run, self._actor_gone)
        if not self._settings.advisory:
            self._listener.message(safe_report(self.run, problem))
            if not self._ending:  # which is told of by itself
                self._notify("safe", safe_report(self.run, problem))
        return problem

    def _extend_patience(self) -> None:
        if self._driving and not self._told_to_stop:
            self._patience_ends = time.monotonic() + self._settings.longest_silence

    def _follow_journal(self) -> None:
        events, self._offset = self._journal.tail(self._offset)
        for event in events:
            self._extend_patience()
            stored = self._writer.record.rows + len(self._pending.rows)
            if event["event"] == "row" and event["row"]["step"] >= stored:
                self._pending.rows.append(event["row"])
                self._pending.plans += event["plans"]
                if alarm := self._alarms.news(event["row"]):
                    self._listener.message(f"{self.run}: {alarm[1]}")
                    self._notify(*alarm)
                for news in event.get("news", ()):
                    self._listener.message(f"{self.run}: {news}")
        if self._pending.rows and self.ready and time.monotonic() - self._stored_at >= _STORE_SECONDS:
            self._store()

    def _finish(self, ending: Ending) -> None:
        self._follow_journal()
        self._kill()
        self.done = True
        if self.origin is not None or ending.error:
            self._store(ending)
        if self.origin is not None and ending.status != "finished":
            self._notify("safe", f"Control has {ending.status} before the batch's end. {ending.error or ''}".strip())

    def _store(self, ending: Ending | None = None) -> None:
        """A store that cannot be written stops no reactor: the journal has the rows, and a resume copies them."""
        chunk, self._pending, self._stored_at = self._pending, Chunk(), time.monotonic()
        if ending is None or ending.status == "stopped":
            chunk.checkpoint = {"step": self._writer.record.rows + len(chunk.rows)}
        else:
            chunk.error, chunk.traceback = ending.error, ending.traceback
        try:
            self._writer.add(chunk, retryable=chunk.error is not None)
        except OSError as error:
            self._listener.message(f"{self.run}: its results cannot be stored ({error.strerror}).")
        self._listener.advanced(self._writer.record, len(chunk.rows))
