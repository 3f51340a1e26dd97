"""What a solver is, and the one way in which its answer is checked."""

from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float, Int

from dctmpc.arrays import Array, clipped
from dctmpc.planning.tube.forward import forward
from dctmpc.planning.tube.problem import Outcome, Problem, Solution, Sweep

PENALTY = 1e3  # on a slack, so large that one is used only if the limits cannot be met
_SHARES = np.array([0.03, 0.1, 10])
_SURE = 0.01  # of a range: a tube that is narrower leaves no doubt where the plant goes
_SOFTEST = 10  # times less that a violation costs where the tube is wide


class Candidate(NamedTuple):
    """A choice of v with its forward pass."""

    v: Float[Array, " v"]
    corrections: Float[Array, "step input"]
    sweep: Sweep
    reach: Float[Array, "step side y"]  # of the tube and then the forecast
    cost: float
    excess: Float[Array, "step side y"]
    worst: float
    problem: Problem
    certified: bool

    def solution(self, duals: Float[Array, "step side y"], rounds: int, *, solved: bool) -> Solution:
        """`solved` tells an infeasible problem from one that the solver gave up on."""
        covered = self.problem.tube.covered
        violation, overshoot = map(self.problem.broken, (self.excess[:covered], self.excess[covered:]))
        failure: Outcome = "infeasible" if solved else "unsolved"
        status: Outcome = "certified" if self.certified else failure
        return Solution(
            status, self.v, self.corrections, self.reach, self.cost, violation, overshoot, duals, rounds, self.sweep
        )


class Solver(Protocol):
    def __call__(self, problem: Problem, start: Candidate, duals: Array, rounds: int, tolerance: float) -> Solution:
        """Improve on `start` in at most so many `rounds`. `duals` estimates the multipliers, and may be all 0."""


def candidate_at(problem: Problem, wanted: Float[Array, " v"], sweep: Sweep | None = None) -> Candidate:
    """Run the forward pass at this v, cut to its bounds. `sweep` is that at the uncut v, if it is known."""
    v, ahead = clipped(wanted, problem.lower, problem.upper), problem.forecast
    c = problem.basis @ v
    if sweep is None or (v != wanted).any():
        sweep = forward(problem.tube, c)
    moved = (ahead.slopes.reshape(-1, len(v)) @ v).reshape(ahead.reach.shape)
    reach = np.concatenate([sweep.reach, ahead.reach + moved])
    excess = problem.excess(reach)
    # The bounds on v hold the first input within its limits, up to a rounding error that the plan clips away.
    excess[0, :, -c.shape[1] :] -= 1e-14
    worst, covered = float(excess.max()), problem.tube.covered
    if not worst < 1e100:
        excess = np.nan_to_num(excess, nan=np.inf)
        return Candidate(v, c, sweep, reach, np.inf, excess, np.inf, problem, certified=False)
    certified = bool(excess[:covered].max() <= 0)
    return Candidate(v, c, sweep, reach, problem.cost(v, reach), excess, worst, problem, certified)


class Relaxation(NamedTuple):
    """Limit r may be exceeded by `share[r]` times the slack of its `family[r]`."""

    family: Int[Array, " _limit"]
    share: Float[Array, " _limit"]


def relaxation(start: Candidate) -> Relaxation:
    """Each bound has three slacks: for the next step, for the other covered ones, and for the forecast.

    The first costs most and the last least, since a later violation may yet be avoided. Where the tube is narrow, the
    plant is sure to follow it past a limit, so that costs more than where only its worst case would.
    """
    problem, covered = start.problem, start.problem.tube.covered
    family, share = _by_phase(len(problem.limits), problem.sources, covered)
    widths, softness = start.reach[0].sum(axis=0) / problem.span, np.ones(problem.limits.shape)
    softness[:covered] = np.clip(widths / _SURE, 1, _SOFTEST)[list(problem.sources)]
    return Relaxation(family, share * softness.ravel())


@lru_cache(maxsize=256)
def _by_phase(steps: int, sources: tuple[int, ...], covered: int) -> Relaxation:
    k, bounds = np.arange(steps), 2 * len(sources)
    shared = np.add.outer([0, len(sources)], sources).ravel()
    phase = (k >= 1).astype(int) + (k >= covered)
    return Relaxation((shared + bounds * phase[:, None]).ravel(), np.repeat(_SHARES[phase], bounds))
