"""The last few steps with their samples, and the joint set that follows from going through them."""

from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import Array
from dctmpc.estimation.filtering import Filter, Step
from dctmpc.estimation.joint import Joint
from dctmpc.process.sensors import Sensors
from dctmpc.proof.rounding import ROUNDOFF

ROUNDING = 1e-7  # of a range: the error that even an exact sample may have
_CAUTION = 2.0  # times the declared errors


class Sample(NamedTuple):
    step: int  # at which it was drawn, or the last one before that
    share: float  # of that step, which had passed by then
    signal: int
    value: float


class Moment(NamedTuple):
    """One of the steps that are kept."""

    step: int
    last_inputs: Float[Array, "side input"]  # bounds on those since the step before, which are equal if they are known
    predicted: Joint  # before its samples
    sure: bool  # whether the truth is in that set, which otherwise is a guess
    theta: Float[Array, "side parameter"]  # holds θ all the same, and rests only on samples that were drawn before
    samples: list[Sample]  # drawn at it or before the next one, and trusted
    doubted: list[Sample]  # those that were set aside

    @property
    def before(self) -> Step:
        return Step(self.step - 1, self.last_inputs)


class Replay(NamedTuple):
    moments: list[Moment]
    now: Joint  # after the last one's samples
    sure: bool


class History:
    def __init__(self, filtering: Filter, sensors: Sensors, prior: Float[Array, "side parameter"]) -> None:
        self._filter, self._sensors, self._prior, self._process = filtering, sensors, prior, filtering.process
        self._count, self._p = len(self._process.states), prior.shape[1]
        declared = np.array([state.initial_error is not None for state in self._process.states])
        self._by_sample = sensors.sampled[: self._count] & ~declared  # the states whose first sample gives their start
        self.start_known_at = int(sensors.delay[: self._count][self._by_sample].max(initial=0))

    def first(self) -> Moment:
        return Moment(0, np.array([self._process.rest_input] * 2), self._start([], []), True, self._prior, [], [])

    def gives_start(self, sample: Sample) -> bool:
        return not (sample.step or sample.share) and sample.signal < self._count and self._by_sample[sample.signal]

    def misplaces_start(self, sample: Sample) -> bool:
        """Whether this sample shows that its state did not start where that was assumed."""
        if not self.gives_start(sample):
            return False
        assumed, read = self._start([], []).box[:, self._p + sample.signal], self._allowed([sample])[:, sample.signal]
        return bool(read[0] > assumed[1] or read[1] < assumed[0])

    def predicted(self, moment: Moment, before: Joint, *, sure: bool) -> Moment:
        """The moment, as it follows from the set a step before. Where the proof loses that, a guess takes its place.

        Unless that set is `sure`, the moment's `theta` must be that of the one before.
        """
        moment = moment._replace(theta=before.box[:, : self._p]) if sure else moment
        if found := self._filter.predicted(before, moment.before):
            return moment._replace(predicted=found, sure=sure)
        guess = self._filter.guessed(before, moment.before)
        return moment._replace(predicted=self._afresh(before.box[:, : self._p], np.array([guess, guess])), sure=False)

    def replayed(self, moments: list[Moment], first: int, *, trusting: bool = True) -> Replay | None:
        """Go through the moments from the `first` on. None if their samples contradict the model or each other.

        While `trusting` the model, samples of all the states at once turn a guess into knowledge.
        """
        if (moment := moments[first]).step == 0:
            moments = [moment._replace(predicted=self._start(moment.samples, moment.doubted)), *moments[1:]]
        return self.through(moments, first, trusting=trusting)

    def through(self, moments: list[Moment], first: int = 0, *, trusting: bool = True) -> Replay | None:
        """As `replayed`, but even step 0 starts from the set that it has."""
        moments, moment = moments.copy(), moments[first]
        for n in range(first, len(moments)):
            if (found := self._after(moment, trusting=trusting)) is None:
                return None
            now, sure = found
            if n + 1 < len(moments):
                if (later := self._between(now, moment.samples, moments[n + 1].before)) is None and sure:
                    return None
                following = moments[n + 1]._replace(theta=moment.theta)
                moments[n + 1] = moment = self.predicted(following, later or now, sure=sure)
        return Replay(moments, now, sure)

    def cautious_after(self, cautious: Joint | None, oldest: Moment, following: Moment) -> Joint | None:
        """Carry a set with wider errors past the oldest moment. None if nothing is sure there."""
        if not following.sure:
            return None
        if oldest.step == 0 and oldest.sure:
            cautious = self._start(oldest.samples, oldest.doubted, _CAUTION)
        found = self._after(oldest._replace(predicted=cautious or oldest.predicted, theta=self._prior), _CAUTION)
        carried = found and self._between(found[0], oldest.samples, following.before, _CAUTION)
        return (carried and self._filter.predicted(carried, following.before)) or following.predicted

    def _after(self, moment: Moment, caution: float = 1.0, *, trusting: bool = True) -> tuple[Joint, bool] | None:
        """The set after the samples of the moment itself, and whether it is sure. None if they contradict it."""
        allowed, stops = self._allowed([s for s in moment.samples if not s.share], caution), self._filter.stops
        states = allowed[:, : self._count]
        whole = np.isfinite(states).all() and (np.maximum(states[0], stops[0]) <= np.minimum(states[1], stops[1])).all()
        if whole and trusting and not moment.sure:
            return self._afresh(moment.theta, states), True
        possible = (allowed[0] <= allowed[1]).all()
        if found := possible and self._filter.sampled(
            moment.predicted, Step(moment.step, moment.last_inputs), 0, allowed
        ):
            return found, moment.sure
        if moment.sure:
            return None
        # A guess gives way to the samples.
        states = np.where(np.isfinite(states), np.sort(states, axis=0), moment.predicted.middle[self._p :])
        return self._afresh(self._prior, states), False

    def _between(self, joint: Joint, samples: list[Sample], step: Step, caution: float = 1.0) -> Joint | None:
        """The part of the set at this step's start that can have given the samples that were drawn during it."""
        found: Joint | None = joint
        for sample in (sample for sample in samples if sample.share):
            found = found and self._filter.sampled(found, step, sample.share, self._allowed([sample], caution))
        return found

    def _start(self, samples: list[Sample], doubted: list[Sample], caution: float = 1.0) -> Joint:
        """Without `initial_error`, a state starts where its first sample says, or else as if that had read `initial`.

        If that sample is in doubt, it may be anywhere between the two.
        """
        declared = self._process.initial_state
        start = declared + np.outer([-1, 1], [state.initial_error or 0 for state in self._process.states])
        for i in np.flatnonzero(self._by_sample).tolist():
            trusted, others = ([s for s in group if s.signal == i and not s.share] for group in (samples, doubted))
            read = trusted or [Sample(0, 0.0, i, declared[i]), *others]
            ends = np.array([self._allowed([sample], caution)[:, i] for sample in read])
            start[:, i] = ends.min(), ends.max()
        return self._afresh(self._prior, start)

    def _afresh(self, theta: Array, states: Array) -> Joint:
        return Joint.of_box(np.hstack([theta, np.clip(states, *self._filter.stops)]))

    def _allowed(self, samples: Iterable[Sample], caution: float = 1.0) -> Float[Array, "side signal"]:
        """What all of these allow, which is anything for a signal with none."""
        allowed = np.outer([-np.inf, np.inf], np.ones(len(self._sensors.bound)))
        for _, _, signal, value in samples:
            low, high = self._sensors.allowed(signal, value, caution)
            rounding = ROUNDING * (self._filter.scale[signal] if signal < self._count else abs(value) + 1e-9)
            rounding += ROUNDOFF * (abs(low) + abs(high))
            allowed[:, signal] = max(allowed[0, signal], low - rounding), min(allowed[1, signal], high + rounding)
        return allowed


def set_aside(moments: list[Moment], samples: Collection[Sample]) -> list[Moment]:
    return [
        moment._replace(
            samples=[sample for sample in moment.samples if sample not in samples],
            doubted=moment.doubted + [sample for sample in moment.samples if sample in samples],
        )
        for moment in moments
    ]
