"""Derivatives of the forward pass, taken at the vertices that set each face. They are subgradients of the reach."""

from typing import NamedTuple

import numpy as np

from dctmpc.arrays import Array
from dctmpc.jit.kernels import kernel, part
from dctmpc.model.network import tangent_space, unit_tangents, weighted_tangent
from dctmpc.planning.tube.problem import Sweep, Tube


class _Scratch(NamedTuple):
    best_gain: Array  # (group)
    best_row: Array  # (group)
    offset: Array  # (y): of the vertex in hand, from the nominal point
    point: Array  # (y): that vertex
    slope: Array  # (1 + y): the bound's gradient there, from entry 1 on
    tangents: Array  # for `unit_tangents`
    faces: Array  # (row, side, side, y): the derivative of each bound
    widths: Array  # (group, side, y): and of each simplex's width


@kernel
def stage_jacobians(tube: Tube, c: Array, sweep: Sweep) -> Array:
    """∂reachₖ/∂(reachₖ₋₁, cₖ) by (step, side, y, side, y), where cₖ stands in the input entries of side 1.

    The rows' reach serves as the section's coordinates: −lo is side 0 and hi = lo + extent is side 1.
    """
    (steps, ny), nx, groups = tube.stages.nominal.shape, len(tube.shape.group), tube.shape.counts.shape[1]
    out, vertex = np.zeros((steps, 2, ny, 2, ny)), (np.empty(ny), np.empty(ny), np.empty(1 + ny))
    derivatives = np.empty((nx, 2, 2, ny)), np.empty((groups, 2, ny))
    scratch = _Scratch(np.empty(groups), np.empty(groups, np.int64), *vertex, tangent_space(tube.network), *derivatives)
    for k in range(steps):
        _input_derivatives(tube, k, sweep, scratch, out)
        for i in range(nx):
            for side in range(2):
                _slope_at_vertex(tube, k, i, side, c, sweep, scratch)
                _face_derivative(tube, k, i, side, sweep, scratch, out)
        _row_derivatives(tube, k, scratch, out)
    return out


@part
def _input_derivatives(tube: Tube, k: int, sweep: Sweep, scratch: _Scratch, out: Array) -> None:
    """An input's reach follows the upper face of the row that each group raises, and the lower faces of the others."""
    gains, group, best_gain, best_row = tube.stages.gains, tube.shape.group, scratch.best_gain, scratch.best_row
    nx = len(group)
    for a in range(gains.shape[1]):
        for side in range(2):
            sign = 2.0 * side - 1.0
            out[k, side, nx + a, 1, nx + a] = sign
            for g in range(len(best_gain)):
                best_gain[g], best_row[g] = 0.0, -1
            for i in range(nx):
                if sign * gains[k, a, i] * sweep.extents[k, i] > best_gain[group[i]]:
                    best_gain[group[i]], best_row[group[i]] = sign * gains[k, a, i] * sweep.extents[k, i], i
            for i in range(nx):
                if best_row[group[i]] == i:
                    out[k, side, nx + a, 1, i] = sign * gains[k, a, i]
                else:
                    out[k, side, nx + a, 0, i] = -sign * gains[k, a, i]


@part
def _slope_at_vertex(tube: Tube, k: int, i: int, side: int, c: Array, sweep: Sweep, scratch: _Scratch) -> None:
    """The gradient in y of this face's bound, at the vertex that sets it."""
    stages, thetas, offset, network = tube.stages, tube.thetas, scratch.offset, tube.network
    nx, ny, m, sign = len(tube.shape.group), len(offset), sweep.corners[k, i, side], 2.0 * side - 1.0
    for a in range(nx):
        offset[a] = sweep.lows[k, a] + sweep.raised[k, i, side, a] * sweep.extents[k, a]
    for a in range(ny - nx):
        total = c[k, a] + (2 * sweep.raised[k, i, side, nx + a] - 1) * stages.spread[k, a]
        for s in range(nx):
            total += stages.gains[k, a, s] * offset[s]
        offset[nx + a] = total
    for a in range(ny):
        total = stages.linear[k, i, 0, 1 + a]
        for p in range(thetas.shape[1]):
            total += thetas[m, p] * stages.linear[k, i, 1 + p, 1 + a]
        total = sign * total + (stages.curvature[k, i, side, a] * offset[a] if a < nx else 0.0)
        scratch.slope[1 + a] = total - stages.tangent[k, i, side, 1 + a]
        scratch.point[a] = stages.nominal[k, a] + offset[a]
    if len(network.widths) and network.learned[i]:
        unit_tangents(network, i, scratch.point, scratch.tangents)
        weighted_tangent(scratch.tangents, stages.weights[i, side], scratch.slope)


@part
def _face_derivative(tube: Tube, k: int, i: int, side: int, sweep: Sweep, scratch: _Scratch, out: Array) -> None:
    """Carry that gradient to the faces that the vertex lies on and to c, and add the inputs' quadratic."""
    stages, slope, faces, nx, ny = tube.stages, scratch.slope, scratch.faces, len(tube.shape.group), len(scratch.offset)
    for s in range(nx):
        total, raised = slope[1 + s], sweep.raised[k, i, side, s]
        for a in range(ny - nx):
            total += slope[1 + nx + a] * stages.gains[k, a, s]
        faces[i, side, 0, s], faces[i, side, 1, s] = (raised - 1) * total, raised * total
    for a in range(nx, ny):
        faces[i, side, 0, a], faces[i, side, 1, a] = 0.0, slope[1 + a]
    for b in range(nx, ny):
        # The quadratic is taken at whichever end of the input's reach lies further from its nominal value.
        below, above = sweep.reach[k, 0, b] + stages.nominal[k, b], sweep.reach[k, 1, b] - stages.nominal[k, b]
        factor, far_side = stages.curvature[k, i, side, b] * max(below, above), int(above > below)
        for t in range(2):
            for a in range(ny):
                faces[i, side, t, a] += factor * out[k, far_side, b, t, a]


@part
def _row_derivatives(tube: Tube, k: int, scratch: _Scratch, out: Array) -> None:
    """A row's lower reach is its own face. Its upper reach lies its group's width above that."""
    group, scale, faces, widths, ny = tube.shape.group, tube.shape.scale, scratch.faces, scratch.widths, out.shape[2]
    widths[:] = 0.0
    for i in range(len(group)):
        for t in range(2):
            for a in range(ny):
                widths[group[i], t, a] += (faces[i, 0, t, a] + faces[i, 1, t, a]) / scale[i]
    for i in range(len(group)):
        for t in range(2):
            for a in range(ny):
                out[k, 0, i, t, a] = faces[i, 0, t, a]
                out[k, 1, i, t, a] = scale[i] * widths[group[i], t, a] - faces[i, 0, t, a]


@kernel
def chain(jacobians: Array, basis: Array) -> Array:
    """∂reach/∂v by (step, side, y, v), where c = basis @ v."""
    steps, _, ny = jacobians.shape[:3]
    nx, size = ny - basis.shape[1], basis.shape[2]
    out = np.zeros((steps, 2, ny, size))
    for k in range(steps):
        for side in range(2):
            for row in range(ny):
                for a in range(nx, ny):
                    factor = jacobians[k, side, row, 1, a]
                    for v in range(size):
                        out[k, side, row, v] += factor * basis[k, a - nx, v]
                for t in range(2 if k else 0):
                    for i in range(nx):
                        factor = jacobians[k, side, row, t, i]
                        if factor != 0:
                            for v in range(size):
                                out[k, side, row, v] += factor * out[k - 1, t, i, v]
    return out


@kernel
def curvature_factors(tube: Tube, jacobians: Array, gradient: Array, weights: Array) -> tuple[Array, Array]:
    """Z and Q·Z, such that Zᵀ·Q·Z approximates the Hessian in v of Σ weights · reach.

    Z is how the middle of each section moves with v. Q sums the bounds' Hessians, each weighted by what its face
    adds to the total through all later steps.
    """
    (steps, _, ny, size), nx = gradient.shape, len(tube.shape.group)
    middle, bent = np.zeros((steps, ny, size)), np.zeros((steps, ny, size))
    prices, later, q = np.empty((2, ny)), np.zeros((2, ny)), np.empty((ny, ny))
    for k in range(steps - 1, -1, -1):
        _step_back(jacobians, weights, k, nx, prices, later)
        _priced_hessian(tube, k, prices, q)
        for a in range(0 if k else nx, ny):
            source = k - 1 if a < nx else k
            for v in range(size):
                middle[k, a, v] = 0.5 * (gradient[source, 1, a, v] - gradient[source, 0, a, v])
        for a in range(ny):
            for b in range(ny):
                factor = q[a, b]
                if factor != 0:
                    for v in range(size):
                        bent[k, a, v] += factor * middle[k, b, v]
    return middle.reshape(-1, size), bent.reshape(-1, size)


@part
def _step_back(jacobians: Array, weights: Array, k: int, nx: int, prices: Array, later: Array) -> None:
    """Price step k's reach, by its own weights and through `later` steps, and pass that on to the step before."""
    ny = prices.shape[1]
    for side in range(2):
        for a in range(ny):
            prices[side, a], later[side, a] = weights[k, side, a] + later[side, a], 0.0
    for side in range(2):
        for row in range(ny):
            for t in range(2):
                for i in range(nx):
                    later[t, i] += prices[side, row] * jacobians[k, side, row, t, i]


@part
def _priced_hessian(tube: Tube, k: int, prices: Array, q: Array) -> None:
    """Sum the Hessians of step k's bounds, each at the price of its face."""
    stages, group, scale, ny = tube.stages, tube.shape.group, tube.shape.scale, len(q)
    q[:] = 0.0
    for i in range(len(group)):
        upper = 0.0
        for s in range(len(group)):
            if group[s] == group[i]:
                upper += prices[1, s] * scale[s] / scale[i]
        for side in range(2):
            price = max(upper if side else prices[0, i] - prices[1, i] + upper, 0.0)
            for a in range(ny):
                q[a, a] += price * stages.curvature[k, i, side, a]
                for b in range(ny if k < len(stages.bend) else 0):
                    q[a, b] += price * stages.bend[k, i, side, a, b]
