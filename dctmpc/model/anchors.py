"""A nominal trajectory, with what the equations say about Φ along it: its value, its slope and how it bends."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import Array, finite
from dctmpc.jit.kernels import kernel, part
from dctmpc.jit.vectors import add_row, padded, solve_in_place, zero_row
from dctmpc.process.flow import Flow, empty_trace, integrate, new_work
from dctmpc.process.machine import new_registers, run
from dctmpc.process.stepmap import StepMap

_TOLERANCE = 1e-2  # of the integrator: a curvature need only be rough


@dataclass(frozen=True)
class Anchors:
    step_map: StepMap
    points: Float[Array, "step lifted"]  # z°
    values: Float[Array, "step row"]  # Φ there
    jacobians: Float[Array, "step row lifted"]  # ∂Φ/∂z there
    sizes: Float[Array, "step z"]  # about how far each entry strays from it, with θ taken along `frame`
    vertices: Float[Array, "vertex parameter"]  # of Θ
    frame: Float[Array, "parameter parameter"]  # orthonormal columns along which Θ is long or thin

    @cached_property
    def second(self) -> Float[Array, "step row side z z"]:
        """`_second_order` over those sizes, for all the planner's rows."""
        axes, count = np.eye(self.sizes.shape[1]), len(self.frame)
        axes[len(axes) - count :, len(axes) - count :] = self.frame
        return second_order(self.step_map, self.points, self.values, self.jacobians, axes * self.sizes[:, None])


@kernel
def _second_order(flow: Flow, points: Array, probes: Array) -> Array:
    """H by (point, state, side, j, l): Φ's second derivative along columns j and l of that point's `probes`.

    It is the change in the slope along l, from a move of ±1 along j. That obeys H′ = A·H + (the change in ∂f/∂z)·(the
    slope of z along l), which is taken through each substep by one implicit step.
    """
    (count, nz), nx, code = points.shape, len(flow.scale), flow.code
    out, trace, lanes = np.zeros((count, nx, 2, nz, nz)), empty_trace(200, nx, nz), 2 * nz
    registers, work, width = new_registers(code, lanes + 1), new_work(flow, nz), padded(nz)
    along, jumping, before = np.zeros((nz, width)), new_registers(flow.jump, lanes + 1), np.empty((nx, 1 + nz))
    system = np.empty((nx, padded(nx) + lanes * width))  # I − h·A, and then H for each lane: a side and a probe
    for n in range(count):
        substeps = integrate(flow, points[n], probes[n], _TOLERANCE, 1.0, trace, work)
        for i in range(nx):
            zero_row(system, i, system.shape[1])
        if len(flow.jump.results):  # H starts as the jump's own
            for i in range(nx):
                for c in range(1 + nz):
                    before[i, c] = probes[n, i, c - 1] if c else points[n, i]
            _place_probes(flow, before, points[n], probes[n], along, jumping)
            run(flow.jump.instructions, jumping, lanes + 1)
            _add_substep(flow.jump.results, jumping, 1.0, along, system)
        for s in range(substeps if substeps <= len(trace.lengths) else 0):
            _place_probes(flow, trace.values[s, 2], points[n], probes[n], along, registers)
            run(code.instructions, registers, lanes + 1)
            _add_substep(code.results, registers, trace.lengths[s], along, system)
            solve_in_place(system, system.shape[1])
        for i in range(nx):
            for side in range(2):
                for probe in range(nz):
                    for j in range(nz):
                        value = system[i, padded(nx) + (side * nz + probe) * width + j]
                        out[n, i, side, probe, j] = value if abs(value) < 1e100 else 0.0
    return out


@part
def _place_probes(flow: Flow, node: Array, point: Array, probes: Array, along: Array, registers: Array) -> None:
    """Set `along` to the slope of z along each probe, and the lanes to z moved down, then up, then not at all."""
    nx, nz = len(node), len(point)
    for m in range(nz):
        centre = node[m, 0] if m < nx else point[m]
        low, high = (flow.fences[0, m], flow.fences[1, m]) if m < nx else (-np.inf, np.inf)
        for j in range(nz):
            along[m, j] = node[m, 1 + j] if m < nx else probes[m, j]
            registers[m, j] = min(max(centre - along[m, j], low), high)
            registers[m, nz + j] = min(max(centre + along[m, j], low), high)
        registers[m, 2 * nz] = centre


@part
def _add_substep(results: Array, registers: Array, h: float, along: Array, system: Array) -> None:
    """Set I − h·A, and add h · (the change in ∂f/∂z) · `along` to each lane's H."""
    nx, nz = len(system), len(along)
    for i in range(nx):
        for m in range(nz):
            slopes = results[nx + i * nz + m]
            own = registers[slopes, 2 * nz] if abs(registers[slopes, 2 * nz]) < 1e100 else 0.0
            if m < nx:
                system[i, m] = max(1 - h * own, 0.5) if m == i else -h * own
            for lane in range(2 * nz):
                change = h * (registers[slopes, lane] - own) * (-1.0 if lane < nz else 1.0)
                if change != 0 and abs(change) < 1e100:
                    add_row(system, i, padded(nx) + lane * along.shape[1], change, along, m, 0, nz)


def second_order(
    step_map: StepMap,
    points: Float[Array, "n lifted"],
    values: Float[Array, "n row"],
    jacobians: Float[Array, "n row lifted"],
    probes: Float[Array, "n z z"],
) -> Float[Array, "n row side z z"]:
    """`_second_order` for all the planner's rows. Each column of `probes` is one."""
    rows, nx = step_map.rows, step_map.rows.system.nx
    own = np.ascontiguousarray(points[:, rows.own])
    second = _second_order(step_map.flow, own, probes)
    if rows.count == nx + len(rows.inside):
        return second[:, rows.sources] if len(rows.inside) else second
    # An output is a function of the next state, so the chain rule gives the rest.
    count, nz = own.shape
    moved = np.concatenate([np.nan_to_num(jacobians[:, :nx][:, :, rows.own]) @ probes, probes[:, nx:]], axis=1)
    found = finite(step_map.output_derivatives(np.hstack([values[:, :nx], own[:, nx:]])))
    slopes, bends = found[:, :, 0, :nx], found[:, :, 1:]
    outputs = (slopes @ second.reshape(count, nx, -1)).reshape(count, found.shape[1], 2, nz, nz)
    outputs += (moved.transpose(0, 2, 1)[:, None] @ bends @ moved[:, None])[:, :, None]
    sampled = np.concatenate([second, np.zeros((count, 2 * len(rows.limited), 2, nz, nz)), outputs], axis=1)
    return sampled[:, rows.sources] if len(rows.inside) else sampled  # a row inside the step bends as its end does
