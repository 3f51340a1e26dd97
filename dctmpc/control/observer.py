"""Turns each sample into bounds on the state and on θ, and deals with samples that are missing or impossible."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import Array, clipped
from dctmpc.estimation.estimator import Belief, Estimator
from dctmpc.estimation.history import ROUNDING, Sample
from dctmpc.planning.certifier import Certifier
from dctmpc.proof.prover import ThetaSet

FORGIVEN_AFTER = 15  # rounds of good samples that cancel one contradiction


class Knowledge(NamedTuple):
    """What is known after a sample."""

    # It holds the state, cut to its natural bounds, or for a sampled certificate to all its bounds.
    section: Float[Array, "side state"]
    inside: bool  # whether the state is surely in it, so that a certificate can start from it
    belief: Belief
    likely: Float[Array, " state"]  # the best single guess of the state
    # For when the next sample contradicts this one, and either may be the wild one:
    doubted_section: Float[Array, "side state"]  # holds the state whether or not this sample is right
    doubted_supports: Float[Array, " facet"]  # Θ without this sample
    unseen: Float[Array, " state"]  # 1 for each state that has had no good sample in the current round
    contradiction: bool = False
    strikes: int = 0  # contradictions that have not been forgiven
    rounds: int = 0  # good samples of every state, since the last strike was given or forgiven
    falsified: bool = False

    def trusted(self, measurement: Float[Array, " signal"]) -> Float[Array, " signal"] | None:
        """The samples that an earlier plan's feedback may act on. None if such a plan no longer holds."""
        return None if self.contradiction else measurement


class KnownTheta(NamedTuple):
    """Θ, in the forms that the proof and the planner take."""

    theta_set: ThetaSet
    vertices: Float[Array, "vertex parameter"]
    frame: Float[Array, "parameter parameter"]  # orthonormal columns along which Θ is long or thin
    estimate: Float[Array, " parameter"]
    box: Float[Array, "side parameter"]


class Evidence(NamedTuple):
    """What a step has made of the samples."""

    set_aside: list[Sample]  # by this step's contradiction
    # For the step of one: the box that holds the state there, and the inputs from the step before on, or NaN.
    since: Callable[[int], tuple[Array, list[Array]]]
    settles: Callable[
        [Sample], bool
    ]  # whether one that was set aside is withdrawn, or a later one of its signal trusted


class Observer:
    def __init__(self, certifier: Certifier, known: Float[Array, " parameter"] | None) -> None:
        """`known` holds the true θ, for a controller that is told it."""
        planner, formulator = certifier.planner, certifier.planner.formulator
        process, settings, count = planner.process, planner.settings, len(planner.process.states)
        self._certifier, self._system, self._noise = certifier, planner.rows.system, formulator.noise[:count]
        self._rows, self._map, self._proven = planner.rows, formulator.map, formulator.proven
        self._bounds = formulator.prover.dynamics.stops[:, :count] if self._proven else process.state_bounds
        rounding = ROUNDING * planner.tuning.ranges[: self._system.nx]
        self._rounding = np.outer([-1, 1], rounding[:count])
        self._errors = np.outer([-1, 1], self._noise)
        error = formulator.noise[: self._system.nx] + rounding
        self.estimator = Estimator(formulator.prover, len(process.parameters), settings.estimator, error)
        self.polytope = self.estimator.polytope
        self._learning, self._patience = settings.kind == "adaptive", settings.estimator.patience
        theta = self._system.nominal_theta if known is None else np.clip(known, -1, 1)
        self._prior = self.estimator.start(
            theta, self.polytope.prior if known is None else self.polytope.normals @ theta
        )
        self._unmodelled = known is not None and bool((np.abs(known) > 1 + 1e-9).any())

    def first(self, measurement: Float[Array, " signal"]) -> Knowledge:
        """A state with no first sample is taken to start where the process says."""
        declared, measurement = self._system.process.initial_state, measurement[: len(self._noise)]
        sample = self._around(np.where(np.isnan(measurement), declared, measurement))
        inside = bool((sample[0] <= self._bounds[1]).all() and (sample[1] >= self._bounds[0]).all())
        section = self._cut(sample)
        doubted = self._cut(_hull(sample, self._around(declared)))
        unseen = np.ones(len(declared))
        return Knowledge(
            section,
            inside,
            self._prior,
            section.mean(axis=0),
            doubted,
            self._prior.supports,
            unseen,
            falsified=self._unmodelled,
        )

    def next(
        self,
        last: Knowledge,
        step: int,
        applied: Float[Array, " input"],
        promised: Float[Array, "side state"],
        measurement: Float[Array, " signal"],
    ) -> Knowledge:
        """`last` is about `step`, which predicted the box `promised`. A NaN in `measurement` is a missing sample."""
        measurement = measurement[: len(self._noise)]
        missing = np.isnan(measurement)
        if last.falsified or not last.inside:
            # The promise cannot be trusted, so only a whole sample says where the state is.
            sample = self._around(measurement)
            section, inside = self._cut(sample), not missing.any() and self._holds(sample)
            belief = self.estimator.forgetting_steps(last.belief)
            now = last._replace(
                section=section, inside=inside, belief=belief, doubted_section=section, contradiction=False
            )
        else:
            now = self._updated(last, step, applied, promised, measurement)

        missing |= now.contradiction and not now.falsified
        likely = measurement
        if missing.any():
            point = np.concatenate([self._rows.first(last.likely, step, applied), applied, now.belief.estimate])
            likely = np.where(missing, self._map.values(point[None])[0, : len(missing)], measurement)
            likely = np.where(np.isnan(likely), last.likely, likely)
        likely = clipped(likely, *self._bounds)
        if now.inside:
            return now._replace(likely=clipped(likely, *now.section))
        # Nothing can be certified now. A box cut to the bounds would drift away from the state, step after step,
        # so the plan starts from the best single guess instead.
        return now._replace(likely=likely, section=np.where(missing, likely, now.section))

    def adrift(self, last: Knowledge | None, seen: Array | None = None) -> Knowledge:
        """After unknown inputs nothing predicts the state, and the next sample says nothing about θ."""
        return (last or self.first(self._system.process.initial_state))._replace(inside=False)

    def evidence(self, knowledge: Knowledge, step: int, held: Array, measurement: Float[Array, " signal"]) -> Evidence:
        read = [Sample(step, 0.0, n, float(y)) for n, y in enumerate(measurement[: len(self._noise)]) if y == y]
        trusted = [] if knowledge.contradiction else [sample.signal for sample in read]
        return Evidence(
            read * knowledge.contradiction, lambda _: (knowledge.section, [held]), lambda s: s.signal in trusted
        )

    def estimated(self, knowledge: Knowledge) -> Array:
        """Θ's box, with the estimate as a third row."""
        return np.concatenate([self.polytope.box(knowledge.belief.supports), knowledge.belief.estimate[None]])

    def known_theta(self, knowledge: Knowledge) -> KnownTheta:
        belief, slabs = knowledge.belief, self.estimator.slabs(knowledge.belief)
        # The slabs' corners may lie outside the prior, where nothing was sampled.
        vertices = self.polytope.corners(slabs) if self._proven else self.polytope.vertices(belief.supports)
        box = self.polytope.box(belief.supports)
        return KnownTheta(self.estimator.theta_set(belief), vertices, slabs.frame, belief.estimate, box)

    def _updated(self, last: Knowledge, step: int, applied: Array, promised: Array, measurement: Array) -> Knowledge:
        missing, section = np.isnan(measurement), self._within(promised + self._rounding, measurement)
        if (belief := self._belief(last, step, applied, section, measurement)) is None:
            return self._contradicted(last, step, applied, promised, measurement)
        doubted, doubted_supports = promised, last.belief.supports
        if missing.all():  # nothing has put the last sample to the test yet
            doubted_supports = last.doubted_supports
            doubted = self._successors(last, step, applied, promised, doubted_supports)
        unseen = last.unseen * missing
        rounds = last.rounds + (seen := not unseen.any())
        return Knowledge(
            section=self._cut(section, promised),
            inside=self._holds(section),
            belief=belief,
            likely=last.likely,
            doubted_section=self._cut(doubted, doubted),
            doubted_supports=doubted_supports,
            unseen=1 - unseen if seen else unseen,
            strikes=max(last.strikes - rounds // FORGIVEN_AFTER, 0),
            rounds=rounds % FORGIVEN_AFTER,
        )

    def _belief(self, last: Knowledge, step: int, applied: Array, section: Array, measurement: Array) -> Belief | None:
        """None if the sample contradicts what was known. `section` is what it leaves of the promised box."""
        if not (section[0] <= section[1]).all():
            return None
        if not self._learning or np.isnan(measurement).all():
            return last.belief
        before, after = self._system.clocked(last.section, step), self._system.clocked(measurement, step + 1)
        return self.estimator.update(last.belief, before, applied, after)

    def _contradicted(
        self, last: Knowledge, step: int, applied: Array, promised: Array, measurement: Array
    ) -> Knowledge:
        """Trust neither the sample before, nor any signal of this one that could alone be to blame.

        If that was tried already, forget all that was learned. If no one signal can be to blame, none is trusted.
        """
        sample, without = self._around(measurement), np.where(np.eye(len(measurement)), np.nan, measurement)
        beliefs = (
            self._belief(last, step, applied, self._within(promised + self._rounding, row), row) for row in without
        )
        suspects = np.array([belief is not None for belief in beliefs])
        supports = self._prior.supports if last.strikes else last.doubted_supports
        belief = self.estimator.start(last.belief.estimate, supports)
        strikes = last.strikes + 1
        falsified = strikes >= self._patience
        if falsified:
            section = doubted = np.where(np.isnan(sample), promised, sample)
        else:
            doubted = self._successors(last, step, applied, promised, supports)
            cleared = self._within(doubted, np.where(suspects | ~suspects.any(), np.nan, measurement))
            section = np.where(cleared[0] <= cleared[1], cleared, doubted)
        return Knowledge(
            section=self._cut(section, section),
            inside=self._holds(section),
            belief=belief,
            likely=last.likely,
            doubted_section=self._cut(_hull(doubted, sample), doubted),
            doubted_supports=supports,
            unseen=np.ones_like(last.unseen),
            contradiction=True,
            strikes=strikes,
            falsified=falsified,
        )

    def _successors(self, last: Knowledge, step: int, applied: Array, promised: Array, supports: Array) -> Array:
        """Where the state is now, whether or not the last sample was right."""
        theta_set = self.estimator.theta_set(self.estimator.start(last.belief.estimate, supports))
        return _hull(promised, self._certifier.successors(step, last.doubted_section, applied, theta_set))

    def _around(self, measurement: Array) -> Array:
        ends = measurement + self._errors
        return np.asarray(np.nextafter(ends, ends + self._errors))  # outwards, where there is an error to round

    def _within(self, box: Array, measurement: Array) -> Array:
        sample = self._around(measurement)
        return np.array([np.fmax(sample[0], box[0]), np.fmin(sample[1], box[1])])

    def _holds(self, box: Array) -> bool:
        """Nothing lies past a natural bound, so a box need only reach inside one."""
        low, high = (box + self._rounding)[::-1] if self._proven else box - self._rounding
        return bool(np.isfinite(box).all() and (low >= self._bounds[0]).all() and (high <= self._bounds[1]).all())

    def _cut(self, box: Array, enclosure: Array | None = None) -> Array:
        """A bound that is not a number says nothing. A natural bound does not cut what the proof has left past it."""
        bounds = _hull(self._bounds, enclosure) if self._proven and enclosure is not None else self._bounds
        cut = clipped(box, bounds[0], bounds[1])
        return np.where(np.isnan(cut), bounds, cut)


def _hull(first: Array, second: Array) -> Array:
    return np.array([np.fmin(first[0], second[0]), np.fmax(first[1], second[1])])
