"""From the planner's attempts to a certificate. The planner proposes, and may be wrong. The proof decides."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import SIGN, Array
from dctmpc.planning.planner import Attempt, Planner, rank
from dctmpc.planning.situation import Guess, Situation
from dctmpc.planning.tube.problem import Problem
from dctmpc.process.law import Plan
from dctmpc.proof.prover import Proof
from dctmpc.settings import USEFUL_COVER

_SOFTER = (30.0, 1000.0)
_TIGHTENINGS, _DITHER_HALVINGS = 3, 4
_SLIGHT = 0.02  # of a range: the most that is given up for more than a useful cover
_BUDGET = 600  # enclosed steps, for cutting Θ into pieces


class Offer(NamedTuple):
    """A plan whose first `cover` steps are certified. It has one step if none is."""

    attempt: Attempt
    plan: Plan
    cover: int
    proof: Proof | None = None  # unless the certificate is sampled


class Offers(NamedTuple):
    best: Offer  # its cover is 0 or at least `min_horizon`
    whole: Offer  # the first that was tried, with the whole tube


class Certifier:
    def __init__(self, planner: Planner) -> None:
        self.planner, self._formulator, self._rows = planner, planner.formulator, planner.rows
        self._prover, self._count = planner.formulator.prover, len(planner.process.states)
        rows, nx, nu = self._rows, self._rows.system.nx, self._rows.system.nu
        # The planner's entries that the proof checks, and where the proof has them.
        self.planned = np.concatenate(
            [rows.states, rows.count + np.arange(nu), rows.moves, rows.constraints, rows.inside]
        )
        constraints = nx + 2 * nu + np.arange(len(rows.constraints))
        inside = nx + 2 * nu + len(rows.constraints) + rows.watched
        self.proved = np.concatenate([np.arange(nx + nu), nx + nu + rows.limited, constraints, inside])

    def full_cover(self, step: int) -> int:
        """The steps that a whole certificate covers."""
        return self.planner.horizon.covered(self.planner.horizon.length(step))

    def offer(self, situation: Situation, guess: Guess, iterations: int) -> Offers:
        """Plan and judge, and while too little is certified, try again with weaker gains or a shorter tube.

        Weaker gains help where feedback on a wide section needs more input than there is. A shorter tube helps where
        only a wide Θ, far ahead, is in the way, and the data of the next steps will narrow it.
        """
        planner, most, proven = self.planner, self.full_cover(situation.step), self._formulator.proven
        least = min(planner.settings.min_horizon, most)
        useful = max(least, min(USEFUL_COVER, most))
        attempt = planner.plan(
            situation, guess, iterations, insist=not proven or most <= useful or situation.last_cover > useful
        )
        best = first = self._judged(situation, attempt, useful)
        rounds, mildest = best.attempt.rounds, first.attempt
        for option in self._options(situation, first, useful, least):
            if best.cover >= min(useful, option.cover) and (best.attempt.fits or best.cover == most):
                break
            if situation.settles_for(best.cover >= useful):
                break
            attempt = planner.plan(option, first.attempt.guess, iterations, insist=not proven or option.cover <= useful)
            other = self._judged(option, attempt, useful)
            rounds, mildest = rounds + other.attempt.rounds, min(mildest, attempt, key=rank)
            if (proven or attempt.promising) and _worth(other, useful) > _worth(best, useful):
                best = other
        if best.cover < least:
            # With no certificate, the plan to follow is the one with the longest view, from the mildest one found.
            best = first
            if mildest is not first.attempt:
                attempt = planner.plan(situation, mildest.guess, iterations)
                rounds += attempt.rounds
                if rank(attempt) < rank(first.attempt):
                    best = self._judged(situation, attempt, useful)
            if best.cover < least:
                best = best._replace(plan=_first_steps(best.plan, 1), cover=0)
        return Offers(best._replace(attempt=replace(best.attempt, rounds=rounds)), first)

    def dithered(self, situation: Situation, offer: Offer, draw: Float[Array, " input"]) -> Offer:
        """Add the draw to the first input and plan the later ones again, halving it until as much is certified."""
        attempt, chosen = offer.attempt, offer.plan.inputs[0]
        draw = self._formulator.allowed(situation, chosen + draw) - chosen
        for halvings in range(_DITHER_HALVINGS + 1 if draw.any() else 0):
            problem = attempt.problem.holding_first(attempt.solution.corrections[0] + draw / 2**halvings)
            other = self.planner.again(situation, attempt, problem)
            attempt = replace(attempt, rounds=other.rounds)
            if other.fits or not attempt.fits:
                found = self._judged(situation, other, min(offer.cover, USEFUL_COVER))
                if found.cover >= min(
                    offer.cover, max(attempt.problem.tube.covered, self.planner.settings.min_horizon)
                ):
                    return found
        return offer._replace(attempt=attempt)

    def _options(self, situation: Situation, first: Offer, useful: int, least: int) -> Iterator[Situation]:
        problem, count = first.attempt.problem, self._rows.count
        cover = problem.tube.covered if self._formulator.proven else self.full_cover(situation.step)
        if (problem.excess(first.attempt.solution.reach)[:cover, :, count:] > 0).any():
            yield from (situation._replace(softening=factor) for factor in _SOFTER)
        if self._formulator.proven and cover <= useful < self.full_cover(situation.step):
            yield situation._replace(cover=useful)  # as before, but with the retries
        while cover > least:
            cover = max(cover // 2, useful if cover > useful else least)
            yield situation._replace(cover=cover)

    def _judged(self, situation: Situation, attempt: Attempt, useful: int) -> Offer:
        """Where the proof fails although the tube fits, the limits are drawn in by the difference, for another try."""
        if not self._formulator.proven:
            covered = attempt.problem.tube.covered
            cover = covered * attempt.fits
            return Offer(attempt, self._plan(situation, attempt, attempt.solution.reach[: max(cover, 1)]), cover)
        best = latest = self._proved(situation, attempt, useful)
        wanted, left = max(attempt.problem.tube.covered, useful), self.planner.process.steps - situation.step
        if self._formulator.sparse and left == self.full_cover(situation.step):
            wanted = left  # Once the end is proven, no later plan can use up the room that the last steps need.
        for _ in range(_TIGHTENINGS):
            if best.cover >= wanted or not latest.attempt.fits:
                break
            if (problem := self._tightened(latest, useful, wanted)) is None:
                break
            latest = self._proved(situation, self.planner.again(situation, latest.attempt, problem), useful)
            best = max(best, latest, key=lambda offer: _worth(offer, useful))
        return best

    def _proved(self, situation: Situation, attempt: Attempt, useful: int) -> Offer:
        first = self._rows.system.clocked(situation.box, situation.step)

        def proof_of(steps: int, budget: int) -> Proof:
            law = attempt.guess.law(steps)
            return self._prover.prove(situation.step, first, situation.last_input, situation.theta_set, law, budget)

        most = min(self.full_cover(situation.step), len(attempt.solution.reach))
        proof = proof_of(most, 0)
        kept = min(situation.last_cover, attempt.problem.tube.covered) * attempt.fits
        for steps, budget in ((min(useful, most), _BUDGET), (min(kept, most), _BUDGET // 3)):
            if proof.steps < steps:
                pieces = proof_of(steps, budget)
                proof = pieces if pieces.steps >= proof.steps else proof
                if proof.steps < steps:
                    break
        return Offer(attempt, self._plan(situation, attempt, proof.reach[: max(proof.steps, 1)]), proof.steps, proof)

    def _tightened(self, offer: Offer, useful: int, wanted: int) -> Problem | None:
        problem, proof = offer.attempt.problem, offer.proof
        assert proof is not None
        steps = min(len(proof.reach), wanted)
        excess, span = proof.excess[:steps, :, self.proved], problem.span[self.planned]
        reach = offer.attempt.solution.reach[:steps, :, self.planned]
        for entry in set(self.proved[len(self.proved) - len(self._rows.inside) :].tolist()):
            reach[:, :, self.proved == entry] = reach[:, :, self.proved == entry].max(axis=2, keepdims=True)
        with np.errstate(invalid="ignore"):
            wider = proof.reach[:steps, :, self.proved] - reach
            most = np.where(np.arange(steps) < useful, 1, _SLIGHT)[:, None, None] * span
            affordable = np.logical_and.accumulate((excess < most).all(axis=(1, 2)))[:, None, None]
            failing = ((excess > 0) & affordable).any(axis=0) & affordable & np.isfinite(excess)
            if not failing.any():
                return None
            limits = problem.limits.copy()
            # Where the planner's reach would stand if the proof's were at its limit, and a little more.
            drawn_in = np.where(failing, reach - excess - 0.2 * np.maximum(wider, 0), np.inf)
            limits[:steps, :, self.planned] = np.fmin(limits[:steps, :, self.planned], drawn_in)
        return replace(problem, limits=limits)

    def _plan(self, situation: Situation, attempt: Attempt, reach: Float[Array, "step side _"]) -> Plan:
        guess, steps, count = attempt.guess, len(reach), self._count
        last = attempt.formulation.anchors.values[steps - 1 : steps, :count]
        lo, hi = np.concatenate([situation.box[None], SIGN * reach[:, :, :count]]).transpose(1, 0, 2)
        return Plan(
            np.concatenate([guess.states[:steps, :count], last]),
            guess.inputs[:steps].copy(),
            guess.gains[:steps, :, :count].copy(),
            lo,
            hi,
        )


def _worth(offer: Offer, useful: int) -> tuple[int, bool, int]:
    """A tube that does not fit bends the plan toward its limits and away from the cost, even if it is then proven."""
    return min(offer.cover, useful), offer.attempt.fits, offer.cover


def _first_steps(plan: Plan, steps: int) -> Plan:
    rows = steps + 1
    return Plan(plan.states[:rows], plan.inputs[:steps], plan.gains[:steps], plan.lo[:rows], plan.hi[:rows])
