"""Parameters scaled to θ in [−1, 1], the coordinates in which the model is close to affine."""

from fractions import Fraction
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
        for n, ends in enumerate(process.parameter_bounds.T.tolist()):  # so that rounding leaves no value out
            exact = [Fraction(end) ** (-1 if self._reciprocal[n] else 1) for end in ends]
            reach = max(abs(end - Fraction(self._centre[n])) for end in exact)
            self._radius[n] = np.copysign(
                np.nextafter(float(reach), np.inf if float(reach) < reach else float(reach)), self._radius[n]
            )

        # 1/p moves fastest where p is nearest to 0.
        steepest = np.where(self._reciprocal, np.abs(process.parameter_bounds).min(axis=0, initial=np.inf) ** 2, 1)
        pace = process.drifts * process.sample_time / (steepest * np.abs(self._radius))
        self.pace: Float[Array, " parameter"] = np.minimum((1 + 1e-9) * pace, 2)  # the most that θ moves in one step

    def _invert(self, values: Any) -> list[Any]:
        return [1 / value if flag else value for value, flag in zip(values, self._reciprocal, strict=True)]

    def theta(self, parameters: Float[Array, " parameter"]) -> Float[Array, " parameter"]:
        return (np.array(self._invert(parameters), float) - self._centre) / self._radius

    def parameters(self, theta: Float[Array, "*n parameter"]) -> Float[Array, "*n parameter"]:
        """Increases with θ in every entry, so bounds map to bounds."""
        values: Array = self._centre + self._radius * theta
        return np.asarray(np.divide(1, values, out=values, where=self._reciprocal))

    def slopes(self, theta: Float[Array, " parameter"]) -> Float[Array, " parameter"]:
        """Of each parameter by its entry of θ."""
        return np.asarray(np.abs(self._radius) * np.where(self._reciprocal, self.parameters(theta) ** 2, 1))

    def expression(self, theta: ca.SX) -> ca.SX:
        entries = [self._centre[i] + self._radius[i] * theta[i] for i in range(theta.numel())]
        return ca.vertcat(ca.SX(0, 1), *self._invert(entries))
