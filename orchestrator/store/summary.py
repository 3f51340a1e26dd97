"""`summary.parquet`: one row a run, derived from the runs' records."""

from __future__ import annotations

import json
from typing import Any

import pyarrow as pa

from orchestrator.store.files import write_parquet
from orchestrator.store.folder import Store
from orchestrator.store.records import RunRecord
from workers.rows import MISMATCH

_IDENTITY = {
    "run": pa.string(),
    "name": pa.string(),
    "status": pa.string(),
    "error": pa.string(),
    "variant": pa.int64(),
    "repeat": pa.int64(),
}
_RESULTS = {
    "objective": pa.float64(),
    "estimated": pa.bool_(),
    "steps": pa.int64(),
    "violations": pa.int64(),
    "excess": pa.float64(),
    "doubted_violations": pa.int64(),
    "uncertified_steps": pa.int64(),
    "fallback_steps": pa.int64(),
    "adapted_steps": pa.int64(),
    "contradictions": pa.int64(),
    "falsified": pa.bool_(),
    "solve_seconds_mean": pa.float64(),
    "solve_seconds_max": pa.float64(),
}
_PROVENANCE = {
    "seed": pa.int64(),
    "plant_seed": pa.int64(),
    "controller_seed": pa.int64(),
    "design": pa.string(),
    "model_hash": pa.string(),
    "certificate": pa.string(),
    "mlflow_run_id": pa.string(),
    "worker": pa.string(),
    "started": pa.int64(),
    "ended": pa.int64(),
    "busy_seconds": pa.float64(),
    "lost_workers": pa.int64(),
}
_TYPES = _IDENTITY | _RESULTS | _PROVENANCE


def write_summary(store: Store) -> None:
    write_parquet(store.summary_file, build_summary(store))


def build_summary(store: Store) -> pa.Table:
    columns: dict[str, list[Any]] = {}
    for index, record in enumerate(store.observed_records()):
        row = _row(record, (store.cursor(record.run) or {}).get("run_id"))
        for name in row:
            if name not in columns:  # runs of different processes have different columns
                columns[name] = [None] * index
        for name, values in columns.items():
            values.append(row.get(name))
    return pa.table({name: typed_column(name, columns.get(name, [])) for name in columns or _TYPES})


def _row(record: RunRecord, mlflow_run_id: str | None) -> dict[str, Any]:
    states = [name.removeprefix("w_bound.") for name in record.given if name.startswith("w_bound.")]
    known = vars(record) | record.seeds | record.results
    known |= {"certificate": record.certificate, "mlflow_run_id": mlflow_run_id}
    return {
        **{name: known[name] for name in _IDENTITY},
        **({"trial": record.trial} if record.trial else {}),
        **record.varied,
        **record.given,
        **{name: known.get(name) for name in (*(f"final.{state}" for state in states), *_RESULTS, *_PROVENANCE)},
        **{name: value for name, value in record.results.items() if name.startswith((*MISMATCH, "soft", "changed"))},
        **({"source_hash": record.source_hash} if record.source_hash else {}),
    }


def typed_column(name: str, values: list[Any]) -> pa.Array:
    """A varied key keeps its type where all its values share one. Otherwise it is text, with JSON for the rest."""
    if name in _TYPES or name.startswith("final."):
        return pa.array(values, _TYPES.get(name, pa.float64()))
    if not any(isinstance(value, dict) for value in values):
        try:
            return pa.array(values)
        except (pa.ArrowException, OverflowError):
            pass
    return pa.array([v if v is None or isinstance(v, str) else json.dumps(v) for v in values], pa.string())
