"""What the states and the constraints do inside a step, as the planner sees it for `limits: always`.

The step is cut into a few windows, with a row in each for everything that has a limit. The row is the value at the
window's end, or at a turn within it if that comes closer to a limit. So the rows hold every peak, and where there is
none yet, they feel one coming. Like all of the planner, this only proposes.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np
from jaxtyping import Float, Int

from dctmpc.arrays import Array, finite
from dctmpc.jit.kernels import kernel
from dctmpc.process.flow import MOST_SUBSTEPS, NODES, Flow, cubic_weights, empty_trace, integrate, new_work
from dctmpc.process.machine import assemble, evaluate
from dctmpc.process.step import Step
from dctmpc.process.system import System

SHARES = np.linspace(0, 1, 33) ** 2  # of a step. They crowd at its start, where a new input has its quick effects.
_WINDOWS = ((1, 9), (10, 21), (22, 32))  # the first and the last of those in each
_START, _END = (0, 0), (32, 32)


class Watched(NamedTuple):
    """For each row."""

    source: Int[Array, " n"]  # a state, or after those a constraint
    window: Int[Array, "n 2"]


def watched(system: System) -> Watched:
    """A state whose rate is steady cannot turn. What a jump or an input moves has a row at the step's start."""
    states, found = system.z[: system.nx], []
    moved = system.z[[*system.jumping, *range(system.nx, system.nx + system.nu)]]
    for i in np.flatnonzero(np.isfinite(system.state_bounds).any(axis=0)).tolist():
        later = _WINDOWS if ca.depends_on(system.rates[i], states) else [_END]
        found += [(i, window) for window in [_START] * (i in system.jumping) + [*later]]
    for n in (n for n, item in enumerate(system.constraints) if not item.final):
        found += [
            (system.nx + n, window) for window in [_START] * ca.depends_on(system.outputs[n], moved) + [*_WINDOWS]
        ]
    found = found if system.process.limits == "always" else []
    return Watched(np.array([row for row, _ in found], int), np.array([w for _, w in found], int).reshape(-1, 2))


@kernel
def paths_of(flow: Flow, points: Array, directions: Array, tolerance: float, shares: Array) -> Array:
    """The states and then the directions, by (point, share, state, column). NaN where a step cannot be integrated."""
    nx, columns = len(flow.scale), 1 + directions.shape[1]
    out, trace = np.full((len(points), len(shares), nx, columns), np.nan), empty_trace(MOST_SUBSTEPS, nx, columns - 1)
    work = new_work(flow, columns - 1)
    for n in range(len(points)):
        substeps, substep, since = integrate(flow, points[n], directions, tolerance, 1.0, trace, work), 0, 0.0
        for s in range(len(shares) if substeps else 0):
            while substep + 1 < substeps and since + trace.lengths[substep] < shares[s] * flow.sample_time:
                substep, since = substep + 1, since + trace.lengths[substep]
            out[n, s] = 0.0
            for node in range(len(NODES)):
                weight = cubic_weights((shares[s] * flow.sample_time - since) / trace.lengths[substep], node)[0]
                for i in range(nx):
                    for c in range(columns):
                        out[n, s, i, c] += weight * trace.values[substep, node, i, c]
    return out


class Inside:
    def __init__(self, step: Step, tolerance: float) -> None:
        self._flow, self._tolerance, self._watched = step.flow, tolerance, watched(system := step.system)
        values = ca.vertcat(system.z[: system.nx], system.outputs[: len(system.constraints)])
        self._values, self._slopes = (assemble(system.z, v) for v in (values, ca.vec(ca.jacobian(values, system.z).T)))
        limits = np.hstack([system.state_bounds, np.tile([[-np.inf], [0]], len(system.constraints))])
        self._limits, (first, last) = limits[:, self._watched.source], self._watched.window.T
        places = np.arange(len(SHARES))[:, None]
        self._within, self._last = (first <= places) & (places <= last), places == last

    def at_start(self, points: Float[Array, "n z"]) -> Float[Array, "n _inside"]:
        """What each row watches, at these points themselves. NaN for what a jump or the input bears on."""
        steered = np.isin(self._watched.source, self._watched.source[self._watched.window[:, 1] == 0])
        return np.where(steered, np.nan, evaluate(self._values, points)[:, self._watched.source])

    def rows(self, points: Float[Array, "n z"], *, slopes: bool) -> tuple[Array, Array]:
        """Their values in the step from each point, and their Jacobians in z, which are 0 unless `slopes` asks."""
        (count, nz), nx, source = points.shape, len(self._flow.scale), self._watched.source
        paths = paths_of(self._flow, points, np.eye(nz, nz * slopes), self._tolerance, SHARES)
        along = np.concatenate([paths[..., 0], points[:, None, nx:].repeat(len(SHARES), axis=1)], axis=2)
        values = evaluate(self._values, along.reshape(-1, nz)).reshape(count, len(SHARES), -1)[:, :, source]
        with np.errstate(invalid="ignore"):
            values, turning = _turns(values)
            closeness = np.fmax(
                *(
                    np.where((turning == sign) | self._last, sign * (values - limit), -np.inf)
                    for sign, limit in zip((-1, 1), self._limits, strict=True)
                )
            )
        chosen = np.where(self._within, np.nan_to_num(closeness, nan=np.inf), -np.inf).argmax(axis=1)
        steps, rows, jacobians = np.arange(count)[:, None], np.arange(len(source)), np.zeros((count, len(source), nz))
        if slopes:
            own = evaluate(self._slopes, along[steps, chosen].reshape(-1, nz)).reshape(count, len(source), -1, nz)
            own = finite(own[:, rows, source])
            jacobians[:, :, nx:] = own[:, :, nx:]
            jacobians += np.einsum("nri,nriz->nrz", own[:, :, :nx], paths[steps, chosen][..., 1:])
        return values[steps, chosen, rows], jacobians


def _turns(values: Array) -> tuple[Array, Array]:
    """The values with each turn moved to the top of its parabola, and 1 at a peak, −1 in a trough and else 0."""
    before, after = values[:, 1:-1] - values[:, :-2], values[:, 1:-1] - values[:, 2:]
    turning, values = np.zeros(values.shape), values.copy()
    turning[:, 1:-1] = np.sign(before) * (before * after > 0)
    values[:, 1:-1] += np.divide((before - after) ** 2, 8 * (before + after), out=0 * before, where=before * after > 0)
    return values, turning
