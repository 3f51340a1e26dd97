"""The outcomes as a Markdown table of one row for each process and controller, and as JSON of one for each batch."""

import json
from collections.abc import Sequence
from dataclasses import asdict

import numpy as np

from benchmarks.peers.report import TITLES, markdown_table, measured_on, milliseconds
from benchmarks.published.measure import PATIENCE, Outcome
from dctmpc.process.ranges import TOLERANCE

HEADINGS = ["Violations", "Uncovered or unsolved steps", "Design", "Mean step"]


def as_json(outcomes: Sequence[Outcome], horizon: int) -> str:
    data = {"measured_on": measured_on(), "peer_horizon": horizon, "batches": list(map(asdict, outcomes))}
    return json.dumps(data, indent=2)


def as_markdown(outcomes: Sequence[Outcome], horizon: int) -> str:
    groups: dict[tuple[str, str], list[Outcome]] = {}
    for outcome in outcomes:
        groups.setdefault((outcome.process, outcome.controller), []).append(outcome)
    plants = ", ".join(dict.fromkeys(outcome.plant for outcome in outcomes))
    header = ["Process", "Controller", f"Share of the ceiling: {plants}", *HEADINGS]
    rows = [[process, TITLES[controller], *_cells(group)] for (process, controller), group in groups.items()]
    failures = "\n".join(
        f"- {TITLES[controller]} fails on {process}. "
        + "; ".join(f"{outcome.plant}: {outcome.failure}" for outcome in group if outcome.failure)
        + "."
        for (process, controller), group in groups.items()
        if any(outcome.failure for outcome in group)
    )
    notes = (
        "The ceiling is the best result known for the plant. For tracking, the share is of the best improvement on "
        "staying at the initial state. A violation is a step that passes a bound, a constraint or `max_move` by more "
        f"than {TOLERANCE:g} of its range, and such a run can exceed the ceiling; the worst is in brackets. Counts and "
        "step times are over the batches that finished. Times are CPU time with one compute thread. Design is from an "
        f"empty cache with compiled kernels, or building do-mpc's NLP. do-mpc looks {horizon} steps ahead and no "
        "further, which can cost it product, while DC-TMPC can add a forecast to the end of the batch. do-mpc is "
        f"stopped once failed solves have taken {PATIENCE:g} s of a batch."
    )
    return "\n\n".join(filter(None, [markdown_table(header, rows), failures, notes, measured_on()]))


def _cells(group: Sequence[Outcome]) -> list[str]:
    shares = ", ".join("fails" if outcome.share is None else f"{outcome.share:.1%}" for outcome in group)
    design = f"{np.mean([outcome.design_seconds for outcome in group]):.1f} s"
    found = [outcome.violations for outcome in group if outcome.violations]
    if not found:
        return [shares, "", "", design, ""]
    # Excesses of different limits have different units, so each limit that was some batch's worst is named.
    worst = {v.variable: v.excess for v in sorted(found, key=lambda v: v.excess) if v.steps}
    named = ", ".join(f"{name} by {excess:.2g}" for name, excess in worst.items())
    violations = f"{sum(v.steps for v in found)} ({named})" if named else "0"
    failed = sum(outcome.failed_steps or 0 for outcome in group)
    step = np.mean([outcome.mean_step_seconds for outcome in group if outcome.mean_step_seconds is not None])
    return [shares, violations, str(failed), design, milliseconds(float(step))]
