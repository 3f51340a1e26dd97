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
    """By state: the largest disturbance in a step, the largest measurement error, and the steps between samples."""

    disturbance: dict[str, NonNegative] = {}
    measurement: dict[str, NonNegative] = {}
    every: dict[str, Annotated[Whole, Field(ge=1)]] = {}

    def problems(self, process: Process) -> list[Problem]:
        sections = self.model_dump().items()
        return [
            found
            for key, names in sections
            for found in unknown_keys((key,), names, process.state_names, f"a state of {process.name}")
        ]


def by_name(values: Mapping[str, float], names: tuple[str, ...], default: float = 0.0) -> Array:
    """A mapping's values in the order of `names`."""
    return np.array([values.get(name, default) for name in names], float)
