"""Measure what the orchestrator costs, and print it in Markdown. Exits with 1 if a further run is over the limit."""

import argparse
import os
import platform
import sys
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from contextlib import redirect_stdout
from importlib import metadata, util
from pathlib import Path

from benchmarks.overhead import actors, steps
from benchmarks.overhead.campaigns import Cost, marginal, time_campaign
from benchmarks.peers.report import cpu_model, markdown_table, milliseconds
from orchestrator import open_results
from orchestrator.cluster import available_cores, open_cluster
from orchestrator.tracking.uri import OFFLINE

LIMIT_SECONDS = 0.39
DEFAULT, PEER = "dctmpc", "Ray Tune with its MLflow callback"
TRACKING: dict[str, dict[str, object]] = {
    DEFAULT: {},
    "dctmpc, `tracking.every: 10`": {"every": 10},
    "dctmpc, `tracking.enabled: false`": {"enabled": False},
}


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.overhead", description=__doc__)
    add = parser.add_argument
    add("of", nargs="?", choices=["runs", "steps", "actors"], default="runs", help="what grows; default: runs")
    add("--runs", type=int, nargs=2, default=[50, 500], metavar=("FEW", "MANY"), help="default: 50 500")
    add("--tune-runs", type=int, default=2, metavar="N", help="0 leaves Ray Tune out; default: 2")
    add("--steps", type=int, nargs="+", default=[1000, 10_000, 100_000], help="default: 1000 10000 100000")
    add("--actors", type=int, nargs="+", default=[4, 8, 16, 32, 64], help="0.15 GB each; default: 4 8 16 32 64")
    add("--run-seconds", type=float, default=0.8, help="how long each run of `actors` waits; default: 0.8")
    add("--seconds", type=float, default=10, help="how long each number of actors works; default: 10")
    options = parser.parse_args(arguments)
    few, many = options.runs
    if not 0 < few < many or options.tune_runs < 0:
        parser.error("give --runs two rising positive numbers, and --tune-runs 0 or more")
    if min(options.steps) <= steps.SHORT or min(*options.actors, options.run_seconds, options.seconds) <= 0:
        parser.error(f"give --steps above {steps.SHORT}, and positive --actors, --run-seconds and --seconds")
    if options.run_seconds > 0.9:
        parser.error("give --run-seconds 0.9 or less. A longer run reports once a second, as a run of a second would")
    if options.of == "runs" and options.tune_runs and not all(map(util.find_spec, ("fsspec", "tensorboardX"))):
        parser.error("Ray Tune needs the `benchmark` extra: run `make setup`, or pass --tune-runs 0")

    os.environ.update(OFFLINE)
    over = False
    with tempfile.TemporaryDirectory(prefix="dctmpc-overhead-") as folder, warnings.catch_warnings():
        warnings.filterwarnings("error", "MLflow", RuntimeWarning)  # an incomplete log would pass for a fast one
        if options.of == "steps":
            report = steps.render(steps.measure(Path(folder), sorted(set(options.steps))))
        elif options.of == "actors":
            with redirect_stdout(sys.stderr):  # where Ray warns of so many actors
                loads = actors.measure(Path(folder), sorted(set(options.actors)), options.run_seconds, options.seconds)
            report = actors.render(loads, options.run_seconds)
        else:
            costs = measure(Path(folder), few, many, options.tune_runs)
            report, over = render(costs, few, many, options.tune_runs), costs[DEFAULT].wall > LIMIT_SECONDS
    print(report, machine(), sep="\n\n")
    return int(over)


def measure(folder: Path, few: int, many: int, tune_runs: int) -> dict[str, Cost]:
    """All on one embedded cluster. Each campaign has an empty SQLite store of its own, made before it is timed."""
    from mlflow import MlflowClient

    from benchmarks.overhead.tune import step_reports, time_tune

    def empty_store(name: str) -> str:
        (folder / f"{name}.db").write_bytes((folder / "empty.db").read_bytes())
        return f"sqlite:///{folder / name}.db"

    costs = {}
    with open_cluster(None, available_cores(), folder / "ray.log") as cluster:
        MlflowClient(f"sqlite:///{folder / 'empty.db'}").search_experiments()
        cluster.connect(lambda: None)
        time_campaign(folder / "first", {"tracking": {"enabled": False}})  # it pays for the imports
        for index, (title, tracking) in enumerate(TRACKING.items()):
            totals = []
            for runs in (few, many):
                name = f"{index}-{runs}"
                changes = {"repeats": runs, "tracking": {"report": False, **tracking}}
                uri = empty_store(name) if tracking.get("enabled", True) else None
                totals.append(time_campaign(folder / name, changes, uri))
                print(f"{title}, {runs} runs: {totals[-1]}", file=sys.stderr, flush=True)
            costs[title] = marginal(totals[0], totals[1], many - few)
        if tune_runs:
            results = open_results(folder / f"0-{few}")
            reports = step_reports(results.trajectory(results.summary["run"][0].as_py()))
            with redirect_stdout(sys.stderr):  # where Tune describes its experiment
                costs[PEER] = time_tune(folder / "tune", tune_runs, reports, empty_store("tune"))
    return costs


def render(costs: Mapping[str, Cost], few: int, many: int, tune_runs: int) -> str:
    header = ["For each further run", "Clock", "Orchestrator's CPU", "MLflow writer's CPU"]
    rows = [
        [title, *map(milliseconds, (cost.wall, cost.orchestrator)), milliseconds(cost.writer) if title != PEER else "-"]
        for title, cost in costs.items()
    ]
    ours = costs[DEFAULT].wall
    verdict = "within" if ours <= LIMIT_SECONDS else "OVER"
    notes = f"Between {few} and {many} runs a further run costs {ours:.3f} s, {verdict} the limit of {LIMIT_SECONDS} s."
    if PEER in costs:
        notes += f" Ray Tune's mean over {tune_runs} runs is {costs[PEER].wall / ours:.0f} times that."
    return "\n\n".join([markdown_table(header, rows), notes])


def machine() -> str:
    versions = ", ".join(f"{package} {metadata.version(package)}" for package in ("dctmpc", "ray", "mlflow"))
    return (
        f"Measured on {cpu_model()}, {available_cores()} cores, {platform.system()}, with Python "
        f"{platform.python_version()}, {versions}. Load average over the last 5 minutes: {os.getloadavg()[1]:.1f}."
    )
