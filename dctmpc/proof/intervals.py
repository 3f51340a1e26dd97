"""Interval arithmetic, rounded outwards.

Each result holds the operation's value wherever that is defined. Ends may be infinite.
"""

import numpy as np

import dctmpc.process.machine as op
from dctmpc.arrays import Array
from dctmpc.jit.kernels import part, routine
from dctmpc.proof.rounding import LARGEST, TINY, above, over, plus, times

MEET = op.IF_ELSE_ZERO + 1  # two ways to write one value, so it lies in both ranges
HINT = 4  # the column that marks an instruction which only serves the second operand of a MEET

Interval = tuple[float, float]


@part
def meet(a: Interval, b: Interval) -> Interval:
    """Where both hold a value. If they do not meet, there is no such value, and any interval will do."""
    low, high = max(a[0], b[0]), min(a[1], b[1])  # a `b` that is no number says nothing
    return min(low, high), max(low, high)


@part
def product(a: Interval, b: Interval) -> Interval:
    if a[0] >= 0 and b[0] >= 0:
        return -times(-a[0], b[0]), times(a[1], b[1])
    return _signed_product(a, b)


@routine
def _signed_product(a: Interval, b: Interval) -> Interval:
    low = max(times(-a[0], b[0] if a[0] >= 0 else b[1]), times(-a[1], b[0] if a[1] >= 0 else b[1]))
    return -low, max(times(a[0], b[1] if a[0] >= 0 else b[0]), times(a[1], b[1] if a[1] >= 0 else b[0]))


@routine
def _quotient(a: Interval, b: Interval) -> Interval:
    if b[1] <= 0:
        a, b = (-a[1], -a[0]), (-b[1], -b[0])
    if b[0] < 0 or b[1] == 0:
        return -np.inf, np.inf
    low = -over(-a[0], b[1]) if a[0] >= 0 else -over(-a[0], b[0]) if b[0] > 0 else -np.inf
    return low, over(a[1], b[1]) if a[1] <= 0 else over(a[1], b[0]) if b[0] > 0 else np.inf


@part
def size(a: Interval) -> Interval:
    return max(a[0], -a[1], 0.0), max(-a[0], a[1])


@part
def _library(low: float, high: float) -> Interval:
    return -above(-low), above(high)


@routine
def _raised_to(base: float, exponent: float) -> Interval:
    """For a base of at least 0. The powers of 0 and 1 are exact, and no other passes 1."""
    value = np.power(base, exponent)
    if base in (0.0, 1.0) or exponent == 0:
        return value, value
    low, high = _library(value, value)
    return (max(low, 1.0), high) if (base > 1) == (exponent > 0) else (low, min(high + TINY, 1.0))


@routine
def power(a: Interval, b: Interval) -> Interval:
    """As in the machine, a root of less than 0 is 0."""
    if b[0] == b[1] and b[0] == np.floor(b[0]):
        ends = size(a) if b[0] % 2 == 0 else a
        first, last = _raised_to(abs(ends[0]), abs(b[0])), _raised_to(abs(ends[1]), abs(b[0]))
        whole = (
            min(first[0], LARGEST) if ends[0] >= 0 else -first[1],
            last[1] if ends[1] >= 0 else -min(last[0], LARGEST),
        )
        return whole if b[0] >= 0 else _quotient((1.0, 1.0), whole)
    if a[0] < 0 and not (b[0] > 0 and np.floor(b[1]) < b[0]):
        return -np.inf, np.inf
    low, high = np.inf, 0.0
    for base in a:
        for exponent in b:
            corner = _raised_to(base if base > 0 else 0.0, exponent)
            low, high = min(low, corner[0]), max(high, corner[1])
    return low, high


@part
def _passes(a: Interval, phase: float, period: float) -> bool:
    """Whether the interval may hold phase + n · period for some whole n."""
    slack = 1e-12 * (1 + max(-a[0], a[1]))
    return not np.ceil((a[0] - slack - phase) / period) * period + phase > a[1] + slack


@part
def _truth(surely: bool, possibly: bool) -> Interval:
    return 1.0 if surely else 0.0, 1.0 if possibly else 0.0


@routine
def _rarer(operation: int, a: Interval, b: Interval) -> Interval:
    if operation == op.EXP:
        low, high = _library(np.exp(a[0]), np.exp(a[1]))
        return max(low, 1.0) if a[0] >= 0 else low, min(high + TINY, 1.0) if a[1] <= 0 else high
    if operation == op.LOG:
        return _library(np.log(a[0]) if a[0] > 0 else -np.inf, np.log(a[1]) if a[1] > 0 else np.inf)
    if operation in (op.POW, op.CONSTPOW, op.SQRT):
        return power(a, (0.5, 0.5) if operation == op.SQRT else b)
    if operation == op.TANH:
        return meet(_library(np.tanh(a[0]), np.tanh(a[1])), (-1.0, 1.0))
    if operation == op.ATAN:
        return _library(np.arctan(a[0]), np.arctan(a[1]))
    if operation in (op.SIN, op.COS):
        crest = np.pi / 2 if operation == op.SIN else 0.0
        ends = (np.sin(a[0]), np.sin(a[1])) if operation == op.SIN else (np.cos(a[0]), np.cos(a[1]))
        low, high = _library(min(ends[0], ends[1]), max(ends[0], ends[1]))
        low = -1.0 if _passes(a, crest + np.pi, 2 * np.pi) else max(low, -1.0)
        return low, 1.0 if _passes(a, crest, 2 * np.pi) else min(high, 1.0)
    if operation == op.TAN:
        return (-np.inf, np.inf) if _passes(a, np.pi / 2, np.pi) else _library(np.tan(a[0]), np.tan(a[1]))
    if operation == op.FABS:
        return size(a)
    # Where a switch is exactly on its threshold, both outcomes count.
    if operation == op.SIGN:
        return 1.0 if a[0] > 0 else -1.0, -1.0 if a[1] < 0 else 1.0
    if operation in (op.LT, op.LE):
        return _truth(a[1] < b[0], a[0] <= b[1])
    if operation == op.EQ:
        return _truth(False, a[0] <= b[1] and b[0] <= a[1])
    if operation == op.NOT:
        return _truth(a[0] == 0 and a[1] == 0, a[0] <= 0 <= a[1])
    if operation == op.IF_ELSE_ZERO:
        if a[0] > 0 or a[1] < 0:
            return b
        return (0.0, 0.0) if a[0] == a[1] else (min(b[0], 0.0), max(b[1], 0.0))
    return a


@routine
def bound(operation: int, a: Interval, b: Interval) -> Interval:
    """The range of one operation. An operation with one operand ignores `b`."""
    if operation == op.MUL:
        low, high = product(a, b)
    elif operation in (op.ADD, op.TWICE):
        low, high = -plus(-a[0], -b[0]), plus(a[1], b[1])
    elif operation == op.SUB:
        low, high = -plus(-a[0], b[1]), plus(a[1], -b[0])
    elif operation in (op.DIV, op.INV):
        low, high = _quotient(a if operation == op.DIV else (1.0, 1.0), b if operation == op.DIV else a)
    elif operation == op.NEG:
        low, high = -a[1], -a[0]
    elif operation == op.SQ:
        low, high = product(size(a), size(a))
    elif operation == op.FMIN:
        low, high = min(a[0], b[0]), min(a[1], b[1])
    elif operation == op.FMAX:
        low, high = max(a[0], b[0]), max(a[1], b[1])
    elif operation == MEET:
        low, high = meet(a, b)
    else:
        low, high = _rarer(operation, a, b)
    # An overflow must not pass for a value, and what is not a number says nothing.
    return min(low, LARGEST / 2) if low == low else -np.inf, max(high, -LARGEST / 2) if high == high else np.inf


@part
def defined(operation: int, a: Interval, b: Interval) -> bool:
    """Whether the operation has a value everywhere in these ranges."""
    if operation in (op.DIV, op.INV):
        return b[0] > 0 or b[1] < 0
    if operation == op.LOG:
        return a[0] > 0
    if operation == op.TAN:
        return not _passes(a, np.pi / 2, np.pi)
    if operation in (op.POW, op.CONSTPOW):
        return a[0] > 0 or b[0] > 0 or (b[0] == b[1] and b[0] == np.floor(b[0]) and a[1] < 0)
    return True


@routine
def run_intervals(instructions: Array, first: int, last: int, ranges: Array) -> bool:
    """Run these instructions on `ranges[register, side]`. Returns whether every operation was defined throughout."""
    everywhere = True
    for n in range(first, last):
        operation, to, left, right = instructions[n, 0], instructions[n, 1], instructions[n, 2], instructions[n, 3]
        a, b = (ranges[left, 0], ranges[left, 1]), (ranges[right, 0], ranges[right, 1])
        everywhere &= instructions[n, HINT] == 1 or defined(operation, a, b)
        ranges[to, 0], ranges[to, 1] = bound(operation, a, b)
    return everywhere
