"""The tube controller with `adapt` on: it widens a model that the samples refute, and goes on with that.

Until then it is the plain one, step for step, and only keeps a log. After that each step is the plain one's for the
widened model, which is the declared one with larger bounds on the disturbance.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import SIGN, Array, rounded_up
from dctmpc.calibration.mismatch import FINEST, Explainer, Mismatch
from dctmpc.control.interface import Decision
from dctmpc.control.state import Adaptation, TubeState
from dctmpc.control.tube_controller import Observed, TubeController
from dctmpc.control.wording import mismatch_text
from dctmpc.estimation.filtering import Sample
from dctmpc.estimation.history import Seen
from dctmpc.estimation.inquiry import Trials
from dctmpc.estimation.observer import Knowledge
from dctmpc.planning.planner import Planner
from dctmpc.process.sensors import AnyAssay, side_of

CAP = 0.1  # of a state's scale: a balance that is further off in one step is no model of it
_LOGGED = (30, 120)  # steps: the fewest and the most, for eight samples of the rarest signal
_FEWEST = 3  # steps of the log, on which a widened model can rest
_MARGIN = 2.0  # times the least that explains the log, since the samples' errors hide some of it
_OTHER_SIDE = 0.25  # of that least, where the balance is not off: θ takes up some of a trend, and may hide its sign
_UNSEEN = 0.75  # of a sample's error: what any balance may be off from one sample to the next before that shows
_SPREAD = 0.05  # of the largest mismatch, in scales: what may come to show in any other balance
_RAISED, _LOWERED = 1.2, 0.4  # times a bound in force: one that is wanted takes its place outside these
_PERSISTENT = 4  # contradictions that refute the model, even if no stretch of the log does by itself


class AdaptingController(TubeController):
    def __init__(self, planner: Planner, parameters: Mapping[str, float] | None = None) -> None:
        super().__init__(planner, parameters)
        sensors, self._count = self._sensors, len(self._process.states)
        self._explainer = Explainer(self._prover.step, sensors, self.observer.prior)
        self._declared = SIGN * self._prover.step.errors.disturbance[: self._count]
        self._logged = int(np.clip((8 * sensors.every + sensors.delay)[sensors.sampled].max(initial=0), *_LOGGED))

        @lru_cache(maxsize=4)
        def widened(bounds: tuple[float, ...]) -> TubeController:
            return TubeController(planner.widened(np.reshape(bounds, (2, -1))), parameters)

        self._widened = widened
        start = np.array([self._process.initial_state] * 2)  # No step should wait for the explainer's kernels.
        log = [Seen(step, np.array(self._process.rest_input), start, []) for step in range(2)]
        self._explainer.explain(log, self._prover.step.system.nominal_theta)

    def observed(self, state: TubeState, measurement: Array, assays: list[AnyAssay], trials: Trials) -> Observed:
        last = state.adaptation or Adaptation([])
        last, measurement, assays = self._unstuck(last, measurement, assays)
        knowledge = TubeController.observed(self._in_force(last), state, measurement, assays, trials).knowledge
        found = last._replace(log=self._log(last.log, knowledge, assays))
        found = found._replace(contradictions=last.contradictions + knowledge.contradiction)
        # One contradiction is never enough, so a plant that obeys its model is not even looked at.
        suspect = last.tried is not None or (knowledge.strikes and found.contradictions > 1)
        if (last.widened is not None or knowledge.falsified or suspect) and not knowledge.inquiry:
            found, knowledge = self._reviewed(found, knowledge, trials)
        if _raised(last, found):
            state = replace(state, backup=None, kept=None)
        return Observed(replace(state, adaptation=found), knowledge, measurement)

    def decided(
        self, observed: Observed, applied: Array | None, until: float, *, hurry: bool
    ) -> tuple[TubeState, Decision]:
        adaptation = observed.state.adaptation
        assert adaptation
        after, decision = TubeController.decided(self._in_force(adaptation), observed, applied, until, hurry=hurry)
        if adaptation.widened is None or adaptation.off is None:
            return after, decision
        largest = np.abs(adaptation.widened).max(axis=0)
        notes = [decision.note, *map(self._stuck_text, adaptation.stuck)]
        if decision.falsified:
            notes.append(f"No widening of up to {CAP:.0%} of a state's scale in a step explains the samples.")
        elif (adaptation.widened != self._declared).any():
            notes.append(f"The model is widened. {mismatch_text(self._process, adaptation.off, largest)}")
        return after, replace(
            decision,
            status="recovery" if decision.status == "recovery" else "adapted",
            note=" ".join(notes).strip(),
            off=adaptation.off.copy(),
            widened=largest,
            stuck={self._process.signal_names[sample.signal]: sample.step for sample in adaptation.stuck},
        )

    def _in_force(self, adaptation: Adaptation) -> TubeController:
        return self if adaptation.widened is None else self._widened(tuple(adaptation.widened.ravel().tolist()))

    def _log(self, earlier: list[Seen], knowledge: Knowledge, assays: list[AnyAssay]) -> list[Seen]:
        kept = knowledge.seen()
        log = [seen for seen in earlier if seen.step < kept[0].step]
        if withdrawn := {self.observer.sample_of(assay)[:3] for assay in assays if math.isnan(assay.value)}:
            log = [seen._replace(samples=[s for s in seen.samples if s[:3] not in withdrawn]) for seen in log]
        log = [*log, *kept][-self._logged :]
        pairs = enumerate(itertools.pairwise(log), start=1)
        breaks = [n for n, (before, seen) in pairs if seen.step > before.step + 1 or np.isnan(seen.last_input).any()]
        first = log[start := max(breaks, default=0)]
        return [first._replace(last_input=np.nan_to_num(first.last_input)), *log[start + 1 :]]

    def _reviewed(self, last: Adaptation, knowledge: Knowledge, trials: Trials) -> tuple[Adaptation, Knowledge]:
        """With the model that the log calls for, and what is known under it."""
        theta, log, refuted = knowledge.now.middle[: len(self._process.parameters)], last.log, last.widened is not None
        tried, last = list(last.tried or ()), last._replace(tried=None)
        if len(log) < _FEWEST or not (found := self._explainer.explain(log, theta)):
            return last, knowledge
        aside, stuck = list[Sample](), list(last.stuck)
        for run in self._repeats(log) if self._exceeds(found, last.widened) else ():
            other = self._explainer.explain(log, theta, aside + run)
            if other and self._cost(other) < self._cost(found) / 2:
                found, aside, stuck = other, aside + run, [*stuck, run[0]]
        if not (refuted or aside or knowledge.falsified or self._refutes(found, last, theta, tried, trials)):
            if trials.cut:
                return last._replace(tried=tried), knowledge
            wild = knowledge.contradiction and any(sample in found.wild for sample in knowledge.blamed)
            return last._replace(contradictions=last.contradictions - (wild and last.contradictions > 1)), knowledge

        log = [seen._replace(samples=[sample for sample in seen.samples if sample not in aside]) for seen in log]
        whole = len(log)
        while found and (found.sizes > CAP * self._explainer.scale).any():  # It may have been one upset.
            log = log[(len(log) + 1) // 2 if len(log) > 2 * _FEWEST else 1 :]
            found = self._explainer.explain(log, theta) if len(log) >= _FEWEST else None
        if not found:
            bounds, off = (self._declared, np.zeros(self._count)) if last.widened is None else (last.widened, last.off)
            return last._replace(widened=bounds, off=off), knowledge._replace(falsified=True)

        bounds = self._bounds(found, last.widened, bool(stuck))
        adaptation = Adaptation(log, last.contradictions, bounds, self._off(found), stuck)
        doubted = knowledge.contradiction and not all(sample in found.wild for sample in knowledge.blamed)
        lost = knowledge.falsified or not knowledge.inside
        if _raised(last, adaptation) or aside or doubted or len(log) < whole or lost:
            knowledge = self._retraced(adaptation, found, knowledge)
        return adaptation, knowledge

    def _off(self, found: Mismatch) -> Float[Array, " state"]:
        """No balance is blamed for what is both within its sample's error and small beside another's."""
        sizes = found.sizes.max(axis=0)
        shares, errors = sizes / self._explainer.scale, self._sensors.state_errors(found.states[-1])
        told = (sizes > errors) | (shares >= _SPREAD * shares.max())
        return np.where(told, np.where(found.sizes[1] >= found.sizes[0], sizes, -sizes), 0)

    def _refutes(self, found: Mismatch, last: Adaptation, theta: Array, tried: list[Sample], trials: Trials) -> bool:
        """Whether the model fails the log even without any one more sample, which may be only a little wild.

        Those without which it does are added to the `tried`.
        """
        if last.contradictions >= _PERSISTENT:
            return True
        if not found.sizes.any():
            return False
        for n, sample in enumerate([sample for sample in found.binding if sample not in tried]):
            other = trials.take(first=not n) and self._explainer.explain(last.log, theta, [*found.wild, sample])
            if not (other and other.sizes.any()):
                return False
            tried.append(sample)
        return True

    def _cost(self, found: Mismatch) -> float:
        return float((found.sizes / self._explainer.scale).sum())

    def _exceeds(self, found: Mismatch, bounds: Array | None) -> bool:
        return bool((found.sizes > (0 if bounds is None else SIGN * (bounds - self._declared) / _MARGIN)).any())

    def _bounds(self, found: Mismatch, held: Array | None, stuck: bool) -> Float[Array, "side state"]:
        """A model that is refuted in one balance is not trusted to be exact in the others."""
        sensors, count = self._sensors, self._count
        errors = sensors.state_errors(found.states[-1])
        sizes, scale = found.sizes.max(axis=0), self._explainer.scale
        unseen = np.maximum(
            _UNSEEN * errors / sensors.every[:count], scale * (_SPREAD * max(sizes / scale) + 5 * FINEST)
        )
        wanted = np.maximum(_MARGIN * found.sizes, _OTHER_SIDE * sizes) + unseen * (sizes.any() or not stuck)
        bounds = np.where(wanted > 0, SIGN * np.vectorize(rounded_up)(SIGN * self._declared + wanted), self._declared)
        if held is None:
            return bounds
        added = SIGN * (held - self._declared)
        return np.where((wanted > _RAISED * added) | (wanted < _LOWERED * added), bounds, held)

    def _retraced(self, adaptation: Adaptation, found: Mismatch, last: Knowledge) -> Knowledge:
        """What was learned under a model that is wrong may exclude the truth, so the log is gone through again."""
        observer, log = self._in_force(adaptation).observer, adaptation.log
        assert adaptation.widened is not None
        first = min(found.calm_from, len(log) - 1)
        while first < len(log):
            middle = found.states[first]
            errors = self._sensors.state_errors(middle)
            start = middle + SIGN * (np.ptp(log[first].box, axis=0) + 2 * errors + np.ptp(adaptation.widened, axis=0))
            if retraced := observer.retraced(last, log[first:], start, found.wild):
                return retraced
            first += (len(log) - first + 1) // 2
        return last

    def _repeats(self, log: Sequence[Seen]) -> list[list[Sample]]:
        """For each signal whose last samples are all the very same number, those. A limit may well repeat."""
        samples, runs = sorted((sample for seen in log for sample in seen.samples), reverse=True), []
        for signal in range(len(self._sensors.bound)):
            own = [sample for sample in samples if sample.signal == signal]
            runs.append(next((list(run)[::-1] for _, run in itertools.groupby(own, lambda s: s[3:])), []))
        return [run for run in runs if run and not run[0].side and run[0][:2] != run[-1][:2]]

    def _unstuck(
        self, last: Adaptation, measurement: Array, assays: list[AnyAssay]
    ) -> tuple[Adaptation, Array, list[AnyAssay]]:
        """Without what a stuck sensor repeats. It is believed again once it gives another value."""
        stuck, measurement = [], measurement.copy()
        for sample in last.stuck:
            repeat = self._process.signal_names[sample.signal], sample.value
            own = [assay for assay in assays if assay.signal == repeat[0]]
            values = [measurement[sample.signal], *(assay.value for assay in own)]
            if all(math.isnan(value) or value == sample.value for value in values) and not any(map(side_of, own)):
                stuck.append(sample)
                measurement[sample.signal], assays = np.nan, [a for a in assays if (a.signal, a.value) != repeat]
        return last._replace(stuck=stuck), measurement, assays

    def _stuck_text(self, sample: Sample) -> str:
        name = self._process.signal_names[sample.signal]
        return (
            f"{name} has read {sample.value:.6g} since step {sample.step}, where the model has it move. "
            "It is taken to be stuck, and is not used until it changes. Check the sensor."
        )


def _raised(last: Adaptation, found: Adaptation) -> bool:
    """Whether any bound is wider than it was. Then no plan and nothing that was learned can be relied on."""
    if found.widened is None or last.widened is None:
        return found.widened is not None
    return bool((SIGN * (found.widened - last.widened) > 0).any())
