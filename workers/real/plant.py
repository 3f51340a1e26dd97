"""The interface to a real reactor's equipment."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

from dctmpc import Process


class RealPlant(ABC):
    """Subclass this to drive other equipment. Values are by name, in the process's units.

    Pacing, clamping, the journal and the safe inputs are taken care of. A method should return within a few seconds,
    raise if it cannot do its job, and connect again by itself on a later call. Creating one must write nothing.
    """

    def __init__(self, process: Process, options: Mapping[str, Any]) -> None:
        self.process, self.options = process, options

    @abstractmethod
    def read_states(self) -> Mapping[str, float]:
        """The latest samples. Leave out one that is stale or bad."""

    @abstractmethod
    def read_inputs(self) -> Mapping[str, float]:
        """The inputs that the equipment holds now."""

    @abstractmethod
    def write(self, inputs: Mapping[str, float]) -> Mapping[str, float] | None:
        """Set these inputs, to be held until the next write. If they had to be rounded, return what was sent."""

    def beat(self, count: int) -> None:  # noqa: B027 - optional
        """Tell the equipment that the control loop is alive."""

    def verify(self) -> list[str]:
        """What is wrong with the set-up, a sentence each. It must write nothing."""
        held = self.read_inputs()
        return [f"The input {name} cannot be read." for name in self.process.input_names if name not in held]

    def claims(self) -> list[str]:
        """A lasting name for each actuator. No two runs on this machine may drive one of the same name."""
        return []

    def close(self) -> None:  # noqa: B027 - optional
        """Let go of the equipment, leaving its inputs as they are."""
