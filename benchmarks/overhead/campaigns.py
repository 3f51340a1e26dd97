"""Time whole campaigns of `profile` runs, whose controller does no work."""

import resource
import time
from collections.abc import Mapping
from dataclasses import astuple, dataclass
from pathlib import Path

from orchestrator import run_campaign

CAMPAIGN = {"name": "overhead", "process": "penicillin", "controller": {"kind": "profile", "inputs": {"u": 0.02}}}


@dataclass(frozen=True)
class Cost:
    """Seconds on the clock, and of CPU in the orchestrator's process and in the MLflow writer's."""

    wall: float
    orchestrator: float
    writer: float


def time_campaign(folder: Path, runs: int, tracking: Mapping[str, object], uri: str) -> Cost:
    """Ray has to be connected already: the MLflow writer is then the only child that ends meanwhile."""
    store = uri if tracking.get("enabled", True) else None
    campaign = {**CAMPAIGN, "repeats": runs, "tracking": {"report": False, **tracking}}
    before = _clocks()
    results = run_campaign(campaign, folder, tracking_uri=store)
    after = _clocks()
    if not results.ok:
        raise RuntimeError(f"A run failed. See the summary in {folder}.")
    return _difference(before, after, 1)


def marginal(small: Cost, large: Cost, further_runs: int) -> Cost:
    """The cost of each further run, in which what a campaign pays only once cancels."""
    return _difference(small, large, further_runs)


def _difference(first: Cost, second: Cost, divisor: int) -> Cost:
    return Cost(*((b - a) / divisor for a, b in zip(astuple(first), astuple(second), strict=True)))


def _clocks() -> Cost:
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return Cost(time.perf_counter(), time.process_time(), children.ru_utime + children.ru_stime)
