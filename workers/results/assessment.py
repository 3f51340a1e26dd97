"""A run's results in the summary, kept up to date as its rows arrive."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from dctmpc import Process
from dctmpc.arrays import Array
from dctmpc.process.expressions import soft_constraints_of, values_along
from workers.results.batch import Batch, columns_of
from workers.results.violations import Excess, excess
from workers.rows import MISMATCH, Row

# Takes a run's next rows, and gives the results that depend on what is known of the plant, for all rows so far.
Judge = Callable[[Sequence[Row]], dict[str, Any]]


class Assessment:
    def __init__(self, judge: Judge) -> None:
        self.results: dict[str, Any] = {}
        self.step_status: str | None = None  # that of the latest step
        self._judge, self._statuses = judge, Counter[str]()
        self._contradictions, self._falsified = 0, False
        self._mismatch: dict[str, float] = {}  # the largest of each column that says how far the model is off
        self._timed, self._seconds, self._longest = 0, 0.0, -math.inf
        self._changed = Counter[str]()  # empty unless inputs are wished

    def add(self, rows: Sequence[Row]) -> None:
        if not rows:
            return
        for row in (row for row in rows if "status" in row):
            self.step_status = row["status"]
            self._statuses[row["status"]] += 1
            self._contradictions += row["contradiction"]
            self._falsified |= row["falsified"]
            for name in (name for name in row if name.startswith(MISMATCH)):
                self._mismatch[name] = max(self._mismatch.get(name, 0.0), row[name], key=abs)
            if changes := [value for name, value in row.items() if name.startswith("change.")]:
                self._changed["changed_steps"] += any(changes)
            if (seconds := row.get("solve_seconds")) is not None:
                self._timed, self._seconds = self._timed + 1, self._seconds + seconds
                self._longest = max(self._longest, seconds)
        self.results = self._judge(rows) | {
            "steps": self._statuses.total(),
            "uncertified_steps": sum(self._statuses[status] for status in ("recovery", "unguarded", "adapted")),
            "adapted_steps": self._statuses["adapted"],
            "fallback_steps": self._statuses["fallback"],
            "contradictions": self._contradictions,
            "falsified": self._falsified,
            "solve_seconds_mean": self._seconds / self._timed if self._timed else math.nan,
            "solve_seconds_max": self._longest if self._timed else math.nan,
            **self._mismatch,
            **self._changed,
        }


class SimulationJudge:
    """Looks at each row once, and gives what a look at all of them together would."""

    def __init__(self, process: Process, truth: Mapping[str, float] | None) -> None:
        self._process, self._truth = process, truth
        self._last: list[Row] = []
        self._states, self._inputs = list[Array](), list[Array]()
        self._broken: Excess | None = None

    def __call__(self, rows: Sequence[Row]) -> dict[str, Any]:
        window, new = [*self._last, *rows], slice(len(self._last), None)
        batch = Batch.simulated(self._process, self._truth, columns_of(window), first=window[0]["step"])
        self._last = window[-1:]
        self._states.append(batch.states[new])
        self._inputs.append(batch.acted[new])
        amounts, ranges = excess(batch)
        amounts = amounts[new]
        if self._broken is not None:  # A range can only grow, so a row that kept the limits always will have.
            amounts, ranges = np.vstack([self._broken.amounts, amounts]), np.maximum(self._broken.ranges, ranges)
        self._broken = Excess(amounts[Excess(amounts, ranges).rows], ranges)
        results: dict[str, Any] = {}
        if rows[-1]["step"] == self._process.steps:
            results = final_results(self._process, np.vstack(self._states), np.vstack(self._inputs), batch.parameters)
        return results | {"violations": len(self._broken.amounts), "excess": self._broken.largest}


def final_results(process: Process, states: Array, inputs: Array, parameters: Array) -> dict[str, Any]:
    """Those that only a complete run has."""
    finals = {f"final.{name}": x for name, x in zip(process.state_names, states[-1].tolist(), strict=True)}
    for item, soft in zip(soft_constraints_of(process), process.soft_constraints.values(), strict=True):
        small, large = values_along(process, [item.small, item.large], states, inputs, parameters)[1:].T
        passed = np.fmax(small - large, 0)
        finals[f"soft.{item.label}"] = float(passed.max())
        finals["soft_cost"] = finals.get("soft_cost", 0) + soft.price * float(passed.sum())
    return {"objective": process.score(states, inputs, parameters), **finals}
