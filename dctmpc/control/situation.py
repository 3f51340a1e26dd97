"""What a plan is made from: the design's choices, what is known at this step, and the last plan."""

import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dctmpc.arrays import Array
from dctmpc.proof.prover import Parameters
from dctmpc.settings import MAX_HORIZON, GainSettings, TerminalSettings


class Guess(NamedTuple):
    """A feedback law to roll out, and the multipliers that went with it. One row a step.

    The law is about the system's own states, and the multipliers about all the planner's rows.
    """

    states: Array
    inputs: Array
    gains: Array
    duals: Array

    def rows(self, first: int, count: int) -> "Guess":
        """The last row repeats where the guess is too short."""
        chosen = np.minimum(np.arange(first, first + count), len(self.inputs) - 1)
        return Guess(*(part[chosen] for part in self))


@dataclass(frozen=True)
class Tuning:
    """The choices that `design_controller` made. `terminal.kind` is never `auto` here."""

    gains: GainSettings
    terminal: TerminalSettings
    scale: Array  # the simplices' relative size in each state
    guess: Guess  # for step 0
    ranges: Array  # of the planner's rows
    fading: bool = True  # whether a gain gives way where its input has little room, or the input to the gain


class Situation(NamedTuple):
    """What is known when a step is planned."""

    step: int
    first: Array  # lower and upper bounds on the state
    theta: Parameters  # Θ, as the proof takes it
    vertices: Array  # of Θ
    frame: Array  # orthonormal columns along which Θ is long or thin
    estimate: Array
    last_input: Array
    cover: int = MAX_HORIZON  # the most steps that the tube should have
    held: int = 0  # the steps that the last tube had, which are not given up lightly
    softening: float = 1.0  # multiplies the LQR's R
    forced: Array | None = None  # the first input, if it is not the controller's to choose
    until: float = np.inf  # on the monotonic clock
    backed: bool = False  # whether an earlier plan covers this step

    @property
    def pressed(self) -> bool:
        return time.monotonic() > self.until

    def settles_for(self, fitting: bool) -> bool:
        """Whether to stop at this plan. Even one that does not fit is a better start for the next step than none."""
        return (fitting or self.backed) and self.pressed
