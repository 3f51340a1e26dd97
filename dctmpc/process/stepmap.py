"""The one-step map Φ(x, u, θ) as an explicit expression, with parameters scaled to θ in [−1, 1]."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from dctmpc.arrays import Array
from dctmpc.process.definition import Process

# Dormand and Prince's fifth-order Runge–Kutta tableau.
_STAGES = (
    (),
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
)
_WEIGHTS = (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84)


class ParameterScale:
    """Converts between a process's parameters and θ, through 1/p where the process says so."""

    def __init__(self, process: Process) -> None:
        self._reciprocal = [item.reciprocal for item in process.parameters]
        lo, hi = (np.array(self._invert(side), float) for side in process.parameter_bounds)
        self._centre, self._radius = (lo + hi) / 2, (hi - lo) / 2

    def _invert(self, values: Any) -> list[Any]:
        return [1 / value if flag else value for value, flag in zip(values, self._reciprocal, strict=True)]

    def theta(self, parameters: Array) -> Array:
        return (np.array(self._invert(parameters), float) - self._centre) / self._radius

    def parameters(self, theta: Array) -> Array:
        """Increases with θ in every entry, so bounds map to bounds."""
        return np.array(self._invert(self._centre + self._radius * theta), float)

    def expression(self, theta: ca.SX) -> ca.SX:
        entries = [self._centre[i] + self._radius[i] * theta[i] for i in range(theta.numel())]
        return ca.vertcat(ca.SX(0, 1), *self._invert(entries))


def domain(process: Process) -> Array:
    """The lower and upper bounds of z = (x, u, θ): the box in which models are validated."""
    theta = np.outer([-1.0, 1.0], np.ones(len(process.parameters)))
    return np.hstack([process.state_bounds, process.input_bounds, theta])


class StepMap:
    """Φ over z = (x, u, θ), by a fixed number of Runge–Kutta substeps."""

    def __init__(self, process: Process, substeps: int) -> None:
        self.process, self.substeps = process, substeps
        nx, nu = len(process.states), len(process.inputs)
        self.z = ca.SX.sym("z", nx + nu + len(process.parameters))
        x, u, theta = ca.vertsplit(self.z, [0, nx, nx + nu, self.z.numel()])
        p, h = ParameterScale(process).expression(theta), process.sample_time / substeps
        for _ in range(substeps):
            slopes: list[ca.SX] = []
            for row in _STAGES:
                stage = x + sum(h * a * slope for a, slope in zip(row, slopes, strict=True))
                slopes.append(process.rates(stage, u, p))
            x = x + sum(h * b * slope for b, slope in zip(_WEIGHTS, slopes, strict=True))
        self.next = ca.cse(ca.densify(x))
        self.function = ca.Function("step", [self.z], [self.next])

    @cached_property
    def tangent(self) -> ca.SX:
        """[Φ, ∂Φ/∂z], row by row, as one vector."""
        return ca.vec(ca.densify(ca.horzcat(self.next, ca.jacobian(self.next, self.z))).T)

    @cached_property
    def depends(self) -> Array:
        """Whether state i's next value depends on z[j]."""
        return np.array(ca.DM(ca.jacobian_sparsity(self.next, self.z), 1)) != 0

    @cached_property
    def _value(self) -> Evaluator:
        return Evaluator(self.z, self.next)

    @cached_property
    def _tangent(self) -> Evaluator:
        return Evaluator(self.z, self.tangent)

    def values(self, points: Array) -> Array:
        """Φ at each row of `points`."""
        return self._value.rows(points)

    def tangents(self, points: Array) -> Array:
        """[Φ, ∂Φ/∂z] at each row of `points`, with shape (rows, states, 1 + len(z))."""
        return self._tangent.rows(points).reshape(len(points), len(self.process.states), -1)


class Evaluator:
    """Evaluates a dense vector expression in place, avoiding the conversions of an ordinary CasADi call."""

    def __init__(self, argument: ca.SX, result: ca.SX) -> None:
        self._function = ca.Function("evaluate", [argument], [result], {"cse": True})
        self.argument, self.result = np.zeros(argument.numel()), np.zeros(result.numel())
        self._buffer, self.run = self._function.buffer()
        self._buffer.set_arg(0, self.argument.data)
        self._buffer.set_res(0, self.result.data)

    def rows(self, points: Array) -> Array:
        results = np.empty((len(points), len(self.result)))
        for i, point in enumerate(points):
            self.argument[:] = point
            self.run()
            results[i] = self.result
        return results
