"""Take a recorded campaign to its end. A first launch and a resume both work from the folder alone."""

from __future__ import annotations

import errno
import math
import shlex
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from dctmpc import InputError
from orchestrator.campaign import Campaign, ExecutionSettings
from orchestrator.cluster import ClusterError, available_cores, open_cluster
from orchestrator.listener import Listener
from orchestrator.real import RealRun, claimed_plants
from orchestrator.real.guardian import guarded
from orchestrator.running.preparation import make_designs
from orchestrator.signals import StopSignals
from orchestrator.store import Store, now, write_summary
from orchestrator.tracking import Tracker
from workers.actor import NICENESS

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class Execution:
    """However `run` ends, it leaves no run running in the store or in MLflow, if the disk lets it say so."""

    def __init__(self, store: Store, listener: Listener, signals: StopSignals) -> None:
        self._store, self._listener, self._signals = store, listener, signals
        self._began = time.monotonic()
        self._seconds: dict[str, float] = {}

    def run(self, address: str | None, tracking_uri: str | None, fresh: Campaign | None = None) -> None:
        """A `fresh` campaign that is refused before any run begins leaves no folder behind."""
        store, signals = self._store, self._signals
        settings = ExecutionSettings(**store.manifest().execution)
        write_summary(store)
        tracker = Tracker(store, tracking_uri) if settings.tracking.enabled else None
        try:
            self._execute(settings, address, fresh)
        except BaseException as error:
            if isinstance(error, InputError) and fresh and not store.changes(0)[0]:
                if tracker:
                    tracker.abandon()
                store.discard()
            else:
                with suppress(OSError):  # the first cause is the one to report
                    self._wind_up(tracker)
            raise
        self._wind_up(tracker)
        signals.check()

    def _execute(self, settings: ExecutionSettings, address: str | None, fresh: Campaign | None) -> None:
        store, listener, signals = self._store, self._listener, self._signals
        runs = [record.run for record in store.records() if not (record.final or record.real)]
        real = [record for record in store.records() if record.real and not record.final]
        if not (runs or real):
            return
        embedded = address is None and not ("ray" in sys.modules and sys.modules["ray"].is_initialized())
        plants = {record.run: RealRun.of(store, record) for record in real}
        with ExitStack() as stack:
            guardian = stack.enter_context(guarded(store, listener.message)) if real else None
            driven = stack.enter_context(claimed_plants(plants, listener.message))
            cluster = stack.enter_context(open_cluster(address, _cores(settings, len(runs) or 1), store.log_file))
            with signals.at_once(), self._timed("design"):
                failed_designs = make_designs(store, fresh, listener)
            listener.message("Waiting for Ray")
            with self._timed("connect"):
                cluster.connect(signals.check)
            signals.install()  # Ray has just put in its own handler for SIGTERM
            # These import Ray, which waits for the cluster's settings.
            from orchestrator.real.supervisor import Supervisor
            from orchestrator.running.pool import Pool
            from orchestrator.running.scheduler import Scheduler, fail_undesigned

            health = cluster.watch()

            def check() -> None:
                signals.check()
                health.check()

            runs = fail_undesigned(store, runs, failed_designs, listener)
            scheduler = Scheduler(store, runs, settings.retries, listener)
            designed = list(map(store.record, fail_undesigned(store, driven, failed_designs, listener)))
            supervisor = Supervisor(
                store, designed, cluster.actor_environment, settings.retries, listener, health, guardian
            )
            try:
                supervisor.start(signals.check)
                environment = cluster.actor_environment | ({NICENESS: "10"} if designed else {})
                try:
                    scheduler.run(Pool(settings, environment, embedded, listener, health), check)
                except Exception as error:  # no reason to end a real batch
                    if designed and not health.fault:
                        listener.message(f"The simulations stopped, and the real reactors go on: {error}")
                    supervisor.wait(signals.check)
                    raise
                supervisor.wait(signals.check)
            finally:
                supervisor.stop()
                if scheduler.began is not None:
                    self._seconds["startup"] = scheduler.began - self._began
                    self._seconds["runs"] = time.monotonic() - scheduler.began

    def _wind_up(self, tracker: Tracker | None) -> None:
        store = self._store
        self._seconds |= {"tracking_tail": 0.0, "tracking_cpu": 0.0}
        try:
            settle(store)
        finally:
            if tracker:
                self._listener.message("Finishing the MLflow log")
                with self._timed("tracking_tail"):
                    self._seconds["tracking_cpu"] = tracker.finish(hurry=lambda: len(self._signals.received) > 1)
        write_summary(store)
        manifest = store.manifest()
        manifest.seconds = self._seconds | {"total": time.monotonic() - self._began}
        store.save_manifest(manifest)

    @contextmanager
    def _timed(self, phase: str) -> Iterator[None]:
        began = time.monotonic()
        try:
            yield
        finally:
            self._seconds[phase] = time.monotonic() - began


def settle(store: Store) -> None:
    """Record how the campaign ended. A run that never began stays pending."""
    statuses = set()
    for record in store.records():
        if record.status == "running":
            record.status, record.ended = "interrupted", now()
            store.save_record(record)
        statuses.add(record.status)
    manifest = store.manifest()
    ended = bool(statuses) and statuses <= {"finished", "failed"}
    manifest.status = "interrupted" if not ended else "failed" if "failed" in statuses else "finished"
    manifest.ended = now()
    store.save_manifest(manifest)


@contextmanager
def explained(store: Store) -> Iterator[None]:
    """Say how to go on after a full disk or the loss of the cluster."""
    resume = f"dctmpc resume {shlex.quote(str(store.folder))}"
    try:
        yield
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        remedy = f"What it holds is safe. Make room or move the folder, then run: {resume}"
        if not store.manifest_file.exists():
            store.discard()
            remedy = "No run has begun. Make room, and start the campaign again."
        raise OSError(f"There is no room to write in {store.folder} ({error.strerror}). {remedy}") from None
    except ClusterError as error:
        raise ClusterError(f"{error} To continue: {resume}") from None


def _cores(settings: ExecutionSettings, runs: int) -> int:
    """The size of an embedded cluster. Only `workers` can take it beyond the machine's cores."""
    cpus, cores = settings.resources.cpus, available_cores()
    if cpus > cores:
        return cores
    return math.ceil(min(runs * cpus, settings.workers * cpus if settings.workers else cores))
