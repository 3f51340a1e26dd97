"""A nominal trajectory, with what the equations say about Φ along it: its value, its slope and how it bends."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dctmpc.arrays import Array
from dctmpc.kernels import kernel
from dctmpc.process.flow import Flow, empty_trace, integrate, solve_in_place
from dctmpc.process.machine import run_many
from dctmpc.process.stepmap import StepMap

_TOLERANCE = 1e-2  # of the integrator: a curvature need only be rough


@dataclass(frozen=True)
class Anchors:
    """One row a step."""

    step: StepMap
    points: Array  # z°
    values: Array  # Φ there
    jacobians: Array  # ∂Φ/∂z there
    sizes: Array  # about how far each entry of the system's own z strays from it, with θ taken along `frame`
    vertices: Array  # of Θ
    frame: Array  # orthonormal columns along which Θ is long or thin

    @cached_property
    def second(self) -> Array:
        """`_second_order` over those sizes, for all the planner's rows."""
        axes, count = np.eye(self.sizes.shape[1]), len(self.frame)
        axes[len(axes) - count :, len(axes) - count :] = self.frame
        return second_order(self.step, self.points, self.values, self.jacobians, axes * self.sizes[:, None])


@kernel
def _second_order(flow: Flow, points: Array, probes: Array) -> Array:
    """H by (point, state, side, j, l): Φ's second derivative along columns j and l of that point's `probes`.

    It is the change in the slope along l, from a move of ±1 along j. That obeys H′ = A·H + (the change in ∂f/∂z)·(the
    slope of z along l), which is taken through each substep by one implicit step.
    """
    (count, nz), nx, code = points.shape, len(flow.scale), flow.code
    out, trace, lanes = np.zeros((count, nx, 2, nz, nz)), empty_trace(200, nx, nz), 2 * nz
    registers, along = np.empty((len(code.registers), lanes + 1)), np.empty((nz, nz))
    system = np.empty((nx, nx + lanes * nz))
    for r in range(len(registers)):
        registers[r] = code.registers[r]
    for n in range(count):
        substeps = integrate(flow, points[n], probes[n], _TOLERANCE, 1.0, trace)
        system[:] = 0.0
        for s in range(substeps if substeps <= len(trace.lengths) else 0):
            h, node = trace.lengths[s], trace.values[s, 2]
            for m in range(nz):
                centre = node[m, 0] if m < nx else points[n, m]
                low, high = (flow.fences[0, m], flow.fences[1, m]) if m < nx else (-np.inf, np.inf)
                for j in range(nz):
                    along[m, j] = node[m, 1 + j] if m < nx else probes[n, m, j]
                    registers[m, j] = min(max(centre - along[m, j], low), high)
                    registers[m, nz + j] = min(max(centre + along[m, j], low), high)
                registers[m, lanes] = centre
            run_many(code.instructions, registers)
            for i in range(nx):
                for m in range(nz):
                    slopes = code.results[nx + i * nz + m]
                    own = registers[slopes, lanes] if abs(registers[slopes, lanes]) < 1e100 else 0.0
                    if m < nx:
                        system[i, m] = max(1 - h * own, 0.5) if m == i else -h * own
                    for lane in range(lanes):
                        change = h * (registers[slopes, lane] - own) * (-1.0 if lane < nz else 1.0)
                        if change != 0 and abs(change) < 1e100:
                            first = np.uint64(nx + lane * nz)
                            for j in range(np.uint64(nz)):
                                system[i, first + j] += change * along[m, j]
            solve_in_place(system, nx)
        for i in range(nx):
            for lane in range(lanes):
                for j in range(nz):
                    value = system[i, nx + lane * nz + j]
                    out[n, i, lane // nz, lane % nz, j] = value if abs(value) < 1e100 else 0.0
    return out


def second_order(step: StepMap, points: Array, values: Array, jacobians: Array, probes: Array) -> Array:
    """`_second_order` for all the planner's rows. `probes` are about the system's own z, by (point, entry, probe)."""
    rows, nx = step.rows, step.rows.system.nx
    own = np.ascontiguousarray(points[:, rows.own])
    second = _second_order(step.flow, own, probes)
    if rows.count == nx:
        return second
    # An output is a function of the next state, so the chain rule gives the rest.
    count, nz = own.shape
    moved = np.concatenate([np.nan_to_num(jacobians[:, :nx][:, :, rows.own]) @ probes, probes[:, nx:]], axis=1)
    found = np.nan_to_num(step.output_derivatives(np.hstack([values[:, :nx], own[:, nx:]])), posinf=0, neginf=0)
    slopes, bends = found[:, :, 0, :nx], found[:, :, 1:]
    outputs = (slopes @ second.reshape(count, nx, -1)).reshape(count, found.shape[1], 2, nz, nz)
    outputs += (moved.transpose(0, 2, 1)[:, None] @ bends @ moved[:, None])[:, :, None]
    return np.concatenate([second, np.zeros((count, 2 * len(rows.limited), 2, nz, nz)), outputs], axis=1)
