"""Run random policies behind the filter on published processes, and then a replay of dctmpc's own inputs."""

import argparse
from collections.abc import Sequence

from benchmarks.filtering.policies import filter_design, filtered, random_policy, replaying
from benchmarks.mismatch.loop import closed_loop, own_controller
from benchmarks.published.cases import CAMPAIGNS, CEILINGS
from orchestrator.campaign import load_campaign

_DEFAULT = ("ethanol", "phycocyanin", "dompc-bioreactor")


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.filtering", description=__doc__)
    parser.add_argument("--process", action="append", choices=CEILINGS, help=f"by default {', '.join(_DEFAULT)}")
    parser.add_argument("--batches", type=int, default=100, help="of each process, on its plants in turn")
    options, failed = parser.parse_args(arguments), False
    print(
        "| Process | Steps | Violations | Uncovered | Fallbacks | Changed | Changed in a replay |\n" + "|---" * 7 + "|"
    )
    for name in options.process or _DEFAULT:
        specs = list(load_campaign(CAMPAIGNS / f"{name}.yaml").runs())
        process, design = specs[0].process, filter_design(specs[0])
        runs = [filtered(specs[n % len(specs)], design, random_policy(process, n)) for n in range(options.batches)]
        own = (closed_loop(spec, own_controller(spec)).inputs for spec in specs)
        replayed = max(filtered(spec, design, replaying(process, u))[1] for spec, u in zip(specs, own, strict=True))
        statuses = [status for outcome, _ in runs for status in outcome.statuses]
        broken = sum(outcome.violations.steps + len(outcome.missed) for outcome, _ in runs)
        uncovered = sum(status not in ("certified", "fallback") for status in statuses)
        changed = sum(share for _, share in runs) / len(runs)
        counts = f"{len(statuses):,} | {broken} | {uncovered} | {statuses.count('fallback')}"
        print(f"| {name} | {counts} | {changed:.0%} | {replayed:.0%} |", flush=True)
        failed |= bool(broken or uncovered)
    return int(failed)
