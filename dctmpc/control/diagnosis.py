"""Why a plan is not certified."""

import numpy as np

from dctmpc.control.planner import Attempt
from dctmpc.process.definition import Process


def worst_limit(attempt: Attempt) -> tuple[int, int, int]:
    """The (step of the plan, side, entry of y) that is furthest past its limit."""
    excess = np.nan_to_num(attempt.problem.excess(attempt.solution.reach), nan=np.inf)[: len(attempt.plan.inputs)]
    k, side, entry = np.unravel_index(excess.argmax(), excess.shape)
    return int(k), int(side), int(entry)


def shortfall(process: Process, attempt: Attempt, step: int) -> str:
    """Name the constraint that a plan made at `step` breaks."""
    reach, names = attempt.solution.reach, process.state_names + process.input_names
    if not attempt.complete and attempt.solution.certified:
        return f"The tube outgrows the state bounds after step {step + len(reach)}."
    k, side, entry = worst_limit(attempt)
    sign, when = 2 * side - 1, step + k + (entry < len(process.states))
    limit, value = sign * attempt.problem.limits[k, side, entry] + 0.0, sign * reach[k, side, entry]
    return f"{names[entry]} {'≥≤'[side]} {limit:.6g} is not assured at step {when}: the tube reaches {value:.6g}."
