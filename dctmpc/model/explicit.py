"""The one-step map at very many points, for training: explicit substeps on all of them at once, where few will do."""

from typing import NamedTuple

import casadi as ca
import numpy as np
from jaxtyping import Float

from dctmpc.arrays import Array
from dctmpc.jit.kernels import kernel
from dctmpc.model.region import Region
from dctmpc.process.machine import Code, assemble, new_registers, run
from dctmpc.process.stepmap import StepMap

# Dormand and Prince's fifth-order tableau. Row s leads to stage s, and the last row to the substep's end.
_TABLEAU = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_STAGES, _BATCH = 6, 128
_SUBSTEPS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
_ACCURACY = 3e-5  # of each row's range. More substeps are allowed more, since the error is carried in the tube.
_ROUNDING = 1e-9


class Integration(NamedTuple):
    substeps: int  # explicit ones, or 0 for error-controlled implicit ones
    error: Float[Array, " row"]  # NaN if some point of the region cannot be integrated at all


@kernel
def _integrate(code: Code, substeps: int, h: float, moving: Array, fixed: Array) -> None:
    """Integrate the columns of `moving` in place. The code's argument is (moving, fixed)."""
    size, columns = moving.shape
    registers, slopes = new_registers(code, columns), np.empty((_STAGES, size, columns))
    for r in range(len(fixed)):
        for j in range(columns):
            registers[size + r, j] = fixed[r, j]
    for _ in range(substeps):
        for stage in range(_STAGES + 1):
            for i in range(size):
                for j in range(columns):
                    registers[i, j] = moving[i, j]
                for earlier in range(stage):
                    weight = h * _TABLEAU[stage, earlier]
                    for j in range(columns):
                        registers[i, j] += weight * slopes[earlier, i, j]
            if stage < _STAGES:
                run(code.instructions, registers, columns)
                for i in range(size):
                    result = code.results[i]
                    for j in range(columns):
                        slopes[stage, i, j] = registers[result, j]
        for i in range(size):
            for j in range(columns):
                moving[i, j] = registers[i, j]


class ExplicitMap(StepMap):
    def __init__(self, implicit: StepMap, substeps: int) -> None:
        super().__init__(implicit.rows, implicit.flow)
        z, rates, nx = implicit.rows.system.z, implicit.rows.system.rates, implicit.rows.system.nx
        carried = ca.SX.sym("s", z.numel(), nx)
        chained = carried @ ca.jacobian(rates, z[:nx]).T + ca.horzcat(ca.SX(nx, nx), ca.jacobian(rates, z[nx:])).T
        self._tangent = assemble(ca.vertcat(z[:nx], ca.vec(carried), z[nx:]), ca.vertcat(rates, ca.vec(chained)))
        self._rates, self.substeps = assemble(z, rates), substeps

    def _integrated(self, points: Array, directions: int) -> Array:
        code, nx = self._tangent if directions else self._rates, self.rows.system.nx
        ends = np.empty((len(points), len(code.results)))
        for first in range(0, len(points), _BATCH):
            batch = points[first : first + _BATCH, self.rows.own].T
            moving = np.empty((len(code.results), batch.shape[1]))
            moving[:nx], moving[nx:] = batch[:nx], np.eye(nx, directions).reshape(-1, 1)
            _integrate(code, self.substeps, self.flow.sample_time / self.substeps, moving, batch[nx:].copy())
            ends[first : first + _BATCH] = moving.T
        return np.concatenate([ends[:, :nx, None], ends[:, nx:].reshape(len(points), nx, directions)], axis=2)


def sampler(implicit: StepMap, substeps: int) -> StepMap:
    """0 substeps stands for error-controlled implicit ones."""
    return ExplicitMap(implicit, substeps) if substeps else StepMap(implicit.rows, implicit.flow, 1e-5)


def choose_substeps(implicit: StepMap, region: Region, ranges: Float[Array, " row"]) -> Integration:
    """The fewest explicit substeps that are accurate."""
    rng, coarse, fine = np.random.default_rng(0), ExplicitMap(implicit, 1), ExplicitMap(implicit, 1)
    probe = region.draw(rng, 1000)
    pair: list[StepMap] = [coarse, fine]

    def error(points: Array) -> Array:
        return np.asarray(np.abs(pair[0].values(points) - pair[1].values(points)) / ranges)

    with np.errstate(all="ignore"):
        for count in _SUBSTEPS:
            coarse.substeps, fine.substeps, accuracy = count, 3 * count, _ACCURACY * max(1, count / 8)
            if error(probe).max() <= accuracy:
                worst = region.worst_case(rng, error, 100_000 // count)
                if worst.max() <= accuracy:
                    return Integration(count, (2 * worst + _ROUNDING) * ranges)
        pair = [sampler(implicit, 0), StepMap(implicit.rows, implicit.flow, 1e-7)]
        return Integration(0, (2 * region.worst_case(rng, error, 2000) + _ROUNDING) * ranges)
