"""A stored run as a `Batch`, and the results of a real one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dctmpc import Process
from dctmpc.arrays import Array
from dctmpc.control.wording import mismatch_text
from dctmpc.process.sensors import AnyAssay
from orchestrator.store.records import RunRecord
from orchestrator.store.states import real_states
from workers.results.assessment import Judge, SimulationJudge, final_results
from workers.results.batch import Batch, Column, columns_of, matrix
from workers.results.violations import doubted_violations, excess
from workers.rows import Row, doubted_samples, standing_assays


def batch_from_rows(process: Process, record: RunRecord, rows: Sequence[Mapping[str, Any]]) -> Batch:
    assays = standing_assays(row.get("assays") for row in rows)
    return batch_from_columns(process, record, columns_of(rows), assays, doubted_samples(rows))


def batch_from_columns(
    process: Process, record: RunRecord, column: Column, assays: Sequence[AnyAssay], set_aside: Sequence[AnyAssay]
) -> Batch:
    if not record.real:
        return Batch.simulated(process, record.truth, column)

    def latest(prefix: str, declared: Array) -> Array:
        columns = (column(f"{prefix}.{name}") for name in process.parameter_names)
        return np.array([np.append(d, c[np.isfinite(c)])[-1] for d, c in zip(declared, columns, strict=True)])

    parameters = latest("estimate", process.nominal_parameters)
    bounds = np.array([latest("lo", process.parameter_bounds[0]), latest("hi", process.parameter_bounds[1])])
    states, inputs = real_states(process, record, column, assays, set_aside), matrix(column, "u", process.input_names)
    return Batch(process, True, *states, inputs, column("safe") == 1, parameters, bounds)


def judge_of(process: Process, record: RunRecord) -> Judge:
    """On hardware, a late assay or a new estimate can change the verdict on any row, so all are judged each time."""
    if not record.real:
        return SimulationJudge(process, record.truth)
    rows: list[Row] = []

    def judge(new: Sequence[Row]) -> dict[str, Any]:
        rows.extend(new)
        batch, results = batch_from_rows(process, record, rows), {}
        if rows[-1]["step"] == process.steps:
            results = final_results(process, batch.states, batch.inputs, batch.parameters)
            results["estimated"] = batch.objective_is_estimated
        doubted, broken = doubted_violations(batch), excess(batch).rows
        return results | {"doubted_violations": len(doubted), "violations": int(broken.sum())}

    return judge


def mismatch_of(process: Process, record: RunRecord) -> str:
    """Any stuck sensor, the most that an adapted run's balances were off, and the keys that would declare that."""
    off, widened = (
        np.array([record.results.get(f"{key}.{name}", 0.0) for name in process.state_names])
        for key in ("off", "widened")
    )
    since = {name: record.results[key] for name in process.signal_names if (key := f"stuck.{name}") in record.results}
    stuck = [f"The sensor of {name} stuck at step {step:.0f}, so check it." for name, step in since.items()]
    return " ".join([*stuck, mismatch_text(process, off, widened)])
