"""Bounds that hold the next batch's parameters, and what the logs cannot determine. docs/fitting.md has the method."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtri

from dctmpc.arrays import SIGN, Array
from dctmpc.calibration.regression import Regression, Solution
from dctmpc.calibration.variation import FEWEST_BATCHES, Variation, next_batch

RISK = 0.03  # that any of a new batch's parameters is outside its bounds
_USUAL, _SEEN = 0.08, 2  # a likely spread: this share of a parameter, or so many times the one found if that is more
_VARIANCES = (0.01, 1 / 3)  # of a residual in bounds: the least that is believed, and that of a uniform error
_MOST_MEMORY = 0.9  # the correlation of successive residuals
_VAGUE, _CLEAR = 0.2, 0.07  # standard errors in θ
_HALVINGS = 8  # in the search for where a ridge ends
_TIED = 0.95  # a correlation


class Bounds(NamedTuple):
    """All in θ."""

    box: Array  # by side and parameter
    errors: Array  # the standard errors of the estimate, from the residuals alone
    correlations: Array
    scatter: Array  # the standard deviation between batches
    undetermined: Array  # whether the logs say next to nothing of each, and not for want of another
    combinations: list[list[int]]  # groups that they determine only together


class _Evidence(NamedTuple):
    """What one batch says of θ near the estimate, whatever its start was. J has its slopes, and r its residuals."""

    curvature: Array  # JᵀJ
    gradient: Array  # Jᵀr
    noise: Array  # the covariance of that


class _Scatter(NamedTuple):
    """Of one entry of θ between batches."""

    deviation: float  # which includes that of one batch's estimate
    least: float  # what the noise alone would give
    batches: int


def robust_bounds(
    regression: Regression, ends: Sequence[Solution], own: Sequence[Array], residuals: Array, variation: Variation
) -> Bounds:
    """`ends` are the minima, the best first. `own` has each batch's unknowns, and `residuals` are at those."""
    count, batches, best, share = regression.count, len(own), ends[0], 1 - RISK / regression.count / 2
    alone = [regression.single(n) for n in range(batches)]
    variances = _variances(regression, residuals)
    noises, typical = [variances[regression.batch == n] for n in range(batches)], float(np.median(variances))
    evidence = list(map(_evidence, alone, (best.unknowns[columns] for columns in regression.columns), noises))
    total = _Evidence(*map(np.add.reduce, zip(*evidence, strict=True)))
    covariance, theta = _covariance(total, typical), best.unknowns[:count]
    errors, estimates = np.sqrt(covariance.diagonal()), np.array([at[:count] for at in own])
    own_errors = np.sqrt([_covariance(one, typical).diagonal() for one in map(_evidence, alone, own, noises)])

    # The jackknife: one Gauss–Newton step to the estimate without each batch.
    prior = typical * np.eye(count)
    shifts = [np.linalg.solve(total.curvature - one.curvature + prior, one.gradient) for one in evidence]
    together = zip(np.sqrt(batches * (batches - 1)) * np.std(shifts, axis=0), errors * batches**0.5, strict=True)
    scatter = np.array(list(map(_scatter, estimates.T, own_errors.T, (_Scatter(*one, batches) for one in together))))

    model = regression.courses[0].model
    usual = _USUAL * np.abs(model.scale.parameters(theta)) / model.scale.slopes(theta)
    likely = np.maximum(usual, _SEEN * variation.spread) + 1e-9
    drifted = variation.drift * np.median([course.end for course in regression.courses]) / 2
    points = [*np.transpose([next_batch(variation, n, likely[n], share) for n in range(count)]) + SIGN * drifted]
    rivals = [end.unknowns[:count] for end in ends if end.cost - best.cost < typical * chdtri(count, RISK)]
    points += [rival + side * ndtri(share) * errors for rival in rivals for side in (-1, 1)]
    apart = np.abs(estimates - theta) > 3 * own_errors  # A batch with few samples may still be plainly different.
    points += [row for side in (-2, 2) for row in np.where(apart, estimates + side * own_errors, theta)]
    box = np.clip([np.min(points, axis=0), np.max(points, axis=0)], -1, 1)

    pooled = best.cost / max(regression.used.sum() - count, 1)
    open_ = _widen_along_ridges(regression, best, box, max(typical, pooled) * ndtri(share) ** 2)

    correlations, given_others = covariance / np.outer(errors, errors), np.linalg.inv(covariance).diagonal() ** -0.5
    vague, unclear = (errors > _VAGUE) | open_, (errors > _CLEAR) | open_
    tied = (np.abs(correlations) > np.where(vague, 1 / max(count, 2), _TIED)[:, None]) & np.outer(unclear, unclear)
    tied &= np.outer(*[given_others < _CLEAR] * 2) & ~np.eye(count, dtype=bool)
    return Bounds(box, errors, correlations, scatter, vague & ~(tied | tied.T).any(axis=1), _groups(tied))


def _widen_along_ridges(regression: Regression, best: Solution, box: Array, rise: float) -> Array:
    """Move each end of the box outwards while a fit that is held there costs less than `rise` more than the best.

    The tangent at the estimate sees neither a ridge that curves nor a plateau on one side. Returns which it doubled.
    """
    before = box.copy()
    for side, entry in np.argwhere(np.abs(box) < 1).tolist():
        unknowns, inner, outer = best.unknowns, box[side, entry], 2.0 * side - 1
        if (found := regression.holding(unknowns, entry, inner)).cost > best.cost + rise:
            continue
        unknowns = found.unknowns
        for _ in range(_HALVINGS):
            if (found := regression.holding(unknowns, entry, middle := (inner + outer) / 2)).cost > best.cost + rise:
                outer = middle
            else:
                unknowns, inner = found.unknowns, middle
        box[side, entry] = outer
    return np.asarray(np.ptp(box, axis=0) > 2 * np.ptp(before, axis=0))


def _scatter(estimates: Array, errors: Array, together: _Scatter) -> float:
    """Its deviation, from the batches' own estimates, unless only the batches `together` determine this entry."""
    estimates, errors = estimates[errors < _VAGUE], errors[errors < _VAGUE]
    if (batches := len(errors)) < min(together.batches, FEWEST_BATCHES) or batches < 2:
        return together.deviation
    weights = errors**-2.0
    least, excess = (
        (batches / weights.sum()) ** 0.5,
        weights @ (estimates - np.average(estimates, weights=weights)) ** 2,
    )
    between = max(excess - (batches - 1), 0) / (weights.sum() - weights @ weights / weights.sum())  # DerSimonian–Laird
    if least > max(3 * together.least, between**0.5):
        return together.deviation
    centre = np.average(estimates, weights=(weights := 1 / (between + errors**2)))
    variance = np.average((estimates - centre) ** 2, weights=weights) * batches / (batches - 1)
    return float(variance**0.5)


def _variances(regression: Regression, residuals: Array) -> Array:
    """For each sample, that of its signal's residuals. Where those drift, they count as fewer samples."""
    samples, variances = regression.samples, np.empty(len(residuals))
    exact = regression.used & (samples.low == samples.high)
    fitted = min(
        regression.count * len(regression.courses) / max(exact.sum(), 1), 0.9
    )  # the share of the residuals that the fits took up
    for signal in np.unique(samples.signal):
        values = residuals[exact & (samples.signal == signal)]
        squares, memory = values @ values, np.clip(np.nan_to_num(regression.memory(residuals, signal)), 0, _MOST_MEMORY)
        # One sample's worth of the declared error keeps a handful of lucky ones from counting as exact.
        variance = max((squares + _VARIANCES[1]) / (len(values) * (1 - fitted) + 1), _VARIANCES[0])
        variances[samples.signal == signal] = variance * (1 + memory) / (1 - memory)
    return variances


def _evidence(alone: Regression, unknowns: Array, variances: Array) -> _Evidence:
    count, used = alone.count, alone.used
    by_theta, by_start = np.hsplit(np.vstack([alone.slopes(unknowns)[used], np.eye(alone.size)[count:]]), [count])
    left = by_theta - by_start @ np.linalg.solve(by_start.T @ by_start, by_start.T @ by_theta)
    variances = np.concatenate([variances[used], np.full(alone.size - count, _VARIANCES[1])])
    gradient = left.T @ np.concatenate([alone.residuals(unknowns)[used], unknowns[count:]])
    return _Evidence(left.T @ left, gradient, (left.T * variances) @ left)


def _covariance(evidence: _Evidence, typical: float) -> Array:
    """The process's bounds count as one standard deviation, which is all that is known where the logs are silent."""
    prior = typical * np.eye(len(evidence.gradient))
    inverse = np.linalg.inv(evidence.curvature + prior)
    return np.asarray(inverse @ (evidence.noise + typical * prior) @ inverse)


def _groups(tied: Array) -> list[list[int]]:
    reached = np.linalg.matrix_power((tied | tied.T | np.eye(len(tied), dtype=bool)).astype(float), len(tied)) > 0
    return [list(group) for group in sorted({tuple(np.flatnonzero(row).tolist()) for row in reached}) if len(group) > 1]
