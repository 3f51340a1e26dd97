"""Fit simulated logs for many seeds, and print how often the bounds hold the truth and how wide they are."""

import argparse
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from importlib import resources
from pathlib import Path

import numpy as np

from benchmarks.fitting.logs import ABSOLUTE, RELATIVE, varied, write_batch
from dctmpc import BUILTIN_PROCESSES, load_process, optimum
from dctmpc.calibration.calibrate import calibrate
from dctmpc.io import dump_yaml
from dctmpc.process.builtin import builtin_file
from orchestrator.fitting.batches import load_batches
from orchestrator.fitting.process_text import with_parameters

PROCESSES = ("penicillin", "park-ramirez", "yeast-sonnleitner")
_PRIOR, _STRAINS = (0.5, 2.0), (0.9, 1.1)  # times the nominal value: the bounds that the fit is given, and the truth


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fitting", description=__doc__)
    parser.add_argument("--processes", nargs="+", default=PROCESSES, metavar="NAME")
    parser.add_argument("--seeds", type=int, default=50)
    parser.add_argument("--batches", type=int, default=5)
    parser.add_argument("--scatter", type=float, default=0.02, help="a parameter's standard deviation, as a share")
    options = parser.parse_args(argv)
    print("| Process | Holds the mean | Holds each logged batch | Holds new batches | Width, of the prior's |")
    print("|---|---|---|---|---|")
    for name in options.processes:
        with tempfile.TemporaryDirectory() as folder:
            print(_line(name, Path(folder), options), flush=True)
    return 0


def _line(name: str, folder: Path, options: argparse.Namespace) -> str:
    published = Path(str(resources.files("configs"))) / "published" / "processes" / f"{name}.yaml"
    process = load_process(file := builtin_file(name) if name in BUILTIN_PROCESSES else published)
    vague = [replace(item, bounds=(item.nominal * _PRIOR[0], item.nominal * _PRIOR[1])) for item in process.parameters]
    (folder / "process.yaml").write_text(with_parameters(file.read_text(), replace(process, parameters=tuple(vague))))
    best, results = optimum(process), []
    bounds = ABSOLUTE * np.abs(best.states).max(axis=0)
    errors = {"bound": dict(zip(process.state_names, bounds.tolist(), strict=True))}
    errors["relative"] = dict.fromkeys(process.state_names, RELATIVE)
    for seed in range(options.seeds):
        rng = np.random.default_rng(seed)
        mean = process.nominal_parameters * rng.uniform(*_STRAINS, len(vague))
        logged, new = (mean * rng.normal(1, options.scatter, (count, len(mean))) for count in (options.batches, 1000))
        entries = [
            write_batch(folder / f"batch-{n}", process, truth, varied(best.inputs, process, rng), bounds, rng)
            for n, truth in enumerate(logged)
        ]
        path = folder / "batches.yaml"
        path.write_text(dump_yaml({"process": "process.yaml", "measurement": errors, "batches": entries}))
        loaded = load_batches(path)
        low, high = calibrate(
            loaded.process, loaded.uncertainty, loaded.batches, lambda _: None
        ).process.parameter_bounds
        held = [((low <= truths) & (truths <= high)).all(axis=1) for truths in (mean[None], logged, new)]
        widths = (high - low) / np.ptp(loaded.process.parameter_bounds, axis=0)
        results.append([held[0][0], held[1].all(), held[2].mean(), *widths])
    shares = np.mean(results, axis=0)[:3]
    widths = ", ".join(
        f"{item.name} {width:.0%}" for item, width in zip(vague, np.median(results, axis=0)[3:], strict=True)
    )
    return f"| {name} | {' | '.join(f'{share:.1%}' for share in shares)} | {widths} |"
