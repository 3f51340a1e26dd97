"""The equations on affine forms, which keep the correlations that intervals lose.

A value is centre + Σ slopes[c]·d[c] + something within ±rest, for one unknown d in [−1, 1]ⁿ that all values share. It
also lies in an interval, and each of the two cuts the other. An operation passes on its tangent at the centre, and adds
to `rest` the most by which it leaves that tangent anywhere in its operands' intervals.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import Array
from dctmpc.kernels import kernel, part, routine
from dctmpc.process import machine as op
from dctmpc.proof.intervals import HINT, MEET, Interval, bound, defined, power, product
from dctmpc.proof.natural import constant_ranges
from dctmpc.proof.rewriting import IntervalCode

Tangent = tuple[float, float, float]  # the slope in each operand, and the most by which the operation leaves them


class Enclosure(NamedTuple):
    """z = centre + directions · d for some d in [−1, 1]ⁿ, and z lies in the box."""

    centre: Float[Array, " z"]
    directions: Float[Array, "z direction"]
    box: Float[Array, "side z"]


class Forms(NamedTuple):
    centre: Float[Array, " register"]
    slopes: Float[Array, "register direction"]
    rest: Float[Array, " register"]
    ranges: Float[Array, "register side"]


@kernel
def constant_forms(program: IntervalCode, unknowns: int) -> Forms:
    count = len(program.registers)
    return Forms(program.registers.copy(), np.zeros((count, unknowns)), np.zeros(count), constant_ranges(program))


@part
def set_argument(forms: Forms, z: Enclosure) -> None:
    """Its directions become the first unknowns."""
    for j in range(len(z.centre)):
        forms.centre[j], forms.ranges[j, 0], forms.ranges[j, 1] = z.centre[j], z.box[0, j], z.box[1, j]
        for c in range(z.directions.shape[1]):
            forms.slopes[j, c] = z.directions[j, c]


@part
def _furthest(a: Interval, centre: float) -> float:
    return max(a[1] - centre, centre - a[0])


@routine
def _curved(operation: int, x: float, y: float, a: Interval, b: Interval, value: float, result: Interval) -> Tangent:
    """The tangent at (x, y) of an operation that has this `value` there, and the range `result` over (a, b)."""
    far = _furthest(a, x)
    if operation == op.SIN:
        return math.cos(x), 0.0, 0.5 * far**2
    if operation == op.COS:
        return -math.sin(x), 0.0, 0.5 * far**2
    if operation == op.TANH:  # the second derivative is at most twice the first, which is largest nearest to 0
        nearest = max(min(a[0], x), -max(a[1], x), 0.0)
        return 1 - value**2, 0.0, min(0.385, 1 - math.tanh(nearest) ** 2) * far**2
    if operation == op.ATAN:
        return 1 / (1 + x**2), 0.0, 0.325 * far**2
    if operation == op.TAN and a[0] <= x <= a[1]:
        most = max(-result[0], result[1])
        return 1 + value**2, 0.0, most * (1 + most**2) * far**2
    if operation == op.IF_ELSE_ZERO and (a[0] > 0 or a[1] < 0) and x != 0:
        return 0.0, 1.0, 0.0
    powered = operation in (op.POW, op.CONSTPOW)
    if powered and not b[0] == y == b[1]:  # by the mean value theorem
        base, exponent = (min(a[0], x), max(a[1], x)), (min(b[0], y), max(b[1], y))
        if not base[0] > 0:
            return 0.0, 0.0, np.inf
        by_base = product(exponent, power(base, (exponent[0] - 1, exponent[1] - 1)))
        by_exponent = product(power(base, exponent), (math.log(base[0]), math.log(base[1])))
        first, second = y * value / x, value * math.log(x)
        return first, second, _furthest(by_base, first) * far + _furthest(by_exponent, second) * _furthest(b, y)

    # The others bend one way on each side of 0, so they are furthest from a tangent at an end, or at 0.
    if operation == op.EXP:
        slope = value
    elif operation == op.LOG:
        slope = 1 / x
    elif operation == op.FABS:
        slope = float(np.sign(x))
    elif operation == op.SQRT:
        slope = 0.5 / value if x > 0 else 0.0
    elif powered and (y != math.floor(y) or min(a[0], x) >= 0 or max(a[1], x) <= 0):
        slope = y * value / x if x != 0 else 0.0
    else:
        return 0.0, 0.0, np.inf
    off = 0.0
    for point in (a[0], a[1], min(max(0.0, a[0]), a[1])):
        gap = abs(op.apply(operation, point, y) - value - slope * (point - x))
        off = max(off, gap if gap == gap else np.inf)
    return slope, 0.0, off


@routine
def run_forms(program: IntervalCode, forms: Forms) -> bool:
    """Run the whole program on the argument's forms. Returns False if an operation may be undefined or unbounded."""
    instructions, ranges = program.instructions, forms.ranges
    for n in range(program.starts[-2], program.starts[-1]):
        operation, to, left, right = instructions[n, 0], instructions[n, 1], instructions[n, 2], instructions[n, 3]
        a, b = (ranges[left, 0], ranges[left, 1]), (ranges[right, 0], ranges[right, 1])
        result = bound(operation, a, b)
        if instructions[n, HINT]:
            ranges[to, 0], ranges[to, 1] = result
            continue
        if not defined(operation, a, b):
            return False
        value = op.apply(operation, forms.centre[left], forms.centre[right])
        tangent = _tangent(forms, operation, left, right, a, b, value, result)
        if not abs(value) + abs(tangent[0]) + abs(tangent[1]) < 1e150:  # there is none, so the interval has to do
            value, tangent = 0.5 * (result[0] + result[1]), (0.0, 0.0, np.inf)
        if not _pass_on(forms, operation, to, left, right, b, value, tangent, result):
            return False
    return True


@part
def _tangent(
    forms: Forms, operation: int, left: int, right: int, a: Interval, b: Interval, value: float, result: Interval
) -> Tangent:
    """At the operands' centres. How far a quotient leaves it is for `_pass_on` to find."""
    x, y = forms.centre[left], forms.centre[right]
    if operation in (op.MUL, op.SQ):
        return y, x, _furthest(a, x) * _furthest(b, y)
    if operation in (op.ADD, op.TWICE, op.SUB):
        return 1.0, -1.0 if operation == op.SUB else 1.0, 0.0
    if operation in (op.DIV, op.INV):
        return 1 / y if operation == op.DIV else 0.0, -value / y, 0.0
    if operation in (op.NEG, op.ASSIGN, MEET):
        return -1.0 if operation == op.NEG else 1.0, 0.0, 0.0
    if operation in (op.FMIN, op.FMAX):
        return _winner(forms, 1.0 if operation == op.FMIN else -1.0, left, right, a, b)
    return _curved(operation, x, y, a, b, value, result)


@part
def _winner(forms: Forms, sign: float, left: int, right: int, a: Interval, b: Interval) -> Tangent:
    """`min` or `max` follows the operand that wins at the centre, and leaves it by as much as the other can win."""
    x, y, apart = forms.centre[left], forms.centre[right], forms.rest[left] + forms.rest[right]
    for c in range(forms.slopes.shape[1]):
        apart += abs(forms.slopes[left, c] - forms.slopes[right, c])
    first, overlap = 1.0 if sign * x < sign * y else 0.5 if x == y else 0.0, max(a[1] - b[0], b[1] - a[0])
    if x != y:
        overlap = a[1] - b[0] if x < y else b[1] - a[0]
    return first, 1 - first, max(min(apart - abs(x - y), overlap), 0.0)


@part
def _pass_on(
    forms: Forms,
    operation: int,
    to: int,
    left: int,
    right: int,
    b: Interval,
    value: float,
    tangent: Tangent,
    result: Interval,
) -> bool:
    """Set the result's form from the tangent, and cut it and its interval by each other. False if it is unbounded."""
    (first, second, off), slopes, y = tangent, forms.slopes, forms.centre[right]
    radius, inherited = 0.0, abs(first) * forms.rest[left] + abs(second) * forms.rest[right]
    for c in range(slopes.shape[1]):
        slope = first * slopes[left, c] + second * slopes[right, c]
        slopes[to, c] = slope
        radius += abs(slope)
    if operation in (op.DIV, op.INV) and off == 0:
        # Exactly, a/b − value = tangent · y/b. So it is off by tangent · (y/b − 1) = (a/b − value) · (1 − b/y).
        ratio = max(abs(y / b[0] - 1), abs(y / b[1] - 1))
        off = min((radius + inherited) * ratio, _furthest(result, value) * _furthest(b, y) / abs(y))
    total = min(inherited + off, _furthest(result, value) + radius)
    if not radius + total < 1e150:
        return False
    low, high = max(result[0], value - radius - total), min(result[1], value + radius + total)
    forms.centre[to], forms.rest[to] = value, total
    forms.ranges[to, 0], forms.ranges[to, 1] = min(low, high), max(low, high)
    return True
