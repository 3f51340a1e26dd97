"""Time the tube controller beside do-mpc's nominal NMPC, on cascades of vessels."""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks.growth.cascade import cascade
from benchmarks.peers.closed_loop import Batch, run_batch
from benchmarks.peers.do_mpc_nmpc import start_nmpc
from benchmarks.peers.report import markdown_table, measured_on, milliseconds
from benchmarks.peers.tube_mpc import prepare_tube_mpc
from dctmpc import ControllerSettings

STEPS, TRUTH = 40, {"rate": 0.105}
HEADINGS = [
    "Uncertified steps",
    "Mean step",
    "Slowest step",
    "do-mpc nominal, mean step",
    "Its failed solves",
    "do-mpc ÷ ours",
]


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.growth", description=__doc__)
    parser.add_argument("--horizons", type=int, nargs="*", default=[50, 100, 250])
    parser.add_argument("--states", type=int, nargs="*", default=[2, 4, 6, 8])
    options = parser.parse_args(argv)

    by_horizon = [[str(n), *_cells(_ours(4, n, "box"), _peer(4, n))] for n in options.horizons]
    by_states = []
    for count in options.states:
        peer, names = _peer(count, 25), cascade(count, STEPS).state_names
        halves = (names[: count // 2], names[count // 2 :])
        for label, tube in (("box", "box"), ("two groups", halves), ("simplex", "simplex")):
            by_states.append([str(count), label, *_cells(_ours(count, 25, tube), peer)])
    print(markdown_table(["Horizon", *HEADINGS], by_horizon), end="\n\n")
    print(markdown_table(["States", "Tube", *HEADINGS], by_states), end="\n\n")
    print(measured_on())
    return 0


def _ours(states: int, horizon: int, tube: Any) -> Batch:
    """The batch is long enough that the horizon never shrinks. Fixed, weak gains suit every shape."""
    print(f"{states} states, horizon {horizon}, tube {tube}", file=sys.stderr)
    process = cascade(states, STEPS + horizon)
    gains = {"states": dict.fromkeys(process.state_names, 1e-3), "inputs": {"feed": 1}}
    chosen = {"horizon": horizon, "tube": tube, "gains": gains, "terminal": {"kind": "horizon"}}
    policy = prepare_tube_mpc(process, ControllerSettings.model_validate(chosen))()
    return run_batch(replace(process, steps=STEPS), TRUTH, policy)


def _peer(states: int, horizon: int) -> Batch:
    process = cascade(states, STEPS)
    return run_batch(process, TRUTH, start_nmpc(process, horizon, multi_stage=False))


def _cells(ours: Batch, peer: Batch) -> list[str]:
    mean, other = float(np.mean(ours.step_seconds)), float(np.mean(peer.step_seconds))
    times = (milliseconds(value) for value in (mean, ours.step_seconds.max(), other))
    return [str(ours.failed_steps), *times, str(peer.failed_steps), f"{other / mean:.1f}"]
