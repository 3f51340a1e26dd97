"""Take a recorded campaign to its end. A first launch and a resume both work from the folder alone."""

from __future__ import annotations

import errno
import math
import shlex
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from typing import TYPE_CHECKING, NamedTuple

from dctmpc import InputError
from orchestrator.campaign import Campaign, ExecutionSettings
from orchestrator.cluster import Cluster, ClusterError, available_cores, open_cluster
from orchestrator.listener import Listener
from orchestrator.real import RealRun, claimed_plants
from orchestrator.real.guardian import Guardian, guarded
from orchestrator.running.preparation import Undesigned, fail_undesigned, make_designs
from orchestrator.running.searching import Generations
from orchestrator.signals import StopSignals
from orchestrator.store import RunRecord, Store, now, write_summary
from orchestrator.store.trials import Trials, unasked
from orchestrator.tracking import Tracker, slow_curves
from workers.actor import NICENESS

if TYPE_CHECKING:
    from orchestrator.cluster.health import Health
    from orchestrator.running.scheduler import Scheduler

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class _Claim(NamedTuple):
    """The real runs whose reactors this campaign may drive, and their guardian."""

    runs: Sequence[str]
    guardian: Guardian | None


class CampaignRunner:
    """However `run` ends, it leaves no run running in the store or in MLflow, if the disk lets it say so."""

    def __init__(self, store: Store, listener: Listener, signals: StopSignals) -> None:
        self._store, self._listener, self._signals = store, listener, signals
        self._generations: Generations | None = None
        self._began = time.monotonic()
        self._seconds: dict[str, float] = {}
        self._tracker: Tracker | None = None
        self._ended = False

    def run(self, address: str | None, tracking_uri: str | None, fresh: Campaign | None = None) -> None:
        """A `fresh` campaign that is refused before any run begins leaves no folder behind."""
        store, signals = self._store, self._signals
        settings = ExecutionSettings(**store.manifest().execution)
        write_summary(store)
        self._tracker = Tracker(store, tracking_uri) if settings.tracking.enabled else None
        try:
            self._run_remaining(settings, address, fresh)
        except BaseException as error:
            if isinstance(error, InputError) and fresh and not store.changes().runs:
                if self._tracker:
                    self._tracker.abandon()
                store.discard()
            else:
                with suppress(OSError):  # the first cause is the one to report
                    self._wind_up()
            raise
        self._wind_up()
        signals.check()

    def _run_remaining(self, settings: ExecutionSettings, address: str | None, fresh: Campaign | None) -> None:
        """The real reactors are guarded and claimed before Ray starts, and until it has stopped."""
        store = self._store
        simulated, real, first_of_design = list[str](), list[RunRecord](), dict[str, str]()
        for record in (record for record in store.records() if not record.final):
            first_of_design.setdefault(record.design, record.run)
            if record.real:
                real.append(record)
            else:
                simulated.append(record.run)
        if any(unasked(store.manifest())):
            self._generations = Generations(store, self._listener, self._signals)
        elif not (simulated or real):
            return
        width = self._generations.width if self._generations else len(simulated) or 1
        with (
            self._guard_and_claim(real) as claim,
            open_cluster(address, _cores(settings, width), store.log_file) as cluster,
        ):
            failed_designs = self._design(list(first_of_design.values()), fresh)  # while an embedded cluster starts
            health = self._connect(cluster, simulated, settings)
            simulated = fail_undesigned(store, simulated, failed_designs, self._listener)
            driven = claim._replace(runs=fail_undesigned(store, claim.runs, failed_designs, self._listener))
            self._run_together(simulated, driven, settings, cluster, health)
            if not real:
                self._end()  # so that MLflow's log is finished while Ray stops

    @contextmanager
    def _guard_and_claim(self, real: Sequence[RunRecord]) -> Iterator[_Claim]:
        store, say = self._store, self._listener.message
        plants = {record.run: RealRun.of(store, record) for record in real}
        with guarded(store, say) if real else nullcontext() as guardian, claimed_plants(plants, say) as runs:
            yield _Claim(runs, guardian)

    def _design(self, runs: Sequence[str], fresh: Campaign | None) -> dict[str, Undesigned]:
        with self._signals.at_once(), self._timed("design"):
            return make_designs(self._store, fresh, self._listener, runs)

    def _connect(self, cluster: Cluster, simulated: Sequence[str], settings: ExecutionSettings) -> Health:
        self._listener.message("Waiting for Ray")
        with self._timed("connect"):
            cores = cluster.connect(self._signals.check)
        self._signals.install()  # Ray has just put in its own handler for SIGTERM
        if warning := slow_curves(self._store, simulated, settings, cores):
            self._listener.warn(warning)
        return cluster.watch()

    def _run_together(
        self, simulated: Sequence[str], claim: _Claim, settings: ExecutionSettings, cluster: Cluster, health: Health
    ) -> None:
        """The real reactors start before any simulation, and are stopped however this ends."""
        # These import Ray, which must wait for the cluster's settings.
        from orchestrator.real.supervisor import Supervisor
        from orchestrator.running.scheduler import Scheduler

        store, listener, check = self._store, self._listener, self._signals.check
        scheduler = Scheduler(store, simulated, settings.retries, listener, self._generations)
        real = list(map(store.record, claim.runs))
        supervisor = Supervisor(
            store, real, cluster.actor_environment, settings.retries, listener, health, claim.guardian
        )
        try:
            supervisor.start(check)
            try:
                self._simulate(scheduler, settings, cluster, health, beside_real=bool(real))
            except Exception as error:  # no reason to end a real batch
                if real and not health.fault:
                    listener.message(f"The simulations stopped, and the real reactors go on: {error}")
                supervisor.wait(check)
                raise
            supervisor.wait(check)
        finally:
            supervisor.stop()
            if scheduler.began is not None:
                self._seconds["startup"] = scheduler.began - self._began
                self._seconds["runs"] = time.monotonic() - scheduler.began

    def _simulate(
        self, scheduler: Scheduler, settings: ExecutionSettings, cluster: Cluster, health: Health, beside_real: bool
    ) -> None:
        from orchestrator.running.pool import Pool

        def check() -> None:
            self._signals.check()
            health.check()

        environment = cluster.actor_environment | ({NICENESS: "10"} if beside_real else {})
        scheduler.run(Pool(settings, environment, cluster.is_embedded, self._listener, health), check)

    def _end(self) -> None:
        if not self._ended:
            record_end(self._store)
            self._ended = True
            if self._tracker:
                self._tracker.release()

    def _wind_up(self) -> None:
        store, tracker = self._store, self._tracker
        self._seconds |= {"tracking_tail": 0.0, "tracking_cpu": 0.0}
        try:
            self._end()
        finally:
            if tracker:
                self._listener.message("Finishing the MLflow log")
                with self._timed("tracking_tail"):
                    self._seconds["tracking_cpu"] = tracker.finish(
                        lambda: len(self._signals.received) > 1, self._listener.message
                    )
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


def record_end(store: Store) -> None:
    """Record how the campaign ended. A run that never began stays pending."""
    statuses = set()
    for record in store.records():
        if record.status == "running":
            store.fold_tails(record.run)
            record.status, record.ended = "interrupted", now()
            store.save_record(record)
        statuses.add(record.status)
    manifest = store.manifest()
    if trials := Trials.of(store):
        trials.save_best()
    ended = bool(statuses) and statuses <= {"finished", "failed"} and not any(unasked(manifest))
    manifest.status = "interrupted" if not ended else "failed" if "failed" in statuses else "finished"
    manifest.ended = now()
    store.save_manifest(manifest)


@contextmanager
def errors_with_remedy(store: Store) -> Iterator[None]:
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
