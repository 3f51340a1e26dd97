"""The table of the comparison."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from benchmarks.mismatch.loop import Outcome
from workers.results.violations import Excess

OURS, RIVAL = "dctmpc", "acados, real-time iteration"
HEADER = ["Case", "Controller", "Share of the best", "Violations", "Uncovered or unsolved steps"]
HEADER += ["Mean step", "Median", "Slowest", "Mean ÷ RTI's mean", "Slowest ÷ RTI's mean", "Filter's share"]


class Result(NamedTuple):
    outcome: Outcome
    share: float  # of the best result
    violations: Excess


def table_rows(case: str, found: Mapping[str, Sequence[Result]]) -> Iterator[list[str]]:
    """One for each controller. The worst violation is a share of its limit's range."""
    seconds = {title: np.concatenate([one.outcome.step_seconds for one in own]) for title, own in found.items()}
    for title, results in found.items():
        (outcomes, shares, excesses), times = zip(*results, strict=True), seconds[title]
        broken, worst = sum(one.rows.sum() for one in excesses), max(one.largest for one in excesses)
        filtering = sum(one.filter_seconds for one in outcomes)
        yield [
            case,
            title,
            f"{min(shares):.2%} to {max(shares):.2%}",
            f"{broken} of {len(times)}" + f", by up to {100 * worst:.2g}%" * bool(broken),
            str(sum(status in ("recovery", "unsolved") for one in outcomes for status in one.statuses)),
            *(f"{1e3 * value:.2f} ms" for value in (times.mean(), np.median(times))),
            f"{1e3 * times.max():.1f} ms",
            *(f"{value / seconds[RIVAL].mean():.1f}" for value in (times.mean(), times.max())),
            f"{filtering / times.sum():.0%}" if filtering else "",
        ]
