"""What one step of a batch is. The planner's map, the proof, the optimum, the fit and the simulator all read this.

1. At its **start** the clock reads the step's time, and each input takes hold, within what its actuator can do. What
   acts may differ from that by a share of it.
2. The states **jump**, each from the values before any of them.
3. The equations **flow** for one sample time, with the inputs and the schedules held. Parameters may drift meanwhile.
4. At its **end** the disturbance is added. It stops at each declared bound that the equations keep by themselves. Each
   schedule takes the next step's value.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import SIGN, Array, clipped, zero_padded
from dctmpc.process.flow import Flow, make_flow
from dctmpc.process.system import System
from dctmpc.process.uncertainty import Uncertainty, by_name


class Errors(NamedTuple):
    """How far a step may be from the equations, either way. The parameters' drift is the system's `pace`."""

    disturbance: Float[Array, " x"]  # the most that is added at the end
    relative: Float[Array, " x"]  # and the share of the magnitude that was reached, besides
    slip: Float[Array, " input"]  # the share of each input by which what acts may differ from it
    offset: Float[Array, " x"]  # the middle of the disturbance, which is no further from 0 than its ends are from that

    @classmethod
    def of(cls, system: System, uncertainty: Uncertainty) -> "Errors":
        process, parts = system.process, (uncertainty.disturbance, uncertainty.relative_disturbance)
        bound, relative = (zero_padded(by_name(part, process.state_names), system.nx) for part in parts)
        return cls(bound, relative, by_name(uncertainty.actuation, process.input_names), np.zeros(system.nx))

    def widened(self, bounds: Float[Array, "side state"]) -> "Errors":
        """With a disturbance that may be anywhere between these, which hold 0."""
        low, high = zero_padded(bounds, len(self.offset))
        return self._replace(disturbance=(1 + 1e-12) * (high - low) / 2, offset=(low + high) / 2)

    def push(self, reached: Array) -> Array:
        """How far the disturbance of these states, one or in rows, can be from its `offset`."""
        count = reached.shape[-1]
        return np.asarray(self.disturbance[:count] + self.relative[:count] * np.abs(reached))

    def acting(self, inputs: Float[Array, "side input"]) -> Float[Array, "side input"]:
        """Bounds on what acts, for inputs within these."""
        return np.asarray(inputs + SIGN * (self.slip + 1e-15 * (self.slip > 0)) * np.abs(inputs))  # rounded outwards


@dataclass(frozen=True)
class Step:
    """Made by `proof.natural.step_of`, since a natural bound has to be proven. That waits until one is needed."""

    system: System
    scale: Float[Array, " x"]  # each state's typical size, which decides only how finely it is integrated
    errors: Errors
    prove_natural: Callable[[], Array]

    def start(
        self,
        states: Float[Array, " state"],
        number: int,
        inputs: Float[Array, " input"],
        theta: Float[Array, " parameter"],
    ) -> Float[Array, " z"]:
        """The point from which the states jump, and the equations flow."""
        return np.concatenate([self.system.clocked(states, number), self.held(inputs), theta])

    def held(self, inputs: Float[Array, " input"]) -> Float[Array, " input"]:
        return clipped(inputs, *self.system.process.input_bounds)

    @cached_property
    def flow(self) -> Flow:
        return make_flow(self.system, self.scale, self.natural)

    def end(self, reached: Float[Array, " state"], push: Float[Array, " state"]) -> Float[Array, " state"]:
        """The equations themselves can pass a stop, at parameters or other states that are outside their bounds."""
        after, (low, high) = reached + push, self.system.process.state_bounds
        if ((low <= after) & (after <= high)).all():
            return np.asarray(after)
        low, high = self.stops[:, : len(reached)]
        return clipped(after, np.minimum(low, reached), np.maximum(high, reached))

    @cached_property
    def natural(self) -> Float[Array, "side x"]:
        """The bounds that the equations keep, whether they are declared or not. Infinite where there is none."""
        return self.prove_natural()

    @cached_property
    def stops(self) -> Float[Array, "side x"]:
        """Those of them that no disturbance passes, as none takes away substrate that is not there."""
        return np.where(self.natural == self.system.state_bounds, self.natural, SIGN * np.inf)
