"""Bounds on the state and on θ from samples that are late, sparse, indirect or of only some states.

A sample counts at the step when it was drawn. So the last few steps are kept, each with the set that was predicted for
it, and are gone through again from the earliest one that has news.
"""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import Array
from dctmpc.control.certifier import Certifier
from dctmpc.control.observer import FORGIVEN_AFTER, KnownTheta
from dctmpc.estimation.filtering import Filter, shrank
from dctmpc.estimation.history import History, Moment, Replay, Sample
from dctmpc.estimation.joint import Joint
from dctmpc.estimation.polytope import Polytope, Slabs
from dctmpc.proof.prover import ThetaSet

_MOST_SPARE = 10  # steps that are kept beyond the longest delay, in which a wild sample can still be found


@dataclass(frozen=True)
class JointKnowledge:
    moments: list[Moment]  # the present one last
    now: Joint
    # Predicted for the first moment from wider errors, and from no sample that is still kept. So a wild one spares it.
    cautious: Joint | None
    theta_box: Float[Array, "side parameter"]  # which only a contradiction widens
    inside: bool  # whether the truth is surely in `now`, so that a certificate can start from it
    refined_at: int = -1  # the last step whose samples were used to predict the moments before it
    adrift: bool = False  # whether the input since the present moment is unknown
    doubt: str = ""  # what a contradiction at this step has put in doubt, as a sentence
    strikes: int = 0  # contradictions that have not been forgiven
    rounds: int = 0  # steps with good samples, since the last strike was given or forgiven
    falsified: bool = False

    @property
    def section(self) -> Array:
        return self.now.box[:, self.theta_box.shape[1] :]

    @property
    def contradiction(self) -> bool:
        return bool(self.doubt)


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
        self._history = History(self._filter, self._sensors, self._prior)
        every, delay = (values[self._sensors.sampled] for values in (self._sensors.every, self._sensors.delay))
        self._kept = int(delay.max(initial=0) + min(2 + 2 * every.max(initial=1), _MOST_SPARE))

    def first(self, measurement: Float[Array, " signal"]) -> JointKnowledge:
        start = self._history.first()
        blank = JointKnowledge([start], start.predicted, None, self._prior, inside=True, falsified=self._unmodelled)
        return self._informed(blank, measurement)

    def next(
        self,
        last: JointKnowledge,
        step: int,
        applied: Float[Array, " input"],
        promised: Array,
        measurement: Float[Array, " signal"],
    ) -> JointKnowledge:
        """What is known after `step`, and after any steps before it that the controller missed."""
        while (now := last.moments[-1].step) <= step:
            blank = Moment.blank(now + 1, np.array(applied), last.now, len(measurement))._replace(
                input_known=not last.adrift
            )
            moment = self._history.predicted(blank, last.now, sure=last.inside)
            last = replace(last, moments=[*last.moments, moment], now=moment.predicted, inside=moment.sure)
            if len(last.moments) > self._kept:
                cautious = self._history.cautious_after(last.cautious, *last.moments[:2])
                last = replace(last, moments=last.moments[1:], cautious=cautious)
        if last.adrift:  # even for no whole step
            last = replace(last, moments=[*last.moments[:-1], last.moments[-1]._replace(sure=False, input_known=False)])
        return self._informed(replace(last, adrift=False), measurement)

    def adrift(self, last: JointKnowledge | None) -> JointKnowledge:
        """After unknown inputs, only samples of all the states at one step say where they are."""
        return replace(last or self.first(np.full(len(self._sensors.bound), np.nan)), adrift=True, inside=False)

    def known_theta(self, knowledge: JointKnowledge) -> KnownTheta:
        """Until the samples say much, the estimate is the nominal θ, for which the first plan was made."""
        prior = Joint.of_box(self._prior)
        theta_set, box = self._filter.theta_set(knowledge.now), knowledge.theta_box
        estimate = knowledge.now.middle[: self._p] if shrank(prior.axes, theta_set.axes) else self._guess
        if not self._learning:
            theta_set, box, estimate = ThetaSet(prior.centre, prior.axes, self._prior), self._prior, self._guess
        frame = np.linalg.svd(theta_set.axes)[0] if np.count_nonzero(theta_set.axes) > self._p else np.eye(self._p)
        ends = theta_set.centre @ frame + np.outer([-1, 1], np.abs(frame.T @ theta_set.axes).sum(axis=1))
        return KnownTheta(theta_set, self._corners(Slabs(frame, ends)), frame, np.clip(estimate, *box), box)

    def _informed(self, last: JointKnowledge, measurement: Array) -> JointKnowledge:
        """Enter each sample at the moment when it was drawn."""
        moments, step, fresh = list(last.moments), last.moments[-1].step, []
        for signal in np.flatnonzero(~np.isnan(measurement) & self._sensors.sampled).tolist():
            if (place := len(moments) - 1 - int(self._sensors.delay[signal])) >= 0:
                moments[place] = moments[place].with_sample(signal, measurement[signal])
                fresh.append(Sample(place, signal))
        if last.falsified:
            moments = [moment._replace(sure=False) for moment in moments]
        news = min((sample.place for sample in fresh), default=len(moments) - 1)
        if (replay := self._history.replayed(moments, news, None if last.falsified else last.theta_box)) is None:
            return self._contradicted(last, moments, fresh)
        refined, rounds = self._history.refined(replay, last.theta_box), last.rounds + bool(fresh)
        # What rests on an assumed start is not reported of θ, since the samples of step 0 may yet say otherwise.
        reported = refined.sure and step >= self._history.start_known_at
        elsewhere = [
            name
            for sample in fresh
            if (name := self._history.misplaced_start(moments[sample.place], sample.signal)) and step
        ]
        return replace(
            last,
            moments=refined.moments,
            now=refined.now,
            theta_box=np.clip(refined.now.box[:, : self._p], *last.theta_box) if reported else last.theta_box,
            inside=refined.sure,
            refined_at=last.refined_at if refined is replay else step,
            doubt=f"The start of {', '.join(elsewhere)} was not at `initial`, as earlier steps assumed."
            * bool(elsewhere),
            strikes=max(last.strikes - rounds // FORGIVEN_AFTER, 0),
            rounds=rounds % FORGIVEN_AFTER,
        )

    def _contradicted(self, last: JointKnowledge, moments: list[Moment], fresh: list[Sample]) -> JointKnowledge:
        """Set aside each sample that could alone be to blame, so that the set holds the truth whichever was wild.

        The first moment may itself have been misled: by a refinement, or as a second contradiction suggests, by a
        sample that is no longer kept.
        """
        strikes, history = last.strikes + 1, self._history
        if moments[0].step and (last.strikes or last.refined_at >= moments[0].step):
            first = moments[0]._replace(predicted=last.cautious) if last.cautious else moments[0]._replace(sure=False)
            moments = [first, *moments[1:]]

        def without(samples: list[Sample]) -> Replay | None:
            return history.replayed(history.without(moments, samples), 0, self._prior)

        taken = [
            Sample(n, int(s)) for n, moment in enumerate(moments) for s in np.flatnonzero(~np.isnan(moment.samples))
        ]
        replay, blamed = None, taken
        if strikes < self._patience:
            suspects = [sample for sample in taken if without([sample])]
            # With no suspect, several samples were wild, and the newest are the likeliest.
            replay = without(blamed := suspects or fresh) or without(blamed := taken)
        if falsified := replay is None:
            replay = history.replayed([moment._replace(sure=False) for moment in moments], 0, None)
        assert replay is not None
        names = [f"{self._process.signal_names[signal]} of step {moments[place].step}" for place, signal in blamed]
        listed = ", ".join(names) if len(names) < 6 else f"{len(names)} since step {moments[blamed[0].place].step}"
        return JointKnowledge(
            moments=replay.moments,
            now=replay.now,
            cautious=last.cautious,
            theta_box=replay.now.box[:, : self._p] if replay.sure else self._prior,
            inside=replay.sure,
            doubt=f"The samples contradict the model. Set aside: {listed}. The certificate assumes that one was wrong.",
            strikes=strikes,
            falsified=falsified,
        )
