"""Choose processes, plants and controllers, run them in turn, and print and store the comparison."""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

from benchmarks.peers.report import OURS, TITLES
from benchmarks.published.cases import CEILINGS, load_case
from benchmarks.published.measure import PEER, Outcome, load_kernels, measure_ours, measure_peer
from benchmarks.published.report import as_json, as_markdown
from dctmpc import ControllerSettings

PLANTS = list(dict.fromkeys(plant for ceilings in CEILINGS.values() for plant in ceilings))


def main(argv: Sequence[str] | None = None) -> int:
    """Print the table to standard output and progress to standard error. Files are rewritten after each row."""
    options = _parse(argv)
    plants, horizon = list(dict.fromkeys(options.plants)), options.peer_horizon
    if OURS in options.controllers:
        print("Loading the kernels", file=sys.stderr)
        load_kernels()
    outcomes: list[Outcome] = []
    for name in dict.fromkeys(options.processes):
        case = load_case(name)
        case = replace(case, process=replace(case.process, limits=options.limits))
        for controller in dict.fromkeys(options.controllers):
            print(f"Running {TITLES[controller]} on {name}", file=sys.stderr)
            outcomes += measure_ours(case, plants) if controller == OURS else measure_peer(case, plants, horizon)
            if options.out:
                (options.out / "published.json").write_text(as_json(outcomes, horizon) + "\n", "utf-8")
                (options.out / "published.md").write_text(as_markdown(outcomes, horizon) + "\n", "utf-8")
    print(as_markdown(outcomes, horizon))
    return 0


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.published",
        description="Compare adaptive DC-TMPC, untuned, with do-mpc's nominal NMPC on ten published processes.",
    )
    for flag, choices in (("--processes", list(CEILINGS)), ("--plants", PLANTS), ("--controllers", [OURS, PEER])):
        listed = f"of {', '.join(choices)} (default: all)"
        parser.add_argument(flag, nargs="+", choices=choices, default=choices, metavar="NAME", help=listed)
    parser.add_argument(
        "--peer-horizon",
        type=int,
        default=ControllerSettings().horizon,
        metavar="STEPS",
        help="how far do-mpc looks ahead, up to the whole batch (default: %(default)s, as DC-TMPC's tube does)",
    )
    parser.add_argument(
        "--limits",
        choices=["samples", "always"],
        default="samples",
        help="when DC-TMPC is to keep them (default: %(default)s); violations are counted at the samples",
    )
    parser.add_argument("--out", type=Path, metavar="DIR", help="also write published.json and published.md there")
    options = parser.parse_args(argv)
    if options.peer_horizon < 1:
        parser.error("--peer-horizon must be at least 1")
    if PEER in options.controllers and find_spec("do_mpc") is None:
        parser.error("do-mpc is not installed; in the checkout, run: pip install -e '.[benchmark]'")
    if options.out:
        try:
            options.out.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            parser.error(f"--out {options.out} cannot be made a folder ({error.strerror})")
    return options
