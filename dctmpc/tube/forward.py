"""The forward pass: the smallest tube for given moves c. `problem.py` states the bound."""

import numpy as np

from dctmpc.arrays import Array
from dctmpc.kernels import kernel
from dctmpc.model.network import units
from dctmpc.tube.problem import Tube


@kernel
def forward(tube: Tube, c: Array, wide_linear: Array, wide_error: Array) -> tuple[Array, Array, Array]:
    """Return the reach, each section's lowest corner and extents, and the vertices that set each face.

    Those are by (step, state, side): which entries of y are raised, and then the vertex of Θ.

    Unless `wide_linear` is empty, the pass also settles which bound the problem uses: wherever the global one,
    given by the last two arguments, is tighter than the local one, it overwrites it in `tube.stages`.
    """
    network, shape, stages, thetas = tube.network, tube.shape, tube.stages, tube.thetas
    nominal, gains, spread, group, scale = stages.nominal, stages.gains, stages.spread, shape.group, shape.scale
    linear, curvature, weights, tangent = stages.linear, stages.curvature, stages.weights, stages.tangent
    error, listed, learned = stages.error, shape.raised, network.learned
    (steps, ny), nx, groups = nominal.shape, len(group), shape.counts.shape[1]
    (corners, parameters), most = thetas.shape, max(listed.shape[2], nx + 1)
    layers, width = weights.shape[2:]

    reach, sections = np.empty((steps, 2, ny)), np.empty((steps, 2, nx))
    active = np.zeros((steps, nx, 2, ny + 1), np.int16)
    low, extent = tube.first[0] - nominal[0, :nx], tube.first[1] - tube.first[0]
    raised, offsets, points = np.empty((most, ny)), np.empty((most, ny)), np.empty((most, ny))
    z, bounds, corner = np.zeros((most, layers, width)), np.empty((nx, 2, most)), np.zeros((nx, 2, most), np.int64)
    lowest, beta, far, face = np.empty(nx), np.empty(groups), np.empty(ny), np.empty((2, ny))
    constant, along = np.empty((2, corners)), np.empty(corners)
    gain, best_gain, best_state = np.empty(nx), np.empty(nx), np.empty(nx, np.int64)

    for k in range(steps):
        for i in range(nx):
            sections[k, 0, i], sections[k, 1, i], far[i] = low[i], extent[i], max(-low[i], low[i] + extent[i])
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
            far[nx + a] = max(reach[k, 0, nx + a] + nominal[k, nx + a], reach[k, 1, nx + a] - nominal[k, nx + a])
        if len(wide_linear):
            _choose_bounds(tube, k, far, wide_linear, wide_error)

        for g in range(groups):
            count = shape.counts[min(k, 1), g]
            for j in range(count):
                for a in range(ny):
                    raised[j, a] = listed[min(k, 1), g, j, a]
            # Without networks the bound is a sum of one term for each entry of y, so each face's worst vertex can be
            # worked out: first each member's lower face, and then, as i = nx, the group's upper one.
            for i in range(0 if count else nx + 1):
                if i < nx and group[i] != g:
                    continue
                for a in range(ny):
                    face[0, a] = face[1, a] = 0.0
                for s in range(nx):
                    if s == i or (i == nx and group[s] == g):
                        share, side = 1 / scale[s], i // nx
                        for a in range(ny):
                            face[0, a] += (2 * side - 1) * share * linear[k, s, 0, 1 + a]
                            face[1, a] += share * curvature[k, s, side, a]
                for s in range(nx):
                    total = face[0, s] + face[1, s] * (low[s] + 0.5 * extent[s])
                    for a in range(ny - nx):
                        total += face[0, nx + a] * gains[k, a, s]
                    gain[s], best_gain[s], best_state[s] = total * extent[s] if extent[s] else total * 1e-300, 0.0, -1
                for s in range(nx):
                    simplex = group[s] if k else s  # the first section is a box
                    if gain[s] > best_gain[simplex]:
                        best_gain[simplex], best_state[simplex] = gain[s], s
                for a in range(ny):
                    raised[count, a] = best_state[group[a] if k else a] == a if a < nx else face[0, a] > 0
                count += 1

            for j in range(count):
                for i in range(nx):
                    offsets[j, i] = low[i] + raised[j, i] * extent[i]
                for a in range(ny - nx):
                    total = c[k, a] + (2 * raised[j, nx + a] - 1) * spread[k, a]
                    for i in range(nx):
                        total += gains[k, a, i] * offsets[j, i]
                    offsets[j, nx + a] = total
                for a in range(ny):
                    points[j, a] = nominal[k, a] + offsets[j, a]

            for i in range(nx):
                if group[i] != g:
                    continue
                bent = layers > 0 and learned[i]
                if bent:
                    units(network, i, points, count, z)
                for side in range(2):
                    for m in range(corners):
                        total = error[k, i] - tangent[k, i, side, 0]
                        for a in range(nx, ny):
                            total += 0.5 * curvature[k, i, side, a] * far[a] ** 2
                        for p in range(parameters):
                            total += 0.5 * curvature[k, i, side, ny + p] * thetas[m, p] ** 2
                        constant[side, m] = total
                for j in range(count):
                    for m in range(corners):
                        along[m] = 0.0
                    for p in range(1 + parameters):
                        total = linear[k, i, p, 0]
                        for a in range(ny if layers or not p else 0):
                            total += linear[k, i, p, 1 + a] * offsets[j, a]
                        for m in range(corners):
                            along[m] += total * thetas[m, p - 1] if p else total
                    for side in range(2):
                        sign, best = 2.0 * side - 1.0, 0
                        total = sign * along[0] + constant[side, 0]
                        for m in range(1, corners):
                            if sign * along[m] + constant[side, m] > total:
                                total, best = sign * along[m] + constant[side, m], m
                        for a in range(nx):
                            total += 0.5 * curvature[k, i, side, a] * offsets[j, a] ** 2
                        for a in range(ny if bent else 0):
                            total -= tangent[k, i, side, 1 + a] * offsets[j, a]
                        for b in range(layers if bent else 0):
                            for u in range(width):
                                total += weights[i, side, b, u] * z[j, b, u]
                        # A maximum would drop a NaN silently.
                        bounds[i, side, j], corner[i, side, j] = total if total == total else np.inf, best

            # Each state has its own lower face. The group's states share the upper face, and so its vertex.
            top, beta[g] = count - 1, -np.inf
            for j in range(count - 1, -1, -1):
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
                    for a in range(ny):
                        active[k, i, 0, a], active[k, i, 1, a] = raised[bottom, a], raised[top, a]
                    active[k, i, 0, ny], active[k, i, 1, ny] = corner[i, 0, bottom], corner[i, 1, top]

        for i in range(nx):
            low[i], extent[i] = lowest[i] - nominal[min(k + 1, steps - 1), i], max(scale[i] * beta[group[i]], 0.0)
            reach[k, 0, i], reach[k, 1, i] = -lowest[i], lowest[i] + scale[i] * beta[group[i]]
    return reach, sections, active


@kernel
def _choose_bounds(tube: Tube, k: int, far: Array, linear: Array, error: Array) -> None:
    """Switch each state at step k to the global bound, if that adds less to the width of the next section."""
    stages, thetas = tube.stages, tube.thetas
    curvature, ny = stages.curvature, len(far)
    for i in range(len(error)):
        local = 0.0
        for a in range(curvature.shape[3]):
            largest = far[a] if a < ny else 0.0
            for m in range(0 if a < ny else len(thetas)):
                largest = max(largest, abs(thetas[m, a - ny]))
            local += 0.25 * (curvature[k, i, 0, a] + curvature[k, i, 1, a]) * largest**2
        if local <= error[i]:
            continue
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
