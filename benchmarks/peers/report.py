"""The comparison in Markdown, with the hardware and versions that it was measured on."""

import platform
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

import numpy as np

from benchmarks.peers.closed_loop import Batch
from dctmpc.process.ranges import TOLERANCE

OURS = "dctmpc"
TITLES = {OURS: "Adaptive DC-TMPC", "nominal": "do-mpc nominal", "multi-stage": "do-mpc multi-stage"}
PACKAGES = ("dctmpc", "do-mpc", "casadi", "numba", "daqp", "numpy")


@dataclass(frozen=True)
class PlantResult:
    """Every controller's batch on one plant, and the best score that the plant allows."""

    plant: str
    optimum: float
    batches: dict[str, Batch]


def mean_step(results: Sequence[PlantResult], controller: str) -> float:
    """Seconds a step, over all steps at all plants."""
    return float(np.concatenate([result.batches[controller].step_seconds for result in results]).mean())


def speedup(results: Sequence[PlantResult], peer: str) -> float:
    """The peer's mean step as a multiple of ours."""
    return mean_step(results, peer) / mean_step(results, OURS)


def render(results: Sequence[PlantResult], product: str, horizon: int) -> str:
    """A table of batches, a table of step times over all plants, and how to read them."""
    notes = (
        f"Horizon {horizon}. Times are CPU time of one process with one compute thread, without set-up (training, "
        "tuning, compiling, building the NLP) and without the plant. A violation is a step whose input or next state "
        f"passes a bound by more than {TOLERANCE:g} of its range; such a run can exceed the optimum. Failed steps are "
        "do-mpc's failed solves and DC-TMPC's steps that no certified plan covers."
    )
    return "\n\n".join([_batch_table(results, product), _time_table(results), notes, measured_on()])


def _batch_table(results: Sequence[PlantResult], product: str) -> str:
    header = ["Plant", "Controller", f"Final {product}", "Of optimum", "Violations", "Worst violation"]
    header += ["Failed steps", "Mean step", "Slowest step"]
    rows = []
    for result in results:
        rows.append([result.plant, "Optimum", f"{result.optimum:.4f}", *[""] * (len(header) - 3)])
        for controller, batch in result.batches.items():
            violations = batch.violations
            rows.append(
                [
                    result.plant,
                    TITLES[controller],
                    f"{batch.score:.4f}",
                    f"{batch.score / result.optimum:.2%}",
                    str(violations.steps),
                    f"{violations.variable} by {violations.excess:.2g}" if violations.steps else "none",
                    str(batch.failed_steps),
                    milliseconds(batch.step_seconds.mean()),
                    milliseconds(batch.step_seconds.max()),
                ]
            )
    return markdown_table(header, rows)


def _time_table(results: Sequence[PlantResult]) -> str:
    controllers = results[0].batches
    header = ["Controller, over these plants", "Mean step", "Slowest step"]
    if OURS in controllers:
        header.append("Mean step ÷ DC-TMPC's")
    rows = []
    for controller in controllers:
        slowest = max(result.batches[controller].step_seconds.max() for result in results)
        row = [TITLES[controller], milliseconds(mean_step(results, controller)), milliseconds(slowest)]
        if OURS in controllers:
            row.append(f"{speedup(results, controller):.1f}")
        rows.append(row)
    return markdown_table(header, rows)


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def milliseconds(seconds: float) -> str:
    return f"{1e3 * seconds:.1f} ms"


def measured_on() -> str:
    versions = ", ".join(f"{package} {_version(package)}" for package in PACKAGES)
    return f"Measured on {cpu_model()}, {platform.system()}, with Python {platform.python_version()}, {versions}."


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def cpu_model() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    if cpuinfo.exists():
        for line in cpuinfo.read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
