"""Small linear programs over part of a unit box. Every answer is checked by weak duality, so none is too low."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import Array
from dctmpc.jit.kernels import kernel, part, routine
from dctmpc.jit.vectors import LANES, lanes, load, padded, spread
from dctmpc.proof.rounding import ROUNDOFF


class Cuts(NamedTuple):
    """The d in [−1, 1]ⁿ that have rows · d ≤ limits. The rows have about unit length."""

    rows: Float[Array, "cut d"]
    limits: Float[Array, " cut"]


class _Basis(NamedTuple):
    """The rows that meet at a vertex, in the dual simplex method."""

    rows: Array
    inverse: Array  # of their matrix
    dual: Array  # their multipliers
    vertex: Array
    through: Array  # the entering row, as a combination of them


@kernel
def furthest(objectives: Array, cuts: Cuts) -> Array:
    """A bound on each row of `objectives` times d, or NaN if there is no such d. Further columns are ignored."""
    (count, size), wanted = cuts.rows.shape, len(objectives)
    a, b = np.zeros((2 * size + count, size)), np.ones(2 * size + count)
    for j in range(size):
        a[j, j], a[size + j, j] = 1.0, -1.0
    for r in range(count):
        b[2 * size + r] = cuts.limits[r]
        for j in range(size):
            a[2 * size + r, j] = cuts.rows[r, j]
    units, lengths = np.empty((wanted, size)), np.full(wanted, 1e-300)
    for n in range(wanted):
        for j in range(size):
            lengths[n] += abs(objectives[n, j])
        for j in range(size):
            units[n, j] = objectives[n, j] / lengths[n]
    found = maxima(units, a, b)
    for n in range(wanted):
        found[n] *= lengths[n]
    return found


@kernel
def maxima(objectives: Array, a: Array, b: Array) -> Array:
    """A bound on each objective over {a @ d ≤ b}, or NaN if that is empty. The first rows bound d within [−1, 1].

    Each is a small linear program, solved by the dual simplex method from a corner of the box. Every iterate of
    that method bounds the maximum from above, so stopping early would lose tightness but never soundness.
    Emptiness is checked by a bound of the same kind, since nearly parallel rows can ruin the basis's inverse.
    """
    count, size = objectives.shape
    out = np.empty(count)
    basis = _Basis(np.empty(size, np.int64), np.empty((size, size)), np.empty(size), np.empty(size), np.empty(size))
    columns = np.zeros((size + 1, padded(len(b))))  # of a, and then b
    for r in range(len(b)):
        for p in range(size + 1):
            columns[p, r] = a[r, p] if p < size else b[r]
    for n in range(count):
        _start_at_corner(objectives[n], basis)
        for _ in range(20 * size):
            entering = _most_violated(columns, b, basis)
            if entering < 0:
                break
            leaving = _ratio_test(a[entering], basis)
            if leaving < 0:
                if -_dual_bound(-a[entering], a, b, basis.rows, np.maximum(-basis.through, 0.0)) > b[entering] + 1e-7:
                    return np.full(count, np.nan)
                break
            _pivot(entering, leaving, basis)
        out[n] = _dual_bound(objectives[n], a, b, basis.rows, basis.dual)
        out[n] = out[n] if out[n] == out[n] else np.inf  # an overflow shows no emptiness
    return out


@routine
def _dual_bound(normal: Array, a: Array, b: Array, basis: Array, dual: Array) -> float:
    """A bound on normal @ d by weak duality. It holds for any `dual` ≥ 0, whose error is charged against |d| ≤ 1.

    It allows for its own rounding, and for that of scaling the normal and the rows.
    """
    bound = 1e-12
    for p in range(len(normal)):
        bound += dual[p] * (b[basis[p]] + ROUNDOFF * abs(b[basis[p]]))
        residue, terms = normal[p], abs(normal[p])
        for q in range(len(normal)):
            residue, terms = residue - dual[q] * a[basis[q], p], terms + dual[q] * abs(a[basis[q], p])
        bound += abs(residue) + ROUNDOFF * terms
    return float(bound)


@part
def _start_at_corner(normal: Array, basis: _Basis) -> None:
    """That of the box which lies furthest along `normal`."""
    basis.inverse[:] = 0.0
    for p in range(len(normal)):
        up = normal[p] >= 0
        basis.rows[p], basis.inverse[p, p] = p if up else len(normal) + p, 1.0 if up else -1.0
        basis.dual[p] = abs(normal[p])


@part
def _most_violated(columns: Array, b: Array, basis: _Basis) -> int:
    """The row that the basis's vertex breaks most, or −1 if it keeps them all."""
    size, point = len(columns) - 1, basis.vertex
    for p in range(size):
        total = 0.0
        for q in range(size):
            total += basis.inverse[p, q] * b[basis.rows[q]]
        point[p] = total
    entering, worst = -1, -1e-10
    for r in range(0, len(b), LANES):
        room = load(columns, size, r)
        for p in range(size):
            room = room - load(columns, p, r) * spread(point[p])
        rooms = lanes(room)
        for lane in range(LANES):
            if rooms[lane] < worst:
                entering, worst = r + lane, rooms[lane]
    return entering


@part
def _ratio_test(entering: Array, basis: _Basis) -> int:
    """The place in the basis whose multiplier reaches 0 first as this row enters, or −1 if none does."""
    leaving, ratio, through = -1, np.inf, basis.through
    for q in range(len(entering)):
        total = 0.0
        for p in range(len(entering)):
            total += entering[p] * basis.inverse[p, q]
        through[q] = total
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
