"""A run's rows as arrays, with what is known of its plant."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from dctmpc import Assay, Process
from dctmpc.arrays import Array
from dctmpc.process.expressions import at_rows, scope_of
from orchestrator.store.records import RunRecord
from orchestrator.store.states import Doubted, RunStates, real_states
from workers.rows import doubted_samples, standing_assays


@dataclass(frozen=True, eq=False)
class Batch:
    """The rows start at step 0, and NaN is what is missing.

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

    @classmethod
    def from_rows(cls, process: Process, record: RunRecord, rows: Sequence[Mapping[str, Any]]) -> Batch:
        assays = standing_assays(row.get("assays") for row in rows)
        return cls.from_columns(
            process,
            record,
            lambda name: np.array([row.get(name) for row in rows], float),
            assays,
            doubted_samples(rows),
        )

    @classmethod
    def from_columns(
        cls,
        process: Process,
        record: RunRecord,
        column: Callable[[str], Float[Array, " step"]],
        assays: Sequence[Assay],
        set_aside: Sequence[Assay],
    ) -> Batch:
        """`column` gives a trajectory's column as floats."""

        def matrix(prefix: str, names: tuple[str, ...]) -> Array:
            return np.column_stack([column(f"{prefix}.{name}") for name in names])

        def latest(prefix: str, declared: Array) -> Array:
            columns = (column(f"{prefix}.{name}") for name in process.parameter_names)
            return np.array([np.append(d, c[np.isfinite(c)])[-1] for d, c in zip(declared, columns, strict=True)])

        if record.real:
            parameters = latest("estimate", process.nominal_parameters)
            bounds = np.array([latest("lo", process.parameter_bounds[0]), latest("hi", process.parameter_bounds[1])])
            states = real_states(process, record, column, assays, set_aside)
        else:
            parameters = np.array([record.given[f"true.{name}"] for name in process.parameter_names])
            bounds, truth = np.array([parameters, parameters]), matrix("x", process.state_names)
            states = RunStates(truth, np.zeros(truth.shape, bool), truth, np.zeros(truth.shape), [])
        inputs = matrix("u", process.input_names)
        return cls(process, record.real, *states, inputs, column("safe") == 1, parameters, bounds)

    @property
    def objective(self) -> float:
        return self.process.score(self.states, self.inputs, self.parameters)

    @property
    def objective_is_estimated(self) -> bool:
        """Whether the samples alone would not give it."""
        sampled = np.where(self.estimated, np.nan, self.states)
        return bool(np.isfinite(self.objective) and np.isnan(self.process.score(sampled, self.inputs, self.parameters)))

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
