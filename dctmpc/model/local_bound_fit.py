"""Fitting the local error bound of `local_bound.py` to sampled pairs of an anchor and a point."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import milp

from dctmpc.arrays import Array
from dctmpc.model.local_bound import LocalBound, leaves, unexplained
from dctmpc.model.network import Network
from dctmpc.model.region import Region
from dctmpc.process.stepmap import StepMap

_LEAVES, _SMALLEST_LEAF = 24, 1 / 80
_SEARCHES = 6
_PLAIN = {"presolve": False}  # These linear programs are so small that `linprog` takes longer to check than to solve.
# Where the gap covers nearly every sample, D would rest on a few rare ones. So D also has to cover this share of
# the map's whole departure from its tangent, which every sample shows. The share fades beyond the distance below.
_ALWAYS_COVERED, _NEARBY = 0.25, 0.1


class Pairs(NamedTuple):
    anchors: Float[Array, "n lifted"]
    points: Float[Array, "n lifted"]
    values: Float[Array, "n row"]  # Φ at the anchors
    excess: Float[Array, "n row side"]


def evaluate_pairs(
    network: Network, step_map: StepMap, anchors: Array, points: Array, share: Array | float = 0.0
) -> Pairs:
    """Anchors without a finite Jacobian are dropped: the tube never uses the local bound at one."""
    values, jacobians = step_map.tangents(anchors)
    with np.errstate(invalid="ignore"):
        beyond = step_map.values(points) - values - np.einsum("niz,nz->ni", jacobians, points - anchors)
    kept = np.isfinite(beyond).all(axis=1)
    excess = unexplained(network, anchors[kept], points[kept], beyond[kept])
    rounding = 1e-12 * np.abs(values).max(axis=0)
    excess = np.maximum(excess, (share * np.abs(beyond.T)).T[kept, :, None]) - rounding[:, None]
    return Pairs(anchors[kept], points[kept], values[kept], excess)


def draw_pairs(rng: np.random.Generator, region: Region, count: int) -> tuple[Array, Array]:
    """Pairs at all distances, that differ in one coordinate, in a few or in all."""
    anchors = region.draw(rng, count)
    moved = rng.random(anchors.shape) < rng.choice([0, 0.3, 0.6, 1], (count, 1))
    moved[np.arange(count), rng.integers(anchors.shape[1], size=count)] = True
    reach = 10 ** (rng.uniform(-2, 0, (count, 1)) - rng.uniform(0, 1, anchors.shape) ** 2)
    reach[rng.random(count) < 0.1] = 1
    return anchors, anchors + moved * reach * (region.around(rng, anchors) - anchors)


def fit_local_bound(
    rng: np.random.Generator, network: Network, step_map: StepMap, region: Region, count: int, noise: Array
) -> LocalBound:
    """Grow the trees on a sample, then search near each leaf's tightest pairs for worse ones. No margin yet.

    `noise` is the integrator's error, which is not smooth, and which no quadratic should have to cover.
    """
    box, depends = region.box, step_map.rows.dependence
    nx, nz = depends.shape
    span, ny = box[1] - box[0], network.inputs.shape[2]
    # D is made smallest at a typical distance from the anchor, which is larger in θ than in y.
    typical = span * np.where(np.arange(nz) < ny, 1, 3)

    def evaluated(anchors: Array, points: Array) -> Pairs:
        distance = np.maximum((np.abs(points - anchors) / span)[:, :ny].max(axis=1), _NEARBY)
        found = evaluate_pairs(network, step_map, anchors, points, _ALWAYS_COVERED * (_NEARBY / distance) ** 2)
        return found._replace(excess=found.excess - np.reshape(noise, (-1, 1)))

    pairs = evaluated(*draw_pairs(rng, region, count))
    nodes = 2 * _LEAVES - 1
    local_bound = LocalBound(
        np.zeros((nx, nodes), np.int64), np.zeros((nx, nodes)), np.full((nx, nodes), -1), np.zeros((nx, nodes, 2, nz))
    )

    def squares(i: int) -> Array:
        return 0.5 * ((pairs.points - pairs.anchors) / typical)[:, depends[i]] ** 2

    for i in range(nx):
        need = np.maximum(pairs.excess[:, i].max(axis=1), 0) / (squares(i).sum(axis=1) + 1e-30)
        _grow(local_bound, i, np.hstack([pairs.anchors, pairs.values]), need)

    for search in range(_SEARCHES + 1):
        found = leaves(local_bound, pairs.anchors, pairs.values)
        tight = np.zeros(len(found), bool)
        for i in range(nx):
            rows = squares(i)
            wanted = (pairs.excess[:, i] > 0) & rows.any(axis=1, keepdims=True)
            members = {node: np.flatnonzero(found[:, i] == node) for node in np.unique(found[:, i])}
            for node, side in itertools.product(members, (0, 1)):
                inside = members[node][wanted[members[node], side]]
                if len(inside):
                    scaled = rows[inside] / pairs.excess[inside, i, side, None]
                    start = (local_bound.curvature[i, node, side] * typical**2)[depends[i]]
                    cover = _cover(scaled, start, exact=search in (0, _SEARCHES // 2))
                    local_bound.curvature[i, node, side, depends[i]] = cover / typical[depends[i]] ** 2
                    tight[inside[np.argsort(scaled @ cover)[:12]]] = True
        if search < _SEARCHES and tight.any():
            seeds = rng.choice(np.flatnonzero(tight), count // 8)
            anchors = region.jitter(rng, pairs.anchors[seeds], 0.2)
            stretch = np.exp(rng.normal(0, 0.5, anchors.shape)) * (rng.random(anchors.shape) > 0.05)
            points = np.clip(anchors + (pairs.points[seeds] - pairs.anchors[seeds]) * stretch, *box)
            more = evaluated(anchors, points)
            pairs = Pairs(*(np.concatenate(both) for both in zip(pairs, more, strict=True)))
    return local_bound


def _cover(rows: Array, start: Array, *, exact: bool) -> Array:
    """A small d ≥ 0 with rows @ d ≥ 1: the least in sum if `exact`, and otherwise a multiple of `start`."""
    unit = 1 / rows.sum(axis=1).min()  # this much in every entry is enough
    d = start / unit if start.any() else np.ones(rows.shape[1])
    rows, used = rows * unit, np.zeros(len(rows), bool)
    for _ in range(6 if exact else 0):
        used[np.argsort(rows @ d)[:60]] = True
        norms = rows[used].max(axis=1)
        solution = milp(np.ones(len(d)), constraints=(rows[used] / norms[:, None], 1 / norms, np.inf), options=_PLAIN)
        if not solution.success:
            break
        d = np.maximum(solution.x, 0)
        if (rows @ d).min() > 0.97:
            break
    d = d + (2e-3 * d.sum() if exact else 0)  # no direction is taken to be free of error
    return unit * d / (rows @ d).min()


def _grow(local_bound: LocalBound, i: int, features: Array, need: Array) -> None:
    """Split leaves so as to lower the mean logarithm of the largest `need` in a sample's leaf."""
    if not need.any():
        return
    logs = np.log(need + 1e-4 * need.max())
    smallest = int(_SMALLEST_LEAF * len(need))

    columns = np.ascontiguousarray(features.T)

    def best_split(orders: Array) -> tuple[float, int, float]:
        """`orders` has a leaf's members, sorted by each feature."""
        best, count = (0.0, 0, 0.0), orders.shape[1]
        below = np.arange(1, count)
        allowed = (below >= smallest) & (count - below >= smallest)
        for feature, order in enumerate(orders if count > 2 * smallest else ()):
            values, along = columns[feature][order], logs[order]
            rising, falling = np.maximum.accumulate(along), np.maximum.accumulate(along[::-1])[::-1]
            gain = count * rising[-1] - below * rising[:-1] - (count - below) * falling[1:]
            gain *= (values[1:] > values[:-1]) & allowed
            best = max(best, (float(gain.max()), feature, float(values[gain.argmax()])))
        return best

    members = {0: np.argsort(columns, axis=1)}
    splits = {0: best_split(members[0])}
    for left in range(1, 2 * _LEAVES - 1, 2):
        node = max(splits, key=lambda leaf: splits[leaf])
        gain, feature, threshold = splits.pop(node)
        if gain < 0.005 * len(need):
            return
        local_bound.feature[i, node], local_bound.threshold[i, node], local_bound.left[i, node] = (
            feature,
            threshold,
            left,
        )
        orders = members.pop(node)
        above = (columns[feature] > threshold)[orders]
        for child, chosen in ((left, ~above), (left + 1, above)):
            members[child] = orders[chosen].reshape(len(orders), -1)
            splits[child] = best_split(members[child])
