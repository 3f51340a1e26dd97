"""A box that holds the state through one step, by differential inequalities (Scott and Barton 2013).

No path can leave a box whose every face moves outwards faster than the equations can move the state on that face. This
is only first order, but it stays bounded where the equations are stiff or saturate, as when a substrate runs out. Each
face is the centre's cubic plus a gap that is straight in time over a stretch. How its slope is found does not matter: a
stretch is taken only once bands show that the inequality holds at all of its times.
"""

from typing import NamedTuple

import numpy as np

from dctmpc.arrays import Array
from dctmpc.jit.kernels import kernel, part, routine
from dctmpc.jit.vectors import LANES, lanes, load, spread, store, vector
from dctmpc.process.flow import Flow, Trace
from dctmpc.proof.bands import Bands, constant_bands, end_at, outer, run_bands, set_end
from dctmpc.proof.cubics import bernstein, constant, derivative, end_of, highest, norm, total
from dctmpc.proof.natural import outward_rate
from dctmpc.proof.rewriting import IntervalCode
from dctmpc.proof.rounding import ROUNDOFF, TINY
from dctmpc.proof.stretches import CLOCK, Stretches, face_column, new_stretches, node_weights, traced

_FEWEST_STRETCHES, _MOST_STRETCHES = 8, 1000
# Faces are given up after so many stretches within this share of the step, if they are so far apart, as at a pole.
_STALL, _PROGRESS, _APART = 40, 4e-3, 0.3
_WASTE = 0.01  # of a state's width: how much a stretch may give away


class _Search(NamedTuple):
    """For one stretch's slopes. Arrays are by (side, state) unless they say otherwise."""

    centre: Array  # (state, coefficient)
    starts: Array  # where the faces have to start, or further out
    slopes: Array  # of the gaps
    needed: Array  # (3, side, state): the least slopes at the start, at the end, and there with each face nudged
    nudges: Array  # (state)
    lacking: Array  # (1, as `faces`): `bernstein` of what each slope lacks
    faces: Array  # (1, as in `Stretches`)
    ranges: Array  # (register, side): for the equations at one moment


@kernel
def with_faces(
    rates: IntervalCode, trace: Trace, substeps: int, box: Array, cuts: Array, allowance: Array, flow: Flow
) -> Stretches:
    """Stretches with faces, for all paths that start in the `box` of z. From where those are lost, they are infinite.

    `allowance` is a width that does not matter, for each state.
    """
    nx, longest, bands = cuts.shape[1], flow.sample_time / _FEWEST_STRETCHES, constant_bands(rates, box)
    out, rows = (
        new_stretches(_MOST_STRETCHES + 2 * (substeps + _FEWEST_STRETCHES), nx),
        np.empty((2, 1, 2 * LANES * nx)),
    )
    sided = np.empty((nx, LANES)), box[:, :nx].copy(), np.zeros((2, nx)), np.empty((3, 2, nx)), np.empty(nx)
    search = _Search(*sided, rows[0], rows[1], bands.ranges.copy())
    h, count, lost, progress = longest, 0, False, 0.0
    for substep in range(substeps):
        share, length = 0.0, trace.lengths[substep]
        while share < 1:
            end = share + h / length if share + 1.01 * h / length < 1 and not lost else 1.0
            taken, weights = (end - share) * length, node_weights(share, end)
            if not lost:
                for i in range(nx):
                    store(search.centre, i, 0, traced(trace, substep, i, 0, weights))
                waste = _straight_faces(rates, bands, cuts, taken, allowance, search)
                waste /= 1 + (count / 40) ** 2  # the more stretches it takes, the less is asked of each
                h = min(taken * min(max(0.8 / np.sqrt(max(waste, 0.0) + 1e-9), 0.25), 3.0), longest)
                lost = h < 1e-9 * longest or count >= _MOST_STRETCHES
                if not waste <= 1 and not lost:
                    search.slopes[:] = 0.0
                    continue
            out.substep[count], out.shares[count, 0], out.shares[count, 1] = substep, share, end
            _move_faces(search, cuts, lost, out.faces, count)
            share, count, progress = end, count + 1, progress + taken
            if count % _STALL == 0:
                lost, progress = lost or (progress < _PROGRESS * flow.sample_time and _apart(search, flow.scale)), 0.0
    return Stretches(out.substep[:count], out.shares[:count], out.faces[:count])


@part
def _apart(search: _Search, scale: Array) -> bool:
    apart = False
    for i in range(len(scale)):
        apart |= search.starts[1, i] - search.starts[0, i] > _APART * scale[i]
    return apart


@part
def _move_faces(search: _Search, cuts: Array, lost: bool, faces: Array, row: int) -> None:
    """Keep the faces of a stretch that has been taken, and start the next ones beyond their ends."""
    for i in range(cuts.shape[1]):
        for side in range(2):
            sign = 2.0 * side - 1.0
            face = constant(sign * np.inf) if lost else load(search.faces, 0, face_column(i, side))
            store(faces, row, face_column(i, side), face)
            search.starts[side, i] = min(max(end_of(face, 1.0) + sign * ROUNDOFF * norm(face), cuts[0, i]), cuts[1, i])


@routine
def _straight_faces(
    rates: IntervalCode, bands: Bands, cuts: Array, h: float, allowance: Array, search: _Search
) -> float:
    """Find slopes that are enough all through the stretch, and set its faces.

    Returns what they give away, as a multiple of the allowance, or infinity if none were found.
    """
    nx, slopes, needed = cuts.shape[1], search.slopes, search.needed
    _place_faces(search, h)
    _needed(rates, cuts, h, 0, search)
    for i in range(nx):
        search.nudges[i] = 1e-3 * (allowance[i] + _WASTE * (search.starts[1, i] - search.starts[0, i]))
        for side in range(2):
            slopes[side, i] = max(slopes[side, i], needed[0, side, i])
    for attempt in range(6):
        _place_faces(search, h)
        _needed(rates, cuts, h, 1, search)
        likely, waste = attempt > 0, 0.0
        for i in range(nx):
            for side in range(2):
                first, last = needed[0, side, i] - slopes[side, i], needed[1, side, i] - slopes[side, i]
                store(search.lacking, 0, face_column(i, side), vector(first, first, last, last))
                likely &= first < 0 and last < 0
        enough = likely and _hold(rates, bands, cuts, h, search)
        if not attempt or not enough:
            _needed(rates, cuts, h, 2, search)
        for i in range(nx):
            width = end_of(load(search.faces, 0, face_column(i, 1)) - load(search.faces, 0, face_column(i, 0)), 1.0)
            allowed = allowance[i] + _WASTE * max(width, 0.0)
            for side in range(2):
                lacking = load(search.lacking, 0, face_column(i, side))
                if not norm(lacking) < 1e150:
                    return np.inf
                if not enough:
                    needed[2, side, i] = h * max((needed[1, side, i] - needed[2, side, i]) / search.nudges[i], 0.0)
                (first, early, late, last), stiffness = lanes(lacking), needed[2, side, i]
                # Bands are wider than the intervals of a moment, and a shorter stretch would save that too.
                wider = slopes[side, i] + max(first - needed[0, side, i], last - needed[1, side, i])
                waste = max(waste, h * (wider - total(lacking) / 4) / (1 + stiffness) / allowed)
                # A Newton step on this face alone, which errs on the wide side.
                short = max(first, max(early, late) / (1 + stiffness / 2) if likely else first, last / (1 + stiffness))
                spare = 0.01 * (1 + attempt) ** 2 * allowed / h
                if not attempt:  # A steady rate, such as a clock's, needs next to none.
                    spare = min(spare, 1e-4 * spare + abs(needed[1, side, i] - needed[0, side, i]))
                step = short + 0.25 * abs(short) + spare
                slopes[side, i] += 0.0 if enough else max(step, 0.0) if attempt > 1 else step
        if enough:
            return waste
    return np.inf


@part
def _place_faces(search: _Search, h: float) -> None:
    for i in range(len(search.centre)):
        centre = load(search.centre, i, 0)
        for side in range(2):
            sign, start = 2.0 * side - 1.0, search.starts[side, i]
            half = 0.5 * sign * h * search.slopes[side, i]
            shift = start - end_of(centre, -1.0) + half + sign * ROUNDOFF * (norm(centre) + abs(start) + abs(half))
            store(search.faces, 0, face_column(i, side), centre + vector(shift, half, 0.0, 0.0))


@routine
def _needed(rates: IntervalCode, cuts: Array, h: float, row: int, search: _Search) -> None:
    """Set this row of `needed`, to steer the search."""
    nx, ranges, when = cuts.shape[1], search.ranges, 1.0 if row else -1.0
    for i in range(nx):
        low, high = load(search.faces, 0, face_column(i, 0)), load(search.faces, 0, face_column(i, 1))
        ranges[i, 0] = min(max(end_of(low, when), cuts[0, i]), cuts[1, i])
        ranges[i, 1] = max(min(end_of(high, when), cuts[1, i]), ranges[i, 0])
    for i in range(nx):
        own, nudge = end_of(derivative(load(search.centre, i, 0), h), when), search.nudges[i] if row == 2 else 0.0
        for side in range(2):
            sign = 2.0 * side - 1.0
            face = end_of(load(search.faces, 0, face_column(i, side)), when) + sign * nudge
            face = min(max(face, cuts[0, i]), cuts[1, i])
            rate, everywhere = outward_rate(rates, ranges, i, side, face, face)
            search.needed[row, side, i] = rate - sign * own if everywhere and abs(face) < 1e150 else np.inf


@routine
def _between(bands: Bands, search: _Search, cuts: Array, i: int, low: int, high: int) -> None:
    """Put state i between its faces on these two sides. One that lies beyond a cut stands on the cut."""
    for side in range(2):
        sign, face = 2.0 * side - 1.0, load(search.faces, 0, face_column(i, high if side else low))
        furthest = highest(spread(sign) * face)
        limit = min(max(sign * furthest, cuts[0, i]), cuts[1, i])
        set_end(bands, i, side, outer(face, constant(cuts[1 - side, i]), side), limit)
        bands.ranges[i, side] = min(max(bands.ranges[i, side], cuts[0, i]), cuts[1, i])


@routine
def _hold(rates: IntervalCode, bands: Bands, cuts: Array, h: float, search: _Search) -> bool:
    """Whether each face outruns the equations at every time of the stretch. Sets what each is `lacking`."""
    nx, holds = cuts.shape[1], True
    for i in range(nx):
        _between(bands, search, cuts, i, 0, 1)
    for i in range(nx):
        for side in range(2):
            _between(bands, search, cuts, i, side, side)
            everywhere = run_bands(rates.instructions, rates.starts[i], rates.starts[i + 1], bands)
            rate, own = (
                end_at(bands, rates.results[i], side),
                derivative(load(search.faces, 0, face_column(i, side)), h),
            )
            lacking = spread(2.0 * side - 1.0) * (rate - own) + constant(2 * CLOCK * (norm(rate) + norm(own)) + TINY)
            store(search.lacking, 0, face_column(i, side), bernstein(lacking) if everywhere else spread(np.inf))
            holds &= everywhere and highest(lacking) < 0
        _between(bands, search, cuts, i, 0, 1)
    return holds
