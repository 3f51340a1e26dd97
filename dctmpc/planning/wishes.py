"""The search for a plan that begins with another controller's input, or else as near to that as can be certified.

A plan that only just keeps the limits has no answer to the next surprise, and another controller may well push that
far. So beyond its tube, a plan must also keep some room from each limit until the end of the batch.
"""

import numpy as np

from dctmpc.arrays import Array
from dctmpc.planning.certifier import Certifier, Offer
from dctmpc.planning.search import Search
from dctmpc.planning.situation import Budget, Guess, Situation
from dctmpc.settings import USEFUL_COVER

# Each is a share of a range.
_ROOM = 0.01
_UNSEEN = 2e-5  # by which a forecast may have less of that than it could
_NEAR = 0.02  # An input that comes this close to the wish may have been kept from it only by the objective.


def granted(
    certifier: Certifier, situation: Situation, guess: Guess, iterations: int, budget: Budget
) -> tuple[Offer, Offer]:
    """As `Search.offers`. Where no plan has all the room, the wish must lose none of what the controller's own has."""
    planner, process, formulator = certifier.planner, certifier.planner.process, certifier.planner.formulator
    assert situation.wished is not None
    wished = formulator.doses.rounded(situation.wished, formulator.first_bounds(situation))
    least = min(max(planner.settings.min_horizon, USEFUL_COVER), certifier.full_cover(situation.step))
    if situation.step + situation.backup >= process.steps:  # No plan gives up a proof that reaches the end.
        least = max(least, situation.backup)

    def search(start: Guess, forced: Array | None = None, wished: Array | None = None) -> tuple[Offer, Offer]:
        own = Budget(budget.total, budget.until, extensions=budget.extensions * (forced is None))
        at = situation._replace(forced=forced, wished=wished, room=_ROOM)
        found = Search(certifier, at, start, iterations, own).offers()
        budget.spent, budget.granted = budget.spent + own.spent, budget.granted + own.granted
        return found

    def will_do(offer: Offer, lack: float = 0.0, cover: int = least) -> bool:
        return offer.cover >= cover and _lack(offer) <= lack + _UNSEEN

    tried = [search(guess, forced=wished)]
    if not will_do(tried[0][0]):
        tried.append(near := search(guess, wished=wished))
        if (np.abs(near[0].plan.inputs[0] - wished) <= _NEAR * np.ptp(process.input_bounds, axis=0)).all():
            tried.insert(1, search(near[0].attempt.guess, forced=wished))
    if found := next((offers for offers in tried if will_do(offers[0])), None):
        return found
    best = (own := search(guess))[0]
    lack, cover = _lack(best) if best.cover else np.inf, min(best.cover, least) or 1
    return next((offers for offers in tried if will_do(offers[0], lack, cover)), own)


def _lack(offer: Offer) -> float:
    """By how much the steps that are not proven pass their limits, with that room."""
    solution, unproven = offer.attempt.solution, offer.cover < offer.attempt.problem.tube.covered
    return solution.overshoot + (solution.violation if unproven else 0) if offer.attempt.whole else np.inf
