"""Which stored values go to MLflow, and under which names."""

from __future__ import annotations

import hashlib
import json
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

import pyarrow as pa
from mlflow.entities import Metric, Param

from dctmpc import Process
from dctmpc.io import dotted, leaves
from orchestrator.store import RunRecord

_BY_STEP = ("x.", "u.", "estimate.", "lo.", "hi.", "cover", "solve_seconds", "acted.", "wished.", "off.", "widened.")
_BAND = ("known_lo.", "known_hi.")  # only where it says more than `x.` does
_MAX_BATCH = 1000  # metrics, which MLflow stores all or none of
_MAX_ERROR_LENGTH = 5000
_MAX_VALUE_LENGTH = 6000
_MAX_NAME_LENGTH = 250  # of a run, an experiment or a key. PostgreSQL and MySQL refuse more


def run_params(record: RunRecord) -> list[Param]:
    identity = {"repeat": record.repeat, "design": record.design, "model_hash": record.model_hash}
    identity |= {"source_hash": record.source_hash} if record.source_hash else {}
    return params(record.settings | record.seeds | record.given | identity | {"certificate": record.certificate})


def identity_tags(record: RunRecord, process: Process) -> dict[str, str]:
    """What `dctmpc compare --experiment` groups and ranks a run by."""
    tags = {"variant": str(record.variant), "process": process.name, "process_file": record.process}
    if record.trial:
        tags["trial"] = str(record.trial)
    if record.plant_process and not record.real:
        tags["plant_file"] = record.plant_process
    if storable_name(record.name) != record.name:
        tags["name"] = record.name
    goals = {"maximize": process.objective.maximize, "minimize": process.objective.minimize}
    tags |= {key: text for key, text in goals.items() if text}
    return {f"dctmpc.{key}": _storable(value)[:_MAX_VALUE_LENGTH] for key, value in tags.items()}


def state_tags(record: RunRecord) -> dict[str, str]:
    tags = {}
    if record.status != "running" or record.results.get("falsified"):
        tags["falsified"] = "true" if record.results.get("falsified") else "false"
    if record.results.get("adapted_steps"):
        tags["adapted"] = "true"
    if record.error:
        tags["error"] = _storable(record.error)[:_MAX_ERROR_LENGTH]
    return tags


def params(values: Mapping[str, Any]) -> list[Param]:
    """Nested values under dotted keys. Whatever is not text is written as JSON."""
    return [
        Param(_key(dotted(path)), _storable(value if isinstance(value, str) else json.dumps(value))[:_MAX_VALUE_LENGTH])
        for path, value in leaves(dict(values))
    ]


def step_batches(rows: pa.Table, every: int, last: int | None, *, band: bool) -> Iterator[tuple[int, list[Metric]]]:
    """Every so many steps, and `last`, in batches of whole rows. Each comes with the number of rows covered so far.

    Timestamps come from the rows, so sending a row again adds nothing.
    """
    names = [name for name in rows.column_names if name.startswith(_BY_STEP + _BAND * band)]
    keys = {name: _key(name) for name in names if rows[name].null_count < len(rows)}
    size = every * max(_MAX_BATCH // max(len(keys), 1) - 1, 1)  # with room for `last`
    rows = rows.select(["step", "timestamp", *keys])
    for first in range(0, len(rows), size):
        yield min(first + size, len(rows)), _step_metrics(rows.slice(first, size), keys, every, last)


def _step_metrics(rows: pa.Table, keys: Mapping[str, str], every: int, last: int | None) -> list[Metric]:
    if every > 1:
        rows = rows.filter(pa.array([s % every == 0 or s == last for s in rows["step"].to_pylist()], pa.bool_()))
    steps, timestamps = rows["step"].to_pylist(), rows["timestamp"].to_pylist()
    return [
        Metric(key, float(value), timestamp, step)
        for name, key in keys.items()
        for value, timestamp, step in zip(rows[name].to_pylist(), timestamps, steps, strict=True)
        if value is not None and math.isfinite(value)
    ]


def result_metrics(results: Mapping[str, float], timestamp: int | None, step: int = 0) -> list[Metric]:
    """A result that is the largest of a column is named apart from that column's curve."""
    return [
        Metric(
            _key(f"most_{name}" if name.startswith(("off.", "widened.")) else name), float(value), timestamp or 0, step
        )
        for name, value in results.items()
        if math.isfinite(value)
    ]


def storable_name(name: str) -> str:
    """A name that every store takes. The middle of a long one gives way to a digest, which keeps it distinct."""
    name = _storable(name)
    if len(name) <= _MAX_NAME_LENGTH:
        return name
    end = f"...{hashlib.sha256(name.encode()).hexdigest()[:8]}...{name[-40:]}"
    return name[: _MAX_NAME_LENGTH - len(end)] + end


def _key(name: str) -> str:
    return storable_name(re.sub(r"[^\w.\- ]", "_", name))


def _storable(text: str) -> str:
    """PostgreSQL stores no NUL, and no store takes the half character that stands for a stray byte in a path."""
    return re.sub("[\0\ud800-\udfff]", "\ufffd", text)
