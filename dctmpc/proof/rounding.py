"""Bounds on floating-point rounding.

One operation on numbers is rounded upwards exactly: its error is found, and a result that has none stays as it is. So
1 − x is 0 at x = 1, and a bound that the equations keep is seen to be kept. To round downwards, negate twice.

A longer calculation is charged its worst error instead, which is in proportion to its terms and not to its result.
"""

import numpy as np

from dctmpc.jit.kernels import part
from dctmpc.jit.vectors import fused

ROUNDOFF = 2.0**-46  # of the sum of its terms' magnitudes: the error of a calculation of up to 128 operations
SAFE = 1 + 2.0**-40  # times a bound that was summed from up to 8,000 products, none negative, it is a bound still
LIBRARY = 2.0**-48  # of its value: the error of exp, log, pow and the like, at 16 units in the last place
TINY = 1e-280  # covers an underflow
LARGEST = float(np.finfo(float).max)
_ULP = 2.0**-52


@part
def _raised(value: float, short: bool) -> float:
    return value + abs(value) * _ULP if short else value


@part
def plus(a: float, b: float) -> float:
    """The least that is not below a + b, or nearly. The error comes from Knuth's two-sum."""
    total = a + b
    taken = total - a
    return _raised(total, (a - (total - taken)) + (b - taken) > 0)


@part
def times(a: float, b: float) -> float:
    """Not below a · b. 0 · ∞ arises only at an open end, and is 0."""
    value = a * b
    if not abs(value) > TINY:
        return 2 * TINY if (a > 0 and b > 0) or (a < 0 and b < 0) else 0.0
    return _raised(value, fused(a, b, -value) > 0)


@part
def over(a: float, b: float) -> float:
    """Not below a / b, for b > 0."""
    value = a / b
    if not abs(value) > TINY:
        return 2 * TINY if a > 0 else 0.0
    return _raised(value, abs(a) < TINY or fused(-value, b, a) > 0)


@part
def above(value: float) -> float:
    """Not below the true value of a library function that gave this one, and not of the other sign."""
    return value + (abs(value) * LIBRARY + min(abs(value), TINY)) if abs(value) < np.inf else value


@part
def radius(low: float, high: float, centre: float) -> float:
    """How far an interval reaches from a point."""
    return max(plus(high, -centre), plus(centre, -low))
