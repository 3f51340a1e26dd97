"""Cubics in the time within a stretch, which runs from τ = −1 to 1.

Each is one vector: its coefficients of Chebyshev's polynomials T₀ to T₃. None of those leaves [−1, 1], so the sum of
the magnitudes bounds a cubic, and what a product has beyond the third degree is small. A function that approximates
also returns a bound on its error, for all τ and with its rounding.
"""

from typing import NamedTuple

import numpy as np

from dctmpc.jit.kernels import part, routine
from dctmpc.jit.vectors import Vector, absolute, lanes, spread, vector
from dctmpc.proof.intervals import Interval
from dctmpc.proof.rounding import ROUNDOFF, TINY

Cubic = Vector
_NEAR, _FAR = np.cos(3 * np.pi / 8), np.cos(np.pi / 8)  # ± these are the roots of T₄
_HALF = np.sqrt(0.5)


class Factor(NamedTuple):
    """A cubic times each of T₀ to T₃, up to the third degree, and what each may lose beyond that and by rounding."""

    by_0: Cubic
    by_1: Cubic
    by_2: Cubic
    by_3: Cubic
    loss: Vector


@part
def constant(value: float) -> Cubic:
    return vector(value, 0.0, 0.0, 0.0)


@part
def middle(p: Cubic) -> float:
    return lanes(p)[0]


@part
def total(values: Vector) -> float:
    a, b, c, d = lanes(values)
    return (a + b) + (c + d)


@part
def largest(values: Vector) -> float:
    """Infinite if one is not a number."""
    a, b, c, d = lanes(values)
    return max(a, b, c, d) if abs(a + b + c + d) < np.inf else np.inf


@part
def norm(p: Cubic) -> float:
    """Bounds |p|, but for its own rounding."""
    return total(absolute(p))


@part
def swing(p: Cubic) -> float:
    """Likewise for how far p moves from its `middle`."""
    _, b, c, d = lanes(absolute(p))
    return b + c + d


@part
def span(p: Cubic) -> Interval:
    reach = swing(p) + ROUNDOFF * norm(p)
    return middle(p) - reach, middle(p) + reach


@part
def end_of(p: Cubic, sign: float) -> float:
    """At τ = `sign`."""
    a, b, c, d = lanes(p)
    return (a + c) + sign * (b + d)


@part
def derivative(p: Cubic, length: float) -> Cubic:
    """By the time itself, in a stretch of this length."""
    _, b, c, d = lanes(p)
    return vector(b + 3 * d, 4 * c, 6 * d, 0.0) * spread(2 / length)


@part
def bernstein(p: Cubic) -> Vector:
    """Four numbers of which p is always a weighted mean, with weights that depend on τ alone.

    The first is its start and the last its end. Their error is within `ROUNDOFF` of p's norm.
    """
    a, b, c, d = lanes(p)
    odd = spread(b) * vector(-1.0, -1 / 3, 1 / 3, 1.0) + spread(d) * vector(-1.0, 5.0, -5.0, 1.0)
    return spread(a) + spread(c) * vector(1.0, -5 / 3, -5 / 3, 1.0) + odd


@part
def highest(p: Cubic) -> float:
    """A closer bound than `span` gives. It is infinite if p is."""
    found = min(largest(bernstein(p)), middle(p) + swing(p)) + ROUNDOFF * norm(p)
    return found if abs(found) < np.inf else np.inf


@part
def from_powers(a: float, b: float, c: float, d: float, first: float, last: float) -> Cubic:
    """a + b·s + c·s² + d·s³, as s goes from `first` to `last`."""
    s, half = 0.5 * (first + last), 0.5 * (last - first)
    bend, twist = (c + 3 * d * s) * half**2, d * half**3
    slope = (b + s * (2 * c + 3 * d * s)) * half
    return vector(a + s * (b + s * (c + s * d)) + bend / 2, slope + 0.75 * twist, bend / 2, twist / 4)


@part
def part_of(p: Cubic, first: float, last: float) -> tuple[Cubic, float]:
    """p between these two shares of its stretch."""
    a, b, c, d = lanes(p)
    return from_powers(a - c, b - 3 * d, 2 * c, 4 * d, 2 * first - 1, 2 * last - 1), 8 * ROUNDOFF * norm(p)


@part
def factor(p: Cubic) -> Factor:
    """From Tᵢ·Tⱼ = (Tᵢ₊ⱼ + T|ᵢ₋ⱼ|) / 2."""
    a, (_, b, c, d) = middle(p), lanes(p * spread(0.5))
    loss = vector(0.0, abs(d), abs(c) + abs(d), abs(b) + abs(c) + abs(d)) + spread(ROUNDOFF * norm(p))
    return Factor(p, vector(b, a + c, b + d, c), vector(c, b + d, a, b), vector(d, c, b, a), loss)


@part
def applied(by: Factor, a: float, b: float, c: float, d: float) -> Cubic:
    """Times the cubic with these coefficients."""
    return (by.by_0 * spread(a) + by.by_1 * spread(b)) + (by.by_2 * spread(c) + by.by_3 * spread(d))


@part
def multiplied(by: Factor, p: Cubic) -> tuple[Cubic, float]:
    a, b, c, d = lanes(p)
    return applied(by, a, b, c, d), total(by.loss * absolute(p)) + TINY


@part
def _at_roots(p: Cubic) -> Vector:
    a, b, c, d = lanes(p)
    odd = spread(b) * vector(-_FAR, -_NEAR, _NEAR, _FAR) + spread(d) * vector(-_NEAR, _FAR, -_FAR, _NEAR)
    return spread(a) + spread(c) * vector(_HALF, -_HALF, -_HALF, _HALF) + odd


@routine
def ratio(p: Cubic, q: Cubic) -> tuple[Cubic, float]:
    """A cubic r close to p / q, and a bound on |p − r · q|."""
    if swing(q) == 0:
        return p / spread(middle(q)), ROUNDOFF * (norm(p) + TINY * norm(q))
    a, b, c, d = lanes(_at_roots(p) / _at_roots(q))
    even = vector(0.25 * ((a + d) + (b + c)), 0.0, 0.5 * _HALF * ((a + d) - (b + c)), 0.0)
    odd = spread(d - a) * vector(0.0, _FAR, 0.0, _NEAR) + spread(c - b) * vector(0.0, _NEAR, 0.0, -_FAR)
    found = even + spread(0.5) * odd
    again, error = multiplied(factor(q), found)
    return found, norm(p - again) + error
