"""What the controller is told about disturbances and measurements."""

from collections.abc import Mapping
from typing import Annotated

import numpy as np
from pydantic import Field

from dctmpc.arrays import Array
from dctmpc.documents import Problem, unknown_keys
from dctmpc.process.definition import Process
from dctmpc.settings import NonNegative, Settings, Whole


class Uncertainty(Settings):
    """What the controller must allow for besides the parameters. Each field is by state, and may leave states out.

    Attributes:
        disturbance: The most that is added to a state in one step, either way. The default is 0.
        measurement: The largest error of a sample. The default is 0.
        every: The steps from one sample to the next. The default is 1.
    """

    disturbance: dict[str, NonNegative] = {}
    measurement: dict[str, NonNegative] = {}
    every: dict[str, Annotated[Whole, Field(ge=1)]] = {}

    def problems(self, process: Process) -> list[Problem]:
        """Each name here that is not a state, as (key path, message).

        Args:
            process: The process to check against.
        """
        sections = self.model_dump().items()
        return [
            found
            for key, names in sections
            for found in unknown_keys((key,), names, process.state_names, f"a state of {process.name}")
        ]


def by_name(values: Mapping[str, float], names: tuple[str, ...], default: float = 0.0) -> Array:
    """A mapping's values in the order of `names`."""
    return np.array([values.get(name, default) for name in names], float)
