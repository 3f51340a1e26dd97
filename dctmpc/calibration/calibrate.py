"""From logged batches to the bounds that a controller needs, and the evidence for them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dctmpc.arrays import Array, rounded_up
from dctmpc.calibration.batches import Batch
from dctmpc.calibration.bounds import Bounds, robust_bounds
from dctmpc.calibration.course import Course
from dctmpc.calibration.model import Model
from dctmpc.calibration.regression import Regression
from dctmpc.calibration.replay import Replayed, Replayer
from dctmpc.calibration.variation import WILD, Variation, separated
from dctmpc.calibration.witness import Granted, Stepped, least_needs
from dctmpc.process.definition import Process
from dctmpc.process.parts import Parameter
from dctmpc.process.sensors import Sensors
from dctmpc.process.uncertainty import Uncertainty

TREND = 0.5  # the correlation of successive residuals, from which they are more than noise
_MARGIN = 1.2  # on what the logs need, since the next batch may be a little worse
_NEGLIGIBLE = 1e-6  # of a state's size: a disturbance
_TELLING = 5  # samples more than the fit can explain away, from which they show their own error
_UNTOLD = 0.1  # of a signal's size: its bound until then, if none was declared
_EXPECTED = 2.0  # times a declared bound: up to this, even a large error is no surprise
_MOST_ERROR, _MOST_DISTURBANCE = 0.25, 0.05  # of a size: beyond these, a bound is no longer sensible

Progress = Callable[[str], None]


@dataclass(frozen=True)
class Calibration:
    process: Process  # with the fitted nominal values and bounds
    prior: Process
    regression: Regression
    unknowns: Array
    own: list[Array]  # each batch's unknowns, as fitted alone
    bounds: Bounds
    values: Array  # the model's, for each sample
    residuals: Array  # at each batch's own unknowns, in error bounds
    variation: Variation

    @property
    def misses(self) -> Array:
        return self.regression.samples.misses(self.values)

    @property
    def outliers(self) -> Array:
        return np.asarray(self.regression.outliers(self.residuals) | self.variation.wild)

    def memory(self, name: str) -> float:
        return self.regression.memory(self.residuals, self.process.signal_names.index(name))

    def parameters(self, unknowns: Array) -> Array:
        return self.regression.courses[0].model.scale.parameters(unknowns[: self.regression.count])


class Noise(NamedTuple):
    uncertainty: Uncertainty  # under which no batch contradicts the model
    needed: dict[str, float]  # by logged signal, the factor on its declared error bound that the logs need
    excessive: list[str]  # the signals and states whose bounds are too large to be of use
    replays: list[Replayed | None]  # None for a batch with no sample within the process's duration


def calibrate(
    process: Process, uncertainty: Uncertainty, batches: Sequence[Batch], progress: Progress, near: Array | None = None
) -> Calibration:
    """Every definition that has samples must be among the process's `measured`. `near` may give a first guess of θ."""
    progress("Preparing the equations. The first time, this compiles for a while")
    end = max(series.time.max(initial=0) for batch in batches for series in batch.samples.values())
    model = Model(process, _sizes(process, batches), end)
    regression = Regression([Course(model, batch) for batch in batches], Sensors(process, uncertainty))
    ends = regression.fit(progress, near)
    progress("Fitting each batch alone")
    unknowns, count = ends[0].unknowns, regression.count
    own, residuals = regression.alone(unknowns)
    progress("Telling apart the spread between batches, drift, model error and assay error")
    variation = separated(regression, own)
    progress("Testing the bounds")
    bounds = robust_bounds(regression, ends, own, residuals, variation)
    idle = ~regression.slopes(unknowns)[:, :count].any(axis=0) & (np.abs(bounds.box) == 1).all(axis=0)
    estimate = np.where(idle, process.nominal_parameters, model.scale.parameters(unknowns[:count]))
    drifts = _MARGIN * variation.drift * model.scale.slopes(unknowns[:count])
    fitted = map(_narrowed, process.parameters, estimate, *map(model.scale.parameters, bounds.box), drifts)
    narrowed = replace(process, parameters=tuple(fitted))
    return Calibration(
        narrowed, process, regression, unknowns, own, bounds, regression.values(unknowns), residuals, variation
    )


def suggest_noise(
    calibration: Calibration, declared: Uncertainty, progress: Progress, *, replay: bool = True
) -> Noise | None:
    """No bound is made smaller than it was declared. None if the batches cannot be followed in the process's steps."""
    regression, process, variation = calibration.regression, calibration.process, calibration.variation
    progress("Finding the errors and disturbances that explain the logs")
    stepped = [Stepped(regression, n, without=variation.wild) for n in range(len(regression.courses))]
    seen = [n for n, batch in enumerate(stepped) if len(batch.step)]
    own, sizes = [calibration.own[n] for n in seen], regression.courses[0].model.sizes
    scatter = np.maximum(WILD * variation.assay, regression.declared)
    free = Granted(calibration.bounds.box, scatter, variation.pushes, variation.shares)
    if not (seen and (needs := least_needs(regression, [stepped[n] for n in seen], own, free))):
        return None

    bounds, shares, needed, excessive = dict(declared.measurement), dict(declared.relative), {}, []
    for signal in np.unique(regression.samples.signal):
        name, factor = process.signal_names[signal], float(needs.errors[signal])
        if regression.declared[signal]:
            needed[name] = factor
        if factor > 1 or not regression.declared[signal]:
            bounds[name] = rounded_up(_MARGIN * max(factor, 1e-3) * regression.errors_of(signal, np.zeros(())))
            shares |= {name: min(rounded_up(_MARGIN * factor * shares[name]), 0.9)} if shares.get(name) else {}
            samples = regression.samples.part(regression.used & (regression.samples.signal == signal))
            size, exact = np.abs(samples.shown).max(initial=0) or regression.sizes[signal], samples.low == samples.high
            if not regression.declared[signal] and exact.sum() < _TELLING + regression.count * len(seen):
                bounds[name] = max(bounds[name], rounded_up(_UNTOLD * size))
            large = bounds[name] + shares.get(name, 0) * size > _MOST_ERROR * size
            noise = calibration.memory(name) < TREND  # which is no fault of the model, however large it is
            excessive += [name] * bool(large and needed.get(name, np.inf) > _EXPECTED and not noise)
    pushes = zip(process.state_names, needs.disturbance, sizes, strict=True)
    disturbance = {name: rounded_up(_MARGIN * push) for name, push, size in pushes if push > _NEGLIGIBLE * size}
    growing = {
        name: min(rounded_up(_MARGIN * share), 0.9)
        for name, share in zip(process.state_names, free.shares, strict=True)
        if share
    }
    wild = (needs.disturbance > _MOST_DISTURBANCE * sizes) | (free.shares > _MOST_ERROR)
    excessive += np.array(process.state_names)[wild].tolist()
    # A campaign takes a state that it does not name to be measured exactly.
    unmeasured = tuple(
        name for name in process.state_names if name not in {*bounds, *shares, *declared.every, *declared.delay}
    )
    changes = {"measurement": bounds, "relative": shares, "disturbance": disturbance, "unmeasured": unmeasured}
    suggested = declared.model_copy(update=changes | {"relative_disturbance": growing})

    replayer, replays = Replayer(process, suggested, sizes), list[Replayed | None]()
    for n, batch in enumerate(stepped if replay else ()):
        progress(f"Replaying {batch.course.batch.name} through the estimator")
        replays.append(replayer.replay(batch, calibration.misses[batch.rows]) if n in seen else None)
    return Noise(suggested, needed, list(dict.fromkeys(excessive)), replays)


def _narrowed(item: Parameter, estimate: float, low: float, high: float, drift: float) -> Parameter:
    """The bounds are rounded outwards, to three digits of their width."""
    digit = math.floor(math.log10(high - low)) - 2
    low, high = max(_rounded(low, digit, math.floor), item.bounds[0]), min(_rounded(high, digit), item.bounds[1])
    nominal = min(max(_rounded(estimate, digit - 2, round), low), high)
    allowed = item.drift if item.drift == "any" else max(item.drift, rounded_up(drift))
    return replace(item, nominal=nominal, bounds=(low, high), drift=allowed)


def _sizes(process: Process, batches: Sequence[Batch]) -> Array:
    """A state's typical magnitude: from its samples and its starts, or else from its bounds."""
    sizes = np.abs([batch.start for batch in batches]).max(axis=(0, 1))
    for n, item in enumerate(process.states):
        values = np.concatenate(
            [[], *(batch.samples[item.name].high for batch in batches if item.name in batch.samples)]
        )
        logged = np.quantile(np.abs(values[np.isfinite(values)]), 0.9) if np.isfinite(values).any() else 0
        span = item.bounds[1] - item.bounds[0]
        sizes[n] = max(sizes[n], logged) or (span / 3 if np.isfinite(span) else 1)
    return np.asarray(sizes)


def _rounded(value: float, digit: int, way: Callable[[float], int] = math.ceil) -> float:
    """To a multiple of 10 to the power of `digit`."""
    return float(f"{way(value / 10**digit)}e{digit}")
