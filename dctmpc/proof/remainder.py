"""How far the reactor can stray from an affine form through one step.

The trace gives cubics x̂(t) and V(t), and the claim is that x = x̂ + V·d + e with |e| ≤ ρ. The cubics are not trusted.
While |e| stays below some ρ̄, the equations on affine forms give f = f̂ + F·d + A·e ± r, and so

    e′ = A·e + (f̂ − x̂′) + (F − V′)·d ± r,        ρ′ ≤ M·ρ + b.

M is A with its entries off the diagonal made positive, and b = |f̂ − x̂′| + Σ|F − V′| + r. So b holds the integrator's
defect as well as the curvature. Over each stretch, M and b take their largest values and the inequality is solved
exactly, which stiffness cannot upset. The stretch stands if ρ did stay below ρ̄.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import Array
from dctmpc.kernels import kernel, part, routine
from dctmpc.process.flow import NODES, Trace, cubic_weights
from dctmpc.proof.forms import Enclosure, Forms, constant_forms, run_forms, set_argument
from dctmpc.proof.rewriting import IntervalCode
from dctmpc.proof.stretches import SHORTEST, Stretches, grazes, note_operands

_BETWEEN = 1.05  # M and b are taken at a stretch's ends and middle. This much is added to b for the moments between.
_TERMS = 8  # of the exponential's series


class Remainder(NamedTuple):
    rho: Float[Array, " x"]  # at the step's end
    end: Float[Array, "side x"]  # the box of the state there
    hull: Float[Array, "side z"]  # a box over the whole step


class _Moments(NamedTuple):
    """The start, middle and end of a stretch. Column 0 is x̂, and the others are V."""

    values: Array  # (moment, state, column)
    rates: Array  # (moment, state, column)
    reach: Array  # (moment, state): Σ|V|
    box: Array  # (moment, side, state): what the faces and the cuts allow
    operands: Array  # (moment, register, side): for `grazes`


class _Work(NamedTuple):
    M: Array  # (state, state)
    b: Array  # (state)
    pushes: Array  # (2, state)
    boxed: Array  # (2, state): how the faces bound e, throughout the stretch and at its end
    series: Array  # (3, 2 + state, state): for `integrate_exponential`


@routine
def _look(
    trace: Trace, stretches: Stretches, stretch: int, ends: tuple[float, float], cuts: Array, at: _Moments
) -> None:
    """At the part of the stretch between these two shares of it."""
    substep, (_, nx, columns) = stretches.substep[stretch], at.values.shape
    nodes, per_time = trace.values[substep], 1 / trace.lengths[substep]
    for m in range(3):
        along = 0.5 * ((2 - m) * ends[0] + m * ends[1])
        share = (1 - along) * stretches.shares[stretch, 0] + along * stretches.shares[stretch, 1]
        for i in range(nx):
            reach = 0.0
            for c in range(columns):
                total = rate = 0.0
                for n in range(1, len(NODES)):  # as differences, or rounding would swamp a short substep's rates
                    value, slope = cubic_weights(share, n)
                    total += value * (nodes[n, i, c] - nodes[0, i, c])
                    rate += slope * (nodes[n, i, c] - nodes[0, i, c])
                at.values[m, i, c], at.rates[m, i, c] = nodes[0, i, c] + total, rate * per_time
                reach += abs(at.values[m, i, c]) if c else 0.0
            at.reach[m, i] = reach
            for side in range(2):
                first, last = stretches.gaps[stretch, 0, side, i], stretches.gaps[stretch, 1, side, i]
                gap = (1 - along) * first + along * last if max(first, last) < np.inf else np.inf
                at.box[m, side, i] = min(max(at.values[m, i, 0] + (2 * side - 1) * gap, cuts[0, i]), cuts[1, i])


@routine
def _comparison(rates: IntervalCode, forms: Forms, at: _Moments, assumed: Array, M: Array, b: Array) -> bool:
    """Set M and b for |e| ≤ `assumed`. The forms' unknowns are d, and then e over `assumed`."""
    nx, count = len(assumed), at.values.shape[2] - 1
    for m in range(3):
        for i in range(nx):
            centre, radius = at.values[m, i, 0], at.reach[m, i] + assumed[i]
            if not radius < 1e150:
                return False
            low, high = max(centre - radius, at.box[m, 0, i]), min(centre + radius, at.box[m, 1, i])
            forms.centre[i], forms.ranges[i, 0], forms.ranges[i, 1] = centre, min(low, high), max(low, high)
            for c in range(count):
                forms.slopes[i, c] = at.values[m, i, 1 + c]
            forms.slopes[i, count + i] = assumed[i]
        if not run_forms(rates, forms):
            return False
        note_operands(rates, forms, at.operands[m])
        for i in range(nx):
            rate = rates.results[i]
            push = abs(forms.centre[rate] - at.rates[m, i, 0]) + forms.rest[rate]
            for c in range(count):
                push += abs(forms.slopes[rate, c] - at.rates[m, i, 1 + c])
            if not push < 1e150:
                return False
            b[i] = max(b[i] if m else 0.0, _BETWEEN * push)
            for j in range(nx):
                slope = forms.slopes[rate, count + j] / assumed[j]
                M[i, j] = max(M[i, j] if m else -np.inf, slope if i == j else abs(slope))
    return True


@routine
def integrate_exponential(M: Array, h: float, scale: Array, pushes: Array, series: Array) -> None:
    """Replace each row g of `pushes` by ∫₀ʰ exp(M·s) ds · g, by a series over a short time that is then doubled."""
    nx, norm = len(M), 0.0
    for i in range(nx):
        total = 0.0
        for j in range(nx):
            total += abs(M[i, j]) * scale[j]
        norm = max(norm, h * total / scale[i])
    doublings = max(math.frexp(min(norm, 1e18))[1] + 1, 0)
    short, rows = h * 0.5**doublings, len(pushes)
    # Rows of `sums`: the integrals, and then the columns of exp(M·short) − I if they are needed.
    count = rows + (nx if doublings else 0)
    first, sums, work = series[0], series[1], series[2]
    for r in range(count):
        for i in range(nx):
            sums[r, i] = first[r, i] = short * (pushes[r, i] if r < rows else M[i, r - rows])
    for order in range(_TERMS, 1, -1):
        for r in range(count):
            for i in range(nx):
                total = 0.0
                for j in range(nx):
                    total += M[i, j] * sums[r, j]
                work[r, i] = first[r, i] + short / order * total
        sums, work = work, sums
    for _ in range(doublings):
        for r in range(count):
            for i in range(nx):
                total = 2 * sums[r, i]
                for j in range(nx):
                    total += sums[rows + j, i] * sums[r, j]
                work[r, i] = total
        sums, work = work, sums
    for r in range(rows):
        for i in range(nx):
            pushes[r, i] = sums[r, i] if norm < 1e18 and sums[r, i] == sums[r, i] else np.inf


@routine
def _through_stretch(
    rates: IntervalCode,
    forms: Forms,
    at: _Moments,
    h: float,
    scale: Array,
    rho: Array,
    most: Array,
    divisible: bool,
    work: _Work,
) -> bool:
    """Move ρ to the stretch's end. `most` comes as a guess of ρ̄, and leaves as a bound on ρ over the stretch.

    Returns False, and leaves ρ as it was, if the stretch is `divisible` and should be divided.
    """
    nx, (M, b, pushes, boxed, series) = len(rho), work
    for i in range(nx):
        boxed[0, i] = 0.0
        for m in range(3):
            far = max(at.box[m, 1, i] - at.values[m, i, 0], at.values[m, i, 0] - at.box[m, 0, i])
            boxed[1, i] = far + at.reach[m, i] + 1e-15 * scale[i]
            boxed[0, i] = max(boxed[0, i], _BETWEEN * boxed[1, i])
    for attempt in range(6):
        for i in range(nx):
            most[i] = min(most[i], boxed[0, i])
        if not _comparison(rates, forms, at, most, M, b):
            break
        for i in range(nx):
            for j in range(nx):
                if i != j and most[j] == boxed[0, j]:  # e[j] has a bound that does not rest on ρ[j]
                    b[i], M[i, j] = b[i] + M[i, j] * most[j], 0.0
            pushes[0, i] = b[i]
            for j in range(nx):
                pushes[0, i] += M[i, j] * rho[j]
            pushes[1, i] = max(pushes[0, i], 0.0)  # exp(M·s) ≥ 0, so this gives the most at any time
        integrate_exponential(M, h, scale, pushes, series)
        stands = True
        for i in range(nx):
            if not (rho[i] + pushes[1, i] <= most[i] or most[i] == boxed[0, i]):
                most[i], stands = (1.2 + 0.3 * attempt**2) * (rho[i] + pushes[1, i]), False
        if stands:
            if divisible and grazes(rates, at.operands):
                return False
            for i in range(nx):
                most[i] = min(rho[i] + pushes[1, i], boxed[0, i])
                rho[i] = min(max(rho[i] + pushes[0, i], 0.0) + 1e-6 * most[i], boxed[1, i])
            return True
    for i in range(nx):
        most[i], rho[i] = boxed[0, i], boxed[1, i]
    return True


@kernel
def bound_remainder(
    rates: IntervalCode, trace: Trace, stretches: Stretches, start: Enclosure, cuts: Array, scale: Array
) -> Remainder:
    """Follow ρ through the stretches, halving one where an edge grazes a kink."""
    nx, count = len(scale), start.directions.shape[1]
    forms, last = constant_forms(rates, count + nx), np.empty((nx, 1 + count))  # `last`: the cubics, where ρ stands
    set_argument(forms, start)
    for i in range(nx):
        for c in range(1 + count):
            last[i, c] = start.directions[i, c - 1] if c else start.centre[i]
    cubics, operands = np.empty((2, 3, nx, 1 + count)), np.empty((3, len(rates.registers), 2))
    at = _Moments(cubics[0], cubics[1], np.empty((3, nx)), np.empty((3, 2, nx)), operands)
    out, most = Remainder(np.zeros(nx), np.empty((2, nx)), start.box.copy()), np.zeros(nx)
    work = _Work(np.empty((nx, nx)), np.empty(nx), np.empty((2, nx)), np.empty((2, nx)), np.empty((3, 2 + nx, nx)))

    n, done, share = 0, 0.0, 1.0
    while n < len(stretches.substep):
        _look(trace, stretches, n, (done, done + share), cuts, at)
        _enter(at, scale, last, out.rho, most)
        h = share * (stretches.shares[n, 1] - stretches.shares[n, 0]) * trace.lengths[stretches.substep[n]]
        if not _through_stretch(rates, forms, at, h, scale, out.rho, most, share > SHORTEST, work):
            share /= 2
            continue
        _leave(at, most, last, out)
        done = 1.0 if share == 1 - done else done + share
        n, done, share = (n, done, 1 - done) if done < 1 else (n + 1, 0.0, 1.0)
    for i in range(nx):
        low = max(last[i, 0] - at.reach[2, i] - out.rho[i], at.box[2, 0, i])
        high = min(last[i, 0] + at.reach[2, i] + out.rho[i], at.box[2, 1, i])
        out.end[0, i], out.end[1, i] = min(low, high), max(low, high)
    return out


@part
def _enter(at: _Moments, scale: Array, last: Array, rho: Array, most: Array) -> None:
    """Where one cubic does not start at the last one's end, e takes up the jump. `most` becomes a guess of ρ̄."""
    for i in range(len(rho)):
        for c in range(last.shape[1]):
            rho[i] += abs(at.values[0, i, c] - last[i, c])
            last[i, c] = at.values[0, i, c]
        most[i] = 1.3 * rho[i] + 0.04 * max(at.reach[0, i], at.reach[2, i])
        most[i] += 2e-6 * (abs(at.values[2, i, 0]) + 1e-3 * scale[i])


@part
def _leave(at: _Moments, most: Array, last: Array, out: Remainder) -> None:
    """Note where the cubics ended, and widen the hull by all that the stretch held."""
    for i in range(len(most)):
        for c in range(last.shape[1]):
            last[i, c] = at.values[2, i, c]
        for m in range(3):
            out.hull[0, i] = min(out.hull[0, i], max(at.values[m, i, 0] - at.reach[m, i] - most[i], at.box[m, 0, i]))
            out.hull[1, i] = max(out.hull[1, i], min(at.values[m, i, 0] + at.reach[m, i] + most[i], at.box[m, 1, i]))
