"""What one step of a batch is. The planner's map, the proof, the optimum, the fit and the simulator all read this.

1. At its **start** the clock reads the step's time, and each input takes hold, within what its actuator can do.
2. The equations **flow** for one sample time, with the inputs held.
3. At its **end** the disturbance is added. It stops at each declared bound that the equations keep by themselves.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import SIGN, Array, clipped
from dctmpc.process.flow import Flow, make_flow
from dctmpc.process.system import System


@dataclass(frozen=True)
class Step:
    """Made by `proof.natural.step_of`, since a natural bound has to be proven. That waits until one is needed."""

    system: System
    scale: Float[Array, " x"]  # each state's typical size, which decides only how finely it is integrated
    disturbance: Float[Array, " x"]  # the most that is added at the end, either way
    prove_natural: Callable[[System], Array]

    def start(
        self,
        states: Float[Array, " state"],
        number: int,
        inputs: Float[Array, " input"],
        theta: Float[Array, " parameter"],
    ) -> Float[Array, " z"]:
        """The point from which the equations flow."""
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
        return self.prove_natural(self.system)

    @cached_property
    def stops(self) -> Float[Array, "side x"]:
        """Those of them that no disturbance passes, as none takes away substrate that is not there."""
        return np.where(self.natural == self.system.state_bounds, self.natural, SIGN * np.inf)
