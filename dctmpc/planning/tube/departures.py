"""What the declared errors add to each of the planner's rows in each step, to first order about a rollout."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import Array, finite, zero_padded
from dctmpc.process.step import Errors
from dctmpc.process.stepmap import Rollout, Rows


class Departures(NamedTuple):
    disturbance: Float[Array, "step row"]
    slips: Float[Array, "step row input"]
    drifts: Float[Array, "step row parameter"]

    @property
    def total(self) -> Float[Array, "step row"]:
        return np.asarray(self.disturbance + self.slips.sum(axis=2) + self.drifts.sum(axis=2))


def departures(rows: Rows, errors: Errors, rollout: Rollout, vertices: Array, covered: int) -> Departures:
    """θ may have left Θ, which has these `vertices`, by more at each of the `covered` steps."""
    (points, values, jacobians), nx, pace = rollout, rows.system.nx, rows.system.pace
    ny, steps = rows.count + rows.system.nu, len(points)
    pushes = zero_padded(errors.push(finite(values[:, :nx])), rows.count)
    slips, drifts = np.zeros((steps, rows.count, len(errors.slip))), np.zeros((steps, rows.count, len(pace)))
    if errors.slip.any():
        slips = np.abs(finite(jacobians[:, :, rows.count : ny]) * (errors.slip * points[:, rows.count : ny])[:, None])
        slips[:, rows.held] = slips[:, rows.moves] = 0  # which are of the inputs as they were commanded
    if pace.any():
        room = np.maximum(1 - np.ptp(vertices, axis=0) / 2, 0)
        moved = np.minimum(np.outer(np.minimum(np.arange(1, steps + 1), covered), pace), room)
        drifts = np.abs(finite(jacobians[:, :, ny:])) * moved[:, None]
    return Departures(pushes, slips, drifts)
