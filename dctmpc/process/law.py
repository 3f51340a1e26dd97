"""A feedback law over the steps of a plan."""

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
