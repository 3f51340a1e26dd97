"""The equations on affine forms, which keep the correlations that intervals lose.

A value is centre(τ) + Σ slopes[c](τ)·d[c] + something within ±rest, at every time τ of a stretch and for unknowns
d in [−1, 1]ⁿ that all values share. The centre and the slopes are cubics. The value also lies in an interval, and each
of the two cuts the other. An operation passes on its tangent along the centre, and adds to `rest` the most by which it
leaves that tangent, at any time and anywhere in its operands' intervals.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

import dctmpc.process.machine as op
from dctmpc.arrays import Array
from dctmpc.jit.kernels import kernel, part, routine
from dctmpc.jit.vectors import LANES, Vector, absolute, load, spread, store
from dctmpc.proof.cubics import (
    Cubic,
    applied,
    bernstein,
    constant,
    factor,
    largest,
    middle,
    multiplied,
    norm,
    ratio,
    span,
    swing,
    total,
)
from dctmpc.proof.curves import curve, is_curve
from dctmpc.proof.intervals import HINT, MEET, Interval, bound, defined, meet, product
from dctmpc.proof.rewriting import IntervalCode, constant_ranges
from dctmpc.proof.rounding import LIBRARY, ROUNDOFF, SAFE, TINY, plus

CENTRE, SIZES, SLOPES = 0, LANES, 2 * LANES  # where each starts in a row of `terms`


class Enclosure(NamedTuple):
    """z = centre + directions · d for some d in [−1, 1]ⁿ, and z lies in the box."""

    centre: Float[Array, " z"]
    directions: Float[Array, "z direction"]
    box: Float[Array, "side z"]


class Forms(NamedTuple):
    terms: Float[Array, "register _"]  # the centre, the sum of the slopes' coefficients' magnitudes, and each slope
    rest: Float[Array, " register"]
    ranges: Float[Array, "register side"]
    avoidable: Float[
        Array, " register"
    ]  # about how much of the rest a short stretch would not have. It proves nothing.


class _Operand(NamedTuple):
    centre: Cubic
    range: Interval
    strays: float  # from its centre
    avoidable: float


class _Tangent(NamedTuple):
    """The result is within `off` of value + first · (a − its centre) + second · (b − its centre)."""

    value: Cubic
    first: Cubic
    second: Cubic
    off: float
    avoidable: float
    skew: float  # 0, or for a quotient, which is further off: how far first · b's centre is from 1


@kernel
def constant_forms(program: IntervalCode, unknowns: int) -> Forms:
    count = len(program.registers)
    terms = np.zeros((count, SLOPES + LANES * unknowns))
    for r in range(count):
        terms[r, CENTRE] = program.registers[r]
    return Forms(terms, np.zeros(count), constant_ranges(program), np.zeros(count))


@routine
def set_argument(forms: Forms, z: Enclosure, blur: Array) -> None:
    """Its directions become the first unknowns, and each entry may be off by its `blur`. Time changes none of them."""
    for j in range(len(z.centre)):
        forms.terms[j, CENTRE], forms.rest[j], forms.terms[j, SIZES] = z.centre[j], blur[j], 0.0
        forms.ranges[j, 0], forms.ranges[j, 1] = z.box[0, j], z.box[1, j]
        for c in range(z.directions.shape[1]):
            forms.terms[j, SLOPES + LANES * c] = z.directions[j, c]
            forms.terms[j, SIZES] += abs(z.directions[j, c])


@routine
def envelope(forms: Forms, left: int, right: int, weight: float, unknowns: int) -> tuple[Vector, Vector]:
    """For left − weight · right: `bernstein` of the centre, and of the most that the first unknowns can add to it."""
    terms, weights = forms.terms, spread(weight)
    centre = load(terms, left, CENTRE) - weights * load(terms, right, CENTRE)
    reach, sizes = spread(0.0), absolute(centre)
    for column in range(SLOPES, SLOPES + LANES * unknowns, LANES):
        slope = load(terms, left, column) - weights * load(terms, right, column)
        reach, sizes = reach + absolute(bernstein(slope)), sizes + absolute(slope)
    return bernstein(centre), spread(SAFE) * reach + spread(ROUNDOFF * total(sizes))


@part
def _furthest(a: Interval, p: Cubic) -> float:
    """Its only rounding is in proportion to itself."""
    return max(a[1] - middle(p), middle(p) - a[0]) + swing(p)


@part
def _operand(forms: Forms, register: int) -> _Operand:
    centre, within = load(forms.terms, register, CENTRE), (forms.ranges[register, 0], forms.ranges[register, 1])
    strays = min(total(load(forms.terms, register, SIZES)) + forms.rest[register], _furthest(within, centre))
    return _Operand(centre, within, strays, forms.avoidable[register])


@routine
def run_forms(program: IntervalCode, forms: Forms) -> bool:
    """Run the whole program on the argument's forms. Returns False if an operation may be undefined or unbounded."""
    instructions, ranges = program.instructions, forms.ranges
    for n in range(program.starts[-2], program.starts[-1]):
        operation, to, left, right = instructions[n, 0], instructions[n, 1], instructions[n, 2], instructions[n, 3]
        a, b = (ranges[left, 0], ranges[left, 1]), (ranges[right, 0], ranges[right, 1])
        if instructions[n, HINT]:
            ranges[to, 0], ranges[to, 1] = bound(operation, a, b)
            continue
        if not defined(operation, a, b):
            return False
        if operation in (op.POW, op.CONSTPOW) and b[0] != b[1] and a[0] > 0:  # as exp(b · log a)
            bounded = _operate(forms, op.LOG, to, left, left) and _operate(forms, op.MUL, to, to, right)
            bounded = bounded and _operate(forms, op.EXP, to, to, to)
        else:
            bounded = _operate(forms, operation, to, left, right)
        if not bounded:
            return False
    return True


@routine
def _operate(forms: Forms, operation: int, to: int, left: int, right: int) -> bool:
    """Set the result's form, and cut it and its interval by each other. False if it is unbounded."""
    a, b, terms = _operand(forms, left), _operand(forms, right), forms.terms
    result = bound(operation, a.range, b.range)
    found = _tangent(forms, operation, left, right, a, b, result)
    size = found.off + found.skew + norm(found.value) + norm(found.first) + norm(found.second)
    if not (size < 1e150 and found.avoidable <= result[1] - result[0]):
        found = _interval_only(a, b, result)
    value, first, second, off, avoidable, skew = found

    by_first, by_second, sizes = factor(first), factor(second), spread(0.0)
    lost = total(by_first.loss * load(terms, left, SIZES) + by_second.loss * load(terms, right, SIZES))
    if swing(first) + swing(second) == 0:
        firsts, seconds = spread(middle(first)), spread(middle(second))
        for c in range(SLOPES, terms.shape[1], LANES):
            slope = firsts * load(terms, left, c) + seconds * load(terms, right, c)
            store(terms, to, c, slope)
            sizes = sizes + absolute(slope)
    else:
        for c in range(SLOPES, terms.shape[1], LANES):
            slope = applied(by_first, terms[left, c], terms[left, c + 1], terms[left, c + 2], terms[left, c + 3])
            slope = slope + applied(
                by_second, terms[right, c], terms[right, c + 1], terms[right, c + 2], terms[right, c + 3]
            )
            store(terms, to, c, slope)
            sizes = sizes + absolute(slope)
    radius = total(sizes)
    rest = norm(first) * forms.rest[left] + norm(second) * forms.rest[right] + lost + ROUNDOFF * norm(value) + TINY
    if skew:
        further = _quotient_off(found, b, radius + rest + off, _furthest(result, value))
        off, avoidable = off + further, avoidable + further * skew / (skew + norm(first) * b.strays)
    rest = SAFE * min(rest + off, _furthest(result, value) + radius)
    if not radius + rest < 1e150:
        return False
    store(terms, to, CENTRE, value)
    store(terms, to, SIZES, sizes)
    reach = SAFE * (swing(value) + radius + rest) + ROUNDOFF * abs(middle(value))
    forms.ranges[to, 0], forms.ranges[to, 1] = meet(result, (middle(value) - reach, middle(value) + reach))
    avoidable += lost + norm(first) * a.avoidable + norm(second) * b.avoidable
    forms.rest[to], forms.avoidable[to] = rest, min(avoidable, rest)
    return True


@part
def _tangent(
    forms: Forms, operation: int, left: int, right: int, a: _Operand, b: _Operand, result: Interval
) -> _Tangent:
    x, y, zero, one = a.centre, b.centre, constant(0.0), constant(1.0)
    if operation in (op.MUL, op.SQ):
        value, error = multiplied(factor(y), x)
        avoidable = error + min(a.avoidable, a.strays) * b.strays + min(b.avoidable, b.strays) * a.strays
        return _Tangent(value, y, x, error + a.strays * b.strays, avoidable, 0.0)
    if operation in (op.ADD, op.TWICE):
        return _Tangent(x + y, one, one, 0.0, 0.0, 0.0)
    if operation == op.SUB:
        return _Tangent(x - y, one, zero - one, 0.0, 0.0, 0.0)
    if operation == op.DIV:
        (value, residue), (inverse, skew) = ratio(x, y), ratio(one, y)
        second, error = multiplied(factor(inverse), value)
        off = norm(inverse) * residue + error * b.strays
        return _Tangent(value, inverse, zero - second, off, off, skew)
    if operation == op.NEG:
        return _Tangent(zero - x, zero - one, zero, 0.0, 0.0, 0.0)
    if operation in (op.ASSIGN, MEET):
        return _Tangent(x, one, zero, 0.0, 0.0, 0.0)
    if operation in (op.FMIN, op.FMAX):
        return _winner(forms, 1.0 if operation == op.FMAX else -1.0, left, right, a, b)
    if operation == op.IF_ELSE_ZERO and (a.range[0] > 0 or a.range[1] < 0):
        return _Tangent(y, zero, one, 0.0, 0.0, 0.0)
    if is_curve(operation, b.range):
        return _curved(operation, a, b.range[0], result)
    return _Tangent(zero, zero, zero, np.inf, 0.0, 0.0)


@part
def _interval_only(a: _Operand, b: _Operand, result: Interval) -> _Tangent:
    """Where there is no tangent, or the stretch is too long for one."""
    value, moving = constant(0.5 * (result[0] + result[1])), swing(a.centre) + swing(b.centre)
    off, share = _furthest(result, value), (moving + a.avoidable + b.avoidable) / (a.strays + b.strays + TINY)
    return _Tangent(value, constant(0.0), constant(0.0), off, off * min(share, 1.0), 0.0)


@part
def _quotient_off(found: _Tangent, b: _Operand, linear: float, whole: float) -> float:
    """With g for `first`, let n = g·(a − value·b), which is at most `linear`. The tangent stands for n.

    Exactly, a/b − value = n / (g·b), and that is at most `whole`. So n is off by n·(1/(g·b) − 1), which is also
    (a/b − value)·(1 − g·b).
    """
    most = SAFE * (found.skew + norm(found.first) * b.strays)
    low, high = meet((-plus(most, -1.0), plus(most, 1.0)), product(span(found.first), b.range))
    off = whole * max(1 - low, high - 1)
    return min(off, linear * max((1 - low) / low, (high - 1) / high)) if low > 0 else off


@routine
def _winner(forms: Forms, sign: float, left: int, right: int, a: _Operand, b: _Operand) -> _Tangent:
    """`max`, or with a `sign` of −1 `min`, follows the operand that wins at the centre, or both if they tie.

    It leaves that by as much as the other can win.
    """
    lead = sign * (middle(a.centre) - middle(b.centre))
    weight = 1.0 if lead > 0 else 0.5 if lead == 0 else 0.0
    centre, reach = envelope(forms, left, right, 1.0, (forms.terms.shape[1] - SLOPES) // LANES)
    rests, off, moves = SAFE * (forms.rest[left] + forms.rest[right]), 0.0, 0.0
    for side in range(2):  # of a − b
        outward, edge = 2.0 * side - 1.0, spread(2.0 * side - 1.0) * centre + reach
        wins = min(largest(edge) + rests, a.range[1] - b.range[0] if side else b.range[1] - a.range[0])
        wins *= 1 - weight if outward == sign else weight
        if wins > off:
            off, moves = wins, largest(edge) + largest(spread(0.0) - edge)
    value = spread(weight) * a.centre + spread(1 - weight) * b.centre
    avoidable = min(off, moves / 2 + a.avoidable + b.avoidable)
    return _Tangent(value, constant(weight), constant(1 - weight), off, avoidable, 0.0)


@routine
def _curved(operation: int, a: _Operand, exponent: float, result: Interval) -> _Tangent:
    """By Taylor's series, or where that is loose and the function bends one way, by one tangent for all times."""
    along, x = curve(operation, a.centre, exponent, a.range), middle(a.centre)
    in_time, moving = along.value_error + along.slope_error * a.strays, swing(a.centre) + min(a.avoidable, a.strays)
    off = in_time + along.bend * a.strays**2
    avoidable = in_time + 2 * along.bend * a.strays * min(a.avoidable, a.strays)
    found = _Tangent(along.value, along.slope, constant(0.0), off, avoidable, 0.0)
    y = 0.5 if operation == op.SQRT else exponent
    one_way = operation <= op.LOG or y != np.floor(y) or min(a.range[0], x) >= 0 or max(a.range[1], x) <= 0
    if off < 0.01 * (result[1] - result[0]) or operation > op.CONSTPOW or not one_way:
        return found

    # It is furthest from a tangent at an end, or at 0.
    value, flat = op.apply(operation, x, y), 0.0
    slope = value if operation == op.EXP else 1 / x if operation == op.LOG else y * value / x if x != 0 else 0.0
    for point in (a.range[0], a.range[1], min(max(0.0, a.range[0]), a.range[1])):
        there, rise = op.apply(operation, point, y), slope * (point - x)
        gap = abs(there - value - rise) + (LIBRARY + ROUNDOFF) * (abs(there) + abs(value) + abs(rise))
        flat = max(flat, gap if gap == gap else np.inf)
    if off <= flat:
        return found
    line = constant(value) + spread(slope) * (a.centre - constant(x))
    share = moving / (swing(a.centre) + a.strays + TINY)
    return _Tangent(line, constant(slope), constant(0.0), flat, flat * min(2 * share, 1.0), 0.0)
