"""What a process is made of: its variables, its schedules and its objective."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from dctmpc.arrays import Array


@dataclass(frozen=True)
class State:
    """A quantity that the equations move, such as a concentration or the volume.

    Attributes:
        name: As the equations, the files and the results call it.
        initial: Its value at the start of the batch.
        bounds: The limits that the controller must keep. An end that is infinite, or given as None, is open.
        unit: A label for tables and plots.
        initial_error: The true start lies within this of `initial`. Without it, the start is what the first sample
            says, or exactly `initial` for a state that is not measured.
    """

    name: str
    initial: float
    bounds: tuple[float, float] = (-math.inf, math.inf)
    unit: str = ""
    initial_error: float | None = None

    def __post_init__(self) -> None:
        lo, hi = self.bounds or (None, None)
        object.__setattr__(self, "bounds", (-math.inf if lo is None else lo, math.inf if hi is None else hi))


@dataclass(frozen=True)
class Input:
    """A quantity that the controller sets, which is held through each step. One that only `jumps` use is a bolus.

    Attributes:
        name: As the equations, the files and the results call it.
        bounds: The least and the most that the actuator can do. Both are finite.
        rest: The input before step 0, and the planner's first guess.
        unit: A label for tables and plots.
        max_move: The largest change from one step to the next, if there is one.
        min_dose: The input is 0, or at least this.
        resolution: The input is a multiple of this.
    """

    name: str
    bounds: tuple[float, float]
    rest: float
    unit: str = ""
    max_move: float | None = None
    min_dose: float | None = None
    resolution: float | None = None


@dataclass(frozen=True)
class Parameter:
    """A value in the equations that is known only within bounds. It is constant unless it has a `drift`.

    Attributes:
        name: As the equations, the files and the results call it.
        nominal: The best guess, from which the estimate starts.
        bounds: The true value is assumed to lie within these. Both are finite.
        reciprocal: Whether the equations are closer to linear in 1/value, as they are for a yield that divides.
        unit: A label for tables and plots.
        drift: The most that the value changes per unit of time, within its bounds. With `any`, it may be anywhere
            within them at any instant.
    """

    name: str
    nominal: float
    bounds: tuple[float, float]
    reciprocal: bool = False
    unit: str = ""
    drift: float | Literal["any"] = 0.0


@dataclass(frozen=True)
class Target:
    """A set point for one state or definition.

    Attributes:
        target: A number, or rows of (time, value), each held until the next. The times start at 0.
        weight: Multiplies the squared distance from the target in the cost.
    """

    target: float | Sequence[tuple[float, float]]
    weight: float = 1.0

    @property
    def schedule(self) -> Array:
        """Rows of (time, value), for a number too."""
        rows = np.array(self.target, float)
        return rows if rows.ndim else np.array([[0.0, rows]])

    def at(self, times: ArrayLike) -> Array:
        """The target at each of these times.

        Args:
            times: In the process's time unit, from the start of the batch.
        """
        starts, values = self.schedule.T
        nudged = np.asarray(times, float) * (1 + 1e-12) + 1e-9  # so that rounding cannot delay a row by a step
        return np.asarray(values[np.searchsorted(starts, nudged, "right") - 1])


@dataclass(frozen=True)
class Objective:
    """What a batch should achieve. Give one of `maximize`, `minimize` and `track`.

    Attributes:
        maximize: An expression whose last value should be as large as possible, such as `P * V`.
        track: A target for each of some states and definitions, which counts at every step.
        move_penalty: By input, the cost of its squared change from one step to the next.
        minimize: An expression whose last value should be as small as possible.
    """

    maximize: str | None = None
    track: Mapping[str, Target] = field(default_factory=dict)
    move_penalty: Mapping[str, float] = field(default_factory=dict)
    minimize: str | None = None

    @property
    def final(self) -> str | None:
        """The expression whose last value counts, unless targets are tracked."""
        return self.maximize or self.minimize

    @property
    def terms(self) -> list[str]:
        """The expressions that the objective is about."""
        return [self.final] if self.final else list(self.track)


@dataclass(frozen=True)
class Schedule:
    """A known value that changes with time, such as a temperature or the volume that a sample takes.

    Attributes:
        values: Rows of (time, value), each held until the next. The times start at 0, and are whole steps.
        period: The time after which the rows repeat, if they do.
    """

    values: Sequence[tuple[float, float]]
    period: float | None = None


@dataclass(frozen=True)
class SoftConstraint:
    """An inequality that may be passed at a price. It is no part of the certificate.

    Attributes:
        keep: As in `constraints`, such as `L <= 2`.
        price: In the objective's unit: the cost of each unit by which it is passed, after each step.
    """

    keep: str
    price: float
