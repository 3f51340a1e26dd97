"""One step's search: a descent, and then the first of the `RESCUES` that applies, for as long as the budget lasts."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import Array
from dctmpc.planning.certifier import Certifier, Offer
from dctmpc.planning.planner import FAR_OFF, REGION, Attempt, Planner, rank
from dctmpc.planning.reshaping import Judge, reshaped
from dctmpc.planning.situation import Budget, Guess, Situation
from dctmpc.planning.tube.problem import Problem
from dctmpc.process.choices import MAX_HORIZON
from dctmpc.process.law import Plan
from dctmpc.proof.prover import Proof
from dctmpc.settings import IterationSettings

_LEVELS = 21  # the sizes of a dose that `redosed` tries
_QPS = 30  # in one step, with the default `iterations`
_ENCLOSED_STEPS = 600  # for one proof in pieces
_NEARER = 0.1  # of what a proof in pieces lacked: how much another plan must differ to be worth one
_DITHER_HALVINGS = 4
_BISECTIONS = 7  # of the first boluses


def budget_for(planner: Planner, step: int, until: float = np.inf) -> Budget:
    """It grows with the iterations and rounds that a user allows."""
    limits, usual = planner.settings.iterations, IterationSettings()
    iterations = limits.later / usual.later if step else limits.first / usual.first
    return Budget(_QPS * max(iterations, 1) * max(limits.rounds / usual.rounds, 1), until)


@dataclass
class Candidate:
    situation: Situation
    attempt: Attempt
    offer: Offer | None = None  # once it has been judged
    rescues: tuple[str, ...] = ()  # that made it
    in_pieces: bool = False  # whether that proof has been tried


class Rescue(NamedTuple):
    """`run` gives None if it does not apply to the latest candidate, and that one itself if it finds no better."""

    name: str  # as a decision records it
    run: "Callable[[Search], Candidate | None]"
    most: int  # times in one search
    judges: bool = True  # whether it looks at the proof


class Search:
    def __init__(
        self, certifier: Certifier, situation: Situation, guess: Guess, iterations: int, budget: Budget
    ) -> None:
        self._certifier, self._planner, self._formulator = certifier, certifier.planner, certifier.planner.formulator
        self._guess, self._iterations, self._budget = guess, iterations, budget
        self._most = certifier.full_cover(situation.step)
        self._least = min(self._planner.settings.min_horizon, self._most)
        self._useful = certifier.useful_cover(situation.step)
        self._latest = Candidate(situation, self._planner.descend(situation, guess, iterations, budget, patient=False))
        self._offers, self._tried = list[Offer](), Counter[str]()
        self._split = list[tuple[Proof, Proof]]()  # that failed both whole and in pieces

    def attempt(self) -> Attempt:
        """The best that is found without the proof."""
        self._run([rescue for rescue in RESCUES if not rescue.judges])
        return self._latest.attempt

    def offers(self) -> tuple[Offer, Offer]:
        """The best, whose cover is 0 or at least `min_horizon`, and the best that has the whole tube."""
        self._run(RESCUES)
        self._judged()
        long = [offer for offer in self._offers if "shorter" not in offer.rescues]
        best, whole = (max(offers, key=self._worth) for offers in (self._offers, long))
        if best.cover >= self._least:
            return best, whole
        # With no certificate, the plan to follow is the mildest of those with the longest view. But a bolus cannot be
        # taken back, so there it is the one that is proven for longest.
        if best.cover and self._planner.process.boluses.any():
            return best._replace(cover=0), whole
        mildest = min(long, key=lambda offer: rank(offer.attempt))
        plan = Plan(*(rows[: 1 + len(rows) - len(mildest.plan.inputs)] for rows in vars(mildest.plan).values()))
        return mildest._replace(plan=plan, cover=0), whole

    def _run(self, rescues: Sequence[Rescue]) -> None:
        while self._affordable():
            allowed = (rescue for rescue in rescues if self._tried[rescue.name] < rescue.most)
            name, found = next(((rescue.name, made) for rescue in allowed if (made := rescue.run(self))), ("", None))
            if not found:
                return
            self._tried[name] += 1
            if found is not self._latest:
                self._latest = replace(found, rescues=(*found.rescues, name))

    def _affordable(self) -> bool:
        """A step that no plan usefully covers asks for more, before too little is left for a descent."""
        budget, backup = self._budget, self._latest.situation.backup
        if budget.left < budget.total / 3 and backup < self._useful:
            self._judged()
            if max(offer.cover for offer in self._offers) < self._useful:
                budget.extend(backed=bool(backup))
        return budget.left > 0

    def _descended(self, situation: Situation, guess: Guess) -> Candidate:
        attempt = self._planner.descend(situation, guess, self._iterations, self._budget)
        return Candidate(situation, attempt, rescues=self._latest.rescues)

    def _judged(self) -> Offer:
        """The latest candidate's offer, which from then on is among those to choose from."""
        latest = self._latest
        if not (latest.offer and latest.offer.rescues == latest.rescues):
            offer = latest.offer or self._certifier.judged(latest.situation, latest.attempt)
            latest.offer = offer._replace(rescues=latest.rescues)
            if self._formulator.proven or latest.attempt.promising or not self._offers:
                self._offers.append(latest.offer)
        return latest.offer

    def _worth(self, offer: Offer) -> tuple[int, bool, int]:
        """A tube that does not fit bends the plan toward its limits and away from the cost, even if it is proven."""
        return min(offer.cover, self._useful), offer.attempt.fits, offer.cover

    def _better_from(self, guess: Guess) -> Candidate:
        other = self._descended(self._latest.situation, guess)
        return other if rank(other.attempt) < rank(self._latest.attempt) else self._latest

    def reshaped(self) -> Candidate | None:
        """A feed that was planned for other parameters floods or starves the cells, further than a descent can mend.

        A tube that is merely too wide is no reason, nor is a cost that has hardly changed. A controller that never
        learns strays at every step, and one with sparse samples at each of them, so only a runaway counts for those.
        """
        planner, situation, best = self._planner, self._latest.situation, self._latest.attempt
        first, span, settings = best.start or best, planner.horizon.span, planner.settings
        if self._latest.rescues or not (planner.process.objective.final and settings.iterations.retries):
            return None
        guess, nominal = self._guess.part(0, len(first.guess.inputs)), first.formulation.response.nominal
        unmended = max(first.solution.overshoot, first.solution.violation) > FAR_OFF
        lost = not first.whole
        if settings.kind != "robust" and unmended and not lost:
            lost = Judge(planner.horizon, situation.step, len(nominal)).excess(nominal) > FAR_OFF
        if not lost:
            if settings.kind == "robust" or self._formulator.sparse:
                return None
            if not (unmended or max(first.gain, abs(first.error)) > REGION.large_change):
                return None
            unknown = (np.ptp(situation.box, axis=0) / span[: len(planner.process.states)]).max()
            strayed = (np.abs(first.guess.states - guess.states) / span[planner.rows.states]).max()
            if strayed < REGION.missed_range + 3 * unknown:
                return None
        found = reshaped(self._formulator, situation, guess)
        if found.guess and (lost or found.cost < rank(first)[-1]):
            return self._better_from(found.guess)
        return self._latest

    def further(self) -> Candidate | None:
        """The rollout still runs away, and each iteration tames a few more of its steps."""
        attempt = self._latest.attempt
        return None if attempt.whole or self._offers or self._latest.rescues else self._better_from(attempt.guess)

    def paused(self) -> Candidate | None:
        """A bolus saturates the cells, so no tangent shows what a smaller one would do. But later ones can be left out.

        The first is then the largest share of the planned one that is proven.
        """
        latest, offer = self._latest, self._judged()
        if not (offer.proof and offer.cover < self._useful and self._planner.process.boluses.any()):
            return None
        judge = partial(self._certifier.paused, latest.situation, latest.attempt, steps=self._useful)
        forced, low, high = latest.situation.forced is not None, 0.0, 1.0
        best = judge(high, pieces=_ENCLOSED_STEPS * forced)
        if best.cover < self._useful and not forced:
            best = judge(low)
            for _ in range(_BISECTIONS if best.cover >= self._useful else 0):
                found = judge(share := (low + high) / 2)
                best, low, high = (found, share, high) if found.cover >= self._useful else (best, low, share)
        return replace(latest, offer=best) if best.cover >= self._useful else latest

    def in_pieces(self) -> Candidate | None:
        """Θ is too wide for the proof to enclose at once."""
        offer, latest = self._judged(), self._latest
        if not offer.proof or offer.cover >= self._useful or latest.in_pieces:
            return None
        latest.in_pieces = True
        if any(_fails_alike(offer.proof, *earlier) for earlier in self._split):
            return None
        found = self._certifier.judged(latest.situation, latest.attempt, self._useful, _ENCLOSED_STEPS)
        assert found.proof
        self._split += [(offer.proof, found.proof)] * (found.cover < len(found.proof.excess))
        return replace(latest, offer=found) if found.proof.pieces > 1 and found.cover >= offer.cover else latest

    def tightened(self) -> Candidate | None:
        """The tube fits and the proof fails, so the limits are drawn in by the difference."""
        offer, situation = self._judged(), self._latest.situation
        wanted = self._certifier.wanted_cover(situation.step, offer.attempt)
        if not (offer.proof and offer.attempt.fits) or offer.cover >= wanted:
            return None
        problem = self._certifier.tightened(offer, self._useful, wanted)
        return None if problem is None else self._again(problem)

    def _again(self, problem: Problem) -> Candidate | None:
        """None if the other limits change no input."""
        latest = self._latest
        attempt = self._planner.again(latest.situation, latest.attempt, problem, self._budget)
        same = np.array_equal(attempt.guess.inputs[: self._useful], latest.attempt.guess.inputs[: self._useful])
        same &= self._judged().cover < self._useful
        return None if same else Candidate(latest.situation, attempt, rescues=latest.rescues)

    def shorter(self) -> Candidate | None:
        """Only a wide Θ, far ahead, is in the way, and the samples of the next steps will narrow it."""
        attempt, situation = self._judged().attempt, self._latest.situation
        best, cover = max(self._offers, key=self._worth), min(situation.cover, self._most)
        if self._tried["restarted"] or "paused" in best.rescues:
            return None
        if cover <= self._least or (best.cover >= self._useful and (best.attempt.fits or best.cover == self._most)):
            return None
        had = attempt.problem.tube.covered if self._formulator.proven else cover
        cover = max(had // 2, self._useful if cover > self._useful else self._least)
        return self._descended(situation._replace(cover=cover), self._offers[0].attempt.guess)

    def restarted(self) -> Candidate | None:
        """After an upset nothing covers the step, and the last plan may be too far from the one that does least harm.

        Steady inputs are far from the best plan too, so they come last.
        """
        situation, process, first = self._latest.situation, self._planner.process, self._offers[0].attempt
        if situation.backup or any(offer.cover >= self._least for offer in self._offers):
            return None
        mild = first.formulation.complete and first.solution.violation < FAR_OFF
        if mild or not self._planner.settings.iterations.retries:
            return None
        steady, (states, inputs, gains, duals) = (process.input_bounds[0], process.rest_input), first.guess
        guess = Guess(states, 0 * inputs + steady[self._tried["restarted"]], 0 * gains, 0 * duals)
        return replace(self._descended(situation._replace(cover=MAX_HORIZON), guess), rescues=())

    def redosed(self) -> Candidate | None:
        """The cells cannot go without their boluses, and rounding undoes what the planner mends.

        So the proof itself chooses: one step's doses at a time change, as little as proves another step.
        """
        latest, offer, process = self._latest, self._judged(), self._planner.process
        if not (offer.proof and process.boluses.any()) or any(other.cover >= self._least for other in self._offers):
            return None
        judge = partial(self._certifier.with_doses, latest.situation, latest.attempt, steps=self._least)
        low, high = process.input_bounds
        levels, weights = np.linspace(low, high, _LEVELS), 1 / (high - low)
        best = judge(doses := latest.attempt.guess.inputs)
        while best.cover < self._least:
            changes = [doses.copy() for _ in range((best.cover + 1) * _LEVELS)]
            for n, changed in enumerate(changes):
                changed[n // _LEVELS, process.boluses] = levels[n % _LEVELS, process.boluses]
            changes.sort(key=lambda changed: (np.abs(changed - doses) @ weights).sum())
            if not (found := next(((new, o) for new in changes if (o := judge(new)).cover > best.cover), None)):
                break
            doses, best = found
        return replace(latest, offer=best) if best.cover else latest


def _fails_alike(new: Proof, whole: Proof, pieces: Proof) -> bool:
    """Whether a `new` proof is too like an earlier `whole` one to close what its `pieces` still lacked."""
    if (step := pieces.steps) >= len(new.excess):  # Its rollout ended sooner.
        return False
    failing = pieces.excess[step] > 0
    with np.errstate(invalid="ignore"):
        moved = np.abs(whole.excess[step] - new.excess[step])[failing]
    return bool((moved < _NEARER * pieces.excess[step][failing]).any())


RESCUES = (
    Rescue("reshaped", Search.reshaped, 1, judges=False),
    Rescue("further", Search.further, 1, judges=False),
    Rescue("paused", Search.paused, 1),
    Rescue("pieces", Search.in_pieces, 12),
    Rescue("tightened", Search.tightened, 6),
    Rescue("shorter", Search.shorter, 10),
    Rescue("restarted", Search.restarted, 2),
    Rescue("redosed", Search.redosed, 1),
)


def dithered(
    certifier: Certifier, situation: Situation, offer: Offer, draw: Float[Array, " input"], budget: Budget
) -> Offer:
    """Add the draw to the first input and plan the later ones again, halving it until as much is certified."""
    planner, attempt, chosen = certifier.planner, offer.attempt, offer.plan.inputs[0]
    draw = planner.formulator.allowed(situation, chosen + draw) - chosen
    wanted = min(offer.cover, max(attempt.problem.tube.covered, planner.settings.min_horizon))
    pieces = _ENCLOSED_STEPS * bool(offer.proof and offer.proof.pieces > 1)
    for halvings in range(_DITHER_HALVINGS + 1 if draw.any() else 0):
        if budget.left <= 0:
            break
        problem = attempt.problem.holding_first(attempt.solution.corrections[0] + draw / 2**halvings)
        other = planner.again(situation, attempt, problem, budget)
        if (other.fits or not attempt.fits) and (
            found := certifier.judged(situation, other, offer.cover, pieces)
        ).cover >= wanted:
            return found._replace(rescues=offer.rescues)
    return offer
