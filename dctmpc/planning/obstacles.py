"""What keeps a plan from being certified any further, in words."""

from typing import NamedTuple

import numpy as np

from dctmpc.arrays import SIGN, Array
from dctmpc.planning.certifier import Certifier, Offer
from dctmpc.planning.planner import Planner
from dctmpc.planning.situation import Situation
from dctmpc.process.ranges import TOLERANCE
from dctmpc.process.stepmap import Rows


class Obstacle(NamedTuple):
    """Where a plan fails. Without a `limit`, what failed is not a limit: the enclosure grew without bound."""

    step: int  # of the plan
    side: int
    entry: int  # of the planner's y
    limit: float | None
    reach: float


def shortfall(certifier: Certifier, offer: Offer, step: int) -> str:
    """Name what keeps a plan made at `step` from being certified any further."""
    return describe(certifier.planner.rows, obstacle_of(certifier, offer), step)


def obstacle_of(certifier: Certifier, offer: Offer) -> Obstacle:
    problem, solution, proof = offer.attempt.problem, offer.attempt.solution, offer.proof
    k = max(problem.tube.covered, offer.cover) - 1
    if proof and proof.steps < len(proof.excess):
        k, span = proof.steps, problem.span[certifier.planned]
        excess, reach = proof.excess[k][:, certifier.proved], proof.reach[k][:, certifier.proved]
        side, j = map(int, np.unravel_index((excess / span).argmax(), excess.shape))
        if np.isfinite(excess[side, j]):
            entry = int(certifier.planned[j])
            return Obstacle(k, side, entry, certifier.planner.horizon.last_limits[side, entry], reach[side, j])
    elif not proof and not solution.certified:
        return planned_obstacle(offer, problem.excess(solution.reach)[: k + 1])
    widths = solution.reach[min(k, problem.tube.covered - 1)].sum(axis=0) / problem.span
    return Obstacle(k, 1, int(widths[: certifier.planner.rows.system.nx].argmax()), None, np.inf)


def planned_obstacle(offer: Offer, excess: Array) -> Obstacle:
    k, side, entry = map(int, np.unravel_index(np.nan_to_num(excess, nan=np.inf).argmax(), excess.shape))
    attempt = offer.attempt
    return Obstacle(k, side, entry, attempt.problem.limits[k, side, entry], attempt.solution.reach[k, side, entry])


def entry_names(rows: Rows) -> list[str]:
    return [*rows.names, *rows.system.process.input_names]


def sampled_entry(rows: Rows, entry: int) -> int:
    return int(rows.sources[entry]) if entry in rows.inside else entry


def limit_text(rows: Rows, side: int, entry: int, limit: float) -> str:
    entry = sampled_entry(rows, entry)
    if entry in rows.constraints:
        item = rows.system.constraints[entry - rows.constraints[0]]
        return f"{item.label} ({item.text})"
    return f"{entry_names(rows)[entry]} {'≥≤'[side]} {round((2 * side - 1) * limit, 12) + 0.0:.6g}"


def describe(rows: Rows, obstacle: Obstacle, step: int) -> str:
    k, side, entry, limit, reach = obstacle
    if limit is None:
        return f"{entry_names(rows)[entry]} becomes too uncertain after step {step + k + 1}."
    when = f"at step {step + k + (entry < rows.count and entry not in rows.moves)}"
    when = f"between steps {step + k} and {step + k + 1}" if entry in rows.inside else when
    found = (
        f"it may be passed by {reach:.3g}"
        if sampled_entry(rows, entry) in rows.constraints
        else f"the tube reaches {SIGN[side, 0] * reach:.6g}"
    )
    return f"{limit_text(rows, side, entry, limit)} is not assured {when}: {found}."


def doubtful_start(planner: Planner, situation: Situation) -> str:
    """With `limits: always`, the limits that the batch may be past before any input acts."""
    rows = planner.rows
    if situation.step or not len(rows.inside):
        return ""
    limits = SIGN * rows.bounds[:, rows.inside]
    past = (planner.formulator.start_reach(situation) - limits) / planner.horizon.span[rows.inside] > TOLERANCE
    texts = dict.fromkeys(limit_text(rows, side, rows.inside[n], limits[side, n]) for side, n in np.argwhere(past))
    assumed = "It is assumed that it did not: otherwise that limit is only proven to be passed no further."
    return f"The batch may have started beyond {' and '.join(texts)}. {assumed}" if texts else ""
