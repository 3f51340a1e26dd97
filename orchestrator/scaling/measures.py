"""From a finished campaign's folder to its throughput and its split of time, and from trials to speed-ups."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from statistics import fmean, median
from typing import Any

import numpy as np

from orchestrator.store import Store, read_parquet

Measures = dict[str, Any]

PHASES = ("startup", "solving", "plant", "scheduling", "closing", "tracking")
PERCENTILES = (50, 90, 99)
_KEYS = ("mode", "workers", "runs", "steps", "cores", "oversubscribed")
_PER_TRIAL = ("repeat", "folder")


def measure(store: Store, began: float, ended: float) -> Measures:
    """Split the time from `began` to `ended`, in seconds since 1970, as the average worker spent it.

    Workers come up one by one, so start-up ends at the mean of their first steps. `running` lasts from then until
    the last run is stored. A node's clock gives only differences, so the nodes' clocks need not agree.
    """
    first_step: dict[str | None, float] = {}
    solves, stepping, last = [], 0.0, began
    for record in store.records():
        rows = read_parquet(store.trajectory_file(record.run))
        stamps = rows["timestamp"].to_numpy()
        span, stored = float(stamps[-1] - stamps[0]) / 1e3, (record.ended or 0) / 1e3
        first_step[record.worker] = min(first_step.get(record.worker, ended), stored - span)
        solves.append(rows["solve_seconds"].drop_null().to_numpy())
        stepping, last = stepping + span, max(last, stored)
    steps, used, ready = np.concatenate(solves), len(first_step), fmean(first_step.values())
    running, solving = last - ready, float(steps.sum())
    return {
        "runs": len(solves),
        "steps": len(steps),
        "workers_used": used,
        "steps_per_second": len(steps) / running,
        "runs_per_second": len(solves) / running,
        **{f"step_seconds_p{share}": float(np.percentile(steps, share)) for share in PERCENTILES},
        "step_seconds_max": float(steps.max()),
        "running_seconds": running,
        "startup_seconds": ready - began,
        "solving_seconds": solving / used,
        "plant_seconds": (stepping - solving) / used,
        "scheduling_seconds": running - stepping / used,
        "closing_seconds": ended - last,
    }


def with_speedups(trials: Sequence[Mapping[str, Any]]) -> list[Measures]:
    """Compare each trial's throughput with the median at its mode's fewest workers."""
    rows = []
    for trial in trials:
        peers = [other for other in trials if other["mode"] == trial["mode"]]
        fewest = min(other["workers"] for other in peers)
        speedup = trial["steps_per_second"] / median(o["steps_per_second"] for o in peers if o["workers"] == fewest)
        rows.append({**trial, "speedup": speedup, "efficiency": speedup * fewest / trial["workers"]})
    return rows


def median_rows(trials: Sequence[Mapping[str, Any]]) -> list[Measures]:
    """One row for each mode and number of workers: the medians over its repeats, and the range of the speed-up."""
    rows = []
    for key in sorted({(trial["mode"], trial["workers"]) for trial in trials}):
        group = [trial for trial in trials if (trial["mode"], trial["workers"]) == key]
        row = {name: group[0][name] for name in _KEYS} | {"repeats": len(group)}
        row |= {name: float(median(t[name] for t in group)) for name in group[0] if name not in _KEYS + _PER_TRIAL}
        speedups = [trial["speedup"] for trial in group]
        rows.append(row | {"speedup_min": min(speedups), "speedup_max": max(speedups)})
    return rows
