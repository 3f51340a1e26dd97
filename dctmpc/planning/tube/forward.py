"""The forward pass: the smallest tube for given corrections c. `problem.py` states the bound.

Each step bounds every row's next value at the vertices of its section, and puts the next section's faces around those.
"""

from typing import NamedTuple

import numpy as np

from dctmpc.arrays import Array
from dctmpc.jit.kernels import inlined, kernel, part, routine
from dctmpc.model.interface import GlobalBound
from dctmpc.model.network import units
from dctmpc.planning.tube.problem import Sweep, Tube


class _Section(NamedTuple):
    """The section of the step in hand, about its nominal point, and the faces found so far for the next one."""

    low: Array  # (row)
    extent: Array  # (row)
    far: Array  # (y): the furthest that each entry gets from its nominal value
    next_lowest: Array  # (row)
    next_width: Array  # (group): of its simplex


class _Vertices(NamedTuple):
    """The vertices of the section that one group's next values can tell apart."""

    raised: Array  # (vertex, y)
    offsets: Array  # (vertex, y): from the nominal point
    points: Array  # (vertex, y)
    units: Array  # (vertex, layer, unit): of the row in hand
    bounds: Array  # (row, side, vertex): on σ times the next value
    corners: Array  # (row, side, vertex): the vertex of Θ that gives that bound


class _Scratch(NamedTuple):
    face: Array  # (slope or curvature, y)
    best_gain: Array  # (simplex)
    best_row: Array  # (simplex)
    constant: Array  # (side, vertex of Θ)
    affine: Array  # (vertex of Θ)


@kernel
def forward(tube: Tube, c: Array) -> Sweep:
    out, section, at, scratch = _start(tube)
    for k in range(len(out.reach)):
        _input_reach(tube, k, c, section, scratch, out)
        _next_section(tube, k, c, section, at, scratch, out)
    return out


@kernel
def choose_bounds(tube: Tube, bound: GlobalBound) -> Sweep:
    """The pass at c = 0. It puts the global bound in place of the local one in `tube.stages`, where that is tighter."""
    out, section, at, scratch = _start(tube)
    c = np.zeros(tube.stages.spread.shape)
    for k in range(len(out.reach)):
        _input_reach(tube, k, c, section, scratch, out)
        for i in range(len(bound.error)):
            if not _local_width(tube, k, i, section.far) <= bound.error[i]:
                _use_global(tube, k, i, bound)
        _next_section(tube, k, c, section, at, scratch, out)
    return out


@inlined
def _start(tube: Tube) -> tuple[Sweep, _Section, _Vertices, _Scratch]:
    (steps, ny), nx, groups = tube.stages.nominal.shape, len(tube.shape.group), tube.shape.counts.shape[1]
    (layers, width), most, corners = (
        tube.stages.weights.shape[2:],
        max(tube.shape.raised.shape[2], nx + 1),
        len(tube.thetas),
    )
    faces = np.zeros((steps, nx, 2, ny), np.int16), np.zeros((steps, nx, 2), np.int16)
    out = Sweep(np.empty((steps, 2, ny)), np.empty((steps, nx)), np.empty((steps, nx)), *faces)
    section = _Section(np.empty(nx), np.empty(nx), np.empty(ny), np.empty(nx), np.empty(groups))
    for i in range(nx):
        section.low[i] = tube.first_box[0, i] - tube.stages.nominal[0, i]
        section.extent[i] = tube.first_box[1, i] - tube.first_box[0, i]
    places = np.empty((most, ny)), np.empty((most, ny)), np.empty((most, ny))
    at = _Vertices(*places, np.zeros((most, layers, width)), np.empty((nx, 2, most)), np.zeros((nx, 2, most), np.int64))
    scratch = _Scratch(
        np.empty((2, ny)), np.empty(nx), np.empty(nx, np.int64), np.empty((2, corners)), np.empty(corners)
    )
    return out, section, at, scratch


@routine
def _input_reach(tube: Tube, k: int, c: Array, section: _Section, scratch: _Scratch, out: Sweep) -> None:
    """An input is largest where each group raises the row that its gain favours most, if any."""
    nominal, gains, group, low, extent = (
        tube.stages.nominal,
        tube.stages.gains,
        tube.shape.group,
        section.low,
        section.extent,
    )
    nx, groups, best = len(low), len(section.next_width), scratch.best_gain
    for i in range(nx):
        out.lows[k, i], out.extents[k, i], section.far[i] = low[i], extent[i], max(-low[i], low[i] + extent[i])
    for a in range(gains.shape[1]):
        j = nx + a
        for side in range(2):
            sign = 2.0 * side - 1.0
            total = sign * (nominal[k, j] + c[k, a]) + tube.stages.spread[k, a]
            for g in range(groups):
                best[g] = 0.0
            for i in range(nx):
                total += sign * gains[k, a, i] * low[i]
                best[group[i]] = max(best[group[i]], sign * gains[k, a, i] * extent[i])
            for g in range(groups):
                total += best[g]
            out.reach[k, side, j] = total
        section.far[j] = max(out.reach[k, 0, j] + nominal[k, j], out.reach[k, 1, j] - nominal[k, j])


@routine
def _next_section(
    tube: Tube, k: int, c: Array, section: _Section, at: _Vertices, scratch: _Scratch, out: Sweep
) -> None:
    group, scale, nominal = tube.shape.group, tube.shape.scale, tube.stages.nominal
    for g in range(len(section.next_width)):
        count = _listed_vertices(tube, k, g, at) or _worst_vertices(tube, k, g, section, at, scratch)
        _place_vertices(tube, k, c, section, count, at)
        for i in range(len(group)):
            if group[i] == g:
                _bound_row(tube, k, i, section, count, at, scratch)
        _set_faces(tube, k, g, count, at, section, out)
    for i in range(len(group)):
        lowest, extent = section.next_lowest[i], scale[i] * section.next_width[group[i]]
        section.low[i], section.extent[i] = lowest - nominal[min(k + 1, len(nominal) - 1), i], max(extent, 0.0)
        out.reach[k, 0, i], out.reach[k, 1, i] = -lowest, lowest + extent


@part
def _listed_vertices(tube: Tube, k: int, g: int, at: _Vertices) -> int:
    """Take the group's vertices from its table, and return their number. There are none without networks."""
    count: int = tube.shape.counts[min(k, 1), g]
    for j in range(count):
        for a in range(at.raised.shape[1]):
            at.raised[j, a] = tube.shape.raised[min(k, 1), g, j, a]
    return count


@part
def _worst_vertices(tube: Tube, k: int, g: int, section: _Section, at: _Vertices, scratch: _Scratch) -> int:
    """One vertex for each member's lower face, and then one for the group's upper face. Returns their number."""
    nx, count = len(section.low), 0
    for member in range(nx + 1):
        if member == nx or tube.shape.group[member] == g:
            _face_bound(tube, k, g, member, scratch.face)
            _worst_vertex(tube, k, section, scratch, at.raised[count])
            count += 1
    return count


@part
def _face_bound(tube: Tube, k: int, g: int, member: int, face: Array) -> None:
    """The slope and curvature in y of the bound on a member's lower face, or past the last row, on the upper face."""
    group, ny = tube.shape.group, face.shape[1]
    side = member // len(group)
    for a in range(ny):
        face[0, a] = face[1, a] = 0.0
    for i in range(len(group)):
        if i == member or (side == 1 and group[i] == g):
            share = 1 / tube.shape.scale[i]
            for a in range(ny):
                face[0, a] += (2 * side - 1) * share * tube.stages.linear[k, i, 0, 1 + a]
                face[1, a] += share * tube.stages.curvature[k, i, side, a]


@part
def _worst_vertex(tube: Tube, k: int, section: _Section, scratch: _Scratch, raised: Array) -> None:
    """Without networks the bound has one term for each entry of y, so each simplex raises the row that adds most."""
    group, gains, low, extent, face = tube.shape.group, tube.stages.gains, section.low, section.extent, scratch.face
    nx, best_gain, best_row = len(group), scratch.best_gain, scratch.best_row
    for i in range(nx):
        best_gain[i], best_row[i] = 0.0, -1
    for i in range(nx):
        slope = face[0, i] + face[1, i] * (low[i] + 0.5 * extent[i])
        for a in range(gains.shape[1]):
            slope += face[0, nx + a] * gains[k, a, i]
        gain = slope * extent[i] if extent[i] else slope * 1e-300
        simplex = group[i] if k else i  # the first section is a box
        if gain > best_gain[simplex]:
            best_gain[simplex], best_row[simplex] = gain, i
    for a in range(len(raised)):
        raised[a] = best_row[group[a] if k else a] == a if a < nx else face[0, a] > 0


@part
def _place_vertices(tube: Tube, k: int, c: Array, section: _Section, count: int, at: _Vertices) -> None:
    """Each vertex's rows, and the inputs that the feedback gives there."""
    stages, nx, ny = tube.stages, len(section.low), len(section.far)
    for j in range(count):
        for i in range(nx):
            at.offsets[j, i] = section.low[i] + at.raised[j, i] * section.extent[i]
        for a in range(ny - nx):
            total = c[k, a] + (2 * at.raised[j, nx + a] - 1) * stages.spread[k, a]
            for i in range(nx):
                total += stages.gains[k, a, i] * at.offsets[j, i]
            at.offsets[j, nx + a] = total
        for a in range(ny):
            at.points[j, a] = stages.nominal[k, a] + at.offsets[j, a]


@part
def _bound_row(tube: Tube, k: int, i: int, section: _Section, count: int, at: _Vertices, scratch: _Scratch) -> None:
    """Both bounds on row i's next value at each vertex: the worst over Θ, plus the terms that are convex in y."""
    learned = at.units.shape[1] > 0 and tube.network.learned[i]
    if learned:
        units(tube.network, i, at.points, count, at.units)
    _constant_terms(tube, k, i, section, scratch.constant)
    for j in range(count):
        _affine_terms(tube, k, i, at, j, scratch.affine)
        for side in range(2):
            sign, corner = 2.0 * side - 1.0, 0
            total = sign * scratch.affine[0] + scratch.constant[side, 0]
            for m in range(1, len(scratch.affine)):
                if sign * scratch.affine[m] + scratch.constant[side, m] > total:
                    total, corner = sign * scratch.affine[m] + scratch.constant[side, m], m
            for a in range(len(section.low)):
                total += 0.5 * tube.stages.curvature[k, i, side, a] * at.offsets[j, a] ** 2
            if learned:
                total += _above_tangent(tube, k, i, side, at, j)
            # A maximum would drop a NaN silently.
            at.bounds[i, side, j], at.corners[i, side, j] = total if total == total else np.inf, corner


@part
def _constant_terms(tube: Tube, k: int, i: int, section: _Section, constant: Array) -> None:
    """What all vertices of the section share: the error, and the quadratics in the inputs and in θ."""
    stages, thetas, nx, ny = tube.stages, tube.thetas, len(section.low), len(section.far)
    for side in range(2):
        for m in range(len(thetas)):
            total = stages.error[k, i] - stages.tangent[k, i, side, 0]
            for a in range(nx, ny):
                total += 0.5 * stages.curvature[k, i, side, a] * section.far[a] ** 2
            for p in range(thetas.shape[1]):
                total += 0.5 * stages.curvature[k, i, side, ny + p] * thetas[m, p] ** 2
            constant[side, m] = total


@part
def _affine_terms(tube: Tube, k: int, i: int, at: _Vertices, j: int, affine: Array) -> None:
    """(1, θᵐ − θ̂)ᵀ · linear · (1, Δ) for each m. Only networks have terms in both θ and Δ."""
    linear, thetas, ny = tube.stages.linear, tube.thetas, at.offsets.shape[1]
    for m in range(len(thetas)):
        affine[m] = 0.0
    for p in range(1 + thetas.shape[1]):
        total = linear[k, i, p, 0]
        for a in range(ny if at.units.shape[1] or not p else 0):
            total += linear[k, i, p, 1 + a] * at.offsets[j, a]
        for m in range(len(thetas)):
            affine[m] += total * thetas[m, p - 1] if p else total


@part
def _above_tangent(tube: Tube, k: int, i: int, side: int, at: _Vertices, j: int) -> float:
    """The network's convex part, less its tangent's slope times Δ."""
    total, (_, layers, width) = 0.0, at.units.shape
    for a in range(at.offsets.shape[1]):
        total -= tube.stages.tangent[k, i, side, 1 + a] * at.offsets[j, a]
    for b in range(layers):
        for u in range(width):
            total += tube.stages.weights[i, side, b, u] * at.units[j, b, u]
    return total


@part
def _set_faces(tube: Tube, k: int, g: int, count: int, at: _Vertices, section: _Section, out: Sweep) -> None:
    """Each row has its own lower face. The group's rows share the upper face, and so its vertex."""
    group, scale, top, width = tube.shape.group, tube.shape.scale, count - 1, -np.inf
    for j in range(count - 1, -1, -1):
        total = 0.0
        for i in range(len(group)):
            if group[i] == g:
                total += at.bounds[i, 1, j] / scale[i]
        if total > width:
            top, width = j, total
    for i in range(len(group)):
        if group[i] != g:
            continue
        bottom = 0
        for j in range(1, count):
            if at.bounds[i, 0, j] > at.bounds[i, 0, bottom]:
                bottom = j
        section.next_lowest[i] = -at.bounds[i, 0, bottom]
        width -= section.next_lowest[i] / scale[i]
        for a in range(at.raised.shape[1]):
            out.raised[k, i, 0, a], out.raised[k, i, 1, a] = at.raised[bottom, a], at.raised[top, a]
        out.corners[k, i, 0], out.corners[k, i, 1] = at.corners[i, 0, bottom], at.corners[i, 1, top]
    section.next_width[g] = width


@part
def _local_width(tube: Tube, k: int, i: int, far: Array) -> float:
    """What the local bound's quadratics add to each side of row i's next section."""
    curvature, thetas, ny, total = tube.stages.curvature, tube.thetas, len(far), 0.0
    for a in range(curvature.shape[3]):
        largest = far[a] if a < ny else 0.0
        for m in range(0 if a < ny else len(thetas)):
            largest = max(largest, abs(thetas[m, a - ny]))
        total += 0.25 * (curvature[k, i, 0, a] + curvature[k, i, 1, a]) * largest**2
    return total


@part
def _use_global(tube: Tube, k: int, i: int, bound: GlobalBound) -> None:
    stages = tube.stages
    stages.error[k, i] += bound.error[i]
    for p in range(stages.linear.shape[2]):
        for a in range(stages.linear.shape[3]):
            stages.linear[k, i, p, a] = bound.linear[k, i, p, a]
    for side in range(2):
        for a in range(stages.curvature.shape[3]):
            stages.curvature[k, i, side, a] = 0.0
