"""Bounds on the state and on θ from the samples, some of which may be late, missing or wild.

A sample counts at the time when it was drawn. So the last few steps are kept, each with the set that was predicted for
it, and are gone through again from the earliest one that has news.
"""

import itertools
import math
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import SIGN, Array, clipped
from dctmpc.estimation.box_filter import BoxFilter
from dctmpc.estimation.filtering import Filter, Known, KnownTheta, Prior, Sample, Taken
from dctmpc.estimation.history import History, Moment, Passed, Replay, Seen, set_aside
from dctmpc.estimation.inquiry import Inquiry, Trials
from dctmpc.estimation.joint import after_drift
from dctmpc.estimation.joint_filter import JointFilter
from dctmpc.process.sensors import AnyAssay, Sensors, side_of, step_and_share
from dctmpc.proof.prover import Prover
from dctmpc.settings import ControllerSettings

OVERDUE = 48  # steps by which an assay may be later than expected
_MOST_SPARE = 10  # steps that are kept beyond the longest delay, in which a wild sample can still be found
_MOST_SPENT = 1000  # assays that are remembered beyond those steps, in case one is withdrawn
_BRIEF = 3  # steps: a search through no more is too quick to cut short
_FORGIVEN_AFTER = 15  # good samples that cancel one contradiction
# Only a second contradiction needs the cautious set, so it lags by up to so many steps until there is a first.
_MOST_BEHIND = 200
_HASTE = 4  # steps that it is then carried through in each


class Knowledge(NamedTuple):
    """What is known after a step's samples. Checkpoints store the names of these fields."""

    moments: list[Moment]  # the present one last
    now: Known
    # Predicted from wider errors, and from no sample that is still kept. So a wild one spares it.
    cautious: Known | None
    theta_box: Float[Array, "side parameter"]  # which only drift or a revision widens
    inside: bool  # whether the truth is surely in `now`, so that a certificate can start from it
    spent: Float[Array, "_assay _field"]  # the step, signal, value and side of each assay that counts but is not kept
    adrift: Float[Array, "side input"] | None = None  # bounds on the inputs since the present moment, if unknown
    contradiction: bool = False  # at this step, as are the next three
    revised: bool = False  # whether something that earlier plans rest on no longer holds
    remark: str = ""  # which samples were not used, in words
    blamed: Sequence[Sample] = []
    strikes: int = 0  # contradictions that have not been forgiven
    rounds: int = 0  # steps with good samples of the `watched` signal, since the last strike was given or forgiven
    watched: int | None = None  # of the signals that were last blamed, the rarest
    falsified: bool = False
    untested: Sequence[int] = []  # the signals whose last sample is no longer kept, though no other has tested it
    inquiry: Inquiry | None = None  # if time ran out in it. Then no sample is judged yet, and `now` is only a guess.
    behind: Sequence[Passed] = []  # what lies between the cautious set and the first moment

    @property
    def section(self) -> Array:
        return self.now.box[:, self.theta_box.shape[1] :]

    def trusted(self, measurement: Float[Array, " signal"]) -> Float[Array, " signal"] | None:
        """The samples that an earlier plan's feedback may act on. None if such a plan no longer holds."""
        trusted = measurement.copy()
        for sample in self.blamed:
            trusted[sample.signal] = np.nan
        return None if self.revised else trusted

    def since(self, step: int) -> tuple[Array, list[Array]]:
        """For a step that is kept: a box that holds its state, and the inputs from the step before on, or NaN."""
        moments = self.moments[step - self.moments[0].step :]
        box = moments[0].predicted.box[:, self.theta_box.shape[1] :] if moments[1:] else self.section
        return box, [np.where(low == high, low, np.nan) for low, high in (moment.last_inputs for moment in moments)]

    def seen(self) -> list[Seen]:
        """Its moments."""
        count, found = self.theta_box.shape[1], []
        for step, (low, high), predicted, _, _, samples, doubted in self.moments:
            box = predicted.box[:, count:]
            box = np.where(np.isfinite(box).all(axis=0), box, predicted.middle[count:])
            found.append(Seen(step, np.where(low == high, low, np.nan), box, samples + doubted))
        return found

    def withdrawn(self, sample: Sample) -> bool:
        """Whether one that was set aside has been withdrawn."""
        place = sample.step - self.moments[0].step
        return place >= 0 and sample not in self.moments[place].doubted

    def after(self, sample: Sample) -> list[Sample]:
        """The trusted samples of its signal that were drawn no earlier."""
        return [
            s
            for s in _trusted([] if self.inquiry else self.moments)
            if s.signal == sample.signal and s[:2] >= sample[:2]
        ]


class Observer:
    def __init__(
        self,
        prover: Prover,
        sensors: Sensors,
        settings: ControllerSettings,
        known: Float[Array, " parameter"] | None = None,
        *,
        lasting: bool = True,
    ) -> None:
        """`known` holds the true θ, for a controller that is told it. Bounds that are not `lasting` may shrink."""
        self._lag = _MOST_BEHIND * lasting
        system, self._sensors, self._patience = prover.step.system, sensors, settings.estimator.patience
        self._process, self._p = system.process, len(system.process.parameters)
        guess = system.nominal_theta if known is None else np.clip(known, -1, 1)
        unknown = (system.pace > 0) | (known is None)  # To be told where one starts says nothing of its drift.
        self.prior = np.where(unknown, system.theta_bounds, guess + 1e-12 * SIGN)
        self._unmodelled = known is not None and bool((np.abs(known) > 1 + 1e-9).any())
        learning = settings.kind == "adaptive" or (settings.kind == "known" and bool(unknown.any()))
        parts = prover, sensors, Prior(self.prior, guess, learning)
        self._joint = sensors.need_joint_set and settings.certificate == "proven"
        self._filter: Filter = JointFilter(*parts) if self._joint else BoxFilter(*parts, settings)
        self._history = History(self._filter)
        every, delay = (values[sensors.sampled] for values in (sensors.every, sensors.delay))
        spare = min(2 + 2 * every.max(initial=1), _MOST_SPARE) if self._joint else 2
        self._kept = int(delay.max(initial=0) + (OVERDUE + 1 if sensors.assayed.any() else spare))
        self._online = [(n, int(sensors.delay[n])) for n in np.flatnonzero(sensors.sampled & ~sensors.assayed).tolist()]

    def first(self, measurement: Float[Array, " signal"], assays: Sequence[AnyAssay] = ()) -> Knowledge:
        start = self._history.first()
        blank = Knowledge([start], start.predicted, None, self.prior, True, np.zeros((0, 4)))
        news = self._arrivals(0, measurement, assays)
        return self._informed(blank._replace(falsified=self._unmodelled), news, Trials())

    def next(
        self,
        last: Knowledge,
        step: int,
        applied: Float[Array, " input"],
        promised: Float[Array, "side state"] | None,
        measurement: Float[Array, " signal"],
        assays: Sequence[AnyAssay] = (),
        trials: Trials | None = None,
    ) -> Knowledge:
        """What is known after `step`, and after any before it that were missed. Its plan may have `promised` a box."""
        moments, now, _, theta_box, inside, spent, inputs = last[:7]
        inputs, untested = np.array([applied, applied]) if inputs is None else inputs, last.untested
        news = self._arrivals(step + 1, measurement, assays)
        withdrawing = any(math.isnan(sample.value) for sample in news)
        late = [sample.step for sample in news if self._joint and not withdrawing]
        while (present := moments[-1]).step <= step:
            while len(moments) >= self._kept and not last.inquiry:
                # A box has no cautious set to fall back on, so a sample stays until another has put it to the test.
                if waiting := [] if self._joint else _untested(moments):
                    if len(moments) <= OVERDUE:
                        break
                    untested = sorted({*untested, *waiting})
                last = self._passing(last, *moments[:2]) if self._joint else last
                if used := [(s.step + s.share, *s[2:]) for s in moments[0].samples if self._sensors.assayed[s.signal]]:
                    spent = np.vstack([spent, used])[-_MOST_SPENT:]
                moments = moments[1:]
            moment = Moment(present.step + 1, inputs, now, False, present.theta, [], [])
            # A late sample has the last step predicted anew. Until then, the set before it serves as a guess.
            if present.step < step or not any(moments[0].step <= drawn <= step for drawn in late):
                moment = self._history.predicted(moment, now, Taken(present.step, inputs, promised), sure=inside)
            moments = [*moments, moment]
            now, inside, theta_box = moment.predicted, moment.sure, after_drift(theta_box, self._filter.pace)
        predicted = Knowledge(moments, now, last.cautious, theta_box, inside, spent, None, *last[7:])
        return self._informed(predicted._replace(untested=untested), news, trials or Trials())

    def adrift(self, last: Knowledge | None, seen: Float[Array, "*side input"] | None = None) -> Knowledge:
        """Inputs that are not known may have been anywhere within their bounds, or where they were `seen`.

        If two rows were seen, they take the place of those bounds.
        """
        last, bounds = last or self.first(np.full(len(self._sensors.bound), np.nan)), self._process.input_bounds
        ends = np.where(np.isfinite(seen := bounds if seen is None else np.asarray(seen, float)), seen, bounds)
        ends = np.vstack([ends, *[bounds] * (seen.ndim < 2), *([] if last.adrift is None else [last.adrift])])
        return last._replace(adrift=np.array([ends.min(axis=0), ends.max(axis=0)]))

    def adopted(self, stored: Knowledge) -> Knowledge:
        """What was stored with the other kind of set goes on from the box around that."""
        if isinstance(stored.now, self._filter.kind):
            return stored
        now = self._filter.afresh(stored.now.box)
        moment = stored.moments[-1]._replace(predicted=now, sure=stored.inside, samples=[], doubted=[])
        untested = [n for n, _ in self._online]
        return stored._replace(moments=[moment], now=now, cautious=None, behind=[], untested=untested, inquiry=None)

    def retraced(
        self, last: Knowledge, log: Sequence[Seen], start: Float[Array, "side state"], aside: Collection[Sample]
    ) -> Knowledge | None:
        """In place of the `last`: what follows from the `log` alone, with the whole prior and this `start`.

        None if its samples contradict the model, even without those that are set `aside`.
        """
        first = self._filter.afresh(np.hstack([self.prior, clipped(start, *self._filter.stops)]))
        moments = [Moment(s.step, np.array([s.last_input] * 2), first, True, self.prior, s.samples, []) for s in log]
        if not (replay := self._history.through(set_aside(moments, aside))):
            return None
        theta_box = replay.now.box[:, : self._p] if replay.sure and self._filter.prior.learning else self.prior
        blamed = [sample for sample in last.blamed if sample in aside]
        found = Knowledge(replay.moments[-self._kept :], replay.now, None, theta_box, replay.sure, last.spent)
        return found._replace(contradiction=last.contradiction, revised=True, blamed=blamed)

    def known_theta(self, knowledge: Knowledge) -> KnownTheta:
        return self._filter.known_theta(knowledge.now, knowledge.theta_box)

    def estimate(self, knowledge: Knowledge) -> Float[Array, " parameter"]:
        return self._filter.estimate(knowledge.now, knowledge.theta_box)

    def _passing(self, last: Knowledge, oldest: Moment, following: Moment) -> Knowledge:
        if not following.sure:
            return last._replace(cautious=None, behind=[])
        behind = [*last.behind, Passed.of(oldest, following)]
        last = last._replace(cautious=last.cautious or oldest.predicted, behind=behind)
        return self._carried(last, _HASTE if last.strikes else max(len(behind) - self._lag, 0))

    def _carried(self, last: Knowledge, steps: int) -> Knowledge:
        assert last.cautious
        cautious = self._history.cautious_after(last.cautious, last.behind[:steps])
        return last._replace(cautious=cautious, behind=last.behind[steps:])

    def _caught_up(self, last: Knowledge, trials: Trials) -> Knowledge:
        """As far as the `trials` allow, each of which is as much work as one of a search. Once overdue, it is lost."""
        while last.behind and trials.take(first=not trials.spent):
            last = self._carried(last, len(last.moments))
        return last._replace(cautious=None, behind=[]) if last.behind and self._overdue(last.moments) else last

    def _overdue(self, moments: list[Moment]) -> bool:
        return len(moments) > self._kept + OVERDUE

    def _informed(self, last: Knowledge, news: list[Sample], trials: Trials) -> Knowledge:
        """Enter each sample at the moment when it was drawn, and go through the moments from there."""
        history, oldest, step = self._history, last.moments[0].step, last.moments[-1].step
        unusable = [sample for sample in news if not oldest <= sample.step + sample.share <= step]
        news = [sample for sample in news if sample not in unusable]
        moments = _entered(last.moments, news)
        if void := [sample for sample in unusable if _voids(sample, unusable, last.spent)]:
            last = last._replace(cautious=None, behind=[], spent=last.spent[:0])
        if void or last.falsified:
            moments = [moment._replace(sure=False, theta=self.prior) for moment in moments]
        held = set(_trusted(moments))
        fresh, withdrawn = [s for s in news if s in held], [s for s in _trusted(last.moments) if s not in held]
        starts = [sample for sample in fresh if step and history.gives_start(sample)]
        elsewhere = [sample for sample in starts if history.misplaces_start(sample)]
        remarks = {
            f"Not used, as only samples of steps {oldest} to {step} can be: {{}}.": unusable,
            "What was known rested on a result that is now withdrawn, so all the states must be sampled at once.": void,
            "Withdrawn: {}.": withdrawn,
            "The start was not at `initial`, as earlier steps assumed, to judge by {}.": elsewhere,
        }
        remark = " ".join([text.format(self._listed(samples)) for text, samples in remarks.items() if samples])
        revised = bool(withdrawn or starts or void or (step and any(map(history.unsettles_start, fresh))))

        since = oldest if void else min([sample.step for sample in fresh + withdrawn], default=step)
        if begun := last.inquiry:
            fresh, since = [sample for sample in begun.fresh if sample in held] + fresh, min(since, begun.since)
        if (replay := history.replayed(moments, since - oldest, trusting=not last.falsified)) is None:
            groups, suspects = begun[:2] if begun and not revised else ([_trusted(moments)], [])
            last = last._replace(moments=moments, revised=revised or bool(begun), remark=remark)
            return self._contradicted(last, Inquiry(groups, suspects, fresh, since), trials)
        theta_box = self.prior if revised else last.theta_box
        # What rests on an assumed start is not reported of θ, since the samples of step 0 may yet say otherwise.
        if replay.sure and step >= history.start_known_at and self._filter.prior.learning:
            theta_box = clipped(replay.now.box[:, : self._p], theta_box[0], theta_box[1])
        rounds = last.rounds + any(last.watched in (None, sample.signal) for sample in fresh)
        return last._replace(
            moments=replay.moments,
            now=replay.now,
            theta_box=theta_box,
            inside=replay.sure,
            contradiction=bool(elsewhere),
            revised=revised,
            remark=remark,
            blamed=[],
            strikes=max(last.strikes - rounds // _FORGIVEN_AFTER, 0),
            rounds=rounds % _FORGIVEN_AFTER,
            untested=[n for n in last.untested if not (moments[-1].sure and n in _valued(fresh))],
            inquiry=None,
        )

    def _arrivals(self, step: int, measurement: Array, assays: Sequence[AnyAssay]) -> list[Sample]:
        read = measurement.tolist()
        samples = [Sample(step - late, 0.0, n, read[n]) for n, late in self._online if late <= step]
        samples = [sample for sample in samples if not math.isnan(sample.value)]
        return samples + [self.sample_of(assay) for assay in assays]

    def sample_of(self, assay: AnyAssay) -> Sample:
        signal, time, value = assay[:3]
        whole, share = step_and_share(time / self._process.sample_time)
        return Sample(int(whole), share, self._process.signal_names.index(signal), value, side_of(assay))

    def _contradicted(self, last: Knowledge, inquiry: Inquiry, trials: Trials) -> Knowledge:
        """Set aside each sample that could alone be to blame, so that the set holds the truth whichever was wild.

        A second contradiction suggests that the wild one is no longer kept. So the first moment then gets a wider set.
        If it may be one that nothing tested, it could be any amount off, and nothing is sure there.
        """
        moments, strikes, history, taken = last.moments, last.strikes + 1, self._history, _trusted(last.moments)
        replay, blamed, doubting = None, taken, bool((last.strikes and moments[0].step) or last.untested)
        if strikes < self._patience:
            if (inquiry := self._pursued(moments, inquiry, trials)).groups:
                return self._undecided(last, inquiry)
            if doubting and (last := self._caught_up(last, trials)).behind:
                return self._undecided(last, inquiry)
            if doubting:
                wider = last.cautious if self._joint else history.around_samples(moments[0])
                first = moments[0]._replace(
                    predicted=wider or moments[0].predicted, sure=bool(wider and not last.untested)
                )
                moments = [first._replace(theta=self.prior), *moments[1:]]
            # With no suspect, several samples were wild, and the newest are the likeliest. But those that came while
            # the search was put down are newer only by chance, and one of them has contradicted the model again.
            strikes += bool(last.inquiry and not inquiry.suspects)
            for blamed in (inquiry.suspects, *[inquiry.fresh] * (not last.inquiry), taken):
                if replay := self._without(moments, blamed):
                    break
        if falsified := replay is None:
            moments = [moment._replace(sure=False, theta=self.prior) for moment in moments]
            replay = history.replayed(moments, 0, trusting=False)
        assert replay is not None
        remark = f"The samples contradict the model. Set aside: {self._listed(blamed) or 'older ones'}."
        return last._replace(
            moments=replay.moments,
            now=replay.now,
            theta_box=replay.now.box[:, : self._p] if replay.sure and self._filter.prior.learning else self.prior,
            inside=replay.sure,
            contradiction=True,
            revised=last.revised or doubting or any(sample not in inquiry.fresh for sample in blamed),
            remark=f"{last.remark} {remark}".lstrip(),
            blamed=blamed,
            strikes=strikes,
            rounds=0,
            watched=max([sample.signal for sample in blamed], key=self._sensors.every.item, default=None),
            falsified=falsified,
            untested=[],
            inquiry=None,
        )

    def _pursued(self, moments: list[Moment], inquiry: Inquiry, trials: Trials) -> Inquiry:
        """No moment is dropped meanwhile. So once it is overdue, all that it has not cleared are suspects."""

        def agree_without(group: list[Sample]) -> bool:
            return bool(self._without(moments, group, min(inquiry.since, group[0].step) - moments[0].step))

        inquiry = inquiry.pursued(agree_without, trials if len(moments) > _BRIEF else Trials())
        if inquiry.groups and self._overdue(moments):
            return inquiry._replace(groups=[], suspects=list(itertools.chain(inquiry.suspects, *inquiry.groups)))
        return inquiry

    def _undecided(self, last: Knowledge, inquiry: Inquiry) -> Knowledge:
        """Any sample may be the wild one, so nothing is sure. What was predicted serves as a guess."""
        if not np.isfinite((now := last.now).box).all():
            now = self._filter.afresh(np.where(np.isfinite(now.box), now.box, now.middle), now)
        unsure = last._replace(now=now, theta_box=self.prior, inside=False, revised=True)
        return unsure._replace(contradiction=False, blamed=[], inquiry=inquiry)

    def _without(self, moments: list[Moment], samples: list[Sample], first: int = 0) -> Replay | None:
        return self._history.replayed(set_aside(moments, samples), first)

    def _listed(self, samples: list[Sample]) -> str:
        names = [f"{self._process.signal_names[s.signal]} of step {round(s.step + s.share, 2):g}" for s in samples]
        return ", ".join(names) if len(names) < 6 else f"{names[0]} and {len(names) - 1} more"


def _voids(sample: Sample, news: list[Sample], spent: Array) -> bool:
    """Whether this withdraws a spent assay that is not given again, or may withdraw one that is not remembered."""
    if not np.isnan(sample.value):
        return False
    when, given = sample.step + sample.share, [other[3:] for other in news if other[:3] == sample[:3]]
    again = given[np.flatnonzero(np.isnan(given).any(axis=1))[-1] :]
    results = spent[(spent[:, 0] == when) & (spent[:, 1] == sample.signal), 2:].tolist()
    return bool(
        any(tuple(result) not in again for result in results) or (len(spent) == _MOST_SPENT and when < spent[0, 0] + 1)
    )


def _untested(moments: list[Moment]) -> list[int]:
    """The signals of the first one's samples, of which no later value has been held against a sure prediction."""
    tested = _valued(_trusted(moment for moment in moments[1:] if moment.sure))
    return [sample.signal for sample in moments[0].samples if sample.signal not in tested]


def _valued(samples: list[Sample]) -> set[int]:
    """Their signals, without those that have only limits."""
    return {sample.signal for sample in samples if not sample.side}


def _trusted(moments: Iterable[Moment]) -> list[Sample]:
    return [sample for moment in moments for sample in moment.samples]


def _entered(moments: list[Moment], samples: list[Sample]) -> list[Moment]:
    """One with no value withdraws the others of its signal and time."""
    moments = moments.copy()
    for sample in samples:
        moment = moments[place := sample.step - moments[0].step]
        if math.isnan(sample.value):
            kept, doubted = (
                [s for s in group if (s.share, s.signal) != (sample.share, sample.signal)]
                for group in (moment.samples, moment.doubted)
            )
            moments[place] = moment._replace(samples=kept, doubted=doubted)
        else:
            moments[place] = Moment(*moment[:5], [*moment.samples, sample], moment.doubted)
    return moments
