"""Θ = {θ : normals @ θ ≤ supports}, with fixed normals. The first 2p normals are +I and −I."""

import itertools

import daqp
import numpy as np

from dctmpc.arrays import Array
from dctmpc.kernels import kernel


def facet_normals(size: int, facets: int) -> Array:
    """The box, then further directions in each plane of two parameters: `facets` in all, if there are two."""
    rows = [*np.eye(size), *-np.eye(size)]
    planes = list(itertools.combinations(range(size), 2))
    between = -(-(facets - 2 * size) // (4 * len(planes))) if planes else 0  # in each quadrant
    for (a, b), quadrant, n in itertools.product(planes, range(4), range(1, between + 1)):
        angle = np.pi / 2 * (quadrant + n / (between + 1))
        rows.append(np.cos(angle) * rows[a] + np.sin(angle) * rows[b])
    return np.array(rows, float).reshape(len(rows), size)


@kernel
def _dual_bound(normal: Array, a: Array, b: Array, basis: Array, dual: Array) -> float:
    """A bound on normal @ θ by weak duality. It holds for any `dual` ≥ 0, whose error is charged against |θ| ≤ 1."""
    bound = 1e-12
    for p in range(len(normal)):
        bound += dual[p] * (b[basis[p]] + 1e-14)
        residue = normal[p]
        for q in range(len(normal)):
            residue -= dual[q] * a[basis[q], p]
        bound += abs(residue)
    return float(bound)


@kernel
def tightened(normals: Array, supports: Array, rows: Array, limits: Array) -> Array:
    """The supports of Θ ∩ {rows @ θ ≤ limits}, or NaN if that is empty. `rows` have unit length.

    Each is a small linear program, solved by the dual simplex method from a corner of the box. Every iterate of
    that method bounds the support from above, so stopping early would lose tightness but never soundness.
    Emptiness is checked by a bound of the same kind, since nearly parallel rows can ruin the basis's inverse.
    """
    count, size = normals.shape
    a, b = np.concatenate((normals, rows)), np.concatenate((supports, limits))
    out, basis = supports.copy(), np.empty(size, np.int64)
    inverse, dual, theta, through = np.empty((size, size)), np.empty(size), np.empty(size), np.empty(size)
    for facet in range(count):
        inverse[:] = 0.0
        for p in range(size):
            up = normals[facet, p] >= 0
            basis[p], inverse[p, p], dual[p] = p if up else size + p, 1.0 if up else -1.0, abs(normals[facet, p])
        for _ in range(20 * size):
            for p in range(size):
                theta[p] = 0.0
                for q in range(size):
                    theta[p] += inverse[p, q] * b[basis[q]]
            entering, worst = -1, 1e-10
            for r in range(len(b)):
                beyond = -b[r]
                for p in range(size):
                    beyond += a[r, p] * theta[p]
                if beyond > worst:
                    entering, worst = r, beyond
            if entering < 0:
                break
            leaving, ratio = -1, np.inf
            for q in range(size):
                through[q] = 0.0
                for p in range(size):
                    through[q] += a[entering, p] * inverse[p, q]
                if through[q] > 1e-7 and dual[q] / through[q] < ratio:
                    leaving, ratio = q, dual[q] / through[q]
            if leaving < 0:
                if -_dual_bound(-a[entering], a, b, basis, np.maximum(-through, 0.0)) > b[entering] + 1e-7:
                    return out * np.nan
                break
            for p in range(size):
                inverse[p, leaving] /= through[leaving]
            for q in range(size):
                if q != leaving:
                    dual[q] = max(dual[q] - ratio * through[q], 0.0)
                    for p in range(size):
                        inverse[p, q] -= through[q] * inverse[p, leaving]
            basis[leaving], dual[leaving] = entering, ratio
        out[facet] = min(out[facet], _dual_bound(normals[facet], a, b, basis, dual))
    return out


class Polytope:
    def __init__(self, size: int, facets: int) -> None:
        self.size, self.normals = size, facet_normals(size, facets)
        self.prior = np.abs(self.normals).sum(axis=1)
        self._corners = np.array(list(itertools.product((False, True), repeat=size))).reshape(2**size, size)
        if size == 2:
            order = np.argsort(np.arctan2(self.normals[:, 1], self.normals[:, 0]))
            self._neighbours = np.column_stack([order, np.roll(order, -1)])
            self._meeting = np.linalg.inv(self.normals[self._neighbours])

    def box(self, supports: Array) -> Array:
        return np.array([-supports[self.size : 2 * self.size], supports[: self.size]])

    def vertices(self, supports: Array) -> Array:
        """Points whose hull holds Θ: a polygon's own corners, and otherwise those of the bounding box."""
        lo, hi = self.box(supports)
        if self.size != 2:
            return np.asarray(np.where(self._corners, hi, lo) if (hi > lo).any() else lo[None])
        corners = np.einsum("nab,nb->na", self._meeting, supports[self._neighbours])
        distinct = np.abs(corners - np.roll(corners, 1, axis=0)).max(axis=1) > 1e-10
        return corners[distinct] if distinct.any() else corners[:1]

    def project(self, theta: Array, supports: Array, framed: tuple[Array, Array] | None = None) -> Array:
        """The nearest point of Θ. It may also have to lie within slabs, given with the frame that they are across."""
        frame, slabs = framed or (np.eye(self.size), self.box(supports))
        normals, limits = np.vstack([self.normals, -frame.T, frame.T]), np.concatenate([supports, -slabs[0], slabs[1]])
        if (normals @ theta <= limits).all():
            return theta
        nearest, _, flag, _ = daqp.solve(np.eye(self.size), -theta, normals, limits, primal_tol=1e-11)
        return np.clip(nearest if flag == 1 else frame @ slabs.mean(axis=0), *self.box(supports))

    def corners(self, frame: Array, slabs: Array) -> Array:
        """Those of the slabs' intersection."""
        return np.asarray(
            (np.where(self._corners, slabs[1], slabs[0]) if np.ptp(slabs, axis=0).any() else slabs[:1]) @ frame.T
        )
