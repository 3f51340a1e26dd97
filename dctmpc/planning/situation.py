"""What a plan is made from: the design's choices, what is known at this step, and the last plan."""

import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import Array
from dctmpc.process.choices import MAX_HORIZON, GainSettings, TerminalSettings
from dctmpc.process.law import Law
from dctmpc.proof.prover import ThetaSet


class Guess(NamedTuple):
    """A feedback law to roll out, and the multipliers that went with it."""

    states: Float[Array, "step x"]
    inputs: Float[Array, "step input"]
    gains: Float[Array, "step input x"]
    duals: Float[Array, "step side y"]

    def law(self, steps: int, first: int = 0) -> Law:
        return Law(self.states[first:steps], self.inputs[first:steps], self.gains[first:steps])

    def part(self, first: int, count: int) -> "Guess":
        """The last step repeats where the guess is too short. The part may share its arrays."""
        if first + count <= len(self.inputs):
            return Guess(*[field[first : first + count] for field in self])
        chosen = np.minimum(np.arange(first, first + count), len(self.inputs) - 1)
        return Guess(*(field[chosen] for field in self))


@dataclass(frozen=True)
class Tuning:
    """The choices that `design_controller` made. `terminal.kind` is never `auto` here."""

    gains: GainSettings
    terminal: TerminalSettings
    scale: Float[Array, " state"]  # the simplices' relative size in each state
    guess: Guess  # for step 0
    ranges: Float[Array, " row"]
    fading: bool = True  # whether a gain gives way where its input has little room, or the input to the gain


class Situation(NamedTuple):
    """What is known when a step is planned."""

    step: int
    box: Float[Array, "side state"]  # holds the state
    theta_set: ThetaSet  # Θ, as the proof takes it
    vertices: Float[Array, "vertex parameter"]  # of Θ
    frame: Float[Array, "parameter parameter"]  # orthonormal columns along which Θ is long or thin
    estimate: Float[Array, " parameter"]
    last_input: Float[Array, " input"]
    cover: int = MAX_HORIZON  # the most steps that the tube should have
    last_cover: int = 0  # the steps that the last tube had, which are not given up lightly
    backup: int = 0  # the steps that an earlier plan still covers
    forced: Float[Array, " input"] | None = None  # the first input, if it is not the controller's to choose
    wished: Float[Array, " input"] | None = None  # what the first input should be as near to as it can
    room: float = 0.0  # the share of its range that the forecast keeps from each limit, besides the usual reserve

    @property
    def radii(self) -> Array:
        """How far Θ reaches from the estimate, along each column of the frame."""
        return np.asarray(np.abs((self.vertices - self.estimate) @ self.frame).max(axis=0, initial=0))


@dataclass
class Budget:
    """What one step may spend on its search, counted in quadratic programs so that a run repeats exactly."""

    total: float = np.inf
    until: float = np.inf  # on the monotonic clock, if a real reactor is waiting
    spent: int = 0
    extensions: int = 3  # of as much again, for a step that nothing covers yet
    granted: int = 1

    @property
    def left(self) -> float:
        return 0 if time.monotonic() > self.until else self.granted * self.total - self.spent

    def extend(self, *, backed: bool) -> bool:
        """Once time is up, a step that an earlier plan has `backed` gets no more, and for any other the clock stops."""
        if not self.extensions or (backed and time.monotonic() > self.until):
            return False
        self.extensions, self.granted = self.extensions - 1, self.granted + 1
        self.until = self.until if backed else np.inf
        return True
