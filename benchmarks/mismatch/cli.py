"""Run the campaigns that `dctmpc init` writes to noisy/ and mismatch/ under both controllers, and print the table."""

import argparse
import json
import sys
from collections.abc import Sequence
from importlib import resources
from pathlib import Path

import numpy as np

from benchmarks.mismatch.loop import Controller, Outcome, closed_loop, own_controller
from benchmarks.peers.report import markdown_table, measured_on, milliseconds
from dctmpc import Process
from dctmpc.simulation.plant import SimulationError
from orchestrator.campaign import RunSpec, load_campaign

CAMPAIGNS = Path(str(resources.files("configs")))
# The best results known, which came with the campaigns. They are data, and not proven to be global optima.
CEILINGS: dict[str, dict[str, float]] = json.loads(Path(__file__).with_name("ceilings.json").read_text("utf-8"))
HEADER = ["Campaign", "Controller", "Share of the ceiling", "Violations", "Uncovered or unsolved", "Adapted"]
HEADER += ["Missed, certified", "Missed, adapted", "Mean step"]


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.mismatch", description=__doc__)
    parser.add_argument("--campaigns", nargs="+", choices=CEILINGS, default=list(CEILINGS), help="(default: all)")
    parser.add_argument("--ours-only", action="store_true", help="leave out do-mpc")
    options, rows = parser.parse_args(argv), []
    for name in options.campaigns:
        print(f"Running {name}", file=sys.stderr)
        specs = list(load_campaign(CAMPAIGNS / f"{name}.yaml").runs())
        for title, start in list({"dctmpc": own_controller, "do-mpc with MHE": _peer}.items())[: 2 - options.ours_only]:
            try:
                outcomes = [closed_loop(spec, start(spec)) for spec in specs]
            except SimulationError:
                rows.append([name, title, "fails", *[""] * (len(HEADER) - 3)])
                continue
            shares = [share_of(s.process, one, CEILINGS[name][s.name]) for s, one in zip(specs, outcomes, strict=True)]
            rows.append([name, title, ", ".join(f"{share:.1%}" for share in shares), *counts(outcomes)])
    print(markdown_table(HEADER, rows), measured_on(), sep="\n\n")
    return 0


def share_of(process: Process, outcome: Outcome, ceiling: float) -> float:
    """For tracking, it is the share of the best improvement on staying at the initial state."""
    staying = 0 if process.objective.final else process.score(outcome.states[[0] * len(outcome.states)], outcome.inputs)
    return (outcome.score - staying) / (ceiling - staying)


def counts(outcomes: Sequence[Outcome]) -> list[str]:
    """The cells from `Violations` on."""
    statuses, missed = [s for one in outcomes for s in one.statuses], [s for one in outcomes for s in one.missed]
    found = (
        sum(one.violations.steps for one in outcomes),
        statuses.count("recovery") + statuses.count("unsolved"),
        statuses.count("adapted"),
        len(missed) - missed.count("adapted"),
        missed.count("adapted"),
    )
    return [*map(str, found), milliseconds(float(np.mean([one.step_seconds for one in outcomes])))]


def _peer(spec: RunSpec) -> Controller:
    from benchmarks.mismatch.estimator import with_estimator  # do-mpc is optional

    settings = spec.reactor.settings
    return with_estimator(spec.process, settings.uncertainty(), settings.controller.horizon)
