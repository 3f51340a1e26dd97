"""Bounds on the state and on θ from samples that are late, sparse, indirect or of only some states.

A sample counts at the time when it was drawn. So the last few steps are kept, each with the set that was predicted for
it, and are gone through again from the earliest one that has news.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import Array
from dctmpc.control.observer import FORGIVEN_AFTER, Evidence, KnownTheta
from dctmpc.estimation.filtering import Filter
from dctmpc.estimation.history import History, Moment, Replay, Sample, set_aside
from dctmpc.estimation.joint import Joint
from dctmpc.estimation.polytope import Polytope, Slabs
from dctmpc.planning.certifier import Certifier
from dctmpc.process.sensors import Assay, step_and_share
from dctmpc.proof.prover import ThetaSet

_MOST_SPARE = 10  # steps that are kept beyond the longest delay, in which a wild sample can still be found
OVERDUE = 48  # steps by which an assay may be later than expected
_MOST_SPENT = 1000  # assays that are remembered beyond those steps, in case one is withdrawn
_LEARNED = 2 / 3  # of the prior's volume


@dataclass(frozen=True)
class JointKnowledge:
    moments: list[Moment]  # the present one last
    now: Joint
    # Predicted for the first moment from wider errors, and from no sample that is still kept. So a wild one spares it.
    cautious: Joint | None
    theta_box: Float[Array, "side parameter"]  # which only a revision widens
    inside: bool  # whether the truth is surely in `now`, so that a certificate can start from it
    spent: Float[Array, "_assay _field"]  # the step, signal and value of each assay that counts and is no longer kept
    adrift: Float[Array, "side input"] | None = None  # bounds on the inputs since the present moment, if unknown
    contradiction: bool = False  # at this step, as are the next three
    revised: bool = False  # whether something that earlier plans rest on no longer holds
    remark: str = ""  # which samples were not used, in words
    blamed: list[Sample] = field(default_factory=list)
    strikes: int = 0  # contradictions that have not been forgiven
    rounds: int = 0  # steps with good samples, since the last strike was given or forgiven
    falsified: bool = False

    @property
    def section(self) -> Array:
        return self.now.box[:, self.theta_box.shape[1] :]

    def trusted(self, measurement: Float[Array, " signal"]) -> Float[Array, " signal"] | None:
        """The samples that an earlier plan's feedback may act on. None if such a plan no longer holds."""
        blamed = np.isin(np.arange(len(measurement)), [sample.signal for sample in self.blamed])
        return None if self.revised else np.where(blamed, np.nan, measurement)


class JointObserver:
    def __init__(self, certifier: Certifier, known: Float[Array, " parameter"] | None) -> None:
        """`known` holds the true θ, for a controller that is told it."""
        planner, formulator, system = certifier.planner, certifier.planner.formulator, certifier.planner.rows.system
        self._process, self._sensors, self._p = planner.process, formulator.sensors, len(planner.process.parameters)
        self._learning, self._patience = planner.settings.kind == "adaptive", planner.settings.estimator.patience
        self._guess = system.nominal_theta if known is None else np.clip(known, -1, 1)
        self._prior = system.theta_bounds if known is None else self._guess + 1e-12 * system.theta_bounds
        self._unmodelled = known is not None and bool((np.abs(known) > 1 + 1e-9).any())
        self._filter, self._corners = Filter(formulator.map, formulator.prover), Polytope(self._p, 0).corners
        self._filter.load_kernels()
        self._history = History(self._filter, self._sensors, self._prior)
        every, delay = (values[self._sensors.sampled] for values in (self._sensors.every, self._sensors.delay))
        spare = OVERDUE + 1 if self._sensors.assayed.any() else min(2 + 2 * every.max(initial=1), _MOST_SPARE)
        self._kept = int(delay.max(initial=0) + spare)

    def first(self, measurement: Float[Array, " signal"], assays: Sequence[Assay] = ()) -> JointKnowledge:
        start = self._history.first()
        blank = JointKnowledge(
            [start], start.predicted, None, self._prior, True, np.zeros((0, 3)), falsified=self._unmodelled
        )
        return self._informed(blank, measurement, assays)

    def next(
        self,
        last: JointKnowledge,
        step: int,
        applied: Float[Array, " input"],
        promised: Array,
        measurement: Float[Array, " signal"],
        assays: Sequence[Assay] = (),
    ) -> JointKnowledge:
        """What is known after `step`, and after any steps before it that the controller missed."""
        inputs = np.array([applied, applied]) if last.adrift is None else last.adrift
        while (now := last.moments[-1].step) <= step:
            if len(last.moments) >= self._kept:
                cautious = self._history.cautious_after(last.cautious, *last.moments[:2])
                used = [(s.step + s.share, *s[2:]) for s in last.moments[0].samples if self._sensors.assayed[s.signal]]
                spent = np.vstack([last.spent, *used])[-_MOST_SPENT:]
                last = replace(last, moments=last.moments[1:], cautious=cautious, spent=spent)
            moment = self._history.predicted(
                Moment(now + 1, inputs, last.now, False, last.moments[-1].theta, [], []), last.now, sure=last.inside
            )
            last = replace(last, moments=[*last.moments, moment], now=moment.predicted, inside=moment.sure)
        return self._informed(replace(last, adrift=None), measurement, assays)

    def adrift(self, last: JointKnowledge | None, seen: Float[Array, " input"] | None = None) -> JointKnowledge:
        """Inputs that are not known may have been anywhere within their bounds, or where they were `seen`."""
        last = last or self.first(np.full(len(self._sensors.bound), np.nan))
        low, high = self._process.input_bounds if last.adrift is None else last.adrift
        seen = low if seen is None else np.where(np.isfinite(seen), seen, low)
        return replace(last, adrift=np.array([np.minimum(low, seen), np.maximum(high, seen)]))

    def evidence(self, knowledge: JointKnowledge, step: int, held: Array, measurement: Array) -> Evidence:
        """The moments already have the input that was `held`, and the `measurement`."""
        moments, oldest = knowledge.moments, knowledge.moments[0].step

        def since(drawn: int) -> tuple[Array, list[Array]]:
            inputs = (moment.last_inputs for moment in moments[drawn - oldest :])
            box = knowledge.section if drawn == step else moments[drawn - oldest].predicted.box[:, self._p :]
            return box, [np.where(low == high, low, np.nan) for low, high in inputs]

        def settles(sample: Sample) -> bool:
            withdrawn = sample.step >= oldest and sample not in moments[sample.step - oldest].doubted
            return withdrawn or any(s.signal == sample.signal and s[:2] >= sample[:2] for s in _trusted(moments))

        return Evidence(knowledge.blamed, since, settles)

    def known_theta(self, knowledge: JointKnowledge) -> KnownTheta:
        """Until the samples say much, the estimate is the nominal θ, for which the first plan was made."""
        prior = ThetaSet(self._prior.mean(axis=0), np.diag(np.ptp(self._prior, axis=0) / 2), self._prior)
        theta_set, box = self._filter.theta_set(knowledge.now), knowledge.theta_box
        learned = abs(np.linalg.det(theta_set.axes)) < _LEARNED * np.linalg.det(prior.axes)
        estimate = knowledge.now.middle[: self._p] if learned else self._guess
        if not self._learning:
            theta_set, box, estimate = prior, self._prior, self._guess
        frame = np.linalg.svd(theta_set.axes)[0] if np.count_nonzero(theta_set.axes) > self._p else np.eye(self._p)
        ends = theta_set.centre @ frame + np.outer([-1, 1], np.abs(frame.T @ theta_set.axes).sum(axis=1))
        return KnownTheta(theta_set, self._corners(Slabs(frame, ends)), frame, np.clip(estimate, *box), box)

    def _informed(self, last: JointKnowledge, measurement: Array, assays: Sequence[Assay]) -> JointKnowledge:
        """Enter each sample at the moment when it was drawn, and go through the moments from there."""
        history, oldest, step = self._history, last.moments[0].step, last.moments[-1].step
        news = self._arrivals(step, measurement, assays)
        unusable = [sample for sample in news if not oldest <= sample.step + sample.share <= step]
        news = [sample for sample in news if oldest <= sample.step + sample.share <= step]
        moments = _entered(last.moments, news)
        if void := [sample for sample in unusable if _voids(sample, unusable, last.spent)]:
            last = replace(last, cautious=None, spent=last.spent[:0])
        if void or last.falsified:
            moments = [moment._replace(sure=False, theta=self._prior) for moment in moments]
        held = _trusted(moments)
        fresh, withdrawn = [s for s in news if s in held], [s for s in _trusted(last.moments) if s not in held]
        starts = [sample for sample in fresh if history.gives_start(sample) and step]
        elsewhere = [self._process.signal_names[s.signal] for s in starts if history.misplaces_start(s)]
        remarks = {
            f"Not used, as only samples of steps {oldest} to {step} can be: {self._listed(unusable)}.": unusable,
            "What was known rested on a result that is now withdrawn, so all the states must be sampled at once.": void,
            f"Withdrawn: {self._listed(withdrawn)}.": withdrawn,
            f"The start of {', '.join(elsewhere)} was not at `initial`, as earlier steps assumed.": elsewhere,
        }
        remark = " ".join(text for text, subject in remarks.items() if subject)
        revised = bool(withdrawn or starts or void)
        last = replace(last, contradiction=bool(elsewhere), revised=revised, remark=remark, blamed=[])
        theta_box = self._prior if revised else last.theta_box

        first = 0 if void else min((sample.step for sample in fresh + withdrawn), default=step) - oldest
        if (replay := history.replayed(moments, first, trusting=not last.falsified)) is None:
            return self._contradicted(last, moments, fresh, first)
        # What rests on an assumed start is not reported of θ, since the samples of step 0 may yet say otherwise.
        if replay.sure and step >= history.start_known_at:
            theta_box = np.clip(replay.now.box[:, : self._p], *theta_box)
        rounds = last.rounds + bool(fresh)
        return replace(
            last,
            moments=replay.moments,
            now=replay.now,
            theta_box=theta_box,
            inside=replay.sure,
            strikes=max(last.strikes - rounds // FORGIVEN_AFTER, 0),
            rounds=rounds % FORGIVEN_AFTER,
        )

    def _arrivals(self, step: int, measurement: Array, assays: Sequence[Assay]) -> list[Sample]:
        sensors, names = self._sensors, self._process.signal_names
        read = ~np.isnan(measurement) & sensors.sampled & ~sensors.assayed & (sensors.delay <= step)
        samples = [
            Sample(step - int(sensors.delay[n]), 0.0, n, float(measurement[n])) for n in np.flatnonzero(read).tolist()
        ]
        for signal, time, value in assays:
            whole, share = step_and_share(time / self._process.sample_time)
            samples.append(Sample(int(whole), share, names.index(signal), value))
        return samples

    def _contradicted(
        self, last: JointKnowledge, moments: list[Moment], fresh: list[Sample], news: int
    ) -> JointKnowledge:
        """Set aside each sample that could alone be to blame, so that the set holds the truth whichever was wild.

        A second contradiction suggests that the wild one is no longer kept. So the first moment then gets wider errors.
        `news` is the first moment whose samples have changed.
        """
        strikes, history, taken = last.strikes + 1, self._history, _trusted(moments)
        replay, blamed, doubting = None, taken, bool(last.strikes and moments[0].step)
        if strikes < self._patience:
            suspects = self._suspects(moments, taken, news)
            if doubting:
                first = moments[0]._replace(predicted=last.cautious or moments[0].predicted, sure=bool(last.cautious))
                moments = [first._replace(theta=self._prior), *moments[1:]]
            # With no suspect, several samples were wild, and the newest are the likeliest.
            for blamed in (suspects, fresh, taken):
                if replay := self._without(moments, blamed):
                    break
        if falsified := replay is None:
            replay = history.replayed([moment._replace(sure=False) for moment in moments], 0, trusting=False)
        assert replay is not None
        remark = f"The samples contradict the model. Set aside: {self._listed(blamed) or 'older ones'}."
        return JointKnowledge(
            moments=replay.moments,
            now=replay.now,
            cautious=last.cautious,
            theta_box=replay.now.box[:, : self._p] if replay.sure else self._prior,
            inside=replay.sure,
            spent=last.spent,
            contradiction=True,
            revised=last.revised or doubting or any(sample not in fresh for sample in blamed),
            remark=f"{last.remark} {remark}".lstrip(),
            blamed=blamed,
            strikes=strikes,
            falsified=falsified,
        )

    def _suspects(self, moments: list[Moment], samples: list[Sample], news: int) -> list[Sample]:
        """Those without any one of which all the others agree. If they do not without a whole group, it has none."""
        if not (samples and self._without(moments, samples, min(news, samples[0].step - moments[0].step))):
            return []
        if not (half := len(samples) // 2):
            return samples
        return self._suspects(moments, samples[:half], news) + self._suspects(moments, samples[half:], news)

    def _without(self, moments: list[Moment], samples: list[Sample], first: int = 0) -> Replay | None:
        return self._history.replayed(set_aside(moments, samples), first)

    def _listed(self, samples: list[Sample]) -> str:
        names = [f"{self._process.signal_names[s.signal]} of step {round(s.step + s.share, 2):g}" for s in samples]
        return ", ".join(names) if len(names) < 6 else f"{names[0]} and {len(names) - 1} more"


def _voids(sample: Sample, news: list[Sample], spent: Array) -> bool:
    """Whether this withdraws a spent assay that is not given again, or may withdraw one that is not remembered."""
    if not np.isnan(sample.value):
        return False
    when, given = sample.step + sample.share, [other.value for other in news if other[:3] == sample[:3]]
    again = given[np.flatnonzero(np.isnan(given))[-1] :]
    values = spent[(spent[:, 0] == when) & (spent[:, 1] == sample.signal), 2]
    return bool(not np.isin(values, again).all() or (len(spent) == _MOST_SPENT and when < spent[0, 0] + 1))


def _trusted(moments: Iterable[Moment]) -> list[Sample]:
    return [sample for moment in moments for sample in moment.samples]


def _entered(moments: list[Moment], samples: list[Sample]) -> list[Moment]:
    """One with no value withdraws the others of its signal and time."""
    moments = moments.copy()
    for sample in samples:
        moment = moments[place := sample.step - moments[0].step]
        if np.isnan(sample.value):
            kept, doubted = (
                [s for s in group if (s.share, s.signal) != (sample.share, sample.signal)]
                for group in (moment.samples, moment.doubted)
            )
            moments[place] = moment._replace(samples=kept, doubted=doubted)
        else:
            moments[place] = moment._replace(samples=[*moment.samples, sample])
    return moments
