"""Bounds that hold the next batch's parameters, and what the logs cannot determine. docs/fitting.md has the method."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtri, stdtrit

from dctmpc.arrays import Array
from dctmpc.calibration.regression import Regression, Solution

RISK = 0.05  # that any of a new batch's parameters is outside its bounds
FEWEST_BATCHES = 3  # from which their scatter is measured
_VARIANCES = (0.01, 1 / 3)  # of a residual in bounds: the least that is believed, and that of a uniform error
_MOST_MEMORY = 0.9  # the correlation of successive residuals
_VAGUE, _CLEAR = 0.2, 0.07  # standard errors in θ
_TIED = 0.95  # a correlation


class Bounds(NamedTuple):
    """All in θ."""

    box: Array  # by side and parameter
    errors: Array  # the standard errors of the estimate, from the residuals alone
    correlations: Array
    scatter: Array  # the standard deviation between batches
    undetermined: Array  # whether the logs say next to nothing of each, even given the others
    combinations: list[list[int]]  # groups that they determine only together


class _Evidence(NamedTuple):
    """What one batch says of θ near the estimate, whatever its start was. J has its slopes, and r its residuals."""

    curvature: Array  # JᵀJ
    gradient: Array  # Jᵀr
    noise: Array  # the covariance of that


def robust_bounds(regression: Regression, ends: Sequence[Solution], own: Array) -> Bounds:
    """`ends` are the minima, the best first. `own` has a row of θ for each batch, as fitted alone."""
    count, batches, best = regression.count, len(regression.courses), ends[0]
    theta, residuals, slopes = (
        best.unknowns[:count],
        *(f(best.unknowns) for f in (regression.residuals, regression.slopes)),
    )
    variances = _variances(regression, residuals)
    evidence = [_evidence(regression, n, best.unknowns, residuals, slopes, variances) for n in range(batches)]
    total, typical = _Evidence(*map(np.add.reduce, zip(*evidence, strict=True))), float(np.median(variances))
    covariance = _covariance(total, typical)
    errors, prior = np.sqrt(covariance.diagonal()), typical * np.eye(count)

    # The jackknife: one Gauss–Newton step to the estimate without each batch.
    shifts = [np.linalg.solve(total.curvature - one.curvature + prior, one.gradient) for one in evidence]
    scatter = np.sqrt(batches * (batches - 1) * np.var(shifts, axis=0))
    share = 1 - RISK / count / 2
    student = stdtrit(max(batches, FEWEST_BATCHES) - 1, share)
    floor = (ndtri(share) if batches >= FEWEST_BATCHES else student) * errors * np.sqrt(batches)
    radius = np.maximum(student * scatter, floor) * np.sqrt(1 + 1 / batches)

    rivals = [end.unknowns[:count] for end in ends if end.cost - best.cost < typical * chdtri(count, RISK)]
    points = [rival + side * radius for rival in rivals for side in (-1, 1)]
    for estimate, one in zip(own, evidence, strict=True):  # A batch with few samples may still be plainly different.
        error = np.sqrt(_covariance(one, typical).diagonal())
        points += [np.where(np.abs(estimate - theta) > 3 * error, estimate + side * error, theta) for side in (-2, 2)]
    box = np.clip([np.min(points, axis=0), np.max(points, axis=0)], -1, 1)

    correlations, given_others = covariance / np.outer(errors, errors), np.linalg.inv(covariance).diagonal() ** -0.5
    undetermined = (errors > _VAGUE) & (given_others > _CLEAR)
    tied = (np.abs(correlations) > np.where(errors > _VAGUE, 0.4, _TIED)[:, None]) & np.outer(*[~undetermined] * 2)
    return Bounds(box, errors, correlations, scatter, undetermined, _groups(tied))


def _variances(regression: Regression, residuals: Array) -> Array:
    """For each sample, that of its signal's residuals. Where those drift, they count as fewer samples."""
    samples, variances = regression.samples, np.empty(len(residuals))
    exact = regression.used & (samples.low == samples.high)
    fitted = min(regression.count / max(exact.sum(), 1), 0.9)  # the share of the residuals that the fit has taken up
    for signal in np.unique(samples.signal):
        rows = exact & (samples.signal == signal)
        values, related = residuals[rows], np.diff(regression.batch[rows]) == 0
        squares = float(values @ values)
        memory = np.clip((values[1:] * values[:-1])[related].sum() / (squares or 1), 0, _MOST_MEMORY)
        # One sample's worth of the declared error keeps a handful of lucky ones from counting as exact.
        variance = max((squares + _VARIANCES[1]) / (len(values) * (1 - fitted) + 1), _VARIANCES[0])
        variances[samples.signal == signal] = variance * (1 + memory) / (1 - memory)
    return variances


def _evidence(
    regression: Regression, batch: int, unknowns: Array, residuals: Array, slopes: Array, variances: Array
) -> _Evidence:
    count, own = regression.count, regression.columns[batch]
    rows = regression.used & (regression.batch == batch)
    by_theta, by_start = np.hsplit(np.vstack([slopes[rows][:, own], np.eye(len(own))[count:]]), [count])
    left = by_theta - by_start @ np.linalg.solve(by_start.T @ by_start, by_start.T @ by_theta)
    variances = np.concatenate([variances[rows], np.full(len(own) - count, _VARIANCES[1])])
    gradient = left.T @ np.concatenate([residuals[rows], unknowns[own[count:]]])
    return _Evidence(left.T @ left, gradient, (left.T * variances) @ left)


def _covariance(evidence: _Evidence, typical: float) -> Array:
    """The process's bounds count as one standard deviation, which is all that is known where the logs are silent."""
    prior = typical * np.eye(len(evidence.gradient))
    inverse = np.linalg.inv(evidence.curvature + prior)
    return np.asarray(inverse @ (evidence.noise + typical * prior) @ inverse)


def _groups(tied: Array) -> list[list[int]]:
    reached = np.linalg.matrix_power((tied | tied.T | np.eye(len(tied), dtype=bool)).astype(float), len(tied)) > 0
    return [list(group) for group in sorted({tuple(np.flatnonzero(row).tolist()) for row in reached}) if len(group) > 1]
