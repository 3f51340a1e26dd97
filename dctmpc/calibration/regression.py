"""Least squares over all the batches at once, on each residual over its error bound."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from dctmpc.arrays import Array
from dctmpc.calibration.course import Course, Samples
from dctmpc.errors import InputError
from dctmpc.process.sensors import Sensors

_SCREENED, _STARTS = 32, 6  # first guesses that are looked at, and those that are followed
_WIDE = 20  # Between bounds that are this many times apart, first guesses are spread evenly in the logarithm.
_APART = 0.02  # in θ: fits that end closer are one
_UNDECLARED = 0.05  # of a signal's size: its weight until its residuals are known
_FINEST = 1e-4  # of a signal's size: no error bound counts as less
_GROSS, _FLAGGED = (5.0, 10.0), (1.0, 3.5)  # An outlier is beyond so many bounds, and so many standard deviations.


class Solution(NamedTuple):
    unknowns: Array  # θ, and then each batch's uncertain starts
    cost: float  # the sum of squares


class Regression:
    """An uncertain start counts as one more sample, whose error bound is that of the start."""

    def __init__(self, courses: Sequence[Course], sensors: Sensors) -> None:
        self.courses, self._sensors, self._process = courses, sensors, courses[0].model.process
        self.samples = Samples(*map(np.concatenate, zip(*(course.samples for course in courses), strict=True)))
        self.batch = np.repeat(np.arange(len(courses)), [len(course.samples.time) for course in courses])
        self.count = len(self._process.parameters)
        ends = self.count + np.cumsum([0, *(len(course.uncertain) for course in courses)])
        self.size = int(ends[-1])
        self.columns = [np.r_[: self.count, first:last] for first, last in itertools.pairwise(ends)]
        self.declared = (sensors.bound > 0) | (sensors.relative > 0)
        self.sizes = self.by_signal(np.abs(self.samples.shown), 0.9)
        self.sizes[self.sizes == 0] = 1
        self.used = np.ones(len(self.batch), bool)
        self._undeclared = _UNDECLARED * self.sizes
        self.errors = self.errors_of(self.samples.signal, self.samples.shown)

    def by_signal(self, values: Array, quantile: float) -> Array:
        """Of one value for each sample. It is 0 for a signal with none."""
        groups = (values[self.samples.signal == n] for n in range(len(self.declared)))
        return np.array([np.quantile(group, quantile) if len(group) else 0.0 for group in groups])

    def values(self, unknowns: Array) -> Array:
        return np.concatenate([course.values(unknowns[own]) for course, own in self._parts()])

    def residuals(self, unknowns: Array) -> Array:
        """Of every sample, in bounds."""
        return np.asarray(self.samples.misses(self.values(unknowns)) / self.errors)

    def slopes(self, unknowns: Array) -> Array:
        """Of the residuals. One is flat where the model is on the allowed side of a limit such as `<0.1`."""
        slopes = np.zeros((len(self.batch), self.size))
        for n, (course, own) in enumerate(self._parts()):
            slopes[np.ix_(self.batch == n, own)] = course.slopes(unknowns[own])
        if (limits := self.samples.low < self.samples.high).any():
            slopes[limits & (self.residuals(unknowns) == 0)] = 0
        return np.asarray(slopes / self.errors[:, None])

    def fit(self, progress: Callable[[str], None], near: Array | None = None) -> list[Solution]:
        """The best solution, and then the other minima that were found. Gross outliers are no longer `used`.

        It looks for no others if it is told which θ the best is `near`.
        """
        guesses = self._first_guesses() if near is None else [np.pad(near, (0, self.size - self.count))]
        ends = list[Solution]()
        for n, guess in enumerate(guesses, start=1):
            progress(f"Fitting from first guess {n} of {len(guesses)}")
            ends.append(self.solved(guess, 1e-3, forgiving=True))
        progress("Refining the best fit")
        ends = self._distinct(ends)
        self._reweigh(ends[0].unknowns)
        self.used = ~self._gross(ends[0].unknowns)
        ends = self._distinct([self.solved(end.unknowns, 1e-7) for end in ends])
        if self._reweigh(ends[0].unknowns):
            ends = self._distinct([self.solved(end.unknowns, 1e-7) for end in ends])
        return ends

    def solved(
        self, unknowns: Array, tolerance: float, *, forgiving: bool = False, pull: Array | float = 0.0
    ) -> Solution:
        """To be `forgiving` is to count a large residual by its logarithm. `pull` weighs how far θ moves."""
        weights, origin = np.r_[pull * np.ones(self.count), np.ones(self.size - self.count)], unknowns.copy()
        origin[self.count :] = 0

        def residuals(point: Array) -> Array:
            found = self.residuals(point)[self.used]
            return np.concatenate([np.arcsinh(found) if forgiving else found, weights * (point - origin)])

        def slopes(point: Array) -> Array:
            found = self.slopes(point) / (np.hypot(1, self.residuals(point))[:, None] if forgiving else 1)
            return np.vstack([found[self.used], np.diag(weights)])

        # SciPy's first step is as long as its starting point, so that must not be near 0.
        found = least_squares(
            lambda shifted: residuals(shifted - 2),
            np.clip(unknowns, -1, 1) + 2,
            lambda shifted: slopes(shifted - 2),
            bounds=(1, 3),
            ftol=tolerance,
            xtol=1e-9,  # since a parameter with wide bounds may be a tiny share of them
            max_nfev=30 if forgiving else 100,
        )
        return Solution(found.x - 2, 2 * found.cost)

    def single(self, batch: int) -> "Regression":
        """Of that batch alone, with the same weights."""
        single, rows = Regression([self.courses[batch]], self._sensors), self.batch == batch
        single.used, single.errors = self.used[rows], self.errors[rows]
        return single

    def alone(self, unknowns: Array, *, forgiving: bool = False) -> tuple[list[Array], Array]:
        """Each batch's own unknowns, and all the residuals at those. Where a batch says nothing of θ, that stays."""
        own, residuals = [], []
        for n, columns in enumerate(self.columns):
            own.append(
                (single := self.single(n)).solved(unknowns[columns], 1e-5, forgiving=forgiving, pull=0.5).unknowns
            )
            residuals.append(single.residuals(own[-1]))
        return own, np.concatenate(residuals)

    def holding(self, unknowns: Array, entry: int, value: float) -> Solution:
        """The best fit from these unknowns, with one entry of θ held at this value."""
        start = np.where(np.arange(self.size) == entry, value, unknowns)
        if not np.isfinite(self.residuals(start)).all():
            return Solution(unknowns, np.inf)
        return self.solved(start, 1e-4, pull=1e6 * np.eye(self.count)[entry])

    def memory(self, residuals: Array, signal: int) -> float:
        """The correlation of a signal's successive residuals. It is NaN if no batch has two."""
        rows = self.used & (self.samples.signal == signal) & (self.samples.low == self.samples.high)
        values, related = residuals[rows], np.diff(self.batch[rows]) == 0
        return float((values[1:] * values[:-1])[related].sum() / (values @ values or 1)) if related.any() else np.nan

    def outliers(self, residuals: Array) -> Array:
        """Those that stand out from these residuals of the batches' own fits, whether they are used or not."""
        return np.asarray(self._beyond(residuals, *_FLAGGED) | ~self.used)

    def _parts(self) -> list[tuple[Course, Array]]:
        return list(zip(self.courses, self.columns, strict=True))

    def errors_of(self, signal: Array, values: Array) -> Array:
        """The error bounds of samples of these signals, whose true values these are."""
        bound = np.where(self.declared, self._sensors.bound, self._undeclared)
        declared = bound[signal] + self._sensors.relative[signal] * np.abs(values)
        floor = np.where(bound > 0, _FINEST**2, np.maximum(_FINEST, 0.01 * self._sensors.relative)) * self.sizes
        return np.asarray(np.maximum(declared, floor[signal]))

    def _reweigh(self, unknowns: Array) -> bool:
        """A relative error is a share of the truth, for which the model now stands. Returns whether any changed."""
        values, before = self.values(unknowns), self.errors
        self._undeclared = np.maximum(2 * self._deviations(self.samples.misses(values)), _FINEST * self.sizes)
        self.errors = self.errors_of(self.samples.signal, values)
        return not np.allclose(self.errors, before, rtol=1e-3, atol=0)

    def _deviations(self, residuals: Array) -> Array:
        """For each signal, a standard deviation that a fifth of its samples cannot spoil."""
        return np.asarray(self.by_signal(np.abs(residuals), 0.8) / 1.28)

    def _beyond(self, residuals: Array, bounds: float, deviations: float) -> Array:
        most = np.maximum(bounds, deviations * self._deviations(residuals))
        return np.asarray(np.abs(residuals) > most[self.samples.signal])

    def _gross(self, unknowns: Array) -> Array:
        """Its batch's own θ may explain one. If its neighbour is far off too, that is the model's fault."""
        residuals = self.residuals(unknowns)
        if (np.abs(residuals) > _GROSS[0]).any():
            residuals = self.alone(unknowns, forgiving=True)[1]
        sizes, related = np.abs(residuals), (np.diff(self.batch) == 0) & (np.diff(self.samples.signal) == 0)
        neighbours = np.maximum(np.r_[0, sizes[:-1] * related], np.r_[sizes[1:] * related, 0])
        return np.asarray(self._beyond(residuals, *_GROSS) & (neighbours < sizes / 3))

    def _first_guesses(self) -> list[Array]:
        """The nominal θ, and the best of a Latin hypercube."""
        scale, (low, high) = self.courses[0].model.scale, self._process.parameter_bounds
        strata = np.tile((np.arange(_SCREENED) + 0.5) / _SCREENED, (self.count, 1))
        shares = np.random.default_rng(0).permuted(strata, axis=1).T
        wide = (low > 0) & (high > _WIDE * low)
        ratio = np.where(wide, high / np.where(wide, low, 1), 1)
        points = [self._process.nominal_parameters, *np.where(wide, low * ratio**shares, low + (high - low) * shares)]
        guesses = [np.pad(scale.theta(point), (0, self.size - self.count)) for point in points]
        costs = np.array([np.square(np.arcsinh(self.residuals(guess))).sum() for guess in guesses])
        costs[0] *= 0
        if not (usable := [guesses[n] for n in np.argsort(costs)[:_STARTS] if np.isfinite(costs[n])]):
            lost = next(course.batch.name for course, own in self._parts() if _fails(course, guesses[0][own]))
            raise InputError(
                f"The equations cannot be integrated through the batch {lost}, at any of {len(guesses)} first guesses. "
                "Check its `initial`, the `scale` of its inputs, and the parameters' bounds."
            )
        return usable

    def _distinct(self, ends: list[Solution]) -> list[Solution]:
        """The best first."""
        kept: list[Solution] = []
        for end in sorted(ends, key=lambda end: end.cost):
            if all(np.abs(end.unknowns - other.unknowns)[: self.count].max() > _APART for other in kept):
                kept.append(end)
        return kept


def _fails(course: Course, unknowns: Array) -> bool:
    return not np.isfinite(course.values(unknowns)).all()
