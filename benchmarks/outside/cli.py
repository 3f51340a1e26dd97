"""Log some batches of insilicho's CHO culture, fit a small model to them, and control new batches with that."""

import argparse
import csv
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.mismatch.cli import HEADER, counts
from benchmarks.mismatch.loop import Outcome, closed_loop, own_controller
from benchmarks.peers.report import markdown_table, measured_on
from dctmpc.io import dump_yaml, read_yaml
from orchestrator import fit_process
from orchestrator.campaign import load_campaign

MODEL = Path(__file__).with_name("cho.yaml")
ERRORS = {
    "bound": {"X": 0.02, "G": 0.02, "A": 0.02, "P": 0.5, "V": 0.001},
    "relative": dict.fromkeys("XGAP", 0.03),
}
RECIPE = 0.003  # L/h throughout, as in the package's own example
# The feeds of the logged batches, as rows of time and value.
LOGGED = (
    [[0, RECIPE]],
    [[0, 0.0005], [96, 0.002], [192, 0.006]],
    [[0, 0.0015], [144, 0.0045]],
    [[0, 0.0002], [48, 0.001], [120, 0.004]],
    [[0, 0.001], [72, 0.0025], [216, 0.006]],
)
CONTROLLERS: dict[str, dict[str, Any]] = {
    "the simulator's recipe": {"kind": "profile", "inputs": {"F": RECIPE}},
    "nmpc": {"kind": "nmpc"},
    "dctmpc": {"adapt": True},
}


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.outside", description=__doc__)
    parser.add_argument("python", type=Path, help="the Python of an environment that has insilicho")
    parser.add_argument("--batches", type=int, default=5, help="new ones, for each controller (default: %(default)s)")
    options, rows = parser.parse_args(argv), []
    python = {"python": str(options.python.absolute())}
    plant = {"kind": "simulator", "factory": "benchmarks.outside.plant:Culture", "options": python}
    with tempfile.TemporaryDirectory() as scratch:
        found = fit_process(logged_batches(Path(scratch), plant), out := Path(scratch) / "fit", progress=True).summary
        campaign = read_yaml(out / "campaign.yaml").data | {"process": str(out / "process.yaml"), "plant": plant}
        for title, controller in CONTROLLERS.items():
            print(f"Running {title}", file=sys.stderr)
            outcomes = _run(campaign | {"controller": controller, "seed": len(LOGGED), "repeats": options.batches})
            rows.append([title, ", ".join(f"{one.score:.0f}" for one in outcomes), *counts(outcomes)])
    covered = ", ".join(f"{one['covered']:.0%}" for one in found["left_out"].values())
    print(markdown_table(["Controller", "Antibody, mg", *HEADER[3:]], rows))
    print(f"\nOf each logged batch that was left out, the intervals held {covered}.\n\n{measured_on()}")
    return 0


def logged_batches(folder: Path, plant: dict[str, Any]) -> Path:
    """Write their logs, and return the batches file. Each has a culture of its own."""
    batches = []
    for seed, feed in enumerate(LOGGED):
        controller = {"kind": "profile", "inputs": {"F": feed}}
        campaign = {
            "process": str(MODEL),
            "plant": plant,
            "measurement": ERRORS,
            "controller": controller,
            "seed": seed,
        }
        (outcome,), process = _run(campaign), next(load_campaign(campaign).runs()).process
        names, times = ["F", *process.state_names], process.sample_time * np.arange(process.steps + 1)
        with (folder / f"{seed}.csv").open("w", newline="") as file:
            rows = np.column_stack([times, np.append(outcome.inputs, 0), outcome.samples])
            csv.writer(file).writerows([["t", *names], *rows.tolist()])
        batches.append({"logs": [{"file": f"{seed}.csv", "time": "t", "columns": {name: name for name in names}}]})
    file_keys = {"process": str(MODEL), "measurement": ERRORS, "tracking": False, "batches": batches}
    (folder / "batches.yaml").write_text(dump_yaml(file_keys))
    return folder / "batches.yaml"


def _run(campaign: dict[str, Any]) -> list[Outcome]:
    return [closed_loop(spec, own_controller(spec)) for spec in load_campaign(campaign).runs()]
