"""Run campaigns under our controller and under acados's with an extended Kalman filter, and print the comparison."""

import argparse
import gc
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.acados.cases import CASES, Case, violations
from benchmarks.acados.peer import Peer, PeerError, acados_peer
from benchmarks.acados.report import HEADER, OURS, RIVAL, Result, table_rows
from benchmarks.mismatch.cli import share_of
from benchmarks.mismatch.loop import Answer, Outcome, closed_loop, own_starter
from benchmarks.peers.report import markdown_table, measured_on
from orchestrator.campaign import RunSpec

DO_MPC = {"do-mpc, nominal": False, "do-mpc, multi-stage": True}


def main(argv: Sequence[str] | None = None) -> int:
    options, rows = _parse(argv), list[list[str]]()
    for name in dict.fromkeys(options.cases):
        print(f"Running {name}", file=sys.stderr)
        try:
            found = compare(CASES[name], options.python, options.repeats, do_mpc=options.do_mpc and name == "noisy")
        except PeerError as error:
            print(f"{error}\nIt needs a C compiler, and benchmarks/acados/requirements.txt installed.", file=sys.stderr)
            return 1
        rows += table_rows(name, found)
    print(markdown_table(HEADER, rows), measured_on(), sep="\n\n")
    return 0


def compare(case: Case, python: Path, repeats: int, *, do_mpc: bool) -> dict[str, list[Result]]:
    """By controller. All get the same plants, and the same draws of their noise."""
    specs, found = case.runs(), dict[str, list[Result]]()
    with acados_peer(python, specs[0], case.setup) as peer:
        for spec in specs:
            best = case.best(spec)
            for title, outcome in (*_in_turns(spec, peer, repeats), *(_do_mpc(spec) if do_mpc else ())):
                result = Result(outcome, share_of(spec.process, outcome, best), violations(spec, outcome))
                found.setdefault(title, []).append(result)
    return found


def _in_turns(spec: RunSpec, peer: Peer, repeats: int) -> Iterator[tuple[str, Outcome]]:
    """Controllers alternate, so that a machine that speeds up or slows down affects them alike.

    A batch takes the same steps each time, and each step counts with the median of its times.
    """
    start = own_starter(spec)
    runs: dict[str, Callable[[], Outcome]] = {
        OURS: lambda: closed_loop(spec, start()),
        RIVAL: partial(peer.run, spec, "SQP_RTI"),
        "acados, RTI with no back-off": partial(peer.run, spec, "SQP_RTI", backed_off=False),
        "acados, SQP": partial(peer.run, spec, "SQP"),
    }
    turns = {title: list[Outcome]() for title in runs}
    for title in [*runs] * repeats:
        gc.collect()  # or a step would pay for what came before its batch
        turns[title].append(runs[title]())
    for title, outcomes in turns.items():
        steps = np.median([one.step_seconds for one in outcomes], axis=0)
        filtering = float(np.median([one.filter_seconds for one in outcomes]))
        yield title, replace(outcomes[0], step_seconds=steps, filter_seconds=filtering)


def _do_mpc(spec: RunSpec) -> Iterator[tuple[str, Outcome]]:
    """Once each, with no estimator and no back-off."""
    from benchmarks.peers.do_mpc_nmpc import start_nmpc  # do-mpc is optional

    def answer(samples: np.ndarray) -> Answer:
        inputs, solved = policy(samples)
        return Answer(inputs, "unguarded" if solved else "unsolved")

    for title, stages in DO_MPC.items():
        policy = start_nmpc(spec.process, spec.reactor.settings.controller.horizon, multi_stage=stages)
        yield title, closed_loop(spec, answer)


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.acados", description=__doc__)
    parser.add_argument("python", type=Path, help="the Python of an environment that has acados")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES), help="(default: all)")
    parser.add_argument("--repeats", type=int, default=3, help="of each batch (default: %(default)s)")
    parser.add_argument("--do-mpc", action="store_true", help="run do-mpc on the noisy case too, for some minutes")
    options = parser.parse_args(argv)
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")
    if not options.python.is_file():
        parser.error(f"{options.python} does not exist. `make benchmark-acados` builds such an environment.")
    return options
