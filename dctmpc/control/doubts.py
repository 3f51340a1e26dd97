"""Samples that were set aside, and lie beyond a limit.

A contradiction does not say whether the sample or the plant is wrong. Mostly it is safe enough to blame the sample. But
if the sample is past a limit, that would certify a reactor which may be past it too. So the state that the sample would
mean is carried along as a second explanation, until its signal is sampled again.

A result such as `>50` is taken to be far out on its open side, and settles a doubt only by ruling that state out.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np
from jaxtyping import Float

from dctmpc.arrays import SIGN, Array, clipped, finite
from dctmpc.estimation.filtering import Sample
from dctmpc.estimation.joint import after_drift
from dctmpc.estimation.observer import Knowledge
from dctmpc.planning.certifier import Certifier, Offer
from dctmpc.planning.obstacles import limit_text
from dctmpc.planning.search import Search
from dctmpc.planning.situation import Budget, Guess, Situation
from dctmpc.process.ranges import TOLERANCE
from dctmpc.proof.prover import ThetaSet
from dctmpc.proof.rounding import ROUNDOFF
from dctmpc.settings import USEFUL_COVER

_NEAR = 0.1  # of a state's scale: no plan is made from further past its limits, since that would act no differently
_OPEN = 30  # scales: how far the open side of a result such as `>50` is taken to reach
_SHARES = (1.0, 0.5, 0.25, 0.1)  # of the way to the input that acts for the limit
_DEAREST = 0.03  # of a last value: the most that any but the least of those may cost


class Doubt(NamedTuple):
    """Checkpoints store the names of these fields."""

    samples: list[Sample]  # those that lie beyond the limit
    text: str  # what they say, in words
    box: Float[Array, "side state"]  # where the state is now, if they and the others that were set aside were right
    enclosed: bool  # False if that box is only a guess


def adrift(doubts: list[Doubt] | None) -> list[Doubt] | None:
    """After inputs that are not known."""
    return doubts and [doubt._replace(enclosed=False) for doubt in doubts]


class Doubter:
    def __init__(self, certifier: Certifier) -> None:
        self._certifier, self._planner, self._rows = certifier, certifier.planner, certifier.planner.rows
        self._process, formulator = self._planner.process, self._planner.formulator
        self._count, self._sensors = len(self._process.states), formulator.sensors
        # A plant that is not its model may pass a natural bound too, but it has no less than none of anything.
        self._floor = np.where(formulator.map.step.natural[0, : self._count] == 0, 0, -np.inf)
        self._scale = self._planner.horizon.span

    def standing(self, earlier: Sequence[Doubt], knowledge: Knowledge, situation: Situation) -> list[Doubt]:
        """Of the last step's doubts, and of what this step has set aside, all that no later sample has settled."""
        situation = _uncoupled(situation)
        doubts = [self._moved(doubt, situation.step - 1, situation.last_input, situation) for doubt in earlier]
        for step in sorted({sample.step for sample in knowledge.blamed}):
            box, (before, *inputs) = knowledge.since(step)
            rest = np.concatenate([before, situation.estimate])
            if doubt := self._raised([sample for sample in knowledge.blamed if sample.step == step], box, rest):
                for later, held in enumerate(inputs, start=step):
                    doubt = self._moved(doubt, later, held, situation)
                doubts.append(doubt)
        return [doubt for doubt in doubts if not all(self._settled(s, doubt.box, knowledge) for s in doubt.samples)]

    def answer(
        self, doubts: list[Doubt], situation: Situation, guess: Guess, own: Offer, budget: Budget
    ) -> tuple[Offer, bool]:
        """A plan, and whether it is proven for every explanation. `own` is the one for the samples being wrong.

        If none is, the input acts for the limit, as far as that stays proven should the samples be wrong.
        """
        loose = _uncoupled(situation)

        def search(at: Situation, start: Guess) -> Search:
            """Each explanation needs a plan, whatever the others have cost."""
            budget.granted += 1
            return Search(self._certifier, at, start, self._planner.settings.iterations.later, budget)

        room = self._process.state_bounds + _NEAR * SIGN * self._scale[: self._count]
        urgent = search(upset := loose._replace(box=clipped(doubts[-1].box, *room)), guess).attempt()
        if own.cover and urgent.fits and all(doubt.enclosed for doubt in doubts):
            boxes = np.concatenate([situation.box, *(doubt.box for doubt in doubts)])
            both = loose._replace(box=np.array([boxes.min(axis=0), boxes.max(axis=0)]))
            if (offer := search(both, guess).offers()[0]).cover:
                return offer, True
        first, wanted = own.plan.inputs[0], self._inwards(upset, urgent.guess.inputs[0])
        formulator = self._planner.formulator
        for share in _SHARES if situation.forced is None else ():
            towards = formulator.doses.rounded(first + share * (wanted - first), formulator.first_bounds(situation))
            forced = situation._replace(forced=towards, backup=own.cover)
            offer = search(forced, own.attempt.guess).offers()[0]
            if not own.cover or self._affordable(offer, own, cheap=share == _SHARES[-1]):
                return offer, False
        return own, False

    def _settled(self, sample: Sample, box: Array, knowledge: Knowledge) -> bool:
        """Whether it is withdrawn, or a later one is trusted. A limit must rule out both it and the doubt's `box`."""
        ends = [*self._allowed(sample), *(box[:, sample.signal] if sample.signal < self._count else ())]

        def settles(later: Sample) -> bool:
            low, high = self._allowed(later)
            return not later.side or high < min(ends) or low > max(ends)

        return knowledge.withdrawn(sample) or any(map(settles, knowledge.after(sample)))

    def _allowed(self, sample: Sample) -> tuple[float, float]:
        return self._sensors.allowed(sample.signal, sample.value, side=sample.side)

    def _furthest(self, sample: Sample) -> float:
        """The value that it is taken for. A measured definition below a positive limit is no less than none."""
        if sample.signal < self._count:
            size, floor = self._scale[sample.signal], self._floor[sample.signal]
        else:
            size, floor = abs(sample.value), 0 if sample.value > 0 else -np.inf
        return float(max(sample.value + sample.side * _OPEN * size, floor)) if sample.side else sample.value

    def _inwards(self, upset: Situation, planned: Float[Array, " input"]) -> Float[Array, " input"]:
        """A natural bound is no limit to the planner. Past one, each input goes to the end that leads back soonest."""
        formulator, system = self._planner.formulator, self._rows.system
        natural, middle = formulator.map.step.natural[:, : self._count], upset.box.mean(axis=0)
        outward = (SIGN * (SIGN * (middle - natural) > 0)).sum(axis=0) / self._scale[: self._count]
        point = formulator.map.point(middle, upset.step, planned, upset.estimate)
        slopes = formulator.map.tangents(point).jacobians[0, : self._count, self._rows.count :][:, : system.nu]
        effect, (low, high) = outward @ finite(slopes), formulator.first_bounds(upset)
        return np.where(effect > 0, low, np.where(effect < 0, high, planned))

    def _affordable(self, offer: Offer, own: Offer, *, cheap: bool) -> bool:
        """Whether this plan leaves the batch about as it was, should the samples be wrong."""
        cost, least = offer.attempt.solution.cost, own.attempt.solution.cost
        cheap = cheap or not self._process.objective.final or cost <= least + _DEAREST * abs(least)
        return (
            offer.cover >= min(own.cover, USEFUL_COVER) and offer.attempt.promising >= own.attempt.promising and cheap
        )

    def _raised(self, samples: list[Sample], box: Array, rest: Array) -> Doubt | None:
        """From the `box` that holds the state at the step of these samples, without them. `rest` is (u, θ) there."""
        step, middle, right = samples[0].step, box.mean(axis=0), box.copy()
        if any(sample.side for sample in samples):  # A limit that the state meets anyway tells of no other state.
            expected = self._formulas(np.concatenate([self._rows.system.clocked(middle, step), rest]))[0].full().ravel()
            samples = [s for s in samples if s.share or not s.side * (expected[s.signal] - s.value) > 0]
        for sample in (sample for sample in samples if sample.signal < self._count):
            ends = self._allowed(sample)
            right[:, sample.signal] = np.where(np.isfinite(ends), ends, self._furthest(sample))
        alone = [self._broken([sample], middle, step, rest) for sample in samples]
        limits, point = next((found for found in alone if found[0]), self._broken(samples, middle, step, rest))
        if not limits:
            return None
        beyond = [sample for sample, (own, _) in zip(samples, alone, strict=True) if own] or samples
        direct = all(sample.signal < self._count for sample in beyond)
        names = self._process.signal_names
        read = " and ".join(f"{names[s.signal]} {'<=>'[s.side + 1]} {s.value:.6g}" for s in beyond)
        lies = "may lie" if any(sample.side for sample in beyond) else "lies"
        text = f"The sample {read} of step {step} was set aside, but it {lies} beyond {limits[0]}."
        right = np.maximum(right if direct else np.array([point, point]), self._floor)
        guessed = any(sample.share for sample in beyond) or any(sample.side for sample in samples)
        return Doubt(beyond, text, right, direct and not guessed)

    def _broken(self, samples: list[Sample], states: Array, step: int, rest: Array) -> tuple[list[str], Array]:
        """The limits that are broken if these samples are right, and the nearest states that would give them."""
        rows, system, point = self._rows, self._rows.system, states.copy()
        for sample in samples:
            for _ in range(1 if sample.signal < self._count else 8):  # Newton's method, for a measured definition
                values, slopes, _ = self._formulas(np.concatenate([system.clocked(point, step), rest]))
                slope = finite(slopes.full()[sample.signal, : self._count])
                weights = slope * self._scale[: self._count] ** 2
                missing = self._furthest(sample) - float(values[sample.signal])
                point += finite(weights * missing / (weights @ slope + 1e-300))
        point = np.maximum(point, self._floor)
        limits, values = SIGN * rows.bounds, np.zeros((2, 1, rows.count))
        for row, own in zip(values[:, 0], (states, point), strict=True):
            excesses = self._formulas(np.concatenate([system.clocked(own, step), rest]))[2]
            row[: self._count], row[rows.constraints] = own, excesses.full().ravel()
        asked = [*rows.constraints, *(sample.signal for sample in samples if sample.signal < self._count)]
        # A limit counts only where it is these samples that take the state past it.
        past = (SIGN * values[1] - np.maximum(limits, SIGN * values[0])) / self._scale[: rows.count] > TOLERANCE
        past &= np.isin(np.arange(rows.count), asked)
        return [limit_text(rows, side, row, limits[side, row]) for side, row in np.argwhere(past).tolist()], point

    def _moved(self, doubt: Doubt, step: int, held: Array, situation: Situation) -> Doubt:
        """Through this step. The input that was `held` is NaN if it is not known."""
        theta, pace = situation.theta_set, self._rows.system.pace
        if pace.any():  # It has drifted since.
            then = after_drift(theta.box, (situation.step - step) * pace)
            theta = ThetaSet(then.mean(axis=0), np.diag(np.ptp(then, axis=0) / 2), then, blur=ROUNDOFF)
        box = self._planner.formulator.prover.next_box(step, doubt.box, held, theta)
        return doubt._replace(box=box) if np.isfinite(box).all() else doubt._replace(enclosed=False)

    @cached_property
    def _formulas(self) -> ca.Function:
        """z → the signals, their Jacobian, and the constraints' excesses."""
        system = self._rows.system
        signals = ca.vertcat(system.z[: self._count], system.measured)
        excesses = ca.vertcat(ca.SX(0, 1), *ca.vertsplit(system.outputs)[: len(system.constraints)])
        return ca.Function("formulas", [system.z], [signals, ca.jacobian(signals, system.z), excesses])


def _uncoupled(situation: Situation) -> Situation:
    """For a state that the set of parameters and states does not hold."""
    return situation._replace(theta_set=situation.theta_set._replace(coupling=None))
