"""The terms of the tube's bound along a nominal trajectory. `problem.py` says what they mean."""

import numpy as np

from dctmpc.arrays import Array
from dctmpc.kernels import kernel
from dctmpc.model.dcmodel import DCModel
from dctmpc.model.network import BEND, GRADIENT, Network, model_tangent, tangent_space, weighted_tangent
from dctmpc.model.remainder import curvature_at
from dctmpc.tube.forward import forward
from dctmpc.tube.problem import Stages, Tube
from dctmpc.tube.shape import TubeShape


@kernel
def _network_terms(network: Network, points: Array, vertices: Array, covered: int) -> tuple[Array, Array, Array, Array]:
    """The model's own tangent at each point, and the weights, tangent and Hessian of each side's convex part."""
    nx, layers, ny, width = network.inputs.shape
    steps, terms = len(points), network.skip.shape[1]
    # Each unit takes its largest weight over Θ, so that one convex part serves every vertex.
    largest = np.zeros((nx, 2, layers, width))
    for i in range(nx):
        for b in range(layers):
            for u in range(width):
                for m in range(len(vertices)):
                    weight = network.readout[i, 0, b, u]
                    for p in range(1, terms):
                        weight += vertices[m, p - 1] * network.readout[i, p, b, u]
                    side = 1 if weight > 0 else 0
                    largest[i, side, b, u] = max(largest[i, side, b, u], abs(weight))

    linear, tangents = np.zeros((steps, nx, terms, 1 + ny)), tangent_space(network)
    tangent, bend = np.zeros((steps, nx, 2, 1 + ny)), np.zeros((steps, nx, 2, ny, ny))
    for k in range(covered):
        for i in range(nx):
            model_tangent(network, i, points[k], tangents, linear[k, i])
            for p in range(1, terms):
                for a in range(1 + ny):
                    linear[k, i, 0, a] += points[k, ny + p - 1] * linear[k, i, p, a]
            for side in range(2 if network.learned[i] else 0):
                weighted_tangent(tangents, largest[i, side], tangent[k, i, side])
                for a in range(ny):
                    for s in range(a + 1):
                        total = 0.0
                        for b in range(layers):
                            for u in range(width):
                                weight = largest[i, side, b, u] * tangents[b, BEND, u]
                                total += weight * tangents[b, GRADIENT + a, u] * tangents[b, GRADIENT + s, u]
                        bend[k, i, side, a, s] = bend[k, i, side, s, a] = total
    return linear, largest, tangent, bend


class Lineariser:
    """Builds the tube's data for one model, shape and set of declared bounds."""

    def __init__(self, model: DCModel, shape: TubeShape, disturbance: Array, noise: Array, *, local: bool) -> None:
        self._model, self._shape, self._noise, self._local = model, shape, noise, local
        self._error = disturbance + model.floor

    def tube(
        self, points: Array, exact: tuple[Array, Array], gains: Array, first: Array, vertices: Array, covered: int
    ) -> tuple[Tube, tuple[Array, Array, Array]]:
        """The tube about `points`, where Φ and its Jacobian are `exact`, and its forward pass at c = 0."""
        model, (values, jacobians) = self._model, exact
        steps, nu, nx = gains.shape
        ny = nx + nu
        modelled, weights, tangent, bend = _network_terms(model.network, points, vertices, covered)
        linear = modelled.copy()
        linear[:, :, 0, 0], linear[:, :, 0, 1:], linear[:, :, 1:, 0] = values, jacobians[..., :ny], jacobians[..., ny:]
        curvature = curvature_at(model.remainder, points, values)
        linear[covered:, :, 1:], curvature[covered:, :, :, ny:] = 0, 0
        modelled[covered:] = np.where(np.isfinite(linear[covered:]), linear[covered:], 0)
        # A NaN makes the forward pass choose the global bound.
        curvature[~(np.isfinite(jacobians).all(axis=2) & self._local)] = np.nan
        stages = Stages(
            nominal=points[:, :ny].copy(),
            gains=gains,
            spread=np.abs(gains) @ self._noise,
            linear=linear,
            curvature=curvature,
            error=np.tile(self._error, (steps, 1)),
            weights=weights,
            tangent=tangent,
            bend=bend,
        )
        shape = self._shape.tables(first[1] > first[0], (gains != 0).max(axis=0), noisy=bool(self._noise.any()))
        tube = Tube(model.network, shape, stages, first, vertices - points[0, ny:], covered)
        return tube, forward(tube, np.zeros((steps, nu)), modelled, model.residual)
