"""The states and the constraints at every time of a step, for `limits: always`.

The remainder's course gives an affine form of the state through each part of the step, and a cubic lies within its
Bernstein coefficients. The first of those is the state at the part's start, and the second adds its rate. ρ rises no
faster than a line from where it starts. So a state that starts on its limit is proven to keep it if it moves inwards.

A value is also no further out than it started, plus what it has moved. That helps where more is known of the start than
its form says.
"""

from typing import NamedTuple

import numpy as np

from dctmpc.arrays import Array
from dctmpc.jit.kernels import inlined, kernel, part, routine
from dctmpc.jit.vectors import LANES, absolute, lanes, load, spread, store, vector
from dctmpc.proof.cubics import bernstein, constant, largest, middle, total
from dctmpc.proof.enclosure import Passage
from dctmpc.proof.forms import CENTRE, SIZES, SLOPES, Enclosure, Forms, constant_forms, run_forms, set_argument
from dctmpc.proof.programs import Cuts, furthest
from dctmpc.proof.remainder import Span, look, new_span
from dctmpc.proof.rewriting import IntervalCode
from dctmpc.proof.rounding import ROUNDOFF, SAFE, plus

_MOST_HALVES = 200  # in one step
_SHORTEST, _SHORTEST_FIRST = 2.0**-8, 2.0**-30  # of a part. The step's start may be right on a limit.
_CLOSE = 0.1  # of its excess over a limit: how well a bound that fails is worth knowing


class _Bounds(NamedTuple):
    """On −value and +value, by (side, entry). The entries are the states, and then the constraints' excesses."""

    first: Array  # at the step's start
    reach: Array  # through some of a part
    at_ends: Array  # about the most of that at its first time and its last, which no halving would lower


@kernel
def reach_between(constraints: IntervalCode, passage: Passage, most: Array, given: Array, cuts: Cuts) -> Array:
    """The most that −value and +value can be, by (side, entry). A part is halved while that may bring it under `most`.

    `constraints` is as in `Limits`. The start is within the bounds that are `given`, unless it is surely past `most`.
    The first directions keep within the `cuts`.
    """
    course, start, nx, count = passage.course, passage.start, passage.cuts.shape[1], passage.start.directions.shape[1]
    forms, at, halves, reach = constant_forms(constraints, count + nx), new_span(nx), 0, np.full(most.shape, -np.inf)
    set_argument(forms, start, passage.within)
    before, bounds = _at_start(constraints, start, passage.within, nx, most, given)
    for n in range(len(course.stretch)):
        first, length, done, share = course.shares[n, 0], course.shares[n, 1] - course.shares[n, 0], 0.0, 1.0
        _set_rounding(passage, course.stretch[n], forms)
        while done < 1:
            shares = first + done * length, first + (done + share) * length
            look(passage.trace, passage.stretches, course.stretch[n], shares, passage.cuts, forms, at)
            _bound_all(constraints, forms, before, at, course.rho[n], (done, done + share), bounds)
            _cut_all(constraints, forms, cuts, most, reach, bounds)
            shortest = _SHORTEST if n or done else _SHORTEST_FIRST
            if halves < _MOST_HALVES and share > shortest and _undecided(bounds, reach, most):
                share, halves = share / 2, halves + 1
                continue
            for side in range(2):
                for entry in range(most.shape[1]):
                    reach[side, entry] = max(reach[side, entry], bounds.reach[side, entry])
            done += share
            while done % (2 * share) == 0 and share < 0.5:
                share *= 2
    return reach


@inlined
def _at_start(
    program: IntervalCode, start: Enclosure, blur: Array, nx: int, most: Array, given: Array
) -> tuple[Forms, _Bounds]:
    before, room = constant_forms(program, start.directions.shape[1] + nx), np.full((3, 2, most.shape[1]), np.inf)
    set_argument(before, start, blur)
    for entry in range(most.shape[1] if run_forms(program, before) else nx):
        row = entry if entry < nx else program.results[entry - nx]
        for side in range(2):
            sign = 2.0 * side - 1.0
            possible = sign * before.ranges[row, 1 - side] <= most[side, entry]
            within = max(given[side, entry], sign * before.ranges[row, 1 - side]) if possible else np.inf
            room[0, side, entry] = min(sign * before.ranges[row, side], within)
    return before, _Bounds(room[0], room[1], room[2])


@part
def _set_rounding(passage: Passage, stretch: int, forms: Forms) -> None:
    """ρ is about the cubics of a whole part. Those of its halves come from the same nodes, rounded otherwise."""
    nodes = passage.trace.values[passage.stretches.substep[stretch]]
    for i in range(nodes.shape[1]):
        forms.rest[i] = 0.0
        for node in range(len(nodes)):
            for c in range(nodes.shape[2]):
                forms.rest[i] += 16 * ROUNDOFF * abs(nodes[node, i, c])


@part
def _bound_all(
    program: IntervalCode,
    forms: Forms,
    before: Forms,
    at: Span,
    rho: Array,
    shares: tuple[float, float],
    bounds: _Bounds,
) -> None:
    """Between these shares of a part of the course. Each state's remainder becomes one of the last unknowns."""
    nx, terms = rho.shape[1], forms.terms
    for i in range(nx):
        mean = rho[0, i] + 0.5 * (shares[0] + shares[1]) * rho[1, i]
        line = vector(SAFE * mean, 0.5 * (shares[1] - shares[0]) * rho[1, i], 0.0, 0.0)
        remainder = line if mean < rho[2, i] else constant(rho[2, i])
        store(terms, i, terms.shape[1] - LANES * (nx - i), remainder)
        store(terms, i, SIZES, load(terms, i, SIZES) + remainder)
        forms.ranges[i, 0], forms.ranges[i, 1] = at.box[0, i], at.box[1, i]
        _bound(forms, before, i, i, bounds)
        for side in range(2):
            forms.ranges[i, side] = (2.0 * side - 1.0) * bounds.reach[side, i]
            bounds.at_ends[side, i] = min(bounds.at_ends[side, i], (2.0 * side - 1.0) * at.end_box[side, i])
    defined = bounds.reach.shape[1] > nx and run_forms(program, forms)
    for entry in range(nx, bounds.reach.shape[1]):
        _bound(forms, before, program.results[entry - nx], entry, bounds)
        for side in range(0 if defined else 2):
            bounds.reach[side, entry], bounds.at_ends[side, entry] = np.inf, -np.inf


@routine
def _bound(forms: Forms, before: Forms, row: int, entry: int, bounds: _Bounds) -> None:
    """By the value's form, by how far that has moved from the form `before`, and by its interval."""
    terms, centre = forms.terms, load(forms.terms, row, CENTRE)
    moved = centre - load(before.terms, row, CENTRE)
    rounding = ROUNDOFF * total(
        absolute(centre) + absolute(moved) + load(terms, row, SIZES) + load(before.terms, row, SIZES)
    )
    reach = strayed = spread(rounding)
    for c in range(SLOPES, terms.shape[1], LANES):
        reach = reach + absolute(bernstein(load(terms, row, c)))
        strayed = strayed + absolute(bernstein(load(terms, row, c) - load(before.terms, row, c)))
    for side in range(2):
        sign, first = 2.0 * side - 1.0, bounds.first[side, entry]
        edge = spread(sign) * bernstein(centre) + spread(SAFE) * reach
        move = spread(sign) * bernstein(moved) + spread(SAFE) * strayed
        by_move = plus(first, plus(largest(move), SAFE * (forms.rest[row] + before.rest[row])))
        bounds.reach[side, entry] = min(plus(largest(edge), forms.rest[row]), sign * forms.ranges[row, side])
        bounds.reach[side, entry] = min(bounds.reach[side, entry], by_move if first < np.inf else np.inf)
        ends = min(lanes(edge)[0], first + lanes(move)[0]), min(lanes(edge)[3], first + lanes(move)[3])
        bounds.at_ends[side, entry] = max(ends[0], ends[1])


@inlined
def _cut_all(program: IntervalCode, forms: Forms, cuts: Cuts, most: Array, reach: Array, bounds: _Bounds) -> None:
    """Where a bound would fail, the steady part of its first slopes goes only as far as the cuts allow."""
    nx, kept = most.shape[1] - len(program.results) // 3, cuts.rows.shape[1]
    for entry in range(most.shape[1] if len(cuts.limits) else 0):
        for side in range(2):
            if not max(most[side, entry], reach[side, entry]) < bounds.reach[side, entry] < np.inf:
                continue
            sign, row = 2.0 * side - 1.0, entry if entry < nx else program.results[entry - nx]
            centre, steady = load(forms.terms, row, CENTRE), np.empty((1, kept))
            others = spread(ROUNDOFF * total(absolute(centre) + load(forms.terms, row, SIZES)))
            for c in range((forms.terms.shape[1] - SLOPES) // LANES):
                slope = load(forms.terms, row, SLOPES + LANES * c)
                if c < kept:
                    steady[0, c], slope = sign * middle(slope), slope - constant(middle(slope))
                others = others + absolute(bernstein(slope))
            edge = largest(spread(sign) * bernstein(centre) + spread(SAFE) * others)
            bound = plus(plus(edge, forms.rest[row]), furthest(steady, cuts)[0])
            if bound < bounds.reach[side, entry]:  # which it is not if it is not a number
                bounds.at_ends[side, entry] -= bounds.reach[side, entry] - bound
                bounds.reach[side, entry] = bound


@part
def _undecided(bounds: _Bounds, reach: Array, most: Array) -> bool:
    undecided = False
    for side in range(2):
        for entry in range(most.shape[1]):
            bound, limit = bounds.reach[side, entry], most[side, entry]
            if bound > max(limit, reach[side, entry]):
                undecided |= not bound - bounds.at_ends[side, entry] < _CLOSE * (bound - limit)
    return undecided
