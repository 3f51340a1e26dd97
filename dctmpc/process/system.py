"""A process in the coordinates that the mathematics uses."""

from functools import lru_cache

import casadi as ca
import numpy as np
from jaxtyping import Float

from dctmpc.arrays import Array
from dctmpc.process.definition import Process
from dctmpc.process.expressions import constraints_of, scope_of, soft_constraints_of
from dctmpc.process.scale import ParameterScale


class System:
    """dx/dt and the outputs in terms of z = (x, u, θ).

    Where anything uses the time, x ends in a clock and then the schedules' values, so that nothing else has to know
    about time. The `outputs` are each constraint's excess, the objective's terms that are not simply states, which
    `goals` names, and each soft constraint's excess. `jump` is x just after a step's start, or empty without jumps.
    """

    def __init__(self, process: Process) -> None:
        scope, self.process, self.constraints = scope_of(process), process, tuple(constraints_of(process))
        self.goals = [text for text in process.objective.terms if text not in process.state_names]
        sides = [scope.expression(side) for item in self.constraints for side in (item.small, item.large)]
        soft = [scope.expression(item.small) - scope.expression(item.large) for item in soft_constraints_of(process)]
        formulas = scope.function("formulas", sides + [scope.expression(text) for text in self.goals] + soft)
        measured = scope.function("measured", [scope.expression(name) for name in process.measured])
        jump = scope.function("jump", [scope.expression(process.jumps.get(name, name)) for name in process.state_names])
        self.timed = process.timed or any(function.sparsity_jac(3, 0).nnz() for function in (formulas, measured))

        self.nx, self.nu = len(process.states) + self.timed + len(process.schedules), len(process.inputs)
        self.z = ca.SX.sym("z", self.nx + self.nu + len(process.parameters))
        x, t, u, theta = ca.vertsplit(self.z, [0, len(process.states), self.nx, self.nx + self.nu, self.z.numel()])
        arguments = x, u, (scale := ParameterScale(process)).expression(theta), t if self.timed else 0
        passing = [1] * self.timed + [0] * len(process.schedules)
        self.rates = ca.densify(ca.vertcat(process.rates(*arguments[: 3 + process.timed]), *passing))
        self.jump = ca.vertcat(jump(*arguments), t) if process.jumps else ca.SX(0, 1)
        values = ca.vertsplit(formulas(*arguments)) if formulas.numel_out(0) else []
        self.measured = measured(*arguments) if process.measured else ca.SX(0, 1)
        self.sides = ca.vertcat(ca.SX(0, 1), *values[: len(sides)])  # of each constraint, the smaller first
        excesses = [small - large for small, large in zip(values[: len(sides) : 2], values[1::2], strict=False)]
        self.outputs = ca.vertcat(ca.SX(0, 1), *excesses, *values[len(sides) :])
        self.jumping = [i for i, name in enumerate(process.state_names) if name in process.jumps]

        self.state_bounds = np.hstack([process.state_bounds, np.tile([[-np.inf], [np.inf]], t.numel())])
        self.theta_bounds = np.outer([-1.0, 1.0], np.ones(len(process.parameters)))
        self.nominal_theta, self.pace = scale.theta(process.nominal_parameters), scale.pace

    def clocked(self, states: Float[Array, "*n state"], step: Array | float) -> Float[Array, "*n x"]:
        """The process's states, one or in rows, with the clock at that step or those steps."""
        if not self.timed:
            return np.array(states, float)
        return np.concatenate([states, self.process.clock(np.broadcast_to(step, np.shape(states)[:-1]))], axis=-1)


@lru_cache(maxsize=32)
def system_of(process: Process) -> System:
    return System(process)
