"""What the observer asks of a set of parameters and states: to pass through a step, and to be cut by samples."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import SIGN, Array
from dctmpc.estimation.estimator import Belief
from dctmpc.estimation.joint import Joint
from dctmpc.process.sensors import Sensors, opened
from dctmpc.process.stepmap import StepMap
from dctmpc.proof.prover import Prover, ThetaSet
from dctmpc.proof.rounding import ROUNDOFF

ROUNDING = 1e-7  # of a range: the error that even an exact sample may have


class Sample(NamedTuple):
    step: int  # at which it was drawn, or the last one before that
    share: float  # of that step, which had passed by then
    signal: int
    value: float
    side: int = 0  # −1 if the value is only an upper limit, and 1 if only a lower one


class Taken(NamedTuple):
    """One of the batch's steps, with bounds on its inputs. If those differ, the inputs may change at any moment."""

    number: int
    inputs: Float[Array, "side input"]
    promised: Float[Array, "side state"] | None = None  # where its plan says that it ends
    since: float = 0.0  # with `until`: the shares of it between which it is taken, for a sample that was drawn in it
    until: float = 1.0


class Prior(NamedTuple):
    """What is known of θ before any sample."""

    box: Float[Array, "side parameter"]
    guess: Float[Array, " parameter"]
    learning: bool = True  # whether plans may rest on what samples add to that


class KnownTheta(NamedTuple):
    """Θ, in the forms that the proof and the planner take."""

    theta_set: ThetaSet
    vertices: Float[Array, "vertex parameter"]
    frame: Float[Array, "parameter parameter"]  # orthonormal columns along which Θ is long or thin
    estimate: Float[Array, " parameter"]


class Boxed(NamedTuple):
    """A box around the states, any of which may go with any θ of the belief."""

    belief: Belief
    box: Float[Array, "side w"]
    # Until a sample has cut it: the box of the states a step earlier, and beside that the inputs since.
    origin: Float[Array, "side state+input"] | None = None

    @property
    def middle(self) -> Float[Array, " w"]:
        """A state that the proof has lost is taken to have stayed where it was."""
        states = self.box[:, len(self.belief.estimate) :]
        if self.origin is not None:
            states = np.where(np.isfinite(states).all(axis=0), states, self.origin[:, : states.shape[1]])
        return np.concatenate([self.belief.estimate, (states[0] + states[1]) / 2])


Known = Joint | Boxed


class Filter(ABC):
    """The proof does the enclosing, so a set holds all that the last one could lead to."""

    kind: ClassVar[type[Known]]
    rounding: ClassVar[float]  # of a range: what is added to each sample's error

    def __init__(self, prover: Prover, sensors: Sensors, prior: Prior) -> None:
        self._prover, self.sensors, self.prior, self._map = prover, sensors, prior, StepMap(prover.step)
        self._system, self._dynamics, self.process = prover.step.system, prover.dynamics, prover.step.system.process
        self._count, self._p = len(self.process.states), len(self.process.parameters)
        self.scale, self.stops = prover.step.scale[: self._count], prover.step.stops[:, : self._count]
        self.pace = self._system.pace

    @abstractmethod
    def afresh(self, box: Array, last: Known | None = None) -> Known:
        """All of this box. Unless its θ is the prior, what the `last` set knew of θ still holds."""

    @abstractmethod
    def predicted(self, known: Known, step: Taken, *, sure: bool) -> Known | None:
        """The set after this step, or None if it is lost. One that is not `sure` to hold the truth may be given up."""

    @abstractmethod
    def sampled(self, known: Known, step: Taken, samples: list[Sample], caution: float) -> Known | None:
        """The part of the set that can have given these samples, if there is one. They were drawn at one time.

        That is the step's `since`. At its very start, its inputs are those that were held before.
        """

    @abstractmethod
    def known_theta(self, known: Known, box: Array) -> KnownTheta:
        """`box` holds θ too."""

    def estimate(self, known: Known, box: Array) -> Array:
        """That of `known_theta`."""
        return known.middle[: self._p]

    def guessed(self, known: Known, step: Taken) -> Array:
        """Where the set's middle goes in this step, or stays if it cannot be integrated."""
        theta, states = np.split(known.middle, [self._p])
        point = self._map.point(states, step.number, step.inputs.mean(axis=0), theta)
        reached = self._map.values(point)[0, : self._count]
        return np.asarray(np.where(np.isfinite(reached), reached, states))

    def allowed(self, samples: Iterable[Sample], caution: float = 1.0) -> Float[Array, "side signal"]:
        """What all of these allow, were their errors `caution` times as large. For a signal with none, anything."""
        allowed = SIGN * np.full(len(self.sensors.bound), np.inf)
        for _, _, signal, value, side in samples:
            low, high = self.sensors.allowed(signal, value, caution)
            rounding = self.rounding * (self.scale[signal] if signal < self._count else abs(value) + 1e-9)
            if rounding or self.sensors.bound[signal]:
                rounding += ROUNDOFF * (abs(low) + abs(high))
            low, high = opened(low - rounding, high + rounding, side)
            allowed[:, signal] = max(allowed[0, signal], low), min(allowed[1, signal], high)
        return allowed
