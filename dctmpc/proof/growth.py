"""Upper bounds on the solution of ρ′ = M·ρ + b, where M has no negative entry off its diagonal and ρ, b ≥ 0.

With α large enough, N = M + α·I has no negative entry at all, and exp(M·s) = exp(−α·s)·exp(N·s). So nothing cancels
in its series, and rounding is a small share of each entry. The series is summed over a short time with a bound on its
tail, and that time is then doubled, which stiffness cannot upset.
"""

import math
from typing import NamedTuple

import numpy as np

from dctmpc.arrays import Array
from dctmpc.jit.kernels import inlined, part, routine
from dctmpc.jit.vectors import LANES, load, padded, spread, store
from dctmpc.proof.rounding import ROUNDOFF, SAFE, TINY

END, MOST = 0, 1  # the rows of the result
_TERMS = 6  # and one more for every three doublings, each of which doubles the tail
_MOST_DOUBLINGS = 40


class Growth(NamedTuple):
    """The inequality, and room to solve it. Rows are `padded`."""

    M: Array  # (state, state)
    b: Array  # (state)
    found: Array  # ρ at the end, the most that it is at any time, and then the columns of exp(M·s)
    columns: Array  # those of N·s, and then s times what drives each of the first two rows of `found`
    term: Array
    following: Array


@inlined
def new_growth(states: int) -> Growth:
    room = np.zeros((4, 2 + states, padded(states)))
    return Growth(np.empty((states, states)), np.empty(states), room[0], room[1], room[2], room[3])


@part
def initial_rate(growth: Growth, rho: Array, i: int) -> float:
    """At least 0, and at least entry i of M·ρ + b."""
    rate = size = growth.b[i]
    for j in range(len(rho)):
        rate, size = rate + growth.M[i, j] * rho[j], size + abs(growth.M[i, j]) * rho[j]
    return 0.0 if rate + ROUNDOFF * size < 0 else rate + ROUNDOFF * size


@routine
def grow(growth: Growth, rho: Array, h: float, weights: Array) -> bool:
    """Set the first rows of `found`, for the time h from `rho`. Returns False if there is no bound.

    The `weights` are about the size of the result, and each entry is too high by a small share of its own.
    """
    (M, b, found, columns, _, following), n, alpha, speed = growth, len(rho), 0.0, 0.0
    for i in range(n):
        alpha = max(alpha, -M[i, i])
    for i in range(n):
        row = alpha
        for j in range(n):
            row += M[i, j] * weights[j] / weights[i]
        if not h * (row + alpha) < 2.0**_MOST_DOUBLINGS:
            return False
        speed = max(speed, row, alpha)
    doublings = max(math.frexp(h * speed)[1] + 1, 0)
    s, rows = h * 0.5**doublings, 2 + n if doublings else 2
    for i in range(n):
        columns[n + END, i], columns[n + MOST, i] = s * b[i], s * initial_rate(growth, rho, i)
        for j in range(n):
            columns[j, i] = s * (M[i, j] + alpha if i == j else M[i, j])
        for r in range(rows):
            found[r, i] = rho[i] if r == END and not doublings else 1.0 if r == 2 + i else 0.0
    _series(growth, rows, alpha * s, _TERMS + doublings // 3, weights)
    for _ in range(doublings):
        _combine(found, found, 2, rows, n, following)
        for r in range(rows):
            for c in range(0, n, LANES):
                twice = load(following, r, c) + spread(1.0 if r < 2 else 0.0) * load(found, r, c)
                store(found, r, c, spread(1 + ROUNDOFF) * twice)
    bounded = True
    for i in range(n):
        for j in range(n if doublings else 0):
            found[END, i] += found[2 + j, i] * rho[j]
        found[END, i], found[MOST, i] = SAFE * found[END, i] + TINY, SAFE * (rho[i] + found[MOST, i]) + TINY
        bounded &= found[END, i] + found[MOST, i] < 1e150
    return bounded


@routine
def _combine(vectors: Array, matrix: Array, first: int, rows: int, n: int, out: Array) -> None:
    """Multiply each of so many `vectors` by the matrix whose columns are the rows from the `first` on."""
    for r in range(rows):
        for c in range(0, n, LANES):
            total = spread(0.0)
            for j in range(n):
                total = total + spread(vectors[r, j]) * load(matrix, first + j, c)
            store(out, r, c, total)


@part
def _series(growth: Growth, rows: int, shift: float, terms: int, weights: Array) -> None:
    """Take each row of `found` through the short time.

    Over the weights, N·s and the `shift` α·s are at most a half. So `size` falls by at least k from term k − 1 to k.
    """
    (_, b, found, columns, term, following), driven = growth, 1.0
    n = len(b)
    for r in range(rows):
        for c in range(0, n, LANES):
            store(term, r, c, load(found, r, c))
    for k in range(1, terms + 1):
        _combine(term, columns, 0, rows, n, following)
        for r in range(rows):
            for c in range(0, n, LANES):
                pushed = spread(driven if r < 2 else 0.0) * load(columns, n + min(r, 1), c)
                store(term, r, c, (load(following, r, c) + pushed) * spread(1 / k))
                store(found, r, c, load(found, r, c) + load(term, r, c))
        driven *= shift / k
    decay = SAFE * math.exp(-shift)
    for r in range(rows):
        size = 0.0
        for i in range(n):
            size = max(size, (term[r, i] + (2 * driven * columns[n + r, i] if r < 2 else 0.0)) / weights[i])
        for i in range(n):
            found[r, i] = decay * (found[r, i] + 2 * size / terms * weights[i])
