"""Small linear programs over part of a unit box. Every answer is checked by weak duality, so none is too low."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import Array
from dctmpc.jit.kernels import kernel, part, routine
from dctmpc.jit.vectors import LANES, add_row, lanes, load, padded, spread, store, zero_row
from dctmpc.proof.rounding import ROUNDOFF


class Cuts(NamedTuple):
    """The d in [−1, 1]ⁿ that have rows · d ≤ limits. The rows have about unit length."""

    rows: Float[Array, "cut d"]
    limits: Float[Array, " cut"]


class _Basis(NamedTuple):
    """The rows that meet at a vertex, in the dual simplex method."""

    rows: Array
    inverse: Array  # of their matrix, `padded`. A last row has the entering one, as a combination of them.
    dual: Array  # their multipliers
    vertex: Array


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
    basis = _Basis(np.empty(size, np.int64), np.empty((size + 1, padded(size))), np.empty(size), np.empty(size))
    columns = np.zeros((size + 1, padded(len(b))))  # of a, and then b
    for r in range(len(b)):
        for p in range(size + 1):
            columns[p, r] = a[r, p] if p < size else b[r]
    for n in range(count):
        _start_at_corner(objectives[n], b, basis)
        for _ in range(20 * size):
            entering, room = _most_violated(columns, basis.vertex)
            if entering < 0:
                break
            leaving = _ratio_test(a[entering], basis)
            if leaving < 0:
                weights = np.maximum(-basis.inverse[size, :size], 0.0)
                if -_dual_bound(-a[entering], a, b, basis.rows, weights) > b[entering] + 1e-7:
                    return np.full(count, np.nan)
                break
            _pivot(entering, leaving, room, basis)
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
def _start_at_corner(normal: Array, b: Array, basis: _Basis) -> None:
    """That of the box which lies furthest along `normal`."""
    for p in range(len(normal)):
        zero_row(basis.inverse, p, len(normal))
        row, sign = (p, 1.0) if normal[p] >= 0 else (len(normal) + p, -1.0)
        basis.rows[p], basis.inverse[p, p], basis.dual[p], basis.vertex[p] = row, sign, abs(normal[p]), sign * b[row]


@part
def _most_violated(columns: Array, point: Array) -> tuple[int, float]:
    """The row that the point breaks most, or −1 if it keeps them all, and the room that it leaves."""
    entering, worst = -1, -1e-10
    for r in range(0, columns.shape[1], LANES):
        room = load(columns, len(point), r)
        for p in range(len(point)):
            room = room - load(columns, p, r) * spread(point[p])
        rooms = lanes(room)
        for lane in range(LANES):
            if rooms[lane] < worst:
                entering, worst = r + lane, rooms[lane]
    return entering, worst


@part
def _ratio_test(entering: Array, basis: _Basis) -> int:
    """The place in the basis whose multiplier reaches 0 first as this row enters, or −1 if none does."""
    size, inverse, leaving, ratio = len(entering), basis.inverse, -1, np.inf
    for q in range(0, size, LANES):
        through = spread(0.0)
        for p in range(size):
            through = through + spread(entering[p]) * load(inverse, p, q)
        store(inverse, size, q, through)
    for q in range(size):
        if inverse[size, q] > 1e-7 and basis.dual[q] < ratio * inverse[size, q]:
            leaving, ratio = q, basis.dual[q] / inverse[size, q]
    return leaving


@part
def _pivot(entering: int, leaving: int, room: float, basis: _Basis) -> None:
    size, inverse, dual = len(basis.dual), basis.inverse, basis.dual
    share = 1 / inverse[size, leaving]
    ratio = dual[leaving] * share
    for p in range(size):
        entry = inverse[p, leaving] * share
        add_row(inverse, p, 0, -entry, inverse, size, 0, size)
        inverse[p, leaving] = entry
        basis.vertex[p] += entry * room
        dual[p] = max(dual[p] - ratio * inverse[size, p], 0.0)
    basis.rows[leaving], dual[leaving] = entering, ratio
