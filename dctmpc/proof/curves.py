"""The smooth functions of a cubic, by Taylor's series about its middle."""

from typing import NamedTuple

import numpy as np

import dctmpc.process.machine as op
from dctmpc.jit.kernels import part, routine
from dctmpc.jit.vectors import Vector, absolute, lanes, spread, vector
from dctmpc.proof.cubics import Cubic, constant, factor, middle, multiplied, span, swing
from dctmpc.proof.intervals import Interval, defined, size
from dctmpc.proof.rounding import LIBRARY, TINY

_SERIES = 32 * LIBRARY  # of a bound on a coefficient: its error, which a few calls of the library make


class Curve(NamedTuple):
    """φ(p) and φ′(p) with their errors, which are infinite where φ is not smooth."""

    value: Cubic
    slope: Cubic
    value_error: float
    slope_error: float
    bend: float  # at least |φ″| / 2


@part
def is_curve(operation: int, exponent: Interval) -> bool:
    """Whether it is a smooth function of its first operand alone."""
    return exponent[0] == exponent[1] if operation in (op.POW, op.CONSTPOW) else op.EXP <= operation <= op.ATAN


@routine
def _series(operation: int, x: float, y: float) -> tuple[float, Vector]:
    """φ(x), and its k-th derivative over k! for k from 1 to 4. A power has the exponent y."""
    value = op.apply(operation, x, y)
    if operation == op.EXP:
        return value, spread(value) * vector(1.0, 1 / 2, 1 / 6, 1 / 24)
    if operation == op.LOG:
        return value, vector(1 / x, -1 / x / x / 2, 1 / x / x / x / 3, -1 / x / x / x / x / 4)
    if operation in (op.SIN, op.COS):
        slope = np.cos(x) if operation == op.SIN else -np.sin(x)
        return value, vector(slope, -value / 2, -slope / 6, value / 24)
    if operation in (op.TAN, op.TANH):
        sign, slope = (1.0, 1 + value**2) if operation == op.TAN else (-1.0, 1 / np.cosh(x) ** 2)
        return value, spread(slope) * vector(1.0, sign * value, value**2 + sign / 3, value * (sign * value**2 + 2 / 3))
    if operation == op.ATAN:
        slope = 1 / (1 + x * x)
        return value, vector(slope, -x * slope**2, (x * x - 1 / 3) * slope**3, x * (1 - x * x) * slope**4)
    first = value * y / x
    second = first * (y - 1) / (2 * x)
    third = second * (y - 2) / (3 * x)
    return value, vector(first, second, third, third * (y - 3) / (4 * x))


@part
def _largest_series(operation: int, within: Interval, y: float) -> tuple[float, float, float, float]:
    """Bounds on the magnitudes of those four, which are not numbers unless φ is smooth there."""
    nearest = size(within)[0]
    if operation in (op.SIN, op.COS):
        return 1.0, 1 / 2, 1 / 6, 1 / 24
    if operation == op.TANH:
        slope = 1 / np.cosh(nearest) ** 2 + TINY
        return slope, min(slope, 0.385), 0.67 * slope, 0.37 * slope
    if operation == op.ATAN:
        root = 1 / np.sqrt(1 + nearest**2) + 1e-70
        return root**2, min(root**3, 0.325), root**3 / 3, root**4 / 4
    if operation in (op.EXP, op.TAN):
        smooth = defined(operation, within, within)
    else:  # and no power of it underflows
        smooth = (within[0] > 0 or (within[1] < 0 and operation != op.LOG and y == np.floor(y))) and (
            nearest > 1e-30 and size(within)[1] < 1e30
        )
    if not smooth:
        return np.nan, np.nan, np.nan, np.nan
    # The others are largest at an end.
    first, last = absolute(_series(operation, within[0], y)[1]), absolute(_series(operation, within[1], y)[1])
    return lanes(spread(0.5) * (first + last + absolute(first - last)) + spread(1e-150))


@routine
def curve(operation: int, p: Cubic, y: float, also: Interval) -> Curve:
    """Its `bend` holds along p, and from there to anywhere in `also`."""
    (low, high), far, y = span(p), swing(p), 0.5 if operation == op.SQRT else y
    m1, m2, m3, m4 = _largest_series(operation, (min(low, also[0]), max(high, also[1])), y)
    value, series = _series(operation, middle(p), y)
    (c1, c2, c3, _), moved = lanes(series), p - constant(middle(p))
    by = factor(moved)
    square, square_error = multiplied(by, moved)
    cube, cube_error = multiplied(by, square)
    value_error = m2 * square_error + m3 * (cube_error + far * square_error) + m4 * far**4
    value_error += _SERIES * (abs(value) + far * (m1 + far * (m2 + far * m3))) + TINY
    slope_error = 3 * m3 * square_error + 4 * m4 * far**3 + _SERIES * (m1 + far * (2 * m2 + 3 * far * m3))
    known = value_error + slope_error < 1e150
    return Curve(
        constant(value) + spread(c1) * moved + spread(c2) * square + spread(c3) * cube,
        constant(c1) + spread(2 * c2) * moved + spread(3 * c3) * square,
        value_error if known else np.inf,
        slope_error if known else np.inf,
        m2 if known else np.inf,
    )
