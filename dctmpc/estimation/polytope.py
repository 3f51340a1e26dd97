"""Θ = {θ : normals @ θ ≤ supports}, with fixed normals. The first 2p normals are +I and −I."""

import itertools
from typing import NamedTuple

import daqp
import numpy as np
from jaxtyping import Float

from dctmpc.arrays import SIGN, Array, clipped
from dctmpc.proof.programs import maxima


class Slabs(NamedTuple):
    """A box that is turned: along each column of `frame`, θ lies between the two `ends`."""

    frame: Float[Array, "parameter parameter"]
    ends: Float[Array, "side parameter"]


def facet_normals(size: int, facets: int) -> Float[Array, "facet parameter"]:
    """The box, then further directions in each plane of two parameters: `facets` in all, if there are two."""
    rows = [*np.eye(size), *-np.eye(size)]
    planes = list(itertools.combinations(range(size), 2))
    between = -(-(facets - 2 * size) // (4 * len(planes))) if planes else 0  # in each quadrant
    for (a, b), quadrant, n in itertools.product(planes, range(4), range(1, between + 1)):
        angle = np.pi / 2 * (quadrant + n / (between + 1))
        rows.append(np.cos(angle) * rows[a] + np.sin(angle) * rows[b])
    return np.array(rows, float).reshape(len(rows), size)


def cut_supports(normals: Array, supports: Array, rows: Array, limits: Array) -> Array:
    """The supports of Θ ∩ {rows @ θ ≤ limits}, or NaN if that is empty. `rows` have unit length."""
    a, b = np.concatenate((normals, rows)), np.concatenate((supports, limits))
    return np.asarray(np.minimum(supports, maxima(np.ascontiguousarray(normals), np.ascontiguousarray(a), b)))


class Polytope:
    def __init__(self, size: int, facets: int) -> None:
        self.size, self.normals = size, facet_normals(size, facets)
        self._identity, self._sides = np.eye(size), np.arange(2 * size).reshape(2, size)[::-1].copy()
        self.prior = np.abs(self.normals).sum(axis=1)
        self._corners = np.array(list(itertools.product((False, True), repeat=size))).reshape(2**size, size)
        if size == 2:
            order = np.argsort(np.arctan2(self.normals[:, 1], self.normals[:, 0]))
            self._neighbours = np.column_stack([order, np.roll(order, -1)])
            self._meeting = np.linalg.inv(self.normals[self._neighbours])

    def box(self, supports: Float[Array, " facet"]) -> Float[Array, "side parameter"]:
        return np.asarray(SIGN * supports[self._sides])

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
        normals, limits = (
            np.concatenate([self.normals, -frame.T, frame.T]),
            np.concatenate([supports, -slabs[0], slabs[1]]),
        )
        if (normals @ theta <= limits).all():
            return theta
        nearest, _, flag, _ = daqp.solve(self._identity, -theta, normals, limits, primal_tol=1e-11)
        return clipped(nearest if flag == 1 else frame @ slabs.mean(axis=0), *self.box(supports))

    def corners(self, slabs: Slabs) -> Float[Array, "vertex parameter"]:
        low, high = slabs.ends
        return np.asarray((np.where(self._corners, high, low) if (high - low).any() else low[None]) @ slabs.frame.T)
