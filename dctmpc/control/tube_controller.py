"""The tube controller's step: observe, plan, and say what covers the input."""

import threading
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dctmpc.arrays import SIGN, Array, clipped, finite
from dctmpc.control.doubts import Doubt, Doubter, adrift
from dctmpc.control.interface import Decision, Status, checked_assays, checked_measurement, known_input
from dctmpc.control.keeping import Keeper, Kept
from dctmpc.control.snapshot import dump
from dctmpc.control.state import TubeState, loaded
from dctmpc.control.wording import ADAPT
from dctmpc.errors import InputError
from dctmpc.estimation.filtering import ROUNDING, KnownTheta
from dctmpc.estimation.inquiry import Trials
from dctmpc.estimation.observer import Knowledge, Observer
from dctmpc.io.cache import digest_of
from dctmpc.planning.certifier import Certifier, Offer
from dctmpc.planning.obstacles import doubtful_start, shortfall
from dctmpc.planning.planner import Planner
from dctmpc.planning.search import Search, budget_for, dithered
from dctmpc.planning.situation import Budget, Guess, Situation
from dctmpc.planning.wishes import granted
from dctmpc.process.choices import MAX_HORIZON
from dctmpc.process.law import Plan
from dctmpc.process.scale import ParameterScale
from dctmpc.process.sensors import AnyAssay, with_side

_CUT = "Time ran out in the search for a wild sample, so nothing is certified until a later step has ended it."


class Observed(NamedTuple):
    """A step's first half."""

    state: TubeState
    knowledge: Knowledge
    measurement: Array
    trials: float = np.inf  # as in a `Decision`
    wished: Array | None = None  # by a controller for which this one is the filter


class _Choice(NamedTuple):
    status: Status
    plan: Plan
    guess: Guess
    note: str
    dither: Array | float = 0.0
    offer: Offer | None = None  # if anything was solved
    kept: Kept | None = None
    doubted: bool = False
    rounds: int = 0


class TubeController:
    def __init__(self, planner: Planner, parameters: Mapping[str, float] | None = None) -> None:
        self._planner, self._process, self._settings = planner, planner.process, planner.settings
        self._scale, self._certifier = ParameterScale(self._process), Certifier(planner)
        told = self._settings.kind == "known"
        known = self._scale.theta(self._process.parameter_values(parameters)) if told else None
        formulator, count = planner.formulator, len(self._process.states)
        self._sensors, self._prover = formulator.sensors, formulator.prover
        self.observer = Observer(self._prover, self._sensors, self._settings, known, lasting=not formulator.inferred)
        assumed = planner.uncertainty.model_dump(mode="json"), self.observer.prior.tolist(), self._settings.certificate
        self._premises = digest_of([self._process.digest, *assumed])
        # The networks' sampled bounds hold only within the states' bounds.
        self._domain = SIGN * np.full(count, np.inf) if formulator.proven else self._process.state_bounds
        self._rounding = ROUNDING * planner.tuning.ranges[:count]
        self._assayed = np.array(self._process.signal_names)[self._sensors.assayed].tolist()
        self._keeper, self._doubter = Keeper(self._certifier), Doubter(self._certifier)
        self._observing = threading.Lock()
        self._last: tuple[TubeState, object, Observed] | None = None
        self._begun: tuple[TubeState, Trials] | None = None

    def start(self, seed: int = 0) -> TubeState:
        return TubeState(0, seed, np.array(self._process.rest_input), self._planner.tuning.guess)

    def first_situation(self) -> Situation:
        """Step 0, with the state measured where the process says it starts."""
        knowledge = self.observer.first(self.first_samples())
        return self._situation(self.start(), knowledge, self.observer.known_theta(knowledge))

    def first_samples(self) -> Array:
        """Those that arrive at step 0 from the nominal plant, with no error."""
        process = self._process
        truth = self._sensors.truth(process.initial_state, process.rest_input, process.nominal_parameters, 0)
        return np.where(self._sensors.arriving(0), truth, np.nan)

    def step(
        self,
        state: TubeState,
        measurement: Array,
        *,
        applied: Array | None = None,
        hurry: bool = False,
        seconds: float = np.inf,
        assays: Sequence[AnyAssay] = (),
        trials: float | None = None,
        wished: Array | None = None,
    ) -> tuple[TubeState, Decision]:
        measurement, until = checked_measurement(measurement, self._process.signal_names), time.monotonic() + seconds
        assays = checked_assays(assays, self._assayed)
        allowed = Trials(0 if hurry else np.inf, until) if trials is None else Trials(trials)
        observed = self._observed_once(state, measurement, assays, allowed, hurry=hurry and trials is None)
        after, decision = self.decided(observed._replace(wished=wished), applied, until, hurry=hurry)
        if observed.trials < np.inf:
            decision = replace(decision, trials=observed.trials, note=f"{_CUT} {decision.note}".rstrip())
        return after, decision

    def _observed_once(
        self, state: TubeState, measurement: Array, assays: list[AnyAssay], trials: Trials, *, hurry: bool
    ) -> Observed:
        """The last answer is kept, since a real reactor that is short of time takes the same step again in a hurry."""
        if hurry and (begun := self._begun) and begun[0] is state:
            begun[1].most = 0
        with self._observing:
            news, last = (measurement.tobytes(), repr(assays)), self._last
            if last and last[0] is state and last[1] == news and (hurry or last[2].trials == trials.most):
                return last[2]
            self._begun = state, trials
            observed = self.observed(state, measurement, assays, trials)
            self._last = state, news, observed._replace(trials=trials.spent) if trials.cut else observed
            return self._last[2]

    def observed(self, state: TubeState, measurement: Array, assays: list[AnyAssay], trials: Trials) -> Observed:
        if (known := state.knowledge) is None:
            return Observed(state, self.observer.first(measurement, assays), measurement)
        promised = state.promised if self._in_domain(known) and state.premises == self._premises else None
        known = self.observer.next(known, state.step - 1, state.last_input, promised, measurement, assays, trials)
        return Observed(state, known, measurement)

    def decided(
        self, observed: Observed, applied: Array | None, until: float, *, hurry: bool
    ) -> tuple[TubeState, Decision]:
        state, knowledge, measurement, trials, wished = observed
        sound = knowledge.inside and not knowledge.falsified and self._in_domain(knowledge) and trials == np.inf
        if state.premises != self._premises:
            state = replace(state, backup=None, kept=None)
        doubts = self._doubts(state, knowledge)
        if doubts or state.doubts:  # The last plan may allow for none of them.
            state = replace(state, doubts=doubts or None, backup=None if doubts else state.backup)
        followed = self._follow(state.backup, knowledge.trusted(measurement), knowledge.section) if sound else None
        kept = state.kept if applied is wished is None and not (hurry or knowledge.contradiction) else None
        if (
            kept
            and followed
            and (longer := self._keeper.continued(state.step, kept, followed, state.guess, knowledge.section))
        ):
            choice = _Choice("certified", longer.plan, state.guess, longer.kept.note, kept=longer.kept)
            return self._conclude(state, knowledge, self.observer.estimate(knowledge), choice)

        known = self.observer.known_theta(knowledge)
        situation, (low, high) = self._situation(state, knowledge, known), self._process.input_bounds
        told, applied = applied, None if applied is None else known_input(applied)
        if applied is not None and not (np.abs(applied - clipped(applied, low, high)) <= 1e-6 * (high - low)).all():
            unknown = self._unplanned(state, situation, None, "The input is unknown, or outside its bounds.")
            after, decision = self._conclude(state, self.observer.adrift(knowledge, told), known.estimate, unknown)
            decision = replace(decision, input=applied, next_lo=None, next_hi=None, plan=None)
            return replace(after, promised=None, doubts=adrift(after.doubts)), decision
        if applied is not None:
            situation, followed = situation._replace(forced=np.clip(applied, low, high)), None
        if hurry:
            note = "" if followed else "No earlier plan covers this step."
            return self._conclude(state, knowledge, known.estimate, self._unplanned(state, situation, followed, note))
        budget = budget_for(self._planner, state.step, until)
        situation = situation._replace(
            backup=len(followed.inputs) if followed else 0, wished=wished if told is None else None
        )
        choice = self._planned(state, situation, followed, budget, sound=sound)
        return self._conclude(state, knowledge, known.estimate, choice._replace(rounds=budget.spent))

    def skip(self, state: TubeState, steps: int) -> TubeState:
        knowledge, doubts = self.observer.adrift(state.knowledge), adrift(state.doubts)
        moved = state.step + steps, state.seed, state.last_input, state.guess.part(steps, len(state.guess.inputs))
        return TubeState(*moved, knowledge, doubts=doubts, adaptation=state.adaptation)

    def dump(self, state: TubeState) -> dict[str, Any]:
        return dump(state)

    def load(self, data: dict[str, Any]) -> TubeState:
        state = loaded(data)
        if data["version"] < 5:
            state = replace(state, premises=self._premises)
            if self._planner.formulator.proven:  # Its plan was proven only at some moments.
                state = replace(state, backup=None, kept=None)
        if state.adaptation and state.adaptation.widened is not None and not self._settings.adapt:
            raise InputError("This state is of a batch whose model was widened. Load it with `adapt` on.")
        return replace(state, knowledge=state.knowledge and self.observer.adopted(state.knowledge))

    def _in_domain(self, knowledge: Knowledge) -> bool:
        """A batch is assumed to start there, so at first a sample need only allow that."""
        if self._planner.formulator.proven:
            return True
        beyond = SIGN * (knowledge.section[:: 1 if knowledge.moments[-1].step else -1] - self._domain)
        return bool((beyond <= self._rounding).all())

    def _doubts(self, state: TubeState, knowledge: Knowledge) -> list[Doubt]:
        if knowledge.falsified or not (knowledge.contradiction or state.doubts):
            return []
        situation = self._situation(state, knowledge, self.observer.known_theta(knowledge))
        earlier = adrift(state.doubts) if knowledge.inquiry else state.doubts  # Θ is only a guess then.
        return self._doubter.standing(earlier or [], knowledge, situation)

    def _situation(self, state: TubeState, knowledge: Knowledge, theta: KnownTheta) -> Situation:
        return Situation(
            step=state.step,
            box=clipped(knowledge.section, *self._domain),
            theta_set=theta.theta_set,
            vertices=theta.vertices,
            frame=theta.frame,
            estimate=theta.estimate,
            last_input=state.last_input,
            last_cover=state.held,
        )

    def _follow(self, backup: Plan | None, samples: Array | None, section: Array) -> Plan | None:
        """The last certified plan with this step's feedback applied, unless that needs a missing sample.

        A state that is known as well as a sample would tell it needs none.
        """
        if backup is None or samples is None:
            return None
        measurement = samples[: (count := len(self._process.states))]
        if (missing := np.isnan(measurement)).any():
            radius = (section[1] - section[0]) / 2
            known = radius < self._sensors.bound[:count]
            if backup.gains[0][:, missing & ~known].any():
                return None
            measurement = np.where(missing, np.where(known, section[0] + radius, backup.states[0]), measurement)
        inputs, gains = backup.inputs.copy(), backup.gains.copy()
        wanted = inputs[0] + gains[0] @ (measurement - backup.states[0])
        inputs[0], gains[0] = clipped(wanted, *self._process.input_bounds), 0
        return Plan(backup.states, inputs, gains, backup.lo, backup.hi)

    def _planned(
        self, state: TubeState, situation: Situation, followed: Plan | None, budget: Budget, *, sound: bool
    ) -> _Choice:
        """A fresh plan is preferred, unless the old one covers more steps, or twice as many if the forecast is good."""
        iterations = self._settings.iterations.later if state.step else self._settings.iterations.first
        asked = self._certifier, situation, state.guess, iterations, budget
        offer, whole = Search(*asked).offers() if situation.wished is None else granted(*asked)
        attempt, note = offer.attempt, ""
        if state.doubts:
            own = offer if sound else offer._replace(cover=0)
            return self._doubting(state.doubts, situation._replace(wished=None), state.guess, own, budget)
        if offer.cover < self._certifier.full_cover(state.step) or not whole.cover:
            note = shortfall(self._certifier, offer if offer.proof else whole, state.step)
        # Without learning, what is in a short plan's way will still be there when the plan gets to it.
        allowance = 2 if offer.proof and attempt.promising and self._settings.kind != "robust" else 1
        if situation.wished is not None:
            allowance = MAX_HORIZON  # The wish is due wherever it can be certified.
        if followed and state.step + len(followed.inputs) >= self._process.steps:
            allowance = 1  # the whole batch is assured, and shorter plans could use up the room for its last steps
        if not (sound and offer.cover) or (followed and len(followed.inputs) > allowance * offer.cover):
            note = note if sound else "The state is not known well enough, or may be outside its bounds already."
            status: Status = "fallback" if followed else "recovery"
            return _Choice(status, followed or offer.plan, attempt.guess, note, offer=offer)
        if note:
            note += " This plan covers fewer steps."
        note = f"{note} {doubtful_start(self._planner, situation)}".strip()
        chosen = offer.plan.inputs[0]
        if (amplitude := self._settings.dither) and situation.forced is None:
            draw = np.random.default_rng([state.seed, state.step]).uniform(-amplitude, amplitude, len(chosen))
            offer = dithered(self._certifier, situation, offer, draw, budget)
        kept = self._keeper.offered(state.step, offer, budget.spent, state.kept, note)
        return _Choice("certified", offer.plan, offer.attempt.guess, note, offer.plan.inputs[0] - chosen, offer, kept)

    def _doubting(self, doubts: list[Doubt], situation: Situation, guess: Guess, own: Offer, budget: Budget) -> _Choice:
        offer, proven = self._doubter.answer(doubts, situation, guess, own, budget)
        hedged, attempt = bool(own.cover and offer.cover and not proven), offer.attempt
        note = "The plan is proven whether or not it was right."
        if not proven:
            note = "If it was right, no plan is proven to keep the limits. This input acts for that limit"
            note += ", as far as stays proven if it was wrong." if hedged else "."
        return _Choice("certified" if proven else "recovery", offer.plan, attempt.guess, note, 0.0, offer, None, hedged)

    def _unplanned(self, state: TubeState, situation: Situation, followed: Plan | None, note: str) -> _Choice:
        """Follow the last certified plan, or else take one step of the last guess."""
        if followed:
            return _Choice("fallback", followed, state.guess, note)
        guess, first, middle = state.guess, situation.box, situation.box.mean(axis=0)
        chosen = guess.inputs[0] + guess.gains[0] @ (
            self._planner.rows.system.clocked(middle, state.step) - guess.states[0]
        )
        chosen = self._planner.formulator.doses.rounded(chosen, self._planner.formulator.first_bounds(situation))
        boxes = np.array([first, self._prover.next_box(state.step, first, chosen, situation.theta_set)])
        states = np.where(np.isfinite(boxes).all(axis=1), finite(boxes).mean(axis=1), middle)
        plan = Plan(states, chosen[None], np.zeros((1, len(chosen), len(middle))), boxes[:, 0], boxes[:, 1])
        return _Choice("recovery", plan, guess, note)

    def _conclude(
        self, state: TubeState, knowledge: Knowledge, estimate: Array, choice: _Choice
    ) -> tuple[TubeState, Decision]:
        plan, note, names = choice.plan, choice.note, self._process.signal_names
        attempt, rescues = (choice.offer.attempt, choice.offer.rescues) if choice.offer else (None, ())
        covered = choice.status != "recovery"
        if knowledge.falsified:
            note = "The plant contradicts the model. Check the equations and the parameter and noise bounds."
            note += f" {ADAPT}" * (not self._settings.adapt)
        elif knowledge.remark or state.doubts:
            assumed = f"The certificate assumes that {'one' if knowledge.blamed[1:] else 'it'} was wrong."
            texts = [doubt.text for doubt in state.doubts or ()] or [assumed] * (covered and bool(knowledge.blamed))
            note = " ".join([knowledge.remark, *texts, note]).strip()
        lo, hi, estimate = self._scale.parameters(np.concatenate([knowledge.theta_box, estimate[None]]))
        decision = Decision(
            input=plan.inputs[0].copy(),
            status=choice.status,
            dither=choice.dither + np.zeros(len(state.last_input)),
            contradiction=knowledge.contradiction or bool(knowledge.inquiry),
            falsified=knowledge.falsified,
            note=note,
            next_lo=plan.lo[1].copy(),
            next_hi=plan.hi[1].copy(),
            estimate=estimate,
            lo=lo,
            hi=hi,
            plan=plan,
            known_lo=knowledge.section[0].copy() if knowledge.inside else None,
            known_hi=knowledge.section[1].copy() if knowledge.inside else None,
            set_aside=tuple(
                with_side(names[signal], (step + share) * self._process.sample_time, value, side)
                for step, share, signal, value, side in knowledge.blamed
            ),
            doubted=choice.doubted,
            iterations=attempt.iterations if attempt else 0,
            rounds=choice.rounds,
            rescue="" if choice.status == "fallback" else ", ".join(dict.fromkeys(rescues)),
        )
        frozen, length = self._planner.tuning.terminal.frozen, len(choice.guess.inputs)
        guess = choice.guess.part(1, length if frozen else max(length - 1, 1))
        if frozen:
            guess.inputs[-1] = self._process.rest_input
        backup = None
        if covered and len(plan.inputs) > 1:
            backup = Plan(*[rows[1:].copy() for rows in vars(plan).values()])  # the caller may change the decision's
        # A kept plan's box is wider than what the observer would predict by itself.
        stale = choice.kept and choice.kept.age and not self._planner.formulator.calm
        promised = None if stale else np.array([plan.lo[1], plan.hi[1]])
        held = attempt.problem.tube.covered if attempt and attempt.fits else 0
        if choice.status == "certified" and not attempt:
            held = min(state.held, len(plan.inputs))
        moved = state.step + 1, state.seed, plan.inputs[0].copy(), guess, knowledge, promised
        return TubeState(*moved, backup, held, choice.kept, state.doubts, state.adaptation, self._premises), decision
