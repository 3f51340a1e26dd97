"""Time whole campaigns of `profile` runs, whose controller does no work."""

import gc
import resource
import time
from collections.abc import Mapping
from dataclasses import astuple, dataclass, replace
from pathlib import Path

from dctmpc import builtin_process
from orchestrator import run_campaign

CAMPAIGN = {"name": "overhead", "process": "penicillin", "controller": {"kind": "profile", "inputs": {"u": 0.02}}}


@dataclass(frozen=True)
class Cost:
    """Seconds on the clock, and of CPU in the orchestrator's process and in the MLflow writer's."""

    wall: float
    orchestrator: float
    writer: float


def time_campaign(folder: Path, changes: Mapping[str, object], uri: str | None = None) -> Cost:
    """Ray has to be connected already: the MLflow writer is then the only child that ends meanwhile."""
    gc.collect()  # or the collection that earlier work has made due falls to this campaign
    before = _clocks()
    results = run_campaign({**CAMPAIGN, **changes}, folder, tracking_uri=uri)
    after = _clocks()
    if not results.ok:
        raise RuntimeError(f"A run failed. See the summary in {folder}.")
    return _difference(before, after, 1)


def in_steps(steps: int) -> dict[str, object]:
    """The changes that divide the same batch into so many steps, with no tracking."""
    process = builtin_process("penicillin")
    divided = replace(process, steps=steps, sample_time=process.sample_time * process.steps / steps)
    return {"process": divided, "tracking": {"enabled": False}}


def marginal(small: Cost, large: Cost, further: int) -> Cost:
    """The cost of each further run or step, in which what a campaign pays only once cancels."""
    return _difference(small, large, further)


def _difference(first: Cost, second: Cost, divisor: int) -> Cost:
    return Cost(*((b - a) / divisor for a, b in zip(astuple(first), astuple(second), strict=True)))


def _clocks() -> Cost:
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return Cost(time.perf_counter(), time.process_time(), children.ru_utime + children.ru_stime)
