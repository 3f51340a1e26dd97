"""The interface between the control loop and a simulated reactor. Real ones implement `RealPlant`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from jaxtyping import Float

from dctmpc.arrays import Array

# In the process's own order and units, with NaN for a value that is not known.
States = Float[Array, " state"]
Inputs = Float[Array, " input"]


@dataclass(frozen=True)
class Reading:
    """The controller gets `measurement` alone, with NaN for a missing value. `state` is the truth, if known."""

    measurement: Float[Array, " signal"]
    state: States | None = None
    hidden: Mapping[str, float] = field(default_factory=dict)  # the states that only the plant's own equations have


@dataclass(frozen=True)
class Actuation:
    """The input that the plant took. If they are known, also the disturbance that followed, and what acted."""

    input: Inputs
    disturbance: States | None = None
    acted: Inputs | None = None


class Plant(Protocol):
    """At each step the loop calls `measure` and then `apply`. After the last it calls `measure` once more."""

    def measure(self, step: int) -> Reading:
        """Sample the reactor at the start of `step`."""

    def apply(self, step: int, value: Inputs) -> Actuation:
        """Hold the input `value` until the next step."""

    def dump(self) -> dict[str, Any]:
        """What another instance needs to carry on from here, as JSON-able data."""

    def load(self, saved: dict[str, Any]) -> None:
        """Carry on from what `dump` returned."""

    def close(self) -> None:
        """Let go of the reactor. Called once, whether the run finished or failed."""
