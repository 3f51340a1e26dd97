"""The cost of each further step, in one long run."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from benchmarks.overhead.campaigns import in_steps, marginal, time_campaign
from benchmarks.peers.report import markdown_table
from orchestrator import open_results
from orchestrator.cluster import open_cluster

SHORT = 100  # the steps of the run that the others are compared with
STEPS_IN_ALL = 50_000  # a shorter run is repeated until there are so many, or the noise would hide its cost


class StepCost(NamedTuple):
    """In seconds: the orchestrator's CPU, and the actor's time on the clock."""

    orchestrator: float
    actor: float


def measure(folder: Path, lengths: Sequence[int]) -> dict[int, StepCost]:
    """On one worker, against as many runs of `SHORT` steps."""
    costs = {}
    with open_cluster(None, 1, folder / "ray.log") as cluster:
        cluster.connect(lambda: None)
        time_campaign(folder / "first", in_steps(SHORT))  # it pays for the imports
        for steps in lengths:
            shared = {"repeats": (runs := max(STEPS_IN_ALL // steps, 1)), "workers": 1}
            short = time_campaign(folder / f"short-{steps}", in_steps(SHORT) | shared)
            long = time_campaign(out := folder / f"long-{steps}", in_steps(steps) | shared)
            busy = sum(open_results(out).summary["busy_seconds"].to_pylist())
            costs[steps] = StepCost(marginal(short, long, runs * (steps - SHORT)).orchestrator, busy / (runs * steps))
    return costs


def render(costs: Mapping[int, StepCost]) -> str:
    rows = ([f"{steps:,}", *(f"{1e6 * seconds:.0f} µs" for seconds in cost)] for steps, cost in costs.items())
    return markdown_table(["Steps in the run", "Orchestrator's CPU a step", "Actor's time a step"], rows)
