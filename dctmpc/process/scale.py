"""Parameters scaled to θ in [−1, 1], the coordinates in which the model is close to affine."""

from typing import Any

import casadi as ca
import numpy as np
from jaxtyping import Float

from dctmpc.arrays import Array
from dctmpc.process.definition import Process


class ParameterScale:
    """Converts between a process's parameters and θ, through 1/p where the process says so."""

    def __init__(self, process: Process) -> None:
        self._reciprocal = np.array([item.reciprocal for item in process.parameters], bool)
        lo, hi = (np.array(self._invert(side), float) for side in process.parameter_bounds)
        self._centre, self._radius = (lo + hi) / 2, (hi - lo) / 2

    def _invert(self, values: Any) -> list[Any]:
        return [1 / value if flag else value for value, flag in zip(values, self._reciprocal, strict=True)]

    def theta(self, parameters: Float[Array, " parameter"]) -> Float[Array, " parameter"]:
        return (np.array(self._invert(parameters), float) - self._centre) / self._radius

    def parameters(self, theta: Float[Array, "*n parameter"]) -> Float[Array, "*n parameter"]:
        """Increases with θ in every entry, so bounds map to bounds."""
        values: Array = self._centre + self._radius * theta
        return np.asarray(np.divide(1, values, out=values, where=self._reciprocal))

    def expression(self, theta: ca.SX) -> ca.SX:
        entries = [self._centre[i] + self._radius[i] * theta[i] for i in range(theta.numel())]
        return ca.vertcat(ca.SX(0, 1), *self._invert(entries))
