"""Derivatives of the forward pass, taken at the vertices that set each face. They are subgradients of the reach."""

import numpy as np

from dctmpc.arrays import Array
from dctmpc.kernels import kernel
from dctmpc.model.network import tangent_space, unit_tangents, weighted_tangent
from dctmpc.tube.problem import Tube


@kernel
def stage_jacobians(tube: Tube, c: Array, reach: Array, sections: Array, active: Array) -> Array:
    """∂reachₖ/∂(reachₖ₋₁, cₖ) by (step, side, y, side, y), where cₖ stands in the input entries of side 1.

    The states' reach serves as the section's coordinates: −lo is side 0 and hi = lo + extent is side 1.
    """
    network, shape, stages, thetas = tube.network, tube.shape, tube.stages, tube.thetas
    nominal, gains, linear, group, scale = stages.nominal, stages.gains, stages.linear, shape.group, shape.scale
    (steps, ny), nx, groups = nominal.shape, len(group), shape.counts.shape[1]
    out = np.zeros((steps, 2, ny, 2, ny))
    offset, y, slope, tangents = np.empty(ny), np.empty(ny), np.empty(1 + ny), tangent_space(network)
    faces, width = np.empty((nx, 2, 2, ny)), np.empty((groups, 2, ny))
    best, best_state = np.empty(groups), np.empty(groups, np.int64)
    far, far_side, curvature = np.empty(ny), np.empty(ny, np.int64), stages.curvature

    for k in range(steps):
        for a in range(nx, ny):
            for side in range(2):
                sign = 2.0 * side - 1.0
                out[k, side, a, 1, a] = sign
                for g in range(groups):
                    best[g], best_state[g] = 0.0, -1
                for i in range(nx):
                    if sign * gains[k, a - nx, i] * sections[k, 1, i] > best[group[i]]:
                        best[group[i]], best_state[group[i]] = sign * gains[k, a - nx, i] * sections[k, 1, i], i
                for i in range(nx):
                    if best_state[group[i]] == i:
                        out[k, side, a, 1, i] = sign * gains[k, a - nx, i]
                    else:
                        out[k, side, a, 0, i] = -sign * gains[k, a - nx, i]
            # The inputs' quadratic is taken at whichever end of their reach lies further from the nominal input.
            ends = reach[k, 0, a] + nominal[k, a], reach[k, 1, a] - nominal[k, a]
            far[a], far_side[a] = max(ends), ends[1] > ends[0]

        width[:] = 0.0
        for i in range(nx):
            g = group[i]
            for side in range(2):
                m, sign = active[k, i, side, ny], 2.0 * side - 1.0
                for a in range(nx):
                    offset[a] = sections[k, 0, a] + active[k, i, side, a] * sections[k, 1, a]
                for a in range(ny - nx):
                    total = c[k, a] + (2 * active[k, i, side, nx + a] - 1) * stages.spread[k, a]
                    for s in range(nx):
                        total += gains[k, a, s] * offset[s]
                    offset[nx + a] = total
                for a in range(ny):
                    total = linear[k, i, 0, 1 + a]
                    for p in range(thetas.shape[1]):
                        total += thetas[m, p] * linear[k, i, 1 + p, 1 + a]
                    total = sign * total + (curvature[k, i, side, a] * offset[a] if a < nx else 0.0)
                    slope[1 + a], y[a] = total - stages.tangent[k, i, side, 1 + a], nominal[k, a] + offset[a]
                if len(network.widths) and network.learned[i]:
                    unit_tangents(network, i, y, tangents)
                    weighted_tangent(tangents, stages.weights[i, side], slope)
                for s in range(nx):
                    total, raised = slope[1 + s], active[k, i, side, s]
                    for a in range(ny - nx):
                        total += slope[1 + nx + a] * gains[k, a, s]
                    faces[i, side, 0, s], faces[i, side, 1, s] = (raised - 1) * total, raised * total
                for a in range(nx, ny):
                    faces[i, side, 0, a], faces[i, side, 1, a] = 0.0, slope[1 + a]
                for t in range(2):
                    for a in range(ny):
                        for b in range(nx, ny):
                            faces[i, side, t, a] += curvature[k, i, side, b] * far[b] * out[k, far_side[b], b, t, a]
                        width[g, t, a] += faces[i, side, t, a] / scale[i]
        for i in range(nx):
            for t in range(2):
                for a in range(ny):
                    out[k, 0, i, t, a] = faces[i, 0, t, a]
                    out[k, 1, i, t, a] = scale[i] * width[group[i], t, a] - faces[i, 0, t, a]
    return out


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
    stages, group, scale = tube.stages, tube.shape.group, tube.shape.scale
    (steps, _, ny, size), nx = gradient.shape, len(group)
    middle, bent = np.zeros((steps, ny, size)), np.zeros((steps, ny, size))
    total, later, q = np.empty((2, ny)), np.zeros((2, ny)), np.empty((ny, ny))
    for k in range(steps - 1, -1, -1):
        for side in range(2):
            for a in range(ny):
                total[side, a], later[side, a] = weights[k, side, a] + later[side, a], 0.0
        for side in range(2):
            for row in range(ny):
                for t in range(2):
                    for i in range(nx):
                        later[t, i] += total[side, row] * jacobians[k, side, row, t, i]
        q[:] = 0.0
        for i in range(nx):
            upper = 0.0
            for s in range(nx):
                if group[s] == group[i]:
                    upper += total[1, s] * scale[s] / scale[i]
            for side in range(2):
                share = max(upper if side else total[0, i] - total[1, i] + upper, 0.0)
                for a in range(ny):
                    q[a, a] += share * stages.curvature[k, i, side, a]
                    for b in range(ny if k < len(stages.bend) else 0):
                        q[a, b] += share * stages.bend[k, i, side, a, b]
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
