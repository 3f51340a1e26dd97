"""The scheduler's delay and CPU against the number of actors, and from that what 1,000 cores need."""

import math
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from benchmarks.overhead.campaigns import CAMPAIGN, in_steps
from benchmarks.overhead.waiting import WaitingActor
from benchmarks.peers.report import markdown_table, milliseconds
from orchestrator.campaign import ExecutionSettings, load_campaign
from orchestrator.cluster import open_cluster
from orchestrator.listener import Listener
from orchestrator.running.preparation import make_designs, record_campaign
from orchestrator.store import Store
from workers.actor import NICENESS, spawn_actor

if TYPE_CHECKING:
    from orchestrator.cluster.health import Health
    from orchestrator.running.pool import Pool

CORES = 1000
HEADROOM = 0.7  # the share of its ceiling that a scheduler is given in the projection
FLOOD = 5  # times as many runs, when the actors answer at once
STEPS = 5  # of a run. They cost the scheduler next to nothing, and more would fill the cores with the actors' work.
_CPUS = 0.5  # for each actor
_STARTING = 4  # actors at a time, since Ray gives up on one that takes too long to start


class Load(NamedTuple):
    """What it took to keep so many actors at work. Times are in seconds."""

    actors: int
    runs: int
    wall: float
    cpu: float  # of the orchestrator's process, with Ray's threads
    busy: float  # on the clock: all the time in which the scheduler was not waiting for an answer
    delay_median: float
    delay_p99: float


def measure(folder: Path, counts: Sequence[int], run_seconds: float, seconds: float) -> list[Load]:
    """The actors are all started first, and each campaign takes as many as it needs.

    In a last campaign they all answer at once, as if their runs had taken the time, so the scheduler never rests.
    """
    with open_cluster(None, math.ceil(max(counts) * _CPUS), folder / "ray.log") as cluster:
        cluster.connect(lambda: None)
        import ray

        from orchestrator.running.scheduler import CHUNK_SECONDS, CHUNK_STEPS

        environment, actors, loads = cluster.actor_environment | {NICENESS: "10"}, list[Any](), []
        while missing := min(max(counts) - len(actors), _STARTING):
            new = [
                spawn_actor(CHUNK_STEPS, CHUNK_SECONDS, environment, {"CPU": _CPUS}, WaitingActor)
                for _ in range(missing)
            ]
            ray.get([actor.identify.remote() for actor in new])
            actors += new
        health = cluster.watch()
        _load(folder / "first", actors, health, 0, 1)  # each actor's first run loads what it needs
        runs = math.ceil(seconds / run_seconds)
        for count in counts:
            loads.append(_load(folder / str(count), actors[:count], health, run_seconds, runs))
            print(loads[-1], file=sys.stderr, flush=True)
        loads.append(_load(folder / "flood", actors, health, run_seconds, FLOOD * runs, repeating=True))
        for actor in actors:
            ray.kill(actor)
    return loads


def _load(
    folder: Path, actors: Sequence[Any], health: "Health", run_seconds: float, runs_each: int, repeating: bool = False
) -> Load:
    import ray

    from orchestrator.running.scheduler import Scheduler

    sizes = {"repeats": runs_each * len(actors), "workers": len(actors), "resources": {"cpus": _CPUS}}
    campaign, store = load_campaign(CAMPAIGN | in_steps(STEPS) | sizes), Store.create(folder)
    runs = record_campaign(store, campaign, None, Listener()).runs
    make_designs(store, campaign, Listener())
    ray.get([actor.prepare.remote(run_seconds, repeating) for actor in actors])
    idle = list[float]()
    pool = _pool_of(actors, campaign.execution, health, idle.append)
    wall, cpu = time.perf_counter(), time.process_time()
    Scheduler(store, runs, 0, Listener()).run(pool, health.check)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    records = list(store.records())
    if any(record.status != "finished" or record.lost_workers for record in records):
        raise RuntimeError("A run failed or lost its worker. Is there enough memory for so many actors?")
    delays = [delay for own in ray.get([actor.delays.remote() for actor in actors]) for delay in own] or [math.nan]
    return Load(len(actors), len(runs), wall, cpu, wall - sum(idle), *np.percentile(delays, [50, 99]).tolist())


def _pool_of(
    actors: Sequence[Any], settings: ExecutionSettings, health: "Health", idled: Callable[[float], None]
) -> "Pool":
    """A pool that borrows these actors, and tells `idled` of the time in which it had nothing to do."""
    from orchestrator.running.pool import Pool, Worker

    spare = list(actors)

    class Borrowing(Pool):
        def _spawn(self, chunk_steps: int, chunk_seconds: float) -> Any:
            return spare.pop()

        def dismiss(self, worker: Worker) -> None:
            spare.append(worker.actor)

        def _wait(self) -> None:
            wall, cpu = time.perf_counter(), time.thread_time()
            super()._wait()
            idled(time.perf_counter() - wall - (time.thread_time() - cpu))

    return Borrowing(settings, {}, True, Listener(), health)


def render(loads: Sequence[Load], run_seconds: float) -> str:
    """The last load is the one that saturates the scheduler."""
    header = ["Actors", "Runs a second", "Delay: median", "99th percentile", "Scheduler's CPU", "CPU a run", "Busy"]
    flood = loads[-1]
    ceiling = run_seconds * flood.runs / flood.wall
    rows = (
        [
            f"{load.actors}{', answering at once' * (load is flood)}",
            f"{load.runs / load.wall:.1f}",
            *map(milliseconds, (load.delay_median, load.delay_p99)),
            f"{load.cpu / load.wall:.0%}",
            milliseconds(load.cpu / load.runs),
            f"{load.busy / load.wall:.0%}",
        ]
        for load in loads
    )
    notes = (
        f"With runs of {run_seconds:g} s, one scheduler feeds at most {ceiling:,.0f} cores. Projected from that, "
        f"{CORES:,} cores need {math.ceil(CORES / (HEADROOM * ceiling))} campaigns, each with a core for its "
        f"orchestrator and at most {HEADROOM:.0%} of that load."
    )
    return "\n\n".join([markdown_table(header, rows), notes])
