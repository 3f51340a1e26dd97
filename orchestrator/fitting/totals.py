"""The rate of something that is logged as a running total, as far as the total shows it."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from dctmpc.arrays import Array

_JITTER = 0.02  # of the readings' range: a smaller fall is noise
_PLAUSIBLE = 3  # times the highest rate elsewhere
_STILL = 0.1  # of that rate: a balance with no bottle on it moves less


class Rates(NamedTuple):
    """All but `rate` hold indices of readings."""

    starts: Array
    rate: Array  # from each of those until the next, and NaN where the total does not show it
    resets: Array  # the counter began again from 0
    jumps: Array  # it fell otherwise, so the rate before goes on
    leaps: Array  # a balance was tared or lost its bottle
    strays: Array  # from here, readings are out of line and not used


def rates(time: Array, total: Array, *, weight: bool, most: float) -> Rates:
    """From readings in the order of the file, whose `total` rises. Fewer than two times give no rate.

    A `weight` is that of what is left, with its sign changed. `most` is the highest rate that the input can have.
    """
    every = _in_order(time, total)
    kept = ~_strays(time[every], total[every], weight=weight, most=most)
    order, bridged = every[kept], np.diff(np.flatnonzero(kept)) > 1
    rises, spans, since_reset = np.diff(total[order]), np.diff(time[order]), total[order][1:]
    leap = _leaps(rises, spans, since_reset, most) & weight
    fell = rises < -_JITTER * np.ptp(np.cumsum(np.append(0, np.where(leap, 0, rises))))
    calm = ~(fell | leap | np.append(False, fell)[:-1])
    highest = np.max((rises / spans)[calm]) if calm.any() else np.inf
    reset = fell & (since_reset >= 0) & ((since_reset <= _PLAUSIBLE * highest * spans) | (highest == np.inf))
    jump = fell & ~reset
    counted = np.cumsum(np.append(0, np.where(reset, since_reset, np.where(jump | leap, 0, rises))))
    rate = np.diff(np.maximum.accumulate(counted)) / spans  # what jitter takes back is not counted twice
    rate = rate[np.maximum.accumulate(np.where(jump, 0, np.arange(len(rate))))]
    rate[leap | (jump & bridged)] = np.nan
    if leap.any() and not (after := rate[np.flatnonzero(leap)[-1] :])[1:].max(initial=0) > _STILL * highest:
        after[:] = np.nan  # The bottle has not come back.
    if len(rate):
        rate = np.append(rate, 0 if _has_stopped(time[order], rate) else np.nan)
    first_strays = every[1:][kept[:-1] & ~kept[1:]]
    return Rates(order[: len(rate)], rate, order[1:][reset], order[1:][jump], order[1:][leap], first_strays)


def _has_stopped(time: Array, rate: Array) -> bool:
    """Whether it has stood still at the end for over twice as long as at any time since it first moved."""
    moving = np.flatnonzero(rate != 0)
    pauses = np.append(time[moving[1:]] - time[moving[:-1]], np.median(np.diff(time)))
    return not len(moving) or bool(time[-1] - time[moving[-1] + 1] > 2 * pauses.max())


def _in_order(time: Array, total: Array) -> Array:
    """One reading for each time. Where the clock was put back, those are left out until it has caught up."""
    by_time = np.argsort(time, kind="stable")
    if np.sum(np.diff(total[by_time]) < 0) > np.sum(np.diff(total) < 0):
        by_time = np.flatnonzero(time >= np.maximum.accumulate(time))
    return by_time[np.diff(time[by_time], append=np.inf) > 0]


def _strays(time: Array, total: Array, *, weight: bool, most: float) -> Array:
    """The readings between a fall and a rise that no feed explains, in either order, if they stand still."""
    rises, spans, strays = np.diff(total), np.diff(time), np.zeros(len(time), bool)
    jitter = _JITTER * np.ptp(total) if len(total) else 0
    large, suspect = np.flatnonzero(np.abs(rises) > jitter), np.zeros(len(rises), bool)
    falls = np.pad(rises[large] < 0, 2)
    before = falls[3:-1] & (weight | (np.diff(large, append=-1) == 1)) | falls[4:] & weight
    suspect[large] = falls[:-4] | falls[1:-3] | before
    highest = _highest(rises[~suspect], spans[~suspect], most)
    signs = (suspect & (rises > _PLAUSIBLE * highest * spans)).astype(int) - (rises < -jitter)
    edges = np.flatnonzero(np.diff(signs, prepend=0, append=0)).tolist()
    moves, free = [(start, end) for start, end in itertools.pairwise(edges) if signs[start]], 0
    for (start, away), (back, end) in itertools.pairwise(moves):
        noise = _STILL * highest * (time[back] - time[away]) + jitter / 10
        returned = total[end] - total[start] >= -jitter or (weight and signs[start] > 0)
        if start >= free and signs[start] != signs[back] and np.ptp(total[away : back + 1]) <= noise and returned:
            strays[start + 1 : end], free = True, end
    return strays


def _leaps(rises: Array, spans: Array, after: Array, most: float) -> Array:
    """A weight's losses that no feed explains: to 0, or of more than all the rest and faster than the input can be.

    A bottle may also be run empty, but its weight does not then go on to fall.
    """
    to_zero = (rises > 0) & (np.abs(after) < _STILL * rises)
    huge = (2 * rises > np.sum(rises[(rises > 0) & ~to_zero])) & (rises > most * spans)
    usual = ~(to_zero | huge)
    goes_on = after[np.minimum(np.arange(len(after)) + 2, len(after) - 1)] - after > _JITTER * _STILL * rises
    factor = np.where(to_zero & goes_on, _PLAUSIBLE / 2, np.where(rises > most * spans, _PLAUSIBLE, _PLAUSIBLE**2))
    return ~usual & (rises > factor * _highest(rises[usual], spans[usual], most) * spans)


def _highest(rises: Array, spans: Array, most: float) -> float:
    return float(np.max(rises / spans, initial=0)) or most / _PLAUSIBLE
