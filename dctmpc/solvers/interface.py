"""What a solver is, and the one way in which its answer becomes a certificate."""

from typing import NamedTuple, Protocol

import numpy as np

from dctmpc.arrays import Array
from dctmpc.tube.forward import forward_pass
from dctmpc.tube.problem import Outcome, Problem, Solution


class Point(NamedTuple):
    """A choice of v with its forward pass."""

    v: Array
    moves: Array
    reach: Array
    sections: Array
    active: Array
    cost: float
    excess: Array
    worst: float
    covered: int
    certified: bool

    def solution(self, duals: Array, rounds: int, *, solved: bool) -> Solution:
        """`solved` tells an infeasible problem from one that the solver gave up on."""
        parts = self.excess[: self.covered], self.excess[self.covered :]
        violation, overshoot = (float(part.max(axis=0, initial=0).sum()) for part in parts)
        failure: Outcome = "infeasible" if solved else "unsolved"
        status: Outcome = "certified" if self.certified else failure
        return Solution(status, self.v, self.moves, self.reach, self.cost, violation, overshoot, duals, rounds)


class Solver(Protocol):
    def __call__(self, problem: Problem, start: Point, duals: Array) -> Solution:
        """Improve on `start`. `duals` estimates the limits' multipliers, and may be all 0."""


def evaluate(problem: Problem, v: Array, passed: tuple[Array, Array, Array] | None = None) -> Point:
    """Run the forward pass at v, unless its result is `passed` in."""
    v = np.minimum(np.maximum(v, problem.lower), problem.upper)
    moves = problem.basis @ v
    reach, sections, active = passed or forward_pass(problem.tube, moves)
    excess = problem.excess(reach)
    # The bounds on v hold the first input within its limits, up to a rounding error that the plan clips away.
    excess[0, :, -moves.shape[1] :] -= 1e-14
    worst, covered = float(excess.max()), problem.tube.covered
    if not worst < 1e100:
        excess = np.nan_to_num(excess, nan=np.inf)
        return Point(v, moves, reach, sections, active, np.inf, excess, np.inf, covered, certified=False)
    certified = bool(excess[:covered].max() <= 0)
    return Point(v, moves, reach, sections, active, problem.cost(v, reach), excess, worst, covered, certified)
