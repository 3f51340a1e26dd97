"""Run our controller and acados's in turn, on penicillin and two published processes, and print the comparison."""

import argparse
import contextlib
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

import dctmpc
from benchmarks.acados.peer import PeerError, Setup, acados_peer
from benchmarks.peers.cli import PLANTS
from benchmarks.peers.closed_loop import Batch, run_batch
from benchmarks.peers.report import markdown_table, measured_on
from benchmarks.peers.tube_mpc import prepare_tube_mpc
from benchmarks.published.cases import Case, load_case

# acados has no default cost for these tasks, so each process gets weights that suit it.
SETUPS = {
    "noisy-penicillin": Setup("P", (20, 0), (0.05, 0.1), 1e-2, errors={"X": 0.01, "S": 0.002, "P": 0.005, "V": 0.005}),
    "penicillin": Setup("P", (20, 0), (0.05, 0.1), damping=1e-2),
    "dompc-bioreactor": Setup("P", (20, 0), (0.05, 0.1), damping=1e-2),
    "dompc-cstr": Setup("C_b", (0.6, 20, -4000), (100, 1e-4, 1e-9), damping=1e-9),
}
OURS, RIVAL = "dctmpc", "acados, real-time iteration"
DO_MPC = {"do-mpc, nominal": False, "do-mpc, multi-stage": True}
SOLVERS = {RIVAL: "SQP_RTI", "acados, SQP": "SQP"}
HEADER = ["Process", "Controller", "Share of the best", "Violations", "Uncovered or unsolved steps"]
HEADER += ["Mean step", "Median", "Slowest", "Mean ÷ real-time iteration's"]

Batches = dict[str, list[tuple[float, Batch]]]  # by controller, each with its share of the best result


def main(argv: Sequence[str] | None = None) -> int:
    options, rows = _parse(argv), list[list[str]]()
    for name in dict.fromkeys(options.processes):
        print(f"Running {name}", file=sys.stderr)
        try:
            rows += table_rows(name, compare(_case(name), SETUPS[name], options))
        except PeerError as error:
            print(f"{error}\nIt needs a C compiler, and benchmarks/acados/requirements.txt installed.", file=sys.stderr)
            return 1
    print(markdown_table(HEADER, rows), measured_on(), sep="\n\n")
    return 0


def compare(case: Case, setup: Setup, options: argparse.Namespace) -> Batches:
    """Controllers alternate, so that a machine that speeds up or slows down affects them alike.

    A batch takes the same steps each time, and each step counts with the median of its times. do-mpc runs it once.
    """
    horizon = dctmpc.ControllerSettings().horizon
    with contextlib.ExitStack() as stack:
        runs = {OURS: _ours(case.process, setup)}
        for title, solver in SOLVERS.items():
            runs[title] = stack.enter_context(acados_peer(options.python, case.process, setup, solver, horizon))
        found: Batches = {title: [] for title in runs}
        for plant, parameters in case.plants.items():
            turns = [[run(parameters) for run in runs.values()] for _ in range(options.repeats)]
            for title, (first, *others) in zip(runs, zip(*turns, strict=True), strict=True):
                first.step_seconds[:] = np.median([batch.step_seconds for batch in (first, *others)], axis=0)
                found[title].append((case.share(plant, first.score), first))
            for title, stages in DO_MPC.items() if options.do_mpc and setup.errors else ():
                from benchmarks.peers.do_mpc_nmpc import start_nmpc  # do-mpc is optional

                policy = start_nmpc(case.process, horizon, multi_stage=stages)
                batch = run_batch(case.process, parameters, policy, setup.errors)
                found.setdefault(title, []).append((case.share(plant, batch.score), batch))
    return found


def table_rows(process: str, found: Batches) -> Iterator[list[str]]:
    seconds = {title: np.concatenate([batch.step_seconds for _, batch in pairs]) for title, pairs in found.items()}
    for title, pairs in found.items():
        (shares, batches), times = zip(*pairs, strict=True), seconds[title]
        yield [
            process,
            title,
            f"{min(shares):.2%} to {max(shares):.2%}",
            f"{sum(batch.violations.steps for batch in batches)} of {len(times)}",
            str(sum(batch.failed_steps for batch in batches)),
            *(f"{1e3 * value:.2f} ms" for value in (times.mean(), np.median(times))),
            f"{1e3 * times.max():.1f} ms",
            f"{times.mean() / seconds[RIVAL].mean():.1f}",
        ]


def _ours(process: dctmpc.Process, setup: Setup) -> Callable[[dict[str, float]], Batch]:
    start = prepare_tube_mpc(process, errors=setup.errors)
    return lambda parameters: run_batch(process, parameters, start(), setup.errors)


def _case(name: str) -> Case:
    if not name.endswith("penicillin"):
        return load_case(name)
    process = dctmpc.builtin_process("penicillin")
    return Case(process, PLANTS, {plant: dctmpc.optimum(process, values).score for plant, values in PLANTS.items()})


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.acados", description=__doc__)
    parser.add_argument("python", type=Path, help="the Python of an environment that has acados")
    parser.add_argument("--processes", nargs="+", choices=SETUPS, default=list(SETUPS), help="(default: all)")
    parser.add_argument("--repeats", type=int, default=3, help="of each batch (default: %(default)s)")
    parser.add_argument("--do-mpc", action="store_true", help="run do-mpc on the noisy process too, for ten minutes")
    options = parser.parse_args(argv)
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")
    if not options.python.is_file():
        parser.error(f"{options.python} does not exist. `make benchmark-acados` builds such an environment.")
    return options
