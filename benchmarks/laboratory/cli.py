"""Run each plant with a laboratory's samples and with exact ones, and print a table."""

import argparse
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.peers.closed_loop import find_violations
from dctmpc import design_controller, make_controller, optimum
from orchestrator.campaign import RunSpec, load_campaign
from orchestrator.campaign.loading import Override
from workers.reactor import Reactor
from workers.rows import Row
from workers.simulated import SimulatedPlant

ASSAYS = {"relative": 0.03, "every": 2, "delay": 1}
VOLUME_ERROR = 0.005


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.laboratory", description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="seeds for each plant")
    parser.add_argument("--published", nargs="*", default=["park-ramirez", "phycocyanin"], metavar="NAME")
    options, configs = parser.parse_args(argv), Path(str(resources.files("configs")))
    print("| Process | Samples | Share of the optimum | Uncovered steps | Steps over a limit | Mean step | Slowest |")
    print("|---|---|---|---|---|---|---|")
    for file in (configs / "laboratory.yaml", *(configs / "published" / f"{name}.yaml" for name in options.published)):
        exact = _runs(file, measurement={})
        best = {spec.variant: optimum(spec.process, spec.reactor.settings.plant.parameters).score for spec in exact}
        own = {} if file.parent == configs else {"measurement": _assays(exact[0].process.state_names)}
        print(_line("exact", exact, best), _line("assays", _runs(file, repeats=options.repeats, **own), best), sep="\n")
    return 0


def _runs(file: Path, **changes: Any) -> list[RunSpec]:
    return list(load_campaign(file, [Override.of(key, value, "benchmark") for key, value in changes.items()]).runs())


def _assays(states: Sequence[str]) -> dict[str, Any]:
    """Of every state but the volume V, which is online."""
    plan = {key: {name: value for name in states if name != "V"} for key, value in ASSAYS.items()}
    return plan | {"bound": {"V": VOLUME_ERROR} if "V" in states else {}}


def _batch(spec: RunSpec) -> list[Row]:
    process, settings = spec.process, spec.reactor.settings
    controller = make_controller(
        design_controller(process, settings.controller, settings.model, settings.uncertainty())
    )
    plant = SimulatedPlant(process, settings, spec.reactor.plant_seed)
    chunk = Reactor(process, controller, plant, spec.reactor.controller_seed, process.steps).advance(process.steps)
    if chunk.error:
        raise RuntimeError(f"{spec.run}: {chunk.error}")
    return chunk.rows


def _line(label: str, specs: Sequence[RunSpec], best: dict[int, float]) -> str:
    process, shares, steps, over = specs[0].process, [], list[Row](), 0
    for spec in specs:
        rows, truth = _batch(spec), process.parameter_values(spec.reactor.settings.plant.parameters)
        states = np.array([[row[f"x.{name}"] for name in process.state_names] for row in rows])
        inputs = [[row[f"u.{name}"] for name in process.input_names] for row in rows[:-1]]
        shares.append(process.score(states, inputs, truth) / best[spec.variant])
        steps += rows[:-1]
        over += find_violations(process, states, np.array(inputs), truth).steps
    times = [1e3 * row["solve_seconds"] for row in steps]
    cells = f"{min(shares):.1%} to {max(shares):.1%}", f"{sum(not row['cover'] for row in steps)} of {len(steps)}", over
    return f"| {' | '.join(map(str, (process.name, label, *cells)))} | {np.mean(times):.1f} ms | {max(times):.0f} ms |"
