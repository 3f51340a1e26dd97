"""From the planner's attempts to a certificate. The planner proposes, and may be wrong. The proof decides."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import SIGN, Array
from dctmpc.planning.planner import Attempt, Planner
from dctmpc.planning.situation import Situation
from dctmpc.planning.tube.problem import Problem
from dctmpc.process.choices import MAX_HORIZON
from dctmpc.process.law import Plan
from dctmpc.proof.prover import HOPELESS, Proof

_SLIGHT = 0.02  # of a range: the most that is given up for more than a useful cover


class Offer(NamedTuple):
    """A plan whose first `cover` steps are certified. It has one step if none is."""

    attempt: Attempt
    plan: Plan
    cover: int
    proof: Proof | None = None  # unless the certificate is sampled
    rescues: tuple[str, ...] = ()  # that made it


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

    def useful_cover(self, step: int) -> int:
        return min(self._formulator.least, self.full_cover(step))

    def wanted_cover(self, step: int, attempt: Attempt) -> int:
        """The steps for whose proof the limits may be drawn in.

        Between sparse samples that is all once it ends the batch, so that no later plan can use up the room for those.
        """
        if self._formulator.sparse and self.planner.process.steps - step == self.full_cover(step):
            return self.full_cover(step)
        return max(attempt.problem.tube.covered, self.useful_cover(step))

    def judged(self, situation: Situation, attempt: Attempt, steps: int = MAX_HORIZON, pieces: int = 0) -> Offer:
        """Of its first `steps`. The proof may spend so many enclosed steps on `pieces` of Θ."""
        if not self._formulator.proven:
            cover = attempt.problem.tube.covered * attempt.fits
            return Offer(attempt, self._plan(situation, attempt, attempt.solution.reach[: max(cover, 1)]), cover)
        first = self._rows.system.clocked(situation.box, situation.step)
        law = attempt.guess.law(min(steps, self.full_cover(situation.step), len(attempt.solution.reach)))
        law = law._replace(inputs=self._formulator.doses.carried(law.inputs, self._formulator.first_bounds(situation)))
        # Past a step that fails, only those matter that `tightened` could still use. The widest cost the most.
        step, hopeless = situation.step, np.zeros(len(law.inputs))
        hopeless[: self.wanted_cover(step, attempt)], hopeless[: self.useful_cover(step)] = _SLIGHT, HOPELESS
        proof = self._prover.prove(step, first, situation.last_input, situation.theta_set, law, pieces, hopeless)
        plan = self._plan(situation, attempt, proof.reach[: max(proof.steps, 1)])
        return Offer(attempt, replace(plan, inputs=law.inputs[: len(plan.inputs)].copy()), proof.steps, proof)

    def tightened(self, offer: Offer, useful: int, wanted: int) -> Problem | None:
        """With the limits drawn in by what the proof passes them in the `wanted` steps. None if that cannot help."""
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

    def paused(self, situation: Situation, attempt: Attempt, share: float, *, steps: int, pieces: int = 0) -> Offer:
        """With this share of the first boluses, and none after those."""
        process, planned = self.planner.process, attempt.guess.inputs
        inputs = np.where(process.boluses, np.clip(0, *process.input_bounds), planned)
        inputs[0] += share * (planned[0] - inputs[0])
        return self.with_doses(situation, attempt, inputs, steps, pieces)

    def with_doses(self, situation: Situation, attempt: Attempt, doses: Array, steps: int, pieces: int = 0) -> Offer:
        """With these in place of the planned boluses. The `attempt` itself stays as it is."""
        formulator, boluses, guess = self._formulator, self.planner.process.boluses, attempt.guess
        inputs = np.where(boluses, doses, guess.inputs)
        inputs[0] = formulator.doses.rounded(inputs[0], formulator.first_bounds(situation))
        guess = guess._replace(inputs=inputs, gains=guess.gains * ~boluses[:, None]).part(0, steps)
        points, values, _ = formulator.roll_out(situation, guess, slopes=False)
        guess = guess._replace(states=points[:, self._rows.states])
        offer = self.judged(situation, replace(attempt, guess=guess), steps, pieces)
        offer.plan.states[-1] = values[len(offer.plan.inputs) - 1, : self._count]
        return offer._replace(attempt=attempt)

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
