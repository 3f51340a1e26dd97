"""Set-membership estimation of θ, and the projected least-mean-squares estimate inside the set."""

from typing import NamedTuple

import numpy as np

from dctmpc.arrays import Array
from dctmpc.estimation.polytope import Polytope, tightened
from dctmpc.model.dcmodel import DCModel
from dctmpc.model.remainder import curvature_at
from dctmpc.process.stepmap import StepMap, step_tangents
from dctmpc.settings import EstimatorSettings


class Belief(NamedTuple):
    """Θ's supports, the estimate, and the window of recent steps, one row a step and the newest last."""

    supports: Array
    estimate: Array
    starts: Array  # y = (x, u), with x at the middle of the box that held it
    doubts: Array  # that box's half-widths
    ends: Array  # the next measurement, NaN where missing


class Estimator:
    def __init__(self, model: DCModel, step: StepMap, settings: EstimatorSettings, error: Array) -> None:
        """`error` is the disturbance bound plus the measurement bound."""
        self._model, self._step, self._settings, self._error = model, step, settings, error + model.floor
        size = model.network.skip.shape[1] - 1
        self.polytope = Polytope(size, 0 if settings.facets == "box" else settings.facets)

    def start(self, estimate: Array, supports: Array) -> Belief:
        """A belief with an empty window."""
        nx, _, ny, _ = self._model.network.inputs.shape
        estimate = self.polytope.project(estimate, supports)
        return Belief(supports, estimate, np.zeros((0, ny)), np.zeros((0, nx)), np.zeros((0, nx)))

    def update(self, belief: Belief, section: Array, applied: Array, measurement: Array) -> Belief | None:
        """Learn from one step that began inside the box `section`. None means that no θ in Θ explains the data."""
        if not self.polytope.size:
            return belief
        new = np.concatenate([section.mean(axis=0), applied]), (section[1] - section[0]) / 2, measurement
        window = self._settings.window
        starts, doubts, ends = (np.vstack([old, row])[-window:] for old, row in zip(belief[2:], new, strict=True))

        # Φ is linearised at the middle of Θ, so the strips narrow as Θ does, and old steps tell more each time.
        lo, hi = self.polytope.box(belief.supports)
        middle, radius = (lo + hi) / 2, (hi - lo) / 2
        ny = starts.shape[1]
        points = np.empty((len(starts), ny + len(middle)))
        points[:, :ny], points[:, ny:] = starts, middle
        values, jacobians = step_tangents(self._step, points)
        slopes = jacobians[:, :, ny:]
        bend = 0.5 * curvature_at(self._model.remainder, points, values)[..., ny:] @ radius**2
        width = self._error + doubts @ self._model.lipschitz.T
        # seen = slopes @ θ, give or take the width, and the bend on the side where Φ may leave its tangent.
        seen = ends - values + slopes @ middle
        lengths = np.sqrt((slopes**2).sum(axis=2))
        useful = np.isfinite(seen) & (lengths > 1e-3 * width)
        if not useful.any():
            return Belief(belief.supports, belief.estimate, starts, doubts, ends)
        rows, lengths = slopes[useful] / lengths[useful, None], lengths[useful]
        above, below = (seen + width + bend[..., 0])[useful] / lengths, (seen - width - bend[..., 1])[useful] / lengths
        strips = np.concatenate([rows, -rows]), np.concatenate([above, -below])
        supports = tightened(self.polytope.normals, belief.supports, *strips)
        if np.isnan(supports[0]):
            return None

        # Normalised LMS on the newest step, with each state weighted by the width of its strip.
        newest = useful[-1]
        scale = (width[-1] + bend[-1].mean(axis=1))[newest]
        regressor = slopes[-1, newest] / scale[:, None]
        innovation = seen[-1, newest] / scale - regressor @ belief.estimate
        estimate = belief.estimate + self._settings.gain * innovation @ regressor / (1 + np.vdot(regressor, regressor))
        return Belief(supports, self.polytope.project(estimate, supports), starts, doubts, ends)
