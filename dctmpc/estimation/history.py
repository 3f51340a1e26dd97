"""The last few steps with their samples, and the joint set that follows from going through them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import Array
from dctmpc.estimation.filtering import Filter, shrank
from dctmpc.estimation.joint import Joint
from dctmpc.sensors import Sensors

ROUNDING = 1e-7  # of a range: the error that even an exact sample may have
_CAUTION = 2.0  # times the declared errors
_REFINEMENTS, _LOOSE = 3, 0.02


class Moment(NamedTuple):
    """One of the steps that are kept."""

    step: int
    last_input: Float[Array, " input"]  # held before it
    samples: Float[Array, " signal"]  # drawn at it. NaN unless one has arrived and is trusted.
    doubted: Float[Array, " signal"]  # those that were set aside
    predicted: Joint  # before its samples
    input_known: bool = True
    sure: bool = True  # whether the truth is in that set, which otherwise is a guess
    looseness: float = 0.0

    @classmethod
    def blank(cls, step: int, last_input: Array, predicted: Joint, signals: int) -> "Moment":
        return cls(step, last_input, np.full(signals, np.nan), np.full(signals, np.nan), predicted)

    def with_sample(self, signal: int, value: float) -> "Moment":
        samples = self.samples.copy()
        samples[signal] = value
        return self._replace(samples=samples)


class Sample(NamedTuple):
    place: int  # of its moment, among those that are kept
    signal: int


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
        blank = Moment.blank(0, np.array(self._process.rest_input), Joint.of_box(self._prior), len(self._sensors.bound))
        return blank._replace(predicted=self._start(blank, self._prior))

    def misplaced_start(self, moment: Moment, signal: int) -> str:
        """The state's name, if this is its sample of step 0 and shows that it was not where that was assumed."""
        if moment.step or signal >= self._count or not self._by_sample[signal]:
            return ""
        assumed, read = self.first().predicted.box[:, self._p + signal], self._allowed(moment.samples)[:, signal]
        return self._process.state_names[signal] if read[0] > assumed[1] or read[1] < assumed[0] else ""

    def predicted(self, moment: Moment, before: Joint, *, sure: bool) -> Moment:
        """The moment, as it follows from the set a step before. Where the proof loses that, a guess takes its place."""
        if found := self._filter.predicted(before, moment.step - 1, moment.last_input):
            return moment._replace(predicted=found.joint, sure=sure and moment.input_known, looseness=found.looseness)
        guess = self._filter.guessed(before, moment.step - 1, moment.last_input)
        return moment._replace(
            predicted=self._afresh(before.box[:, : self._p], np.array([guess, guess])), sure=False, looseness=0.0
        )

    def replayed(self, moments: list[Moment], first: int, theta: Array | None) -> Replay | None:
        """Go through the moments from the `first` on. None if their samples contradict the model or each other.

        `theta` is a box that surely holds θ. With it, samples of all the states at once turn a guess into knowledge.
        """
        moments, moment, stops = moments.copy(), moments[first], self._filter.stops
        if moment.step == 0:
            moments[0] = moment = moment._replace(predicted=self._start(moment, moment.predicted.box[:, : self._p]))
        for n in range(first, len(moments)):
            allowed, sure = self._allowed(moment.samples), moment.sure
            states = allowed[:, : self._count]
            if not sure and theta is not None and ((states[0] <= stops[1]) & (states[1] >= stops[0])).all():
                now, sure = self._afresh(theta, states), True
            elif found := self._filter.sampled(moment.predicted, moment.step, moment.last_input, allowed):
                now = found
            elif sure:
                return None
            else:  # a guess gives way to the samples
                now = self._afresh(self._prior, np.where(np.isnan(states), moment.predicted.middle[self._p :], states))
            if n + 1 < len(moments):
                moments[n + 1] = moment = self.predicted(moments[n + 1], now, sure=sure)
        return Replay(moments, now, sure)

    def refined(self, replay: Replay, theta: Array) -> Replay:
        """The remainders shrink with Θ, so once that has shrunk, the same samples tell more."""
        for _ in range(_REFINEMENTS):
            first, p = replay.moments[0], self._p
            loose = max(moment.looseness for moment in replay.moments[1:] or [first]) > _LOOSE
            if not (
                loose and first.sure and replay.sure and shrank(first.predicted.axes[:p, :p], replay.now.axes[:p, :p])
            ):
                break
            narrower = self._filter.within(first.predicted, replay.now)
            if not (
                again := narrower and self.replayed([first._replace(predicted=narrower), *replay.moments[1:]], 0, theta)
            ):
                break
            # Step 0 stays as it was declared. A later moment keeps the gain, so that it is not sought again.
            kept = again.moments if first.step else [first, *again.moments[1:]]
            replay, before = again._replace(moments=kept), replay.now
            if not shrank(before.axes, replay.now.axes):
                break
        return replay

    def cautious_after(self, cautious: Joint | None, oldest: Moment, following: Moment) -> Joint | None:
        """Carry a set with wider errors past the oldest moment. None if nothing is sure there."""
        allowed = self._allowed(oldest.samples, _CAUTION)
        if not (following.sure and following.input_known):
            return None
        if oldest.step == 0 and oldest.sure:
            cautious = self._start(oldest, self._prior, _CAUTION)
        cautious = cautious and self._filter.sampled(cautious, oldest.step, oldest.last_input, allowed)
        if not cautious and not np.isnan(allowed[:, : self._count]).any():
            cautious = self._afresh(self._prior, allowed[:, : self._count])
        carried = cautious and self._filter.predicted(cautious, oldest.step, following.last_input)
        return carried.joint if carried else following.predicted

    @staticmethod
    def without(moments: list[Moment], samples: list[Sample]) -> list[Moment]:
        moments = moments.copy()
        for place, signal in samples:
            doubted = np.where(
                np.arange(len(moments[place].doubted)) == signal, moments[place].samples, moments[place].doubted
            )
            moments[place] = moments[place].with_sample(signal, np.nan)._replace(doubted=doubted)
        return moments

    def _start(self, moment: Moment, theta: Array, caution: float = 1.0) -> Joint:
        """Without `initial_error`, a state starts where its first sample says, or else as if that had read `initial`.

        If that sample is in doubt, it may be anywhere between the two.
        """
        declared, count = self._process.initial_state, self._count
        read = moment.samples.copy()
        read[:count] = np.where(np.isnan(read[:count]), declared, read[:count])
        trusted, doubted = (self._allowed(values, caution)[:, :count] for values in (read, moment.doubted))
        errors = np.outer([-1, 1], [state.initial_error or 0 for state in self._process.states])
        sampled = [np.fmin(trusted[0], doubted[0]), np.fmax(trusted[1], doubted[1])]
        return self._afresh(theta, np.asarray(np.where(self._by_sample, sampled, declared + errors)))

    def _afresh(self, theta: Array, states: Array) -> Joint:
        return Joint.of_box(np.hstack([theta, np.clip(states, *self._filter.stops)]))

    def _allowed(self, samples: Array, caution: float = 1.0) -> Array:
        sizes = np.concatenate([self._filter.scale, np.abs(samples[self._count :]) + 1e-9])
        return np.asarray(self._sensors.allowed(samples, caution) + np.outer([-ROUNDING, ROUNDING], sizes))
