"""What the controller is told about disturbances and measurements."""

from collections.abc import Mapping
from typing import Annotated

import numpy as np
from pydantic import Field

from dctmpc.arrays import Array
from dctmpc.process.definition import Process
from dctmpc.settings import KeyPath, NonNegative, Settings, Whole, unknown_names


class Uncertainty(Settings):
    """By state: the largest disturbance in a step, the largest measurement error, and the steps between samples."""

    disturbance: dict[str, NonNegative] = Field(default={})
    measurement: dict[str, NonNegative] = Field(default={})
    every: dict[str, Annotated[Whole, Field(ge=1)]] = Field(default={})

    def problems(self, process: Process) -> list[tuple[KeyPath, str]]:
        sections = self.model_dump().items()
        return [
            found for key, names in sections for found in unknown_names((key,), names, process.state_names, "state")
        ]


def by_name(values: Mapping[str, float], names: tuple[str, ...], default: float = 0.0) -> Array:
    """A mapping's values in the order of `names`."""
    return np.array([values.get(name, default) for name in names], float)
