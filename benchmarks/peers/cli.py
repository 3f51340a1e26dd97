"""Choose plants and controllers, run them in turn and print the comparison."""

import argparse
import math
import sys
from collections.abc import Callable, Sequence
from functools import partial
from importlib.util import find_spec

import dctmpc
from benchmarks.peers.closed_loop import Policy, run_batch
from benchmarks.peers.report import OURS, TITLES, PlantResult, render, speedup
from benchmarks.peers.tube_mpc import prepare_tube_mpc

# The paper's plant and the four corners of its parameter box.
PLANTS = {
    "paper": {"Y_xs": 0.4, "S_i": 200.0},
    "high-high": {"Y_xs": 0.5, "S_i": 220.0},
    "high-low": {"Y_xs": 0.5, "S_i": 180.0},
    "low-high": {"Y_xs": 0.333, "S_i": 220.0},
    "low-low": {"Y_xs": 0.333, "S_i": 180.0},
}
RIVAL = "multi-stage"


def main(argv: Sequence[str] | None = None) -> int:
    """Print the tables to standard output and progress to standard error, and return the exit code."""
    options = _parse(argv)
    process = dctmpc.builtin_process("penicillin")
    horizon = dctmpc.ControllerSettings().horizon
    starters = {name: _prepare(name, process, horizon) for name in dict.fromkeys(options.controllers)}

    # Controllers alternate, so that a machine that speeds up or slows down affects them alike.
    results = []
    for plant in dict.fromkeys(options.plants):
        parameters = PLANTS[plant]
        label = ", ".join(f"{name} = {value:g}" for name, value in parameters.items())
        batches = {}
        for controller, start in starters.items():
            print(f"Running {TITLES[controller]} at {label}", file=sys.stderr)
            batches[controller] = run_batch(process, parameters, start())
        results.append(PlantResult(label, dctmpc.optimum(process, parameters).score, batches))
    print(render(results, str(process.objective.maximize), horizon))
    return 0 if options.require_speedup is None else check_speedup(results, options.require_speedup)


def check_speedup(results: Sequence[PlantResult], required: float) -> int:
    """Say whether our mean step is the required number of times as fast as multi-stage NMPC's: 0 if so, else 1."""
    measured = speedup(results, RIVAL)
    met = measured >= required
    verdict = "meets" if met else "misses"
    print(f"A speed-up of {measured:.2f} over {TITLES[RIVAL]} {verdict} the required {required:g}.", file=sys.stderr)
    return 0 if met else 1


def _prepare(controller: str, process: dctmpc.Process, horizon: int) -> Callable[[], Policy]:
    if controller == OURS:
        print(f"Preparing {TITLES[OURS]}", file=sys.stderr)
        return prepare_tube_mpc(process)
    from benchmarks.peers.do_mpc_nmpc import start_nmpc  # do-mpc is optional

    return partial(start_nmpc, process, horizon, multi_stage=controller == RIVAL)


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.peers",
        description="Compare adaptive DC-TMPC with do-mpc's NMPC in closed loop on penicillin.",
    )
    parser.add_argument(
        "--plants",
        nargs="+",
        choices=PLANTS,
        default=list(PLANTS),
        help="the paper's plant, or a corner named by its Y_xs and then its S_i (default: all)",
    )
    parser.add_argument("--controllers", nargs="+", choices=TITLES, default=list(TITLES), help="(default: all)")
    parser.add_argument(
        "--require-speedup",
        type=float,
        metavar="X",
        help="exit with 1 unless DC-TMPC's mean step is at least X times as fast as multi-stage NMPC's",
    )
    options = parser.parse_args(argv)
    if options.require_speedup is not None:
        if not 0 < options.require_speedup < math.inf:
            parser.error("--require-speedup must be a positive number")
        if not {OURS, RIVAL} <= set(options.controllers):
            parser.error(f"--require-speedup needs both {OURS} and {RIVAL} among --controllers")
    if set(options.controllers) != {OURS} and find_spec("do_mpc") is None:
        parser.error("do-mpc is not installed; in the checkout, run: pip install -e '.[benchmark]'")
    return options
