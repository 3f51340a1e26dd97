"""Whether a process can be integrated everywhere inside its bounds, and how finely."""

import numpy as np

from dctmpc.arrays import Array
from dctmpc.errors import InputError
from dctmpc.process.definition import Process, ProcessError
from dctmpc.process.sampling import draw, worst_case
from dctmpc.process.scale import domain
from dctmpc.process.singularities import describe, undefined_points
from dctmpc.process.stepmap import StepMap, step_map, step_values

_SUBSTEPS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)
_TOLERANCE = 3e-5  # of each state's range; stiff processes are allowed more, since the error is carried in the tube
_ROUNDING = 1e-9


def choose_substeps(process: Process) -> tuple[int, Array]:
    """The fewest substeps that are accurate, and a bound on each state's integration and rounding error."""
    if problems := undefined_points(process):
        raise ProcessError(process.name, problems)
    box, rng = domain(process), np.random.default_rng(0)
    span = process.state_bounds[1] - process.state_bounds[0]
    base, probe = step_map(process, 1), draw(rng, box, 1000)

    def refined(count: int) -> StepMap:
        return base._replace(substeps=count, substep_time=process.sample_time / count)

    def error(points: Array) -> Array:
        return np.abs(step_values(refined(count), points) - step_values(refined(3 * count), points)) / span

    with np.errstate(all="ignore"):
        for count in _SUBSTEPS:
            tolerance = _TOLERANCE * min(max(1, count / 8), 30)
            if error(probe).max() <= tolerance:
                worst = worst_case(rng, box, error, max(2000, 100_000 // count))
                if worst.max() <= tolerance:
                    return count, (2 * worst + _ROUNDING) * span
        hardest = probe[np.nan_to_num(error(probe), nan=np.inf).max(axis=1).argmax()]
    raise InputError(
        f"Process {process.name}: one step cannot be integrated accurately from {describe(process, hardest)}. "
        "The equations are too stiff there, or their solution blows up. Shorten sample_time, or narrow the bounds."
    )
