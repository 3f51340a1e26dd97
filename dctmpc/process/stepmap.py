"""The one-step map Φ(z) over z = (x, u, θ), and its Jacobian, by a fixed number of Runge–Kutta substeps."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from dctmpc.arrays import Array
from dctmpc.kernels import kernel
from dctmpc.process.definition import Process
from dctmpc.process.machine import Code, assemble, run, run_many
from dctmpc.process.scale import scaled_rates

# Dormand and Prince's fifth-order tableau. Row s leads to stage s, and the last row to the substep's end.
TABLEAU = np.array(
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
STAGES = 6
_BATCH = 128


class StepMap(NamedTuple):
    """`tangent` computes Φ's rates together with their derivatives along given sensitivities ∂x/∂z."""

    rates: Code
    tangent: Code
    substeps: int
    substep_time: float


def step_map(process: Process, substeps: int) -> StepMap:
    z, rates = scaled_rates(process)
    nx, nz = rates.numel(), z.numel()
    sensitivity = ca.SX.sym("s", nz, nx)
    chained = sensitivity @ ca.jacobian(rates, z[:nx]).T + ca.horzcat(ca.SX(nx, nx), ca.jacobian(rates, z[nx:])).T
    tangent = assemble(ca.vertcat(z[:nx], ca.vec(sensitivity), z[nx:]), ca.vertcat(rates, ca.vec(chained)))
    return StepMap(assemble(z, rates), tangent, substeps, process.sample_time / substeps)


def dependence(process: Process) -> Array:
    """Whether state i's next value can depend on z[j], directly or through other states."""
    z, rates = scaled_rates(process)
    nx = rates.numel()
    reach = np.eye(z.numel(), dtype=bool)
    reach[:nx] |= np.array(ca.DM(ca.jacobian_sparsity(rates, z), 1)) != 0
    return np.linalg.matrix_power(reach, nx)[:nx]


@kernel
def advance(step: StepMap, z: Array, registers: Array, slopes: Array) -> None:
    """Replace the state in z by the next one. The last two arguments are scratch space."""
    instructions, results = step.rates.instructions, step.rates.results
    nx = len(results)
    for j in range(nx, len(z)):
        registers[j] = z[j]
    for _ in range(step.substeps):
        for stage in range(STAGES + 1):
            for i in range(nx):
                total = z[i]
                for earlier in range(stage):
                    total += TABLEAU[stage, earlier] * slopes[earlier, i]
                registers[i] = total
            if stage < STAGES:
                run(instructions, registers)
                for i in range(nx):
                    slopes[stage, i] = step.substep_time * registers[results[i]]
        for i in range(nx):
            z[i] = registers[i]


@kernel
def _integrate(code: Code, substeps: int, h: float, moving: Array, fixed: Array) -> None:
    """Integrate the columns of `moving` in place. The code's argument is (moving, fixed)."""
    size, columns = moving.shape
    registers, slopes = np.empty((len(code.registers), columns)), np.empty((STAGES, size, columns))
    for r in range(len(registers)):
        for j in range(columns):
            registers[r, j] = fixed[r - size, j] if size <= r < size + len(fixed) else code.registers[r]
    for _ in range(substeps):
        for stage in range(STAGES + 1):
            for i in range(size):
                for j in range(columns):
                    registers[i, j] = moving[i, j]
                for earlier in range(stage):
                    weight = h * TABLEAU[stage, earlier]
                    for j in range(columns):
                        registers[i, j] += weight * slopes[earlier, i, j]
            if stage < STAGES:
                run_many(code.instructions, registers)
                for i in range(size):
                    result = code.results[i]
                    for j in range(columns):
                        slopes[stage, i, j] = registers[result, j]
        for i in range(size):
            for j in range(columns):
                moving[i, j] = registers[i, j]


def _batches(step: StepMap, code: Code, points: Array, extra: Array) -> Array:
    nx = len(step.rates.results)
    ends = np.empty((len(points), len(code.results)))
    for first in range(0, len(points), _BATCH):
        batch = points[first : first + _BATCH].T
        moving = np.empty((len(code.results), batch.shape[1]))
        moving[:nx], moving[nx:] = batch[:nx], extra
        _integrate(code, step.substeps, step.substep_time, moving, batch[nx:].copy())
        ends[first : first + _BATCH] = moving.T
    return ends


def step_values(step: StepMap, points: Array) -> Array:
    """Φ at each row of `points`."""
    return _batches(step, step.rates, points, np.empty((0, 1)))


def step_tangents(step: StepMap, points: Array) -> tuple[Array, Array]:
    """Φ and ∂Φ/∂z at each row of `points`."""
    nx, nz = len(step.rates.results), points.shape[1]
    ends = _batches(step, step.tangent, points, np.eye(nx, nz).reshape(-1, 1))
    return ends[:, :nx].copy(), ends[:, nx:].reshape(-1, nx, nz).copy()


def symbolic_step(process: Process, substeps: int) -> ca.Function:
    """The same map as a CasADi function, for nonlinear programs."""
    z, rates = scaled_rates(process)
    nx, h = rates.numel(), process.sample_time / substeps
    slope = ca.Function("slope", [z[:nx], z[nx:]], [h * rates])
    slopes: list[ca.SX] = []
    for row in TABLEAU:
        x = z[:nx] + sum(weight * earlier for weight, earlier in zip(row, slopes, strict=False))
        slopes.append(slope(x, z[nx:]))
    point = ca.MX.sym("z", z.numel())
    substep = ca.Function("substep", [z], [ca.vertcat(x, z[nx:])])
    return ca.Function("step", [point], [substep.mapaccum(substeps)(point)[:nx, -1]])
