"""The rate of something that is logged as a running total."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dctmpc.arrays import Array

_JITTER = 0.02  # of the readings' range: a smaller fall is noise
_PLAUSIBLE = 3  # times the highest rate elsewhere


class Rates(NamedTuple):
    """All but `rate` hold indices of readings."""

    starts: Array
    rate: Array  # from each of those until the next
    resets: Array  # the counter began again from 0
    jumps: Array  # it fell otherwise, so the rate before goes on
    dropouts: Array  # one reading fell out of line, and is not used


def rates(time: Array, total: Array) -> Rates:
    """From readings in the order of the file, whose `total` rises. Fewer than two times give no rate."""
    order = _in_order(time, total)
    rises, spans, fell, highest = _steps(time[order], total[order])
    lone = fell[:-1] & (rises[:-1] + rises[1:] >= 0) & (rises[1:] > _PLAUSIBLE * highest * spans[1:])
    dropouts, order = order[1:-1][lone], np.delete(order, np.flatnonzero(lone) + 1)
    rises, spans, fell, highest = _steps(time[order], total[order])
    since_reset = total[order][1:]
    reset = fell & (since_reset >= 0) & ((since_reset <= _PLAUSIBLE * highest * spans) | (highest == np.inf))
    jump = fell & ~reset
    counted = np.cumsum(np.append(0, np.where(reset, since_reset, np.where(jump, 0, rises))))
    rate = np.diff(np.maximum.accumulate(counted)) / spans  # what jitter takes back is not counted twice
    rate = rate[np.maximum.accumulate(np.where(jump, 0, np.arange(len(rate))))]
    return Rates(order[:-1], rate, order[1:][reset], order[1:][jump], dropouts)


def _in_order(time: Array, total: Array) -> Array:
    """One reading for each time. Where the clock was put back, those are left out until it has caught up."""
    by_time = np.argsort(time, kind="stable")
    if np.sum(np.diff(total[by_time]) < 0) > np.sum(np.diff(total) < 0):
        by_time = np.flatnonzero(time >= np.maximum.accumulate(time))
    return by_time[np.diff(time[by_time], append=np.inf) > 0]


def _steps(time: Array, total: Array) -> tuple[Array, Array, Array, float]:
    """Each rise and its duration, whether it is a real fall, and the highest rate that follows no such fall."""
    rises, spans = np.diff(total), np.diff(time)
    fell = rises < -_JITTER * (np.ptp(total) if len(total) else 0)
    calm = ~fell & ~np.append(False, fell)[:-1]
    return rises, spans, fell, float(np.max((rises / spans)[calm])) if calm.any() else np.inf
