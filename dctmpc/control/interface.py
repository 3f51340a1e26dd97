"""What every controller offers, and what it answers."""

from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np

from dctmpc.arrays import Array
from dctmpc.errors import InputError

Status = Literal["certified", "fallback", "recovery", "unguarded"]


@dataclass(frozen=True)
class Plan:
    """A feedback law, and the tube that holds the reactor while the law is followed.

    The input at step k is `inputs[k] + gains[k] @ (measurement - states[k])`. `lo` and `hi` bound the true state.
    """

    states: Array
    inputs: Array
    gains: Array
    lo: Array
    hi: Array


@dataclass(frozen=True)
class Decision:
    """One step's input and the evidence for it. A baseline has no tube, estimate or plan."""

    input: Array
    status: Status
    dither: Array
    contradiction: bool = False
    falsified: bool = False
    note: str = ""
    next_lo: Array | None = None
    next_hi: Array | None = None
    estimate: Array | None = None
    lo: Array | None = None
    hi: Array | None = None
    plan: Plan | None = None
    iterations: int = 0
    rounds: int = 0

    @property
    def cover(self) -> int:
        """The steps, from this one on, for which the plan is certified to keep the limits."""
        return len(self.plan.inputs) if self.plan and self.status in ("certified", "fallback") else 0


class Controller(Protocol):
    """A step is a function of the state and the measurement alone, so a stored state continues exactly."""

    def start(self, seed: int = 0) -> Any:
        """The state before step 0. The seed drives the dither."""

    def step(
        self,
        state: Any,
        measurement: Array,
        *,
        applied: Array | None = None,
        hurry: bool = False,
        seconds: float = np.inf,
    ) -> tuple[Any, Decision]:
        """Decide the next input. An entry of `measurement` that is not finite is a missing sample.

        With `applied`, the input is not chosen but given, NaN if unknown, and the decision says what holds for it.
        With `hurry`, nothing is solved and the last plan is followed. That may overlap a call in another thread.
        After `seconds` on the clock, the search ends once a plan fits or an earlier one covers this step.
        """

    def skip(self, state: Any, steps: int) -> Any:
        """The state after 0 or more steps without this controller, whose inputs are unknown. Θ is kept."""

    def dump(self, state: Any) -> dict[str, Any]:
        """The state as JSON data."""

    def load(self, data: dict[str, Any]) -> Any:
        """The state that `dump` stored."""


def checked_measurement(measurement: Array, names: tuple[str, ...]) -> Array:
    """A copy as floats, with NaN for each missing sample."""
    values = np.array(measurement, float).ravel()
    if len(values) != len(names):
        raise InputError(f"A measurement has {len(values)} values. Give one for each of {', '.join(names)}.")
    values[np.isinf(values)] = np.nan
    return values
