"""Why the logs differ from one fit: the spread between batches, drift, model error and the assays' own errors.

To first order about its own fit, a batch's residuals are Gaussian, with a covariance that is a sum of known matrices
times unknown variances. Restricted maximum likelihood finds those. docs/fitting.md has the method.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import brentq
from scipy.special import ndtr

from dctmpc.arrays import Array
from dctmpc.calibration.regression import Regression
from dctmpc.calibration.witness import MOST_STEPS, Stepped

FEWEST_BATCHES = 3  # from which their spread is measured
_MOST_SAMPLES = 120  # of one batch. An even spread of them stands for more.
_ITERATIONS = 25
_EVIDENT = 6.6  # the fall in −2·log(likelihood) for which a cause is believed. Chance gives that once in 200 times.
WILD, _MOST_WILD = 3.5, 0.05  # deviations from what the other samples predict; and the share of them that may be
_FINEST = 1e-4  # the least variance of an assay, in its error bounds
_GRID = 40  # spreads that are weighed


class _Batch(NamedTuple):
    """Samples are in their error bounds, so data = slopes · θ + what the causes add."""

    rows: Array  # of the regression
    data: Array
    slopes: Array
    start: Array  # the covariance from its uncertain start
    causes: Array  # by cause, the covariance for a variance of 1


class _Fit(NamedTuple):
    variances: Array
    deviance: float  # −2·log(likelihood), but for a constant
    surprises: Array  # for each sample: how many deviations it is from what the others predict
    strength: Array  # for each cause: about how many standard errors its variance is


class Variation(NamedTuple):
    """Standard deviations. Each is 0 unless the logs show it, but for `spread` and `assay`."""

    spread: Array  # of θ, between batches
    drift: Array  # of θ's steady change per unit of time
    pushes: Array  # of what a step adds to each state
    shares: Array  # and of what it adds as a share of the state
    assay: Array  # of each signal's samples, in its error bounds
    wild: Array  # for each sample of the regression, whether it fits none of those
    # For each batch, JᵀN⁻¹J and JᵀN⁻¹·data, where J has its slopes and N is its covariance given its θ.
    information: Array
    scores: Array


def separated(regression: Regression, own: Sequence[Array]) -> Variation:
    """`own` has each batch's unknowns, as it was fitted alone."""
    count, sizes, signals = regression.count, regression.courses[0].model.sizes, len(regression.declared)
    batches, wild = [_linearised(regression, n, at) for n, at in enumerate(own)], np.zeros(len(regression.batch), bool)
    ends = np.cumsum([count, count, len(sizes), len(sizes), signals])
    # Each cause starts out able to explain a part of the residuals.
    weights = sum(np.einsum("kii->k", batch.causes) for batch in batches) / max(sum(len(b.rows) for b in batches), 1)
    variances = np.where(weights > 0, 0.1 / (weights + 1e-300), 0) * ((np.arange(ends[-1]) >= count) | (len(own) > 1))
    fit = _fitted(batches, variances, signals)
    for _ in range(int(_MOST_WILD * len(fit.surprises))):
        if np.abs(fit.surprises).max() < WILD:
            break
        wild[np.concatenate([batch.rows for batch in batches])[np.abs(fit.surprises).argmax()]] = True
        batches = [_part(batch, ~wild[batch.rows]) for batch in batches]
        fit = _fitted(batches, fit.variances, signals)
    for cause in sorted(np.flatnonzero(fit.variances[count : ends[3]]) + count, key=fit.strength.item):
        without = _fitted(
            batches, fit.variances * (np.arange(ends[-1]) != cause), signals, quick=fit.strength[cause] < 0.3
        )
        fit = without if without.deviance < fit.deviance + _EVIDENT else fit
    fit = _fitted(batches, fit.variances, signals)

    within = fit.variances * (np.arange(ends[-1]) >= count)
    weighted = [np.linalg.solve(_covariance(batch, within), batch.slopes).T for batch in batches]
    information = np.array([weight @ batch.slopes for weight, batch in zip(weighted, batches, strict=True)])
    scores = np.array([weight @ batch.data for weight, batch in zip(weighted, batches, strict=True)])
    shown = np.where((np.arange(ends[-1]) < count) & (fit.strength < 0.01), 0, fit.variances)
    spread, drift, pushes, shares, assay = np.split(np.sqrt(shown), ends[:-1])
    return Variation(spread, drift, pushes, shares, assay, wild, information, scores)


def next_batch(found: Variation, entry: int, likely: float, share: float) -> Array:
    """The ends between which this entry of a new batch's θ lies at mid-batch, each but for a chance of 1 − `share`.

    A few batches say little of their spread. So every spread counts, by its likelihood and by a prior: a
    half-normal one whose scale is `likely`, over the root of the spread with its noise. Without that root, batches that
    agree closely get bounds for a spread that they all but rule out.

    Fewer than `FEWEST_BATCHES` say nothing, and the spread that they show is taken as it is.
    """
    spreads, count = found.spread[entry, None], len(found.spread)
    if len(found.scores) >= FEWEST_BATCHES:
        spreads = likely * np.geomspace(1e-3, 4, _GRID)
    variances = np.where(np.arange(count) == entry, spreads[:, None], found.spread)[:, None, None] ** 2
    shrinking = np.eye(count) + found.information * variances  # by spread and batch
    information = np.linalg.solve(shrinking, np.broadcast_to(found.information, shrinking.shape))
    scores = np.linalg.solve(shrinking, np.broadcast_to(found.scores[..., None], (*shrinking.shape[:3], 1)))[..., 0]
    covariance = np.linalg.inv(information.sum(axis=1) + np.eye(count))  # The prior counts as one deviation.
    means = np.einsum("gij,gj->gi", covariance, scores.sum(axis=1))
    deviances = np.linalg.slogdet(shrinking)[1].sum(axis=1) - np.linalg.slogdet(covariance)[1]
    deviances -= (found.scores * variances[:, :, 0] * scores).sum(axis=(1, 2)) + (means * scores.sum(axis=1)).sum(
        axis=1
    )
    # The prior, on a grid that is even in logarithms. `noise` is the variance of one batch's estimate.
    noise = len(found.scores) * covariance[0, entry, entry]
    deviances += (spreads / likely) ** 2 + np.log(spreads**2 + noise) / 2 - 2 * np.log(spreads + 1e-300)
    weights = np.exp((deviances.min() - deviances) / 2)
    deviations = np.sqrt(covariance[:, entry, entry] + spreads**2)

    def below(value: float, wanted: float) -> float:
        return float(np.average(ndtr((value - means[:, entry]) / deviations), weights=weights) - wanted)

    far = np.abs(means[:, entry]).max() + 10 * deviations.max()
    return np.array([brentq(below, -far, far, args=(wanted,)) for wanted in (1 - share, share)])


def _linearised(regression: Regression, number: int, unknowns: Array) -> _Batch:
    """The causes are, in order: the fields of `Variation`, up to `assay`."""
    stepped, single, count = Stepped(regression, number, MOST_STEPS), regression.single(number), regression.count
    own, samples = stepped.rows[regression.batch == number], stepped.samples
    slopes, residuals = single.slopes(unknowns)[own], single.residuals(unknowns)[own]
    exact = np.flatnonzero((samples.low == samples.high) & np.isfinite(residuals))
    chosen = exact[np.linspace(0, len(exact) - 1, min(len(exact), _MOST_SAMPLES)).round().astype(int)]
    states, by_push, by_theta = stepped.influences(unknowns, chosen)
    by_push, by_theta = (np.nan_to_num(part) / stepped.errors[chosen, None, None] for part in (by_push, by_theta))
    times = regression.courses[0].model.process.sample_time * (np.arange(stepped.steps) + 0.5 - stepped.steps / 2)
    slopes, by_start = np.hsplit(slopes[chosen], [count])
    factors = [
        *slopes.T[:, :, None],
        *np.einsum("nkp,k->pn", by_theta, times)[:, :, None],
        *by_push.transpose(2, 0, 1),
        *(by_push * np.nan_to_num(states[1:])).transpose(2, 0, 1),
        *(np.diag(samples.signal[chosen] == signal).astype(float) for signal in range(len(regression.declared))),
    ]
    data = np.hstack([slopes, by_start]) @ unknowns - residuals[chosen]
    causes = np.array([factor @ factor.T for factor in factors])
    return _Batch(np.flatnonzero(stepped.rows)[chosen], data, slopes, by_start @ by_start.T / 3, causes)


def _part(batch: _Batch, kept: Array) -> _Batch:
    rows, data, slopes, start, causes = batch
    return _Batch(rows[kept], data[kept], slopes[kept], start[kept][:, kept], causes[:, kept][:, :, kept])


def _covariance(batch: _Batch, variances: Array) -> Array:
    whole = batch.start + np.tensordot(variances, batch.causes, 1)
    return np.asarray(whole + 1e-11 * np.diag(whole.diagonal()))  # so that rounding leaves it definite


def _fitted(batches: Sequence[_Batch], variances: Array, signals: int, *, quick: bool = False) -> _Fit:
    """By a multiplicative update, which keeps each variance at 0 or above and one of 0 there."""
    batches, count = [batch for batch in batches if len(batch.rows)], batches[0].slopes.shape[1]
    least = np.where(np.arange(len(variances)) < len(variances) - signals, 0, _FINEST)
    fit = _Fit(variances, 0.0, np.zeros(0), 0 * variances)
    for _ in range((2 if quick else _ITERATIONS) * bool(batches)):
        variances = np.maximum(variances, least)
        roots = [cho_factor(_covariance(batch, variances), check_finite=False) for batch in batches]
        inverses = [cho_solve(root, np.eye(len(root[0])), check_finite=False) for root in roots]
        weighted = [inverse @ batch.slopes for inverse, batch in zip(inverses, batches, strict=True)]
        pairs = list(zip(weighted, batches, strict=True))
        covariance = np.linalg.inv(np.eye(count) + sum(weight.T @ batch.slopes for weight, batch in pairs))
        mean = covariance @ sum(weight.T @ batch.data for weight, batch in pairs)
        deviance, surprises = mean @ mean - np.linalg.slogdet(covariance)[1], []
        seen, expected = np.zeros((2, len(variances)))
        for (weight, batch), inverse, root in zip(pairs, inverses, roots, strict=True):
            left, projector = batch.data - batch.slopes @ mean, inverse - weight @ covariance @ weight.T
            pulls = inverse @ left
            deviance += left @ pulls + 2 * np.log(root[0].diagonal()).sum()
            seen, expected = seen + batch.causes @ pulls @ pulls, expected + np.tensordot(batch.causes, projector, 2)
            surprises.append(pulls / np.sqrt(np.maximum(projector.diagonal(), 1e-300)))
        fit = _Fit(variances, float(deviance), np.concatenate(surprises), np.sqrt(variances * np.abs(seen)))
        variances = variances * np.clip(np.abs(seen) / np.maximum(expected, 1e-300), 0.01, 100) ** 0.8
    return fit
