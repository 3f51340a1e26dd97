"""Run a campaign of many pulse-fed mini-reactors, and print how long a step takes for all of them."""

import argparse
import sys
import tempfile
from collections.abc import Sequence
from importlib import resources
from pathlib import Path

import numpy as np

from benchmarks.peers.report import markdown_table, measured_on
from dctmpc import load_process
from dctmpc.io import read_yaml
from orchestrator import run_campaign

CAMPAIGN = Path(str(resources.files("configs"))) / "boluses" / "mini-ecoli.yaml"


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.boluses", description=__doc__)
    parser.add_argument("--reactors", type=int, default=24, help="with parameters drawn within their bounds")
    parser.add_argument("--workers", type=int, default=2)
    options, campaign = parser.parse_args(argv), read_yaml(CAMPAIGN).data
    process = load_process(file := CAMPAIGN.parent / campaign["process"])
    ranges = {f"plant.parameters.{item.name}": list(item.bounds) for item in process.parameters}
    campaign |= {"process": str(file), "variants": {"sample": {"count": options.reactors, "ranges": ranges}}}
    with tempfile.TemporaryDirectory() as scratch:
        print(f"Running {options.reactors} reactors", file=sys.stderr)
        results = run_campaign(campaign | {"tracking": False}, Path(scratch) / "out", workers=options.workers)
        runs = results.summary.to_pylist()
        seconds = np.array([results.trajectory(run["run"])["solve_seconds"].to_numpy()[:-1] for run in runs])
    steps = [all_of(step, options.workers) for step in seconds.T]
    counts = (str(sum(run[key] for run in runs)) for key in ("violations", "uncertified_steps"))
    header = ["Reactors", "Violations", "Uncertified steps", "Mean step for all, s", "Slowest, s", "Of the interval"]
    times = f"{np.mean(steps):.1f}", f"{max(steps):.1f}", f"{max(steps) / (60 * process.sample_time):.1%}"
    print(markdown_table(header, [[str(len(runs)), *counts, *times]]), measured_on(), sep="\n\n")
    return int(not results.ok)


def all_of(seconds: Sequence[float], workers: int) -> float:
    """Until the last reactor has its dose, if each in turn goes to the worker that is free first."""
    busy = np.zeros(workers)
    for own in seconds:
        busy[busy.argmin()] += own
    return float(busy.max())
