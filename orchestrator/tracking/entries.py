"""Which stored values go to MLflow, and under which names."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Mapping
from typing import Any

import pyarrow as pa
from mlflow.entities import Metric, Param

from dctmpc import Process
from dctmpc.documents import dotted, leaves
from orchestrator.store import RunRecord

_BY_STEP = ("x.", "u.", "estimate.", "lo.", "hi.", "cover", "solve_seconds")
_MAX_VALUE_LENGTH = 6000


def run_params(record: RunRecord) -> list[Param]:
    identity = {"repeat": record.repeat, "design": record.design, "model_hash": record.model_hash}
    return params(record.settings | record.seeds | record.given | identity | {"certificate": record.certificate})


def identity_tags(record: RunRecord, process: Process) -> dict[str, str]:
    """What `dctmpc compare --experiment` groups and ranks a run by."""
    tags = {"variant": str(record.variant), "process": process.name, "process_file": record.process}
    goals = {"maximize": process.objective.maximize, "minimize": process.objective.minimize}
    tags |= {key: text[:_MAX_VALUE_LENGTH] for key, text in goals.items() if text}
    return {f"dctmpc.{key}": value for key, value in tags.items()}


def params(values: Mapping[str, Any]) -> list[Param]:
    """Nested values under dotted keys. Whatever is not text is written as JSON."""
    return [
        Param(_key(dotted(path)), (value if isinstance(value, str) else json.dumps(value))[:_MAX_VALUE_LENGTH])
        for path, value in leaves(dict(values))
    ]


def step_metrics(rows: pa.Table, every: int, last: int | None) -> list[Metric]:
    """Every so many steps, and `last`. Timestamps come from the rows, so sending a row again adds nothing."""
    if every > 1:
        rows = rows.filter(pa.array([s % every == 0 or s == last for s in rows["step"].to_pylist()], pa.bool_()))
    steps, timestamps = rows["step"].to_pylist(), rows["timestamp"].to_pylist()
    keys = {name: _key(name) for name in rows.column_names if name.startswith(_BY_STEP)}
    return [
        Metric(key, value, timestamp, step)
        for name, key in keys.items()
        for value, timestamp, step in zip(rows[name].to_pylist(), timestamps, steps, strict=True)
        if value is not None and math.isfinite(value)
    ]


def result_metrics(results: Mapping[str, float], timestamp: int | None) -> list[Metric]:
    return [
        Metric(_key(name), float(value), timestamp or 0, 0) for name, value in results.items() if math.isfinite(value)
    ]


def _key(name: str) -> str:
    return re.sub(r"[^\w.\- ]", "_", name)
