"""A run's rows as arrays, with what is known of its plant."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from dctmpc import Process
from dctmpc.arrays import Array
from dctmpc.process.expressions import at_rows, scope_of
from orchestrator.store.records import RunRecord


@dataclass(frozen=True, eq=False)
class Batch:
    """The rows start at step 0, and NaN is what is missing.

    A simulated plant's states and parameters are exact. A real one's are measured, and estimated.
    """

    process: Process
    real: bool
    states: Float[Array, "step state"]
    inputs: Float[Array, "step input"]  # what was applied from that step on
    safe: Bool[Array, " step"]  # whether those were the safe inputs
    sensor_error: Float[Array, " state"]  # how far the truth may be from `states`
    parameters: Float[Array, " parameter"]
    parameter_bounds: Float[Array, "side parameter"]

    @classmethod
    def from_rows(cls, process: Process, record: RunRecord, rows: Sequence[Mapping[str, Any]]) -> Batch:
        return cls.from_columns(process, record, lambda name: np.array([row.get(name) for row in rows], float))

    @classmethod
    def from_columns(cls, process: Process, record: RunRecord, column: Callable[[str], Float[Array, " step"]]) -> Batch:
        """`column` gives a trajectory's column as floats."""

        def matrix(prefix: str, names: tuple[str, ...]) -> Array:
            return np.column_stack([column(f"{prefix}.{name}") for name in names])

        def latest(prefix: str, declared: Array) -> Array:
            columns = (column(f"{prefix}.{name}") for name in process.parameter_names)
            return np.array([np.append(d, c[np.isfinite(c)])[-1] for d, c in zip(declared, columns, strict=True)])

        if record.real:
            parameters = latest("estimate", process.nominal_parameters)
            bounds = np.array([latest("lo", process.parameter_bounds[0]), latest("hi", process.parameter_bounds[1])])
        else:
            parameters = np.array([record.given[f"true.{name}"] for name in process.parameter_names])
            bounds = np.array([parameters, parameters])
        sensor_error = np.array([record.given[f"y_bound.{name}"] * record.real for name in process.state_names])
        states, inputs = matrix("x", process.state_names), matrix("u", process.input_names)
        return cls(process, record.real, states, inputs, column("safe") == 1, sensor_error, parameters, bounds)

    @property
    def moves(self) -> Float[Array, "step input"]:
        """Each input's change since the row before, starting from `rest`. NaN for safe inputs, which may jump."""
        return np.where(self.safe[:, None], np.nan, np.diff(self.inputs, axis=0, prepend=[self.process.rest_input]))

    def values(self, *texts: str) -> Float[Array, "step n"]:
        """A column for each expression. An input has the value held before that step."""
        return at_rows(self.process, formulas(self.process, texts), self.states, self.inputs, self.parameters)


@lru_cache(maxsize=256)
def formulas(process: Process, texts: tuple[str, ...]) -> Any:
    """The expressions as one function of (x, u, p, t)."""
    scope = scope_of(process)
    return scope.function("formulas", [scope.expression(text) for text in texts])
