"""The peer's model of a step, which its filter and its solver share."""

import casadi as ca
import numpy as np

from dctmpc import Process
from dctmpc.process.expressions import scope_of
from dctmpc.process.scale import ParameterScale


class Model:
    """Any jumps, and then the classical Runge–Kutta method. States and inputs are divided by their sizes.

    Its functions take (x, u, θ, stage). θ is the parameters scaled to [−1, 1], and a stage is a row of `stages`: the
    clock and then 1. With 0 in place of that, the step changes nothing.
    """

    def __init__(self, process: Process, state_sizes: np.ndarray, substeps: int) -> None:
        self.process, self.scale = process, ParameterScale(process)
        self.state_sizes, self.input_sizes = state_sizes, np.ptp(process.input_bounds, axis=0)
        self.stages = np.column_stack([process.clock(np.arange(process.steps)), np.ones(process.steps)])
        counts = len(process.states), len(process.inputs), len(process.parameters), self.stages.shape[1]
        self.symbols = x, u, theta, stage = [ca.SX.sym("v", count) for count in counts]
        clock, moving = stage[: counts[3] - 1], stage[-1]
        start, held = x * state_sizes, (u * self.input_sizes, self.scale.expression(theta))

        def formulas(texts: list[str]) -> ca.SX:
            scope = scope_of(process)
            return scope.function("formulas", [scope.expression(text) for text in texts])(start, *held, clock)

        def rates(states: ca.SX, since: float) -> ca.SX:
            return process.rates_at(states, *held, ca.vertcat(clock[0] + since, *ca.vertsplit(clock)[1:]))

        reached = jumped = formulas([str(process.jumps.get(name, name)) for name in process.state_names])
        length = process.sample_time / substeps
        for since in length * np.arange(substeps):
            slopes = [rates(reached, since)]
            for share in (0.5, 0.5, 1.0):
                slopes.append(rates(reached + share * length * slopes[-1], since + share * length))
            reached = reached + length / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])

        self.jump = ca.Function("jump", self.symbols, [x + moving * (jumped / state_sizes - x)])
        self.step = ca.Function("step", self.symbols, [x + moving * (reached / state_sizes - x)])
        self.goal = ca.Function("goal", self.symbols, [formulas(process.objective.terms)])
