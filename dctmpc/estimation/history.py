"""The last few steps with their samples, and the set that follows from going through them."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import SIGN, Array
from dctmpc.estimation.filtering import Filter, Known, Sample, Taken
from dctmpc.estimation.joint import after_drift

_CAUTION = 2.0  # times the declared errors


class Moment(NamedTuple):
    """One of the steps that are kept."""

    step: int
    last_inputs: Float[Array, "side input"]  # bounds on those since the step before, which are equal if they are known
    predicted: Known  # before its samples
    sure: bool  # whether the truth is in that set, which otherwise is a guess
    theta: Float[Array, "side parameter"]  # holds θ all the same, and rests only on samples that were drawn before
    samples: list[Sample]  # drawn at it or before the next one, and trusted
    doubted: list[Sample]  # those that were set aside

    @property
    def before(self) -> Taken:
        return Taken(self.step - 1, self.last_inputs)


class Seen(NamedTuple):
    """What is worth remembering of a moment that is no longer kept."""

    step: int
    last_input: Float[Array, " input"]  # NaN unless it is known
    box: Float[Array, "side state"]  # about where the state was
    samples: list[Sample]  # whether they were trusted or not


class Passed(NamedTuple):
    """A moment that is no longer kept, as far as the set with wider errors needs it."""

    step: int
    last_inputs: Float[Array, "side input"]
    sure: bool
    samples: list[Sample]
    doubted: list[Sample]
    inputs: Float[Array, "side input"]  # until the next step
    reached: Float[Array, "side w"]  # the box that was predicted for that

    @classmethod
    def of(cls, moment: Moment, following: Moment) -> "Passed":
        step, last_inputs, _, sure, _, samples, doubted = moment
        return cls(step, last_inputs, sure, samples, doubted, following.last_inputs, following.predicted.box)


class Replay(NamedTuple):
    moments: list[Moment]
    now: Known  # after the last one's samples
    sure: bool


class History:
    def __init__(self, filtering: Filter) -> None:
        self._filter, self._prior, self._process, sensors = (
            filtering,
            filtering.prior.box,
            filtering.process,
            filtering.sensors,
        )
        self._count, self._p = len(self._process.states), self._prior.shape[1]
        declared = np.array([state.initial_error is not None for state in self._process.states])
        self._by_sample = sensors.sampled[: self._count] & ~declared  # the states whose first sample gives their start
        self.start_known_at = int(sensors.delay[: self._count][self._by_sample].max(initial=0))

    def first(self) -> Moment:
        return Moment(0, np.array([self._process.rest_input] * 2), self._start([], []), True, self._prior, [], [])

    def gives_start(self, sample: Sample) -> bool:
        """A limit does so only together with a bound of its state, which closes its open side."""
        if sample.step or sample.share or sample.signal >= self._count or not self._by_sample[sample.signal]:
            return False
        return not sample.side or 0 < np.ptp(self._start_by(sample)) < np.inf

    def unsettles_start(self, sample: Sample) -> bool:
        """Whether it is a limit that rules `initial` out, and leaves the start open."""
        if not (sample.side and self.gives_start(sample._replace(side=0))):
            return False
        low, high = self._start_by(sample)
        return bool(np.isinf(high - low) and not low <= self._process.initial_state[sample.signal] <= high)

    def misplaces_start(self, sample: Sample) -> bool:
        """Whether this sample shows that its state did not start where that was assumed."""
        if not self.gives_start(sample):
            return False
        assumed, read = (
            self._start([], []).box[:, self._p + sample.signal],
            self._filter.allowed([sample])[:, sample.signal],
        )
        return bool(read[0] > assumed[1] or read[1] < assumed[0])

    def predicted(self, moment: Moment, before: Known, step: Taken, *, sure: bool) -> Moment:
        """The moment, as it follows from the set `before` the step to it. Where that is lost, a guess takes its place.

        Unless that set is `sure`, the moment's `theta` must be that of the one before.
        """
        known = after_drift(before.box[:, : self._p], self._filter.pace)
        theta = known if sure else after_drift(moment.theta, self._filter.pace)
        if not (found := self._filter.predicted(before, step, sure=sure)):
            guess = self._filter.guessed(before, step)
            found, sure = self._afresh(known, np.array([guess, guess]), before), False
        return Moment(moment.step, moment.last_inputs, found, sure, theta, moment.samples, moment.doubted)

    def replayed(self, moments: list[Moment], first: int, *, trusting: bool = True) -> Replay | None:
        """Go through the moments from the `first` on. None if their samples contradict the model or each other.

        While `trusting` the model, samples of all the states at once turn a guess into knowledge.
        """
        if (moment := moments[first]).step == 0:
            sure = moment.sure and not any(map(self.unsettles_start, moment.samples))
            moments = [moment._replace(predicted=self._start(moment.samples, moment.doubted), sure=sure), *moments[1:]]
        return self.through(moments, first, trusting=trusting)

    def through(self, moments: list[Moment], first: int = 0, *, trusting: bool = True) -> Replay | None:
        """As `replayed`, but even step 0 starts from the set that it has."""
        moments, moment = moments.copy(), moments[first]
        for n in range(first, len(moments)):
            if (found := self._after(moment, trusting=trusting)) is None:
                return None
            now, sure = found
            if n + 1 < len(moments):
                following = moments[n + 1]._replace(theta=moment.theta)
                if (later := self._between(now, moment.samples, following.before)) is None and sure:
                    return None
                moments[n + 1] = moment = self.predicted(following, *later or (now, following.before), sure=sure)
        return Replay(moments, now, sure)

    def cautious_after(self, cautious: Known, passed: Sequence[Passed]) -> Known:
        """Carry a set with wider errors past these moments. Where it is lost, it goes on from the usual set's box."""
        for step, last_inputs, sure, samples, doubted, inputs, reached in passed:
            start = self._start(samples, doubted, _CAUTION) if sure and not step else cautious
            found = self._after(Moment(step, last_inputs, start, sure, self._prior, samples, doubted), _CAUTION)
            carried = found and self._between(found[0], samples, Taken(step, inputs), _CAUTION)
            cautious = (carried and self._filter.predicted(*carried, sure=True)) or self._filter.afresh(reached)
        return cautious

    def around_samples(self, moment: Moment) -> Known | None:
        """All of the prior, with the states that were predicted or that any of the moment's samples say."""
        read, states = self._filter.allowed(moment.samples + moment.doubted), moment.predicted.box[:, self._p :]
        read = np.where(np.isfinite(read), read, np.nan)[:, : self._count]
        states = np.array([np.fmin(read[0], states[0]), np.fmax(read[1], states[1])])
        return self._afresh(self._prior, states, moment.predicted) if moment.sure else None

    def _after(self, moment: Moment, caution: float = 1.0, *, trusting: bool = True) -> tuple[Known, bool] | None:
        """The set after the samples of the moment itself, and whether it is sure. None if they contradict it."""
        samples, stops, predicted = [s for s in moment.samples if not s.share], self._filter.stops, moment.predicted
        if trusting and not moment.sure:
            states = self._filter.allowed(samples, caution)[:, : self._count]
            states = np.where(np.isinf(states) & np.isfinite(states[::-1]), stops, states)  # a limit's open side
            if np.isfinite(states).all() and (np.maximum(states[0], stops[0]) <= np.minimum(states[1], stops[1])).all():
                return self._afresh(moment.theta, states, predicted), True
        found = self._filter.sampled(predicted, Taken(moment.step, moment.last_inputs), samples, caution)
        if found and np.isfinite(found.box).all():
            return found, moment.sure
        if moment.sure and not found:
            return None
        # A guess gives way to the samples.
        states = np.sort(self._filter.allowed(samples, caution)[:, : self._count], axis=0)
        states = np.where(np.isfinite(states).all(axis=0), states, np.clip(predicted.middle[self._p :], *states))
        return self._afresh(moment.theta, states, predicted), False

    def _between(
        self, known: Known, samples: list[Sample], step: Taken, caution: float = 1.0
    ) -> tuple[Known, Taken] | None:
        """The set after the last sample that was drawn during this step, and what is left of the step."""
        for share in sorted({sample.share for sample in samples} - {0}):
            if not (there := self._filter.predicted(known, step._replace(until=share), sure=True)):
                break
            step, drawn = step._replace(since=share), [sample for sample in samples if sample.share == share]
            if not (found := self._filter.sampled(there, step, drawn, caution)):
                return None
            known = found
        return known, step

    def _start(self, samples: list[Sample], doubted: list[Sample], caution: float = 1.0) -> Known:
        """Without `initial_error`, a state starts where its first sample says, or else as if that had read `initial`.

        If that sample is in doubt, it may be anywhere between the two.
        """
        declared = self._process.initial_state
        start = declared + SIGN * [state.initial_error or 0 for state in self._process.states]
        for i in np.flatnonzero(self._by_sample).tolist():
            trusted, others = (
                [s for s in group if s.signal == i and self.gives_start(s)] for group in (samples, doubted)
            )
            read = trusted or [Sample(0, 0.0, i, declared[i]), *others]
            ends = np.array([self._start_by(sample, caution) for sample in read])
            start[:, i] = ends.min(), ends.max()
        return self._afresh(self._prior, start)

    def _start_by(self, sample: Sample, caution: float = 1.0) -> Float[Array, " side"]:
        ends = self._filter.allowed([sample], caution)[:, sample.signal]
        return np.clip(ends, *self._process.state_bounds[:, sample.signal]) if sample.side else ends

    def _afresh(self, theta: Array, states: Array, last: Known | None = None) -> Known:
        return self._filter.afresh(np.hstack([theta, np.clip(states, *self._filter.stops)]), last)


def set_aside(moments: list[Moment], samples: Collection[Sample]) -> list[Moment]:
    return [
        moment._replace(
            samples=[sample for sample in moment.samples if sample not in samples],
            doubted=moment.doubted + [sample for sample in moment.samples if sample in samples],
        )
        for moment in moments
    ]
