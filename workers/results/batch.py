"""A run's rows as arrays, with what is known of its plant."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from dctmpc import Process
from dctmpc.arrays import Array
from dctmpc.process.expressions import scope_of

Column = Callable[[str], Float[Array, " step"]]  # gives a trajectory's column as floats

# The times at which a simulated step is judged, for `limits: always`. They crowd at its start.
WITHIN = np.unique([*np.geomspace(1e-5, 1, 61), *np.linspace(0, 1, 201)])


class Doubted(NamedTuple):
    """What a sample of a state that was set aside would have been evidence of."""

    step: int
    state: int
    evidence: float
    doubt: float


@dataclass(frozen=True, eq=False)
class Batch:
    """The rows start at step `first`, and NaN is what is missing. After step 0, the first row is only for the next.

    A simulated plant's states and parameters are exact. A real one's are measured, or estimated.
    """

    process: Process
    real: bool
    states: Float[Array, "step state"]
    estimated: Bool[Array, "step state"]  # where that is no sample of its step
    evidence: Float[Array, "step state"]  # what a limit is judged by
    doubt: Float[Array, "step state"]  # how far the truth may be from that
    doubted: list[Doubted]  # the samples that are left out of it
    inputs: Float[Array, "step input"]  # what was applied from that step on
    safe: Bool[Array, " step"]  # whether those were the safe inputs
    parameters: Float[Array, " parameter"]
    parameter_bounds: Float[Array, "side parameter"]
    first: int = 0
    slipped: Float[Array, "step input"] | None = None  # what acted, where that is known to differ from the inputs
    integrable: bool = False  # whether the process's equations are those that ran

    @classmethod
    def simulated(cls, process: Process, truth: Mapping[str, float] | None, column: Column, first: int = 0) -> Batch:
        """A user's own simulator has no true parameters, so a limit that uses one takes its nominal value."""
        parameters, slipped = process.parameter_values(truth), matrix(column, "acted", process.input_names)
        states, inputs = matrix(column, "x", process.state_names), matrix(column, "u", process.input_names)
        exact, bounds = (
            (states, np.zeros(states.shape, bool), states, np.zeros(states.shape)),
            np.array([parameters] * 2),
        )
        return cls(
            process,
            False,
            *exact,
            [],
            inputs,
            column("safe") == 1,
            parameters,
            bounds,
            first,
            slipped,
            truth is not None,
        )

    @property
    def acted(self) -> Float[Array, "step input"]:
        return self.inputs if self.slipped is None else np.where(np.isnan(self.slipped), self.inputs, self.slipped)

    @property
    def objective(self) -> float:
        return self.process.score(self.states, self.acted, self.parameters)

    @property
    def objective_is_estimated(self) -> bool:
        """Whether the samples alone would not give it."""
        sampled = np.where(self.estimated, np.nan, self.states)
        return bool(np.isfinite(self.objective) and np.isnan(self.process.score(sampled, self.inputs, self.parameters)))

    @property
    def steps(self) -> Array:
        return self.first + np.arange(len(self.states))

    @property
    def held(self) -> Float[Array, "step input"]:
        """The inputs that acted before each step, starting from `rest`."""
        return np.vstack([self.process.rest_input, self.acted[:-1]])

    @property
    def moves(self) -> Float[Array, "step input"]:
        """Each input's change since the row before. NaN for safe inputs, which may jump."""
        return np.where(self.safe[:, None], np.nan, np.diff(self.inputs, axis=0, prepend=[self.process.rest_input]))

    @cached_property
    def paths(self) -> Float[Array, "step share state"] | None:
        """The states at the times `WITHIN` the step before each row, if they are known and the limits hold there."""
        process, acted = self.process, self.acted
        if not self.integrable or process.limits != "always":
            return None
        paths = np.full((len(self.states), len(WITHIN), len(process.states)), np.nan)
        for row in np.flatnonzero(np.isfinite(self.inputs[:-1]).all(axis=1)).tolist():
            start = [self.steps[row] * process.sample_time] * process.timed
            paths[row + 1] = _path_of(process)(self.states[row], acted[row], self.parameters, *start).full().T
        return paths

    def values_within(self, *texts: str) -> Float[Array, "step share n"]:
        """Each expression along the `paths`."""
        assert self.paths is not None
        states, held = self.paths.reshape(-1, self.paths.shape[2]), self.held.repeat(len(WITHIN), axis=0)
        times = self.process.clock(self.steps[:, None] - 1, WITHIN).reshape(len(states), -1).T
        found = formulas(self.process, texts)(states.T, held.T, np.tile(self.parameters[:, None], len(states)), times)
        return np.asarray(found.full().T.reshape(len(self.paths), len(WITHIN), -1))

    def values(self, *texts: str) -> Float[Array, "step n"]:
        """A column for each expression."""
        parameters, times = np.tile(self.parameters[:, None], len(self.states)), self.process.clock(self.steps).T
        return np.asarray(formulas(self.process, texts)(self.states.T, self.held.T, parameters, times).full().T)


def columns_of(rows: Sequence[Mapping[str, Any]]) -> Column:
    return lambda name: np.array([row.get(name) for row in rows], float)


def matrix(column: Column, prefix: str, names: Sequence[str]) -> Float[Array, "step n"]:
    return np.column_stack([column(f"{prefix}.{name}") for name in names])


@lru_cache(maxsize=32)
def _path_of(process: Process) -> Any:
    return process.integrator(WITHIN.tolist())


@lru_cache(maxsize=256)
def formulas(process: Process, texts: tuple[str, ...]) -> Any:
    """The expressions as one function of (x, u, p, t)."""
    scope = scope_of(process)
    return scope.function("formulas", [scope.expression(text) for text in texts])
