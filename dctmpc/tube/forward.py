"""The forward pass: the smallest tube for given moves c. It is the certificate. `problem.py` states the bound."""

import numpy as np

from dctmpc.arrays import Array
from dctmpc.kernels import kernel
from dctmpc.model.network import units
from dctmpc.tube.problem import Tube


@kernel
def forward(tube: Tube, c: Array, wide_linear: Array, wide_error: Array) -> tuple[Array, Array, Array]:
    """Return the reach, each section's lowest corner and extents, and the vertices that set each row of h.

    Unless `wide_linear` is empty, the pass also settles which bound the problem uses: wherever the global one,
    given by the last two arguments, is tighter than the local one, it overwrites it in `tube.stages`.
    """
    network, shape, stages, thetas = tube.network, tube.shape, tube.stages, tube.thetas
    nominal, gains, spread, group, scale = stages.nominal, stages.gains, stages.spread, shape.group, shape.scale
    linear, curvature, weights, tangent = stages.linear, stages.curvature, stages.weights, stages.tangent
    (steps, ny), nx, groups = nominal.shape, len(group), shape.counts.shape[1]
    (corners, parameters), most = thetas.shape, shape.raised.shape[2]
    layers, width = weights.shape[2:]

    reach, sections = np.empty((steps, 2, ny)), np.empty((steps, 2, nx))
    active = np.zeros((steps, nx, 2, 2), np.int64)  # (step, state, side) → (vertex of the section, vertex of Θ)
    low, extent = tube.first[0] - nominal[0, :nx], tube.first[1] - tube.first[0]
    offsets, points, z = np.empty((most, ny)), np.empty((most, ny)), np.zeros((most, layers, width))
    bounds, corner = np.empty((nx, 2, most)), np.zeros((nx, 2, most), np.int64)
    lowest, beta = np.empty(nx), np.empty(groups)
    terms, theta_error, along = np.empty(1 + parameters), np.empty((2, corners)), np.empty(corners)

    for k in range(steps):
        table, covered = min(k, 1), k < tube.covered
        corners = len(thetas) if covered else 1
        for i in range(nx):
            sections[k, 0, i], sections[k, 1, i] = low[i], extent[i]
        for a in range(ny - nx):
            for side in range(2):
                sign = 2.0 * side - 1.0
                total = sign * (nominal[k, nx + a] + c[k, a]) + spread[k, a]
                for g in range(groups):
                    beta[g] = 0.0
                for i in range(nx):
                    total += sign * gains[k, a, i] * low[i]
                    beta[group[i]] = max(beta[group[i]], sign * gains[k, a, i] * extent[i])
                for g in range(groups):
                    total += beta[g]
                reach[k, side, nx + a] = total

        for g in range(groups):
            count = shape.counts[table, g]
            for j in range(count):
                for i in range(nx):
                    offsets[j, i] = low[i] + shape.raised[table, g, j, i] * extent[i]
                for a in range(ny - nx):
                    total = c[k, a] + (2 * shape.raised[table, g, j, nx + a] - 1) * spread[k, a]
                    for i in range(nx):
                        total += gains[k, a, i] * offsets[j, i]
                    offsets[j, nx + a] = total
                for a in range(ny):
                    points[j, a] = nominal[k, a] + offsets[j, a]

            for i in range(nx):
                if group[i] != g:
                    continue
                if len(wide_linear):
                    _choose_bound(tube, k, i, offsets, count, wide_linear, wide_error)
                if covered and network.learned[i]:
                    units(network, i, points, count, z)
                for side in range(2):
                    for m in range(corners):
                        total = stages.error[k, i]
                        for p in range(parameters):
                            total += 0.5 * curvature[k, i, side, ny + p] * thetas[m, p] ** 2
                        theta_error[side, m] = total
                for j in range(count):
                    for p in range(1 + parameters):
                        total = linear[k, i, p, 0]
                        for a in range(ny):
                            total += linear[k, i, p, 1 + a] * offsets[j, a]
                        terms[p] = total
                    for m in range(corners):
                        along[m] = terms[0]
                    for p in range(parameters):
                        for m in range(corners):
                            along[m] += terms[1 + p] * thetas[m, p]
                    for side in range(2):
                        sign, best = 2.0 * side - 1.0, 0
                        total = sign * along[0] + theta_error[side, 0]
                        for m in range(1, corners):
                            if sign * along[m] + theta_error[side, m] > total:
                                total, best = sign * along[m] + theta_error[side, m], m
                        total -= tangent[k, i, side, 0]
                        for a in range(ny):
                            slope = 0.5 * curvature[k, i, side, a] * offsets[j, a] - tangent[k, i, side, 1 + a]
                            total += slope * offsets[j, a]
                        for b in range(layers if covered and network.learned[i] else 0):
                            for u in range(width):
                                total += weights[i, side, b, u] * z[j, b, u]
                        # A maximum would drop a NaN silently.
                        bounds[i, side, j], corner[i, side, j] = total if total == total else np.inf, best

            # Each state has its own lower face. The group's states share the upper face, and so its vertex.
            top, beta[g] = 0, -np.inf
            for j in range(count):
                total = 0.0
                for i in range(nx):
                    if group[i] == g:
                        total += bounds[i, 1, j] / scale[i]
                if total > beta[g]:
                    top, beta[g] = j, total
            for i in range(nx):
                if group[i] == g:
                    bottom = 0
                    for j in range(1, count):
                        if bounds[i, 0, j] > bounds[i, 0, bottom]:
                            bottom = j
                    lowest[i] = -bounds[i, 0, bottom]
                    beta[g] -= lowest[i] / scale[i]
                    active[k, i, 0, 0], active[k, i, 0, 1] = bottom, corner[i, 0, bottom]
                    active[k, i, 1, 0], active[k, i, 1, 1] = top, corner[i, 1, top]

        for i in range(nx):
            low[i], extent[i] = lowest[i] - nominal[min(k + 1, steps - 1), i], scale[i] * beta[group[i]]
            reach[k, 0, i], reach[k, 1, i] = -lowest[i], lowest[i] + extent[i]
    return reach, sections, active


@kernel
def _choose_bound(tube: Tube, k: int, i: int, offsets: Array, count: int, linear: Array, error: Array) -> None:
    """Switch step k of state i to the global bound, if that adds less to the width of the next section."""
    stages, thetas = tube.stages, tube.thetas
    curvature, ny = stages.curvature, offsets.shape[1]
    local = 0.0
    for a in range(curvature.shape[3]):
        largest = 0.0
        for j in range(count if a < ny else len(thetas)):
            largest = max(largest, abs(offsets[j, a] if a < ny else thetas[j, a - ny]))
        local += 0.25 * (curvature[k, i, 0, a] + curvature[k, i, 1, a]) * largest**2
    if local <= error[i]:
        return
    stages.error[k, i] += error[i]
    for p in range(linear.shape[2]):
        for a in range(1 + ny):
            stages.linear[k, i, p, a] = linear[k, i, p, a]
    for side in range(2):
        for a in range(curvature.shape[3]):
            curvature[k, i, side, a] = 0.0


_SETTLED = np.zeros((0, 0, 0, 0)), np.zeros(0)


def forward_pass(tube: Tube, c: Array) -> tuple[Array, Array, Array]:
    return forward(tube, c, *_SETTLED)
