"""The equations on bands: intervals whose ends are cubics in time.

At each time a band is about as narrow as that moment's own interval, where one interval for the whole stretch would
also hold all that the value moves. Each value has such an interval too. It settles signs, and stands in for an end that
no cubic follows well.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

import dctmpc.process.machine as op
from dctmpc.arrays import Array
from dctmpc.jit.kernels import inlined, part, routine
from dctmpc.jit.vectors import LANES, load, spread, store
from dctmpc.proof.cubics import Cubic, constant, factor, highest, middle, multiplied, norm, ratio, span, swing
from dctmpc.proof.curves import curve, is_curve
from dctmpc.proof.intervals import HINT, MEET, Interval, bound, defined, size
from dctmpc.proof.rewriting import IntervalCode, constant_ranges
from dctmpc.proof.rounding import ROUNDOFF, SAFE

End = tuple[Cubic, float]  # and how much further out the value may lie


class Bands(NamedTuple):
    ends: Float[Array, "register _"]  # the lower cubic, and then the upper
    ranges: Float[Array, "register side"]


@inlined
def constant_bands(program: IntervalCode, box: Array) -> Bands:
    """With the argument anywhere in the box."""
    bands = Bands(np.zeros((len(program.registers), 2 * LANES)), constant_ranges(program))
    for r in range(len(bands.ranges)):
        for side in range(2):
            bands.ranges[r, side] = box[side, r] if r < box.shape[1] else bands.ranges[r, side]
            bands.ends[r, LANES * side] = bands.ranges[r, side]
    return bands


@part
def end_at(bands: Bands, register: int, side: int) -> Cubic:
    return load(bands.ends, register, LANES * side)


@part
def set_end(bands: Bands, register: int, side: int, end: End, limit: float) -> None:
    """To the `end` or the constant `limit`, whichever lies further in on average. Each has to hold by itself."""
    sign, (p, error) = 2.0 * side - 1.0, end
    p = p + constant(sign * (SAFE * error + ROUNDOFF * norm(p)))
    if not (sign * middle(p) < sign * limit and norm(p) < 1e150):
        p = constant(limit)
    store(bands.ends, register, LANES * side, p)
    bands.ranges[register, side] = sign * min(sign * limit, sign * span(p)[side]) if swing(p) else middle(p)


@routine
def outer(p: Cubic, q: Cubic, side: int) -> End:
    """An end that lies beyond both on this side."""
    sign = 2.0 * side - 1.0
    if not sign * middle(p) >= sign * middle(q):
        p, q = q, p
    return p, 0.0 if sign * middle(q) == -np.inf else max(highest(spread(sign) * (q - p)), 0.0)


@routine
def run_bands(instructions: Array, first: int, last: int, bands: Bands) -> bool:
    """Run these instructions. Returns whether every operation was defined throughout."""
    everywhere, ranges = True, bands.ranges
    for n in range(first, last):
        operation, to, left, right = instructions[n, 0], instructions[n, 1], instructions[n, 2], instructions[n, 3]
        a, b = (ranges[left, 0], ranges[left, 1]), (ranges[right, 0], ranges[right, 1])
        everywhere &= instructions[n, HINT] == 1 or defined(operation, a, b)
        result = bound(operation, a, b)
        for side in range(2):
            set_end(bands, to, side, _end(bands, operation, left, right, a, b, side), result[side])
        if ranges[to, 0] > ranges[to, 1]:  # there is no such value
            ranges[to, 0], ranges[to, 1] = result
    return everywhere


@part
def _end(bands: Bands, operation: int, left: int, right: int, a: Interval, b: Interval, side: int) -> End:
    """One end of the result. Its error is infinite where there is none."""
    x, y = end_at(bands, left, side), end_at(bands, right, side)
    if operation in (op.MUL, op.SQ, op.DIV):
        return _scaled(bands, operation == op.DIV, left, right, b, side)
    if operation in (op.ADD, op.TWICE):
        return x + y, 0.0
    if operation in (op.SUB, op.NEG):
        return (x if operation == op.SUB else constant(0.0)) - end_at(bands, right, 1 - side), 0.0
    if operation == (op.FMAX if side else op.FMIN):
        return outer(x, y, side)
    if operation in (op.FMIN, op.FMAX, MEET, op.ASSIGN):  # either end holds
        return x if (middle(x) < middle(y)) == (side == 1) else y, 0.0
    if operation == op.IF_ELSE_ZERO and (a[0] > 0 or a[1] < 0):
        return y, 0.0
    if is_curve(operation, b):
        return _curved(bands, operation, left, a, b[0], side)
    return x, np.inf


@part
def _width(bands: Bands, register: int) -> float:
    return highest(end_at(bands, register, 1) - end_at(bands, register, 0))


@part
def _scaled(bands: Bands, divides: bool, left: int, right: int, b: Interval, side: int) -> End:
    """a·b or a/b, from the ends p and q that their signs call for. If a sign changes, the rest is charged for that."""
    rising = b[0] + b[1] >= 0
    p = end_at(bands, left, side if rising else 1 - side)
    q = end_at(bands, right, side if (middle(p) >= 0) != divides else 1 - side)
    wrong_b, wrong_p = -b[0] if rising else b[1], -span(p)[0] if middle(p) >= 0 else span(p)[1]
    if not divides:  # a·b − p·q = (a − p)·b + p·(b − q)
        value, error = multiplied(factor(p), q)
        error += wrong_b * max(_width(bands, left), 0.0) if wrong_b > 0 else 0.0
        return value, error + (wrong_p * max(_width(bands, right), 0.0) if wrong_p > 0 else 0.0)
    least = span(q)[0] if rising else -span(q)[1]
    if not (wrong_b <= 0 < least):
        return p, np.inf
    value, residue = ratio(p, q)  # a/b − p/q = (a − p)/b + p·(q − b)/(b·q)
    return value, (residue + (wrong_p * max(_width(bands, right), 0.0) / size(b)[0] if wrong_p > 0 else 0.0)) / least


@routine
def _curved(bands: Bands, operation: int, left: int, a: Interval, exponent: float, side: int) -> End:
    """A monotone function takes an end to an end. The sine and the cosine have slopes of at most 1."""
    powered, waves = operation in (op.POW, op.CONSTPOW), operation in (op.SIN, op.COS)
    p = end_at(bands, left, 1 - side if powered and exponent < 0 else side)
    if operation == op.TAN or (powered and not (a[0] >= 0 and middle(p) > 0)):
        return p, np.inf
    along = curve(operation, p, exponent, span(p))
    return along.value, along.value_error + (max(_width(bands, left), 0.0) if waves else 0.0)
