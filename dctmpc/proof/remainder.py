"""How far the reactor can stray from an affine form, at every time of one step.

The trace gives cubics x̂(t) and V(t), and the claim is that x = x̂ + V·d + e with |e| ≤ ρ. The cubics are not trusted.
While |e| stays below some ρ̄, the equations on affine forms give f = f̂(t) + F(t)·d + A(t)·e ± r, and so

    e′ = A·e + (f̂ − x̂′) + (F − V′)·d ± r,        ρ′ ≤ M·ρ + b.

Over a whole stretch, M bounds A on its diagonal and |A| off it, and b bounds |f̂ − x̂′| + Σ|F − V′| + r. So b holds the
integrator's defect as well as the curvature. The stretch stands if ρ did stay below ρ̄. One is halved while much of r
comes from its length, which decides how tight the result is, and not whether it holds.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from dctmpc.arrays import Array
from dctmpc.jit.kernels import inlined, kernel, part, routine
from dctmpc.jit.vectors import LANES, absolute, lanes, load, spread, store
from dctmpc.process.flow import Trace
from dctmpc.proof.cubics import constant, derivative, end_of, highest, largest, norm, part_of, swing, total
from dctmpc.proof.forms import (
    CENTRE,
    SIZES,
    SLOPES,
    Enclosure,
    Forms,
    constant_forms,
    envelope,
    run_forms,
    set_argument,
)
from dctmpc.proof.growth import END, MOST, Growth, grow, initial_rate, new_growth
from dctmpc.proof.intervals import meet
from dctmpc.proof.rewriting import IntervalCode
from dctmpc.proof.rounding import ROUNDOFF, SAFE, plus
from dctmpc.proof.stretches import CLOCK, Stretches, face_column, node_weights, traced

_MOST_HALVES = 500  # that are added to a step's stretches
_PATIENCE = 25  # after so many, half as much is asked of each
_SHORTEST = 2.0**-36  # of a stretch
# What a stretch's length may add to ρ: shares of what else does, of the state's width, and of its magnitude.
_OF_PUSH, _OF_WIDTH, _OF_STATE = 0.3, 2e-3, 3e-7


class Course(NamedTuple):
    """Bounds on ρ through the parts of the stretches, in order."""

    stretch: Int[Array, " n"]
    shares: Float[Array, "n 2"]  # of that stretch
    rho: Float[Array, "n 3 x"]  # at the start, the most that it can rise by at a steady rate, and the most that it is


class Remainder(NamedTuple):
    cubics: Float[Array, "x _"]  # x̂ and then V, at the step's end
    rho: Float[Array, " x"]  # there
    end: Float[Array, "side x"]  # the box of the state there
    hull: Float[Array, "side z"]  # a box over the whole step
    course: Course


class Span(NamedTuple):
    """What holds through part of a stretch, whatever ρ is. Each is by (side, state)."""

    affine: Array  # holds x̂ + V·d
    box: Array  # holds x, by the faces and the cuts
    end_box: Array  # likewise at the end
    boxed: Array  # in place of the sides: how far that lets e go, throughout and at the end
    reach: Array  # likewise, Σ|V|


@inlined
def new_span(states: int) -> Span:
    room = np.empty((5, 2, states))
    return Span(room[0], room[1], room[2], room[3], room[4])


@routine
def look(
    trace: Trace, stretches: Stretches, n: int, shares: tuple[float, float], cuts: Array, forms: Forms, at: Span
) -> None:
    """Give the states' forms the cubics between these shares of stretch n, and set what holds there."""
    substep, start, end, count = (
        stretches.substep[n],
        stretches.shares[n, 0],
        stretches.shares[n, 1],
        trace.values.shape[3] - 1,
    )
    weights = node_weights(start + shares[0] * (end - start), start + shares[1] * (end - start))
    for i in range(cuts.shape[1]):
        path, sizes = traced(trace, substep, i, 0, weights), spread(0.0)
        store(forms.terms, i, CENTRE, path)
        for c in range(count):
            slope = traced(trace, substep, i, 1 + c, weights)
            store(forms.terms, i, SLOPES + LANES * c, slope)
            sizes = sizes + absolute(slope)
        store(forms.terms, i, SIZES, sizes)
        centre, reach = envelope(forms, i, i, 0.0, count)
        at.reach[0, i], at.reach[1, i], far, far_end = largest(reach), lanes(reach)[3], 0.0, 0.0
        for side in range(2):
            sign, face, error = 2.0 * side - 1.0, load(stretches.faces, n, face_column(i, side)), 0.0
            at.affine[side, i] = sign * largest(spread(sign) * centre + reach)
            edge = last = sign * cuts[side, i]
            gap = edge + largest(spread(-sign) * centre)
            if norm(face) < 1e150:
                face, error = part_of(face, shares[0], shares[1])
                edge = min(edge, highest(spread(sign) * face) + error)
                last = min(last, sign * end_of(face, 1.0) + 2 * error)
                gap = min(gap, highest(spread(sign) * (face - path)) + error)
            at.box[side, i], at.end_box[side, i] = sign * edge, sign * last
            far, far_end = max(far, gap), max(far_end, last - sign * lanes(centre)[3])
        at.boxed[0, i], at.boxed[1, i] = SAFE * (far + at.reach[0, i]), SAFE * (far_end + at.reach[1, i])


@routine
def _comparison(rates: IntervalCode, forms: Forms, at: Span, h: float, assumed: Array, growth: Growth) -> bool:
    """Set M and b for |e| ≤ `assumed`. The forms' unknowns are d, and then e over `assumed`."""
    nx, terms = len(assumed), forms.terms
    own = terms.shape[1] - LANES * nx
    for i in range(nx):
        if not at.reach[0, i] + assumed[i] < 1e150:
            return False
        within = -plus(-at.affine[0, i], assumed[i]), plus(at.affine[1, i], assumed[i])
        forms.ranges[i, 0], forms.ranges[i, 1] = meet(within, (at.box[0, i], at.box[1, i]))
        terms[i, own + LANES * i], sizes = assumed[i], constant(assumed[i])
        for c in range(SLOPES, own, LANES):
            sizes = sizes + absolute(load(terms, i, c))
        store(terms, i, SIZES, sizes)
    if not run_forms(rates, forms):
        return False
    for i in range(nx):
        rate, slope = rates.results[i], derivative(load(terms, i, CENTRE), h)
        defects = absolute(load(terms, rate, CENTRE) - slope)
        for c in range(SLOPES, own, LANES):
            defects = defects + absolute(load(terms, rate, c) - derivative(load(terms, i, c), h))
        push = total(defects) + forms.rest[rate]
        growth.b[i] = push + 2 * CLOCK * (push + norm(load(terms, rate, CENTRE)) + total(load(terms, rate, SIZES)))
        if not growth.b[i] < 1e150:
            return False
        for j in range(nx):
            slope = load(terms, rate, own + LANES * j)
            growth.M[i, j] = (
                highest(slope) if i == j else max(highest(slope), highest(spread(-1.0) * slope))
            ) / assumed[j]
    return True


@part
def _too_long(rates: IntervalCode, forms: Forms, at: Span, h: float, rho: Array, scale: Array, growth: Growth) -> float:
    """What the stretch's length adds to ρ, as a multiple of what it may."""
    worst = 0.0
    for i in range(len(rho)):
        avoidable, time = forms.avoidable[rates.results[i]], h / (1 + h * max(-growth.M[i, i], 0.0))
        allowed = _OF_PUSH * time * (growth.b[i] - avoidable) + _OF_WIDTH * (at.reach[0, i] + rho[i])
        worst = max(worst, time * avoidable / (allowed + _OF_STATE * (abs(forms.terms[i, CENTRE]) + 1e-3 * scale[i])))
    return worst


@routine
def _through(
    rates: IntervalCode, forms: Forms, at: Span, h: float, scale: Array, patience: float, rho: Array, growth: Growth
) -> bool:
    """Set row 1 and 2 of a `Course`'s `rho` from row 0, and row `END` of `growth.found`.

    Returns False if the stretch is too long for this `patience`, and is to be halved.
    """
    nx, start, rise, most, moves, alive = len(scale), rho[0], rho[1], rho[2], False, patience < np.inf
    M, b, found = growth.M, growth.b, growth.found
    for i in range(nx):
        centre = load(forms.terms, i, CENTRE)
        most[i] = 1.3 * start[i] + 0.04 * at.reach[0, i] + 2e-6 * (norm(centre) + 1e-3 * scale[i])
        moves |= swing(centre) > at.reach[0, i] + most[i] and at.boxed[0, i] == np.inf
        alive &= start[i] < np.inf
        at.boxed[0, i] += 1e-15 * scale[i]
    for attempt in range(6):
        for i in range(nx):
            most[i] = min(most[i], at.boxed[0, i])
        if not _comparison(rates, forms, at, h, most, growth):
            if moves and alive and not attempt:
                return False  # A pole may lie in the box around the path, and not on it.
            break
        if _too_long(rates, forms, at, h, start, scale, growth) > patience:
            return False
        for i in range(nx):
            for j in range(nx):
                if i != j and most[j] == at.boxed[0, j]:  # e[j] has a bound that does not rest on ρ[j]
                    b[i], M[i, j] = SAFE * (b[i] + M[i, j] * most[j]), 0.0
        if not grow(growth, start, h, most):
            break
        stands = True
        for i in range(nx):
            if not (found[MOST, i] < most[i] or most[i] == at.boxed[0, i]):
                most[i], stands = (1.2 + 0.3 * attempt**2) * found[MOST, i], False
        if stands:
            for i in range(nx):
                most[i], found[END, i] = min(found[MOST, i], most[i]), min(found[END, i], at.boxed[1, i])
            for i in range(nx):  # ρ − its start is between 0 and `found[MOST]` − the start, or else lower still
                rate = initial_rate(growth, start, i)
                for j in range(nx):
                    rate += max(M[i, j], 0.0) * (found[MOST, j] - start[j])
                rise[i] = SAFE * h * rate
            return True
    for i in range(nx):
        rise[i], most[i], found[END, i] = np.inf, at.boxed[0, i], at.boxed[1, i]
    return True


@kernel
def bound_remainder(
    rates: IntervalCode, trace: Trace, stretches: Stretches, start: Enclosure, blur: Array, cuts: Array, scale: Array
) -> Remainder:
    """Follow ρ through the stretches, from a `start` whose entries may be off by their `blur`."""
    nx, count, room = len(scale), start.directions.shape[1], len(stretches.substep) + _MOST_HALVES + 40
    forms, at, growth = constant_forms(rates, count + nx), new_span(nx), new_growth(nx)
    set_argument(forms, start, blur)
    cubics, rho, end, hull = np.empty((nx, 1 + count)), blur[:nx].copy(), np.empty((2, nx)), start.box.copy()
    for i in range(nx):
        forms.rest[i] = 0.0
        for c in range(1 + count):
            cubics[i, c] = start.directions[i, c - 1] if c else start.centre[i]
    course, parts = Course(np.empty(room, np.int64), np.empty((room, 2)), np.empty((room, 3, nx))), 0
    for n in range(len(stretches.substep)):
        length = (stretches.shares[n, 1] - stretches.shares[n, 0]) * trace.lengths[stretches.substep[n]]
        done, share = 0.0, 1.0
        while done < 1:
            look(trace, stretches, n, (done, done + share), cuts, forms, at)
            _enter(forms, cubics, rho, course.rho[parts, 0])
            divisible = share > _SHORTEST and parts - n < _MOST_HALVES
            patience = 1 + ((parts - n) / _PATIENCE) ** 2 if divisible else np.inf
            if not _through(rates, forms, at, share * length, scale, patience, course.rho[parts], growth):
                share /= 2
                continue
            _leave(forms, at, course.rho[parts, 2], growth.found[END], cubics, rho, hull)
            course.stretch[parts], course.shares[parts, 0], course.shares[parts, 1] = n, done, done + share
            done, parts = done + share, parts + 1
            while done % (2 * share) == 0 and share < 0.5:  # so each part is a half of a half, and shares are exact
                share *= 2
    for i in range(nx):
        reach = SAFE * (at.reach[1, i] + rho[i])
        within = -plus(-cubics[i, 0], reach), plus(cubics[i, 0], reach)
        end[0, i], end[1, i] = meet((at.end_box[0, i], at.end_box[1, i]), within)
    return Remainder(cubics, rho, end, hull, Course(course.stretch[:parts], course.shares[:parts], course.rho[:parts]))


@part
def _enter(forms: Forms, cubics: Array, rho: Array, entering: Array) -> None:
    """Where one cubic does not start at the last one's end, e takes up the jump."""
    for i in range(len(rho)):
        jump = rho[i] + ROUNDOFF * (norm(load(forms.terms, i, CENTRE)) + total(load(forms.terms, i, SIZES)))
        for c in range(cubics.shape[1]):
            jump += abs(end_of(load(forms.terms, i, LANES * (c + 1) if c else CENTRE), -1.0) - cubics[i, c])
        entering[i] = SAFE * jump if jump == jump else np.inf


@part
def _leave(forms: Forms, at: Span, most: Array, last: Array, cubics: Array, rho: Array, hull: Array) -> None:
    """Note where the cubics and ρ ended, and widen the hull by all that the stretch held."""
    for i in range(len(rho)):
        rho[i] = last[i] + ROUNDOFF * (norm(load(forms.terms, i, CENTRE)) + total(load(forms.terms, i, SIZES)))
        for c in range(cubics.shape[1]):
            cubics[i, c] = end_of(load(forms.terms, i, LANES * (c + 1) if c else CENTRE), 1.0)
        within = -plus(-at.affine[0, i], most[i]), plus(at.affine[1, i], most[i])
        low, high = meet((at.box[0, i], at.box[1, i]), within)
        hull[0, i], hull[1, i] = min(hull[0, i], low), max(hull[1, i], high)
