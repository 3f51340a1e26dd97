"""Whether a process can be integrated everywhere inside its bounds, and how finely."""

import casadi as ca
import numpy as np

from dctmpc.arrays import Array
from dctmpc.errors import InputError
from dctmpc.process.definition import Process
from dctmpc.process.sampling import draw, worst_case
from dctmpc.process.scale import ParameterScale, domain, scaled_rates
from dctmpc.process.stepmap import StepMap, step_map, step_values

_SUBSTEPS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)
_TOLERANCE = 3e-5  # of each state's range; stiff processes are allowed more, since the error is carried in the tube
_ROUNDING = 1e-9


def choose_substeps(process: Process) -> tuple[int, Array]:
    """The fewest substeps that are accurate, and a bound on each state's integration and rounding error."""
    require_defined(process)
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


def require_defined(process: Process) -> None:
    """Refuse equations that are not finite somewhere inside the bounds."""
    z, rates = scaled_rates(process)
    box, rng = domain(process), np.random.default_rng(0)
    corners = np.where(rng.random((1000, box.shape[1])) < 0.5, *box)
    points = np.vstack([draw(rng, box, 4000), corners, box.mean(axis=0)])
    values = np.array(ca.Function("rates", [z], [rates]).map(len(points))(points.T)).T
    for row, state in np.argwhere(~np.isfinite(values))[:1]:
        raise InputError(
            f"Process {process.name}: the derivative of {process.state_names[state]} is undefined inside the bounds, "
            f"at {describe(process, points[row])}. Look for a division by 0, or a root or logarithm of 0 or less, "
            "and narrow the bounds to exclude it."
        )


def describe(process: Process, z: Array) -> str:
    ny = len(process.states) + len(process.inputs)
    values = [*z[:ny], *ParameterScale(process).parameters(z[ny:])]
    names = process.state_names + process.input_names + process.parameter_names
    return ", ".join(f"{name} = {value:.4g}" for name, value in zip(names, values, strict=True))
