"""Keeping the last plan, for as long as a new one would gain too little.

Its proof holds whatever the reactor does under it, so one more enclosed step restores its whole cover.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import SIGN, Array
from dctmpc.planning.certifier import Certifier, Offer
from dctmpc.planning.situation import Guess
from dctmpc.process.law import Plan
from dctmpc.proof.forms import Enclosure
from dctmpc.proof.programs import Cuts
from dctmpc.proof.prover import ProofEnd

_NARROW = 1e-4  # of a range: a tube this wide leaves an exact sample nothing to add
_STALE = 0.02  # of a range: how far a plan's box may reach beyond what noisy samples have told since
_NOISY = 16  # times the solver's tolerance may be forgone under noise, where the next sample takes most gains back


class Kept(NamedTuple):
    """What the next step needs to keep a certified plan."""

    end: Enclosure | None  # of its proof, if that had a whole cover
    steps: int  # for which it may still be kept
    cuts: Cuts | None = None  # with `blur`, as in a `ProofEnd`
    blur: Array | float = 0.0
    age: int = 0  # the steps for which it has been kept
    note: str = ""  # on what was in the way of a whole cover


class Continued(NamedTuple):
    plan: Plan
    kept: Kept  # for the step after this one


class Keeper:
    def __init__(self, certifier: Certifier) -> None:
        planner, formulator = certifier.planner, certifier.planner.formulator
        self._certifier, self._prover, self._steps = certifier, formulator.prover, planner.process.steps
        self._count, self._least, self._calm = len(planner.process.states), formulator.least, formulator.calm
        self._span = planner.horizon.span[: self._count]
        # A last value loses about one gain in a whole batch. Tracking loses one at every step.
        losses = 1 if planner.process.objective.final else planner.settings.horizon
        self._forgone = 1 if self._calm else _NOISY / losses
        # Past its horizon a plan has only the forecast's few free moves.
        self._most = min(planner.settings.iterations.keep, planner.settings.horizon - 1)
        if planner.settings.dither or formulator.inferred or formulator.doses.stepped.any():
            self._most = 0

    def offered(self, step: int, offer: Offer, rounds: int, last: Kept | None, note: str) -> Kept | None:
        """For a plan that took so many `rounds` to improve on the `last`, if it fits and sees the end of the batch."""
        attempt, end = offer.attempt, offer.proof.end if offer.proof else None
        if not (offer.proof and attempt.fits and attempt.promising and step + len(attempt.guess.inputs) == self._steps):
            return None
        short = offer.cover < self._certifier.full_cover(step)
        end = None if short else end
        # A solver that is stuck gains nothing either, but takes more than one round to give up.
        if self._calm and not (end and rounds == 1):
            return None
        # Each step's samples would gain about what each did since the last plan was made.
        waited = 1 + (last.age if last and not self._calm else 0)
        gain = (attempt.gain + (attempt.start.gain if attempt.start else 0)) / waited
        affordable = self._forgone * self._certifier.planner.negligible(attempt.solution) / (gain + 1e-30)
        most = min(self._most, np.inf if self._calm else 2 * waited, offer.cover // 2 if short else np.inf)
        if not (steps := int(min(most, affordable))):
            return None
        kept = Kept(None, steps, note=note * short)
        return kept._replace(end=end.enclosure, cuts=end.cuts, blur=end.blur) if end else kept

    def continued(
        self, step: int, kept: Kept, followed: Plan, guess: Guess, known: Float[Array, "side state"]
    ) -> Continued | None:
        """`followed` is what is left of the plan, and `guess` all of its law. None if a new plan is called for."""
        if not 0 < kept.steps <= self._most or self._is_stale(followed, known):
            return None
        plan, covered, later = followed, len(followed.inputs), kept._replace(steps=kept.steps - 1, age=kept.age + 1)
        if step + covered >= self._steps:
            return Continued(plan, later._replace(note=""))
        if not kept.end:
            return Continued(plan, later) if kept.note and covered > self._least else None
        law, count = guess.law(covered + 1, first=covered), self._count
        proof = self._prover.extended(step + covered, ProofEnd(kept.end, kept.cuts, kept.blur), law)
        if not proof.end:
            return None
        end, lo, hi = proof.end.enclosure, -proof.reach[:, 0, :count], proof.reach[:, 1, :count]
        plan = Plan(
            np.concatenate([plan.states[:-1], law.states[:, :count], end.centre[None, :count]]),
            np.concatenate([plan.inputs, law.inputs]),
            np.concatenate([plan.gains, law.gains[:, :, :count]]),
            np.concatenate([plan.lo, lo]),
            np.concatenate([plan.hi, hi]),
        )
        return Continued(plan, later._replace(end=end))

    def _is_stale(self, plan: Plan, known: Array) -> bool:
        """Whether the samples tell the planner much that it did not know."""
        if self._calm:
            return not (plan.hi[1] - plan.lo[1] <= _NARROW * self._span).all()
        return not (SIGN * (np.array([plan.lo[0], plan.hi[0]]) - known) <= _STALE * self._span).all()
