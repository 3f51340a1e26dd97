"""The convex problem of one iteration, as data. Both solvers read this and nothing else.

The input is u = u° + K·(measurement − x°) + c, where c is the correction. With y = (x, u), Δ = y − y°ₖ and
σ = −1 (side 0) or +1 (side 1), σ times row i's next value is at most, over the vertices m of Θ,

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
from jaxtyping import Float, Int

from dctmpc.arrays import Array
from dctmpc.model.network import Network
from dctmpc.planning.tube.shape import VertexTables

Outcome = Literal["certified", "infeasible", "unsolved"]


class Stages(NamedTuple):
    """The bound's terms."""

    nominal: Float[Array, "step y"]  # y°
    gains: Float[Array, "step input row"]  # K
    spread: Float[Array, "step input"]  # |K|·η: how far measurement error moves each input
    linear: Float[Array, "step row 1+parameter 1+y"]
    curvature: Float[Array, "step row side lifted"]
    error: Float[Array, "step row"]
    weights: Float[Array, "row side layer unit"]
    tangent: Float[Array, "step row side 1+y"]
    # The networks' Hessian at y°, with no steps if there are none. It speeds up the fast solver, and certifies nothing.
    bend: Float[Array, "_ row side y y"]


class Tube(NamedTuple):
    """All that the forward pass needs, apart from c."""

    network: Network
    shape: VertexTables
    stages: Stages
    first_box: Float[Array, "side row"]  # the first section
    thetas: Float[Array, "vertex parameter"]  # θᵐ − θ̂

    @property
    def covered(self) -> int:
        return len(self.stages.nominal)

    def cut(self, steps: int) -> Tube:
        """Its first steps."""
        parts = {name: part[:steps] for name, part in self.stages._asdict().items() if name != "weights"}
        return self._replace(stages=self.stages._replace(**parts))


class Sweep(NamedTuple):
    """What a forward pass finds. Each step's section is the one that it starts from."""

    reach: Float[Array, "step side y"]
    lows: Float[Array, "step row"]  # the section's lowest corner, from the nominal point
    extents: Float[Array, "step row"]
    raised: Int[Array, "step row side y"]  # the section's vertex that sets each face of the next: its raised entries
    corners: Int[Array, "step row side"]  # and the vertex of Θ that does


class Forecast(NamedTuple):
    """The steps after the tube: one trajectory at θ̂, to first order in v, and what its curvature adds to the cost."""

    reach: Float[Array, "step side y"]  # at v = 0
    slopes: Float[Array, "step side y v"]
    bend: Float[Array, "v v"]  # the cost has a term vᵀ·bend·v


@dataclass(frozen=True)
class Problem:
    """Minimise `cost` over v, where c = basis @ v, subject to reach ≤ limits − margin."""

    tube: Tube
    forecast: Forecast
    limits: Float[Array, "step side y"]
    margin: Float[Array, "step side y"]  # The solvers aim this far inside the limits, so that a near miss keeps them.
    span: Float[Array, " y"]  # each entry's range
    basis: Float[Array, "step input v"]
    linear_cost: Float[Array, "step side y"]
    square_cost: Float[Array, "step side y"]  # weights on max(reach − target, 0)²
    target: Float[Array, "step side y"]
    move_matrix: Float[Array, "_move v"]  # with `move_offset`: the nominal input's weighted moves, affine in v
    move_offset: Float[Array, " _move"]
    lower: Float[Array, " v"]  # with `upper`, these keep the first input within its bounds
    upper: Float[Array, " v"]
    # For each entry of y, the one whose limit it shares, as a row inside the step does. A shared limit is broken once.
    sources: tuple[int, ...]

    def cost(self, v: Float[Array, " v"], reach: Float[Array, "step side y"]) -> float:
        beyond, moves = np.maximum(reach - self.target, 0), self.move_matrix @ v + self.move_offset
        penalties = moves @ moves + v @ self.forecast.bend @ v
        return float(np.vdot(self.linear_cost, reach) + np.vdot(self.square_cost, beyond**2) + penalties)

    def cost_weights(self, reach: Float[Array, "step side y"]) -> Float[Array, "step side y"]:
        """∂cost/∂reach."""
        return np.asarray(self.linear_cost + 2 * self.square_cost * np.maximum(reach - self.target, 0))

    def excess(self, reach: Float[Array, "step side y"]) -> Float[Array, "step side y"]:
        """How far each limit is exceeded, as a share of its range. The tube fits if that is ≤ 0 at its steps."""
        return (np.minimum(reach, 1e200) - self.limits) / self.span

    def broken(self, excess: Float[Array, "_ side y"]) -> float:
        """The sum, over the limits, of the most that any of these steps exceeds each."""
        worst = np.zeros((len(self.sources), 2))
        np.maximum.at(worst, list(self.sources), excess.max(axis=0, initial=0).T)
        return float(np.minimum(worst, 1e100).sum())

    def holding_first(self, c: Float[Array, " input"]) -> Problem:
        """The same problem with the first step's c fixed."""
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[: len(c)] = upper[: len(c)] = c / self.span[-len(c) :]
        return replace(self, lower=lower, upper=upper)


@dataclass(frozen=True)
class Solution:
    """`certified` says that the tube fits. It comes from the forward pass alone, whatever the solver believed."""

    status: Outcome
    v: Float[Array, " v"]
    corrections: Float[Array, "step input"]  # c
    reach: Float[Array, "step side y"]
    cost: float
    violation: float  # the sum, over the bounds, of the worst excess in a covered step
    overshoot: float  # the same for the forecast
    duals: Float[Array, "step side y"]  # the limits' multipliers, to start the next problem with
    rounds: int
    sweep: Sweep

    @property
    def certified(self) -> bool:
        return self.status == "certified"
