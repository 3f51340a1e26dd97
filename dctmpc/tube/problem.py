"""The convex problem of one iteration, as data. Both solvers read this and nothing else.

The input is u = u° + K·(measurement − x°) + c, and y = (x, u). With Δ = y − y°ₖ and σ = −1 (side 0) or +1 (side 1),
σ times state i's next value is at most, over the vertices m of Θ,

    max_m [σ · (1, θᵐ − θ̂)ᵀ · linear · (1, Δ) + ½ Σ curvature·(Δ, θᵐ − θ̂)²]
        + weights · z(y) − tangent · (1, Δ) + error.

This is convex in y, so a section's vertices give its largest value. The `reach` of step k is the largest σ·x over
the next section, followed by the largest σ·u over this one. Costs and limits are stated in terms of it. An input's
quadratic is charged once, at the far end of its reach. After the tube's steps come the forecast's, whose reach is
affine.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from dctmpc.arrays import Array
from dctmpc.model.network import Network
from dctmpc.tube.shape import Shape

Outcome = Literal["certified", "infeasible", "unsolved"]
SIGN = np.array([[-1.0], [1.0]])


class Stages(NamedTuple):
    """The bound's terms. The leading axes are (step, state), then side where there is one."""

    nominal: Array  # y°, by step
    gains: Array  # K, by step
    spread: Array  # |K|·η, by step: how far measurement error moves each input
    linear: Array
    curvature: Array
    error: Array
    weights: Array  # the same at every step, so without that axis
    tangent: Array
    bend: Array  # the bound's Hessian in y at y°. It speeds up the fast solver, and has no part in the certificate.


class Tube(NamedTuple):
    """All that the forward pass needs, apart from c."""

    network: Network
    shape: Shape
    stages: Stages
    first: Array  # the lower and upper corner of the first section
    thetas: Array  # θᵐ − θ̂, one vertex a row

    @property
    def covered(self) -> int:
        return len(self.stages.nominal)

    def cut(self, steps: int) -> Tube:
        """Its first steps."""
        parts = {name: part[:steps] for name, part in self.stages._asdict().items() if name != "weights"}
        return self._replace(stages=self.stages._replace(**parts))


class Forecast(NamedTuple):
    """The steps after the tube: one trajectory at θ̂, to first order in v, and what its curvature adds to the cost."""

    reach: Array  # (step, side, y), at v = 0
    slopes: Array  # (step, side, y, v)
    bend: Array  # (v, v): the cost has a term vᵀ·bend·v


@dataclass(frozen=True)
class Problem:
    """Minimise `cost` over v, where c = basis @ v, subject to reach ≤ limits − margin."""

    tube: Tube
    forecast: Forecast
    limits: Array  # (step, side, y)
    margin: Array  # The solvers aim this far inside the limits, so that a near-solution still keeps them.
    span: Array  # the range of each entry of y
    basis: Array  # (step, input, v)
    linear_cost: Array  # (step, side, y)
    square_cost: Array  # weights on max(reach − target, 0)²
    target: Array
    moves: Array  # with `move_offset`: the weighted changes of the nominal input, as an affine function of v
    move_offset: Array
    lower: Array  # bounds on v, which keep the first input within its own
    upper: Array

    def cost(self, v: Array, reach: Array) -> float:
        beyond, moves = np.maximum(reach - self.target, 0), self.moves @ v + self.move_offset
        penalties = moves @ moves + v @ self.forecast.bend @ v
        return float(np.vdot(self.linear_cost, reach) + np.vdot(self.square_cost, beyond**2) + penalties)

    def cost_weights(self, reach: Array) -> Array:
        """∂cost/∂reach."""
        return np.asarray(self.linear_cost + 2 * self.square_cost * np.maximum(reach - self.target, 0))

    def excess(self, reach: Array) -> Array:
        """How far each limit is exceeded, as a share of its range. The tube fits if that is ≤ 0 at its steps."""
        return (np.minimum(reach, 1e200) - self.limits) / self.span

    def holding_first(self, moves: Array) -> Problem:
        """The same problem with the first step's c fixed."""
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[: len(moves)] = upper[: len(moves)] = moves / self.span[-len(moves) :]
        return replace(self, lower=lower, upper=upper)


@dataclass(frozen=True)
class Solution:
    """`certified` says that the tube fits. It comes from the forward pass alone, whatever the solver believed."""

    status: Outcome
    v: Array
    moves: Array  # c, by step
    reach: Array
    cost: float
    violation: float  # the sum, over the bounds, of the worst excess in a covered step
    overshoot: float  # the same for the forecast
    duals: Array  # the limits' multipliers, to warm-start the next problem
    rounds: int

    @property
    def certified(self) -> bool:
        return self.status == "certified"
