"""Keeping the last plan, for as long as a new one would be no different.

Its proof holds whatever the reactor does under it, so one more enclosed step restores its whole cover.
"""

from typing import NamedTuple

import numpy as np

from dctmpc.io.cache import digest_of
from dctmpc.planning.certifier import Certifier, Offer
from dctmpc.planning.situation import Guess
from dctmpc.process.law import Plan
from dctmpc.proof.forms import Enclosure

_NARROW = 1e-4  # of a range: a tube this wide leaves a new sample nothing to add


class Kept(NamedTuple):
    """What the next step needs to keep a certified plan."""

    end: Enclosure  # of its proof
    steps: int  # for which it may still be kept
    premises: str  # a hash of what the proof assumed, since a stored state can be loaded under another design


class Continued(NamedTuple):
    plan: Plan
    kept: Kept | None  # for the step after this one


class Keeper:
    def __init__(self, certifier: Certifier) -> None:
        planner = certifier.planner
        self._certifier, self._prover, self._steps = certifier, planner.formulator.prover, planner.process.steps
        self._count = len(planner.process.states)
        errors = [part.tolist() for part in (*self._prover.step.errors, planner.formulator.noise)]
        self._premises = digest_of([planner.process.digest, planner.settings.kind, errors])
        self._narrow = _NARROW * planner.horizon.span[: self._count]
        # Past its horizon a plan has only the forecast's few free moves.
        self._most = min(planner.settings.iterations.keep, planner.settings.horizon - 1)
        if planner.settings.dither or planner.formulator.joint or planner.formulator.doses.stepped.any():
            self._most = 0

    def offered(self, step: int, offer: Offer) -> Kept | None:
        """A plan may be kept if it is settled, sees the end of the batch, and has a whole certificate."""
        attempt, end = offer.attempt, offer.proof.end if offer.proof else None
        if not (end and offer.cover == self._certifier.full_cover(step)):
            return None
        if not (attempt.fits and attempt.promising and step + len(attempt.guess.inputs) == self._steps):
            return None
        # Each new plan would gain about what this one did. In all, no more is forgone than the solver would overlook.
        steps = int(min(self._most, self._certifier.planner.negligible(attempt.solution) / (attempt.gain + 1e-30)))
        return Kept(end, steps, self._premises) if steps else None

    def continued(self, step: int, kept: Kept, followed: Plan, guess: Guess) -> Continued | None:
        """`followed` is what is left of the plan, and `guess` all of its law. None if a new plan is called for."""
        if kept.steps > self._most or kept.premises != self._premises:
            return None
        if not (followed.hi[1] - followed.lo[1] <= self._narrow).all():
            return None
        plan, covered, end = followed, len(followed.inputs), kept.end
        if step + covered < self._steps:
            law, count = guess.law(covered + 1, first=covered), self._count
            proof = self._prover.extended(step + covered, end, law)
            if not proof.end:
                return None
            end, lo, hi = proof.end, -proof.reach[:, 0, :count], proof.reach[:, 1, :count]
            plan = Plan(
                np.concatenate([plan.states[:-1], law.states[:, :count], end.centre[None, :count]]),
                np.concatenate([plan.inputs, law.inputs]),
                np.concatenate([plan.gains, law.gains[:, :, :count]]),
                np.concatenate([plan.lo, lo]),
                np.concatenate([plan.hi, hi]),
            )
        return Continued(plan, Kept(end, kept.steps - 1, kept.premises) if kept.steps > 1 else None)
