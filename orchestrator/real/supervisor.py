"""Watches over the real reactors from a thread of its own, so that no simulation can hold them up."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor

from orchestrator.cluster import ClusterError
from orchestrator.cluster.health import Health
from orchestrator.listener import Listener
from orchestrator.real.guardian import Guardian
from orchestrator.real.watchdog import Watchdog
from orchestrator.store import RunRecord, Store

_TICK_SECONDS = 0.05
_LEAD_SECONDS = 1.0  # between the word to start and step 0


class Supervisor:
    """After `stop`, each reactor that was driven is at its safe inputs, or its run says that it is not."""

    def __init__(
        self,
        store: Store,
        records: Sequence[RunRecord],
        environment: Mapping[str, str],
        retries: int,
        listener: Listener,
        health: Health,
        guardian: Guardian | None,
    ) -> None:
        self._health, self._guardian = health, guardian
        self._listener, self._executor = listener, ThreadPoolExecutor(max(len(records), 1))
        self._watchdogs = [
            Watchdog(store, record, environment, retries, listener, self._executor) for record in records
        ]
        self._stopping, self._started = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._watch, name="supervisor")
        self._error: BaseException | None = None

    def start(self, check: Callable[[], None]) -> None:
        """Return once the reactors are running. Until then, no simulation competes with their start."""
        if self._watchdogs:
            self._listener.message(f"Starting {len(self._watchdogs)} real reactor{'s' * (len(self._watchdogs) > 1)}")
        self._thread.start()
        if self._guardian:
            self._guardian.attended |= {watchdog.run for watchdog in self._watchdogs}
        while self._thread.is_alive() and not self._started.wait(0.1):
            check()

    def wait(self, check: Callable[[], None]) -> None:
        while self._thread.is_alive():
            check()
            self._thread.join(0.1)
        if self._error:
            raise self._error

    def stop(self) -> None:
        self._stopping.set()
        if self._thread.is_alive():
            try:
                self._listener.message("Stopping the real reactors")
            finally:
                self._thread.join()
        self._executor.shutdown()

    def _watch(self) -> None:
        gave_up = False
        try:
            while active := [watchdog for watchdog in self._watchdogs if not watchdog.done]:
                if self._guardian:
                    self._guardian.tend()
                if self._health.fault and not gave_up:
                    gave_up, self._error = True, ClusterError(self._health.fault)
                    self._stopping.set()
                    list(self._executor.map(Watchdog.give_up, active))
                # New batches start together or not at all. One that is under way never waits for the others.
                new = [watchdog for watchdog in self._watchdogs if watchdog.origin is None]
                failed = next((watchdog for watchdog in new if watchdog.done), None)
                if failed and not self._stopping.is_set():
                    self._error = ClusterError(f"{failed.run} could not be made ready, so no new batch was started.")
                    for watchdog in new:
                        watchdog.stopping = True
                elif all(watchdog.ready for watchdog in new) and not self._stopping.is_set():
                    origin = time.time() + _LEAD_SECONDS
                    for watchdog in new:
                        watchdog.origin = origin
                    self._started.set()
                for watchdog in active:
                    watchdog.stopping |= self._stopping.is_set()
                    watchdog.tend()
                time.sleep(_TICK_SECONDS)
        except BaseException as error:  # a fault in this code, or a journal that cannot be read
            self._error = error
            list(self._executor.map(Watchdog.abandon, self._watchdogs))
