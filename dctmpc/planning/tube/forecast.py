"""The forecast: what follows the tube, as one trajectory that is linear in the corrections.

A box around it would grow with every step and hold them back. So it has no width, and its curvature goes into
the cost, as in sequential quadratic programming.
"""

from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import SIGN, Array
from dctmpc.model.anchors import Anchors
from dctmpc.planning.tube.nominal import costates
from dctmpc.planning.tube.problem import Forecast

_CONCAVE = 0.25  # the share of a negative curvature that counts as a positive one
_DAMPING = 0.01  # the cost of moving one entry by its range at every step


class Response(NamedTuple):
    """The nominal (next x, u) of each step, and how it answers v."""

    nominal: Float[Array, "step y"]
    slopes: Float[Array, "step y v"]
    jacobians: Float[Array, "step row lifted"]
    gains: Float[Array, "step input row"]

    def metric(self, span: Float[Array, " y"]) -> Float[Array, "v v"]:
        """vᵀ·metric·v is the mean square of how far the steps move, in ranges."""
        scaled = (self.slopes * (1 / span[:, None])).reshape(-1, self.slopes.shape[2])
        return np.asarray(scaled.T @ scaled / len(self.slopes))


class Costs(Protocol):
    @property
    def linear_cost(self) -> Array: ...
    @property
    def square_cost(self) -> Array: ...
    @property
    def target(self) -> Array: ...


def forecast(
    linear: Response,
    anchors: Anchors,
    costs: Costs,
    span: Float[Array, " y"],
    tube_reach: Float[Array, "_ side y"],
    duals: Float[Array, "step side y"],
) -> Forecast:
    """The steps after those of `tube_reach`. `duals` estimates the multipliers of all steps' limits."""
    covered, (steps, _, size), rows = len(tube_reach), linear.slopes.shape, anchors.step_map.rows
    reach = SIGN * linear.nominal[covered:, None]
    slopes, bend = np.empty((steps - covered, 2, *linear.slopes.shape[1:])), np.zeros((size, size))
    slopes[:, 0], slopes[:, 1] = -linear.slopes[covered:], linear.slopes[covered:]
    if covered == steps:
        return Forecast(reach, slopes, bend)

    weights = costs.linear_cost + duals / span
    weights[covered:] += 2 * costs.square_cost[covered:] * np.maximum(reach - costs.target[covered:], 0)
    weights[:covered] = 0
    prices = costates(linear.jacobians, linear.gains, weights[:, 1] - weights[:, 0])
    own = rows.own[rows.own < len(span)]
    sizes = np.where(anchors.sizes > 1e-100, anchors.sizes, np.inf)[:, : len(own), None]
    nx, nz = rows.system.nx, len(rows.own)
    priced = prices.repeat(2, axis=1)[:, None] @ anchors.second.reshape(steps, -1, nz * nz)
    stages = priced.reshape(steps, nz, nz)[:, : len(own), : len(own)] / (4 * sizes * sizes.transpose(0, 2, 1))
    moved = np.zeros((steps, len(own), size))  # (x, u) at each step
    moved[1:, :nx], moved[:, nx:] = linear.slopes[:-1, :nx], linear.slopes[:, rows.count :]
    half = moved.reshape(-1, size).T @ (stages @ moved).reshape(-1, size)
    if np.isfinite(half).all():
        values, vectors = np.linalg.eigh((half + half.T) / 2)
        bend = (vectors * np.maximum(values, -_CONCAVE * values)) @ vectors.T
    return Forecast(reach, slopes, bend + _DAMPING * linear.metric(span))
