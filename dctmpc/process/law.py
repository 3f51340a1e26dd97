"""A feedback law, and the plan that it makes with a tube."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import Array


class Law(NamedTuple):
    """The input at step k is inputs[k] + gains[k] · (measurement − states[k])."""

    states: Float[Array, "step x"]
    inputs: Float[Array, "step input"]
    gains: Float[Array, "step input x"]

    def for_kernels(self) -> "Law":
        """A copy with the one layout that they are compiled for."""
        return Law(*[np.array(field, float, order="C") for field in self])


@dataclass(frozen=True)
class Plan:
    """A feedback law, and the tube that holds the reactor while the law is followed.

    The input at step k is `inputs[k] + gains[k] @ (measurement - states[k])`. Step 0 is the present one.

    Attributes:
        states: The path that is expected, at the estimated parameters.
        inputs: The inputs along that path.
        gains: How each input answers a measurement that differs from the path.
        lo: Lower bounds on the true states.
        hi: Upper bounds on the true states.
    """

    states: Float[Array, "step+1 state"]
    inputs: Float[Array, "step input"]
    gains: Float[Array, "step input state"]
    lo: Float[Array, "step+1 state"]
    hi: Float[Array, "step+1 state"]
