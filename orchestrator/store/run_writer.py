"""Store one run as its chunks arrive."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from dctmpc import Assay, Process
from orchestrator.store.batch import Batch
from orchestrator.store.files import read_parquet, write_parquet
from orchestrator.store.folder import Store
from orchestrator.store.records import RunRecord, now
from orchestrator.store.violations import doubted_violations, violated_rows
from workers.reactor import Chunk
from workers.rows import Row, plan_columns, step_columns

_ARROW_TYPES: dict[type, pa.DataType] = {int: pa.int64(), float: pa.float64(), str: pa.string(), bool: pa.bool_()}
_ARROW_TYPES[Assay] = pa.list_(pa.struct({"signal": pa.string(), "time": pa.float64(), "value": pa.float64()}))


class RunWriter:
    """After each chunk the run's files hold all its rows so far, so a run that stops early keeps them."""

    def __init__(self, store: Store, record: RunRecord, process: Process) -> None:
        """Carry on from the record's checkpoint. A crash may have left later rows, which are taken again."""
        self._store, self.record, self._process, self.steps = store, record, process, process.steps
        step = record.checkpoint["step"] if record.checkpoint else 0
        self._rows = _rows_before(step, store.trajectory_file(record.run))
        self._plans = _rows_before(step, store.plans_file(record.run))
        if len(self._rows) != step:  # the table was deleted, or copied before the record was
            self._rows, self._plans, record.checkpoint = [], [], None
        record.rows, record.batch_steps = len(self._rows), process.steps
        self._written = len(self._rows), len(self._plans)

    def begin(self, worker: str | None) -> None:
        record = self.record
        record.status, record.started, record.worker = "running", record.started or now(), worker
        record.ended, record.error, record.traceback, record.retryable = None, None, None, False
        self._store.save_record(record)

    def add(self, chunk: Chunk, retryable: bool = False) -> None:
        store, record = self._store, self.record
        # If a write fails, the next call writes the same rows again.
        self._rows += chunk.rows
        self._plans += chunk.plans
        record.rows = len(self._rows)
        if len(self._rows) > self._written[0]:
            write_parquet(store.trajectory_file(record.run), _table(self._rows, step_columns(self._process)))
        if len(self._plans) > self._written[1]:
            write_parquet(store.plans_file(record.run), _table(self._plans, plan_columns(self._process)))
        self._written = len(self._rows), len(self._plans)
        record.results = run_results(self._process, record, self._rows)
        record.step_status = next((row["status"] for row in reversed(self._rows) if "status" in row), None)
        record.busy_seconds += chunk.seconds
        if chunk.error is None:  # a failed run keeps its last checkpoint
            record.checkpoint = chunk.checkpoint
        if chunk.ended:
            record.status, record.ended = "finished" if chunk.error is None else "failed", now()
            record.error, record.traceback, record.retryable = chunk.error, chunk.traceback, retryable
        store.save_record(record)


def run_results(process: Process, record: RunRecord, rows: list[Row]) -> dict[str, Any]:
    """The summary's results for these rows. Only a complete run has an objective and final states."""
    if not rows:
        return {}
    batch = Batch.from_rows(process, record, rows)
    decided = [row for row in rows if "status" in row]
    seconds = [row["solve_seconds"] for row in decided if "solve_seconds" in row] or [np.nan]
    results: dict[str, Any] = {}
    if rows[-1]["step"] == process.steps:
        results["objective"] = batch.objective
        results |= {f"final.{name}": x for name, x in zip(process.state_names, batch.states[-1].tolist(), strict=True)}
        if record.real:
            results["estimated"] = batch.objective_is_estimated
    if record.real:
        results["doubted_violations"] = len(doubted_violations(batch))
    return results | {
        "steps": len(decided),
        "violations": int(violated_rows(batch).sum()),
        "uncertified_steps": sum(row["status"] in ("recovery", "unguarded") for row in decided),
        "fallback_steps": sum(row["status"] == "fallback" for row in decided),
        "contradictions": sum(row["contradiction"] for row in decided),
        "falsified": any(row["falsified"] for row in decided),
        "solve_seconds_mean": float(np.mean(seconds)),
        "solve_seconds_max": max(seconds),
    }


def _rows_before(step: int, file: Path) -> list[Row]:
    rows = read_parquet(file).to_pylist() if step and file.exists() else []
    return [{name: value for name, value in row.items() if value is not None} for row in rows if row["step"] < step]


def _table(rows: list[Row], columns: dict[str, type]) -> pa.Table:
    return pa.Table.from_pylist(rows, pa.schema({name: _ARROW_TYPES[kind] for name, kind in columns.items()}))
