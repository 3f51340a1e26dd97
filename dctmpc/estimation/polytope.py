"""Θ = {θ : normals @ θ ≤ supports}, with fixed normals. The first 2p normals are +I and −I."""

import itertools
from typing import NamedTuple

import daqp
import numpy as np
from jaxtyping import Float

from dctmpc.arrays import Array
from dctmpc.kernels import kernel, part


class Slabs(NamedTuple):
    """A box that is turned: along each column of `frame`, θ lies between the two `ends`."""

    frame: Float[Array, "parameter parameter"]
    ends: Float[Array, "side parameter"]


class _Basis(NamedTuple):
    """The rows that meet at a vertex, in the dual simplex method."""

    rows: Array
    inverse: Array  # of their matrix
    dual: Array  # their multipliers
    vertex: Array
    through: Array  # the entering row, as a combination of them


def facet_normals(size: int, facets: int) -> Float[Array, "facet parameter"]:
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


def cut_supports(normals: Array, supports: Array, rows: Array, limits: Array) -> Array:
    """The supports of Θ ∩ {rows @ θ ≤ limits}, or NaN if that is empty. `rows` have unit length."""
    a, b = np.concatenate((normals, rows)), np.concatenate((supports, limits))
    return np.asarray(np.minimum(supports, maxima(np.ascontiguousarray(normals), np.ascontiguousarray(a), b)))


@kernel
def maxima(objectives: Array, a: Array, b: Array) -> Array:
    """A bound on each objective over {a @ θ ≤ b}, or NaN if that is empty. The first rows bound θ within [−1, 1].

    Each is a small linear program, solved by the dual simplex method from a corner of the box. Every iterate of
    that method bounds the maximum from above, so stopping early would lose tightness but never soundness.
    Emptiness is checked by a bound of the same kind, since nearly parallel rows can ruin the basis's inverse.
    """
    count, size = objectives.shape
    out = np.empty(count)
    basis = _Basis(np.empty(size, np.int64), np.empty((size, size)), np.empty(size), np.empty(size), np.empty(size))
    for n in range(count):
        _start_at_corner(objectives[n], basis)
        for _ in range(20 * size):
            entering = _most_violated(a, b, basis)
            if entering < 0:
                break
            leaving = _ratio_test(a[entering], basis)
            if leaving < 0:
                if -_dual_bound(-a[entering], a, b, basis.rows, np.maximum(-basis.through, 0.0)) > b[entering] + 1e-7:
                    return np.full(count, np.nan)
                break
            _pivot(entering, leaving, basis)
        out[n] = _dual_bound(objectives[n], a, b, basis.rows, basis.dual)
    return out


@part
def _start_at_corner(normal: Array, basis: _Basis) -> None:
    """That of the box which lies furthest along `normal`."""
    basis.inverse[:] = 0.0
    for p in range(len(normal)):
        up = normal[p] >= 0
        basis.rows[p], basis.inverse[p, p] = p if up else len(normal) + p, 1.0 if up else -1.0
        basis.dual[p] = abs(normal[p])


@part
def _most_violated(a: Array, b: Array, basis: _Basis) -> int:
    """The row that the basis's vertex breaks most, or −1 if it keeps them all."""
    size, theta = a.shape[1], basis.vertex
    for p in range(size):
        theta[p] = 0.0
        for q in range(size):
            theta[p] += basis.inverse[p, q] * b[basis.rows[q]]
    entering, worst = -1, 1e-10
    for r in range(len(b)):
        beyond = -b[r]
        for p in range(size):
            beyond += a[r, p] * theta[p]
        if beyond > worst:
            entering, worst = r, beyond
    return entering


@part
def _ratio_test(entering: Array, basis: _Basis) -> int:
    """The place in the basis whose multiplier reaches 0 first as this row enters, or −1 if none does."""
    leaving, ratio, through = -1, np.inf, basis.through
    for q in range(len(entering)):
        through[q] = 0.0
        for p in range(len(entering)):
            through[q] += entering[p] * basis.inverse[p, q]
        if through[q] > 1e-7 and basis.dual[q] / through[q] < ratio:
            leaving, ratio = q, basis.dual[q] / through[q]
    return leaving


@part
def _pivot(entering: int, leaving: int, basis: _Basis) -> None:
    inverse, dual, through = basis.inverse, basis.dual, basis.through
    ratio = dual[leaving] / through[leaving]
    for p in range(len(dual)):
        inverse[p, leaving] /= through[leaving]
    for q in range(len(dual)):
        if q != leaving:
            dual[q] = max(dual[q] - ratio * through[q], 0.0)
            for p in range(len(dual)):
                inverse[p, q] -= through[q] * inverse[p, leaving]
    basis.rows[leaving], dual[leaving] = entering, ratio


class Polytope:
    def __init__(self, size: int, facets: int) -> None:
        self.size, self.normals = size, facet_normals(size, facets)
        self.prior = np.abs(self.normals).sum(axis=1)
        self._corners = np.array(list(itertools.product((False, True), repeat=size))).reshape(2**size, size)
        if size == 2:
            order = np.argsort(np.arctan2(self.normals[:, 1], self.normals[:, 0]))
            self._neighbours = np.column_stack([order, np.roll(order, -1)])
            self._meeting = np.linalg.inv(self.normals[self._neighbours])

    def box(self, supports: Float[Array, " facet"]) -> Float[Array, "side parameter"]:
        return np.array([-supports[self.size : 2 * self.size], supports[: self.size]])

    def vertices(self, supports: Float[Array, " facet"]) -> Float[Array, "vertex parameter"]:
        """Points whose hull holds Θ: a polygon's own corners, and otherwise those of the bounding box."""
        lo, hi = self.box(supports)
        if self.size != 2:
            return np.asarray(np.where(self._corners, hi, lo) if (hi > lo).any() else lo[None])
        corners = np.einsum("nab,nb->na", self._meeting, supports[self._neighbours])
        distinct = np.abs(corners - np.roll(corners, 1, axis=0)).max(axis=1) > 1e-10
        return corners[distinct] if distinct.any() else corners[:1]

    def project(
        self, theta: Float[Array, " parameter"], supports: Float[Array, " facet"], within: Slabs | None = None
    ) -> Float[Array, " parameter"]:
        """The nearest point of Θ that is `within` the slabs."""
        frame, slabs = within or Slabs(np.eye(self.size), self.box(supports))
        normals, limits = np.vstack([self.normals, -frame.T, frame.T]), np.concatenate([supports, -slabs[0], slabs[1]])
        if (normals @ theta <= limits).all():
            return theta
        nearest, _, flag, _ = daqp.solve(np.eye(self.size), -theta, normals, limits, primal_tol=1e-11)
        return np.clip(nearest if flag == 1 else frame @ slabs.mean(axis=0), *self.box(supports))

    def corners(self, slabs: Slabs) -> Float[Array, "vertex parameter"]:
        low, high = slabs.ends
        return np.asarray((np.where(self._corners, high, low) if (high - low).any() else low[None]) @ slabs.frame.T)
