"""One real reactor under supervision: its actor is kept alive, and its journal is copied to the result store."""

from __future__ import annotations

import math
import os
import signal
import time
from collections.abc import Mapping
from concurrent.futures import Executor, Future
from contextlib import suppress
from typing import Any

import ray

from orchestrator.fleet.safety import make_safe
from orchestrator.observer import Observer
from orchestrator.store import RunRecord, RunWriter, Store
from workers.actor import spawn_local_actor
from workers.reactor import Chunk
from workers.real.link import SAFE_PATIENCE_SECONDS, reason
from workers.real.settings import RealPlantSettings
from workers.version import code_version

_STORE_SECONDS = 1.0
_ARMING_SECONDS = 900.0


class Charge:
    """The actor is first armed, which touches no input, and then drives. `tend` never waits for either."""

    def __init__(
        self,
        store: Store,
        record: RunRecord,
        environment: Mapping[str, str],
        retries: int,
        observer: Observer,
        helpers: Executor,
    ) -> None:
        self.run, self._spec, self._process = record.run, record.reactor(), store.process(record.process)
        assert isinstance(self._spec.settings.plant, RealPlantSettings)
        self._settings, self._journal = self._spec.settings.plant, store.journal(record.run)
        self._environment, self._retries, self._observer, self._helpers = environment, retries, observer, helpers
        self._design, self._writer = store.design(record.design), RunWriter(store, record, self._process)
        record.model_hash = self._design.model_hash
        self.origin: float | None = next((event["origin"] for event in self._journal.read()[0][:1]), None)
        self.ready = self.done = self.stopping = False
        self._actor: Any = None
        self._call: Any = None  # to `arm`, then to `drive`
        self._pid, self._driving, self._patience_ends = 0, False, math.inf
        self._safe_at = math.inf  # when to write the safe inputs, unless an actor drives again by then
        self._saving: Future[str | None] | None = None
        self._ending: Chunk | None = None  # how the run ends, once that is known
        self._pending, self._offset, self._stored, self._told_to_stop = Chunk(), 0, -math.inf, False

    def tend(self) -> None:
        self._follow_journal()
        if self._call is not None and ray.wait([self._call], timeout=0)[0]:
            self._collect()
        elif self._call is not None and time.monotonic() > self._patience_ends:
            self._lose("its actor stopped answering", grace=0)
        if self.stopping and not self._ending:
            self._stop()

        if self._saving is None and time.monotonic() >= self._safe_at:
            self._safe_at, self._saving = math.inf, self._helpers.submit(self._make_safe)
        if self._saving is not None:
            if self._saving.done():
                problem, self._saving = self._saving.result(), None
                if problem and self._ending:
                    self._ending = Chunk(error=" ".join(filter(None, (problem, self._ending.error))))
        elif self._ending:
            self._finish(self._ending)
        elif self._actor is None:
            self._arm()
        elif self.ready and self.origin is not None and not self._driving:
            self._call, self._driving, self._safe_at = self._actor.drive.remote(self.origin), True, math.inf
            self._heard()

    def abandon(self) -> None:
        """Leave the reactor safe without Ray's help."""
        if not self.done and self.origin is not None:
            self._kill()
            self._make_safe()

    def _arm(self) -> None:
        self._actor, self._patience_ends = spawn_local_actor(self._environment), time.monotonic() + _ARMING_SECONDS
        arguments = self._spec, self._design, self._journal.path, self._settings.secrets(), code_version()
        self._call = self._actor.arm.remote(*arguments)

    def _collect(self) -> None:
        call, self._call = self._call, None
        try:
            answer = ray.get(call)
        except ray.exceptions.RayTaskError as error:
            self._lose(f"its actor failed ({reason(error.cause)})", grace=self._settings.step_seconds)
        except ray.exceptions.RayError as error:
            self._lose(f"its actor died ({type(error).__name__})", grace=self._settings.step_seconds)
        else:
            if self._driving:  # it has seen to the safe inputs
                self._ending = answer
            else:
                self.ready, (name, self._pid) = True, answer
                with suppress(OSError):
                    self._writer.begin(name)

    def _lose(self, cause: str, grace: float) -> None:
        """The pump stays as it is while a new actor starts, but for no longer than `grace`."""
        if self._driving:
            self._safe_at = time.monotonic() + grace
        self._kill()
        self._writer.record.lost_workers += 1
        self._retries -= 1
        if self._retries < 0 and not self.stopping:
            self._end_here(Chunk(error=f"{cause}, with no retry left. `dctmpc resume` tries again."))
        elif not self.stopping:
            self._observer.message(f"{self.run}: {cause}. Starting another.")

    def _stop(self) -> None:
        if not self._driving:
            self._kill()
            self._end_here(Chunk(checkpoint={}))
        elif not self._told_to_stop:
            self._told_to_stop, self._patience_ends = True, time.monotonic() + SAFE_PATIENCE_SECONDS + 10
            self._actor.stop.remote()

    def _end_here(self, ending: Chunk) -> None:
        """No actor is left to write the safe inputs. A batch that never began has had no input to take back."""
        self._ending = ending
        if self.origin is not None:
            self._safe_at = 0

    def _kill(self) -> None:
        """By its process id too: one that is merely stalled must not wake up later and write."""
        if self._pid and self._call is not None:
            with suppress(ProcessLookupError, PermissionError):
                os.kill(self._pid, signal.SIGKILL)
        if self._actor is not None:
            with suppress(Exception):
                ray.kill(self._actor)
        self._actor, self._call, self._pid, self.ready, self._driving = None, None, 0, False, False

    def _make_safe(self) -> str | None:
        problem = make_safe(self._process, self._settings, self._journal)
        if not self._settings.advisory:
            self._observer.message(f"{self.run}: {problem or 'the safe inputs were written.'}")
        return problem

    def _heard(self) -> None:
        if self._driving and not self._told_to_stop:
            self._patience_ends = time.monotonic() + self._settings.longest_silence

    def _follow_journal(self) -> None:
        events, self._offset = self._journal.read(self._offset)
        for event in events:
            self._heard()
            stored = self._writer.record.rows + len(self._pending.rows)
            if event["event"] == "row" and event["row"]["step"] >= stored:
                self._pending.rows.append(event["row"])
                self._pending.plans += event["plans"]
        if self._pending.rows and self.ready and time.monotonic() - self._stored >= _STORE_SECONDS:
            self._store(Chunk(checkpoint={}))

    def _finish(self, ending: Chunk) -> None:
        self._follow_journal()
        self._kill()
        self.done = True
        if self.origin is not None or ending.error:
            self._store(ending)

    def _store(self, status: Chunk) -> None:
        """A store that cannot be written stops no reactor: the journal has the rows, and a resume copies them."""
        chunk, self._pending, self._stored = self._pending, Chunk(), time.monotonic()
        chunk.error, chunk.traceback = status.error, status.traceback
        chunk.checkpoint = None if status.ended else {"step": self._writer.record.rows + len(chunk.rows)}
        try:
            self._writer.add(chunk, retryable=status.error is not None)
        except OSError as error:
            self._observer.message(f"{self.run}: its results cannot be stored ({error.strerror}).")
        self._observer.advanced(self._writer.record, len(chunk.rows))
