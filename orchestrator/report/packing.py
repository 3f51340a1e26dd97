"""Fit every run's trajectory into a page of bounded size."""

from __future__ import annotations

import base64
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from orchestrator.report.runs import PlottedRun

BUDGET = 11_000_000  # characters, for all runs together

_QUANTITIES = ("x", "u", "move", "goal", "constraint", "least", "most")
_BANDS = ("known_lo", "known_hi", "next_lo", "next_hi", "lo", "hi")
_DRAWN = ("time", "status", "cover", "solve_seconds", "y", "advice", "wished", "estimate", "path", *_BANDS)


def pack_runs(runs: Sequence[PlottedRun], budget: int = BUDGET) -> list[dict[str, Any] | None]:
    """Every step if that fits the budget, and otherwise every second, fourth and so on."""
    stride, longest = 1, max((len(run.columns.get("time", ())) for run in runs), default=0)
    while True:
        packed = [_pack(run, stride) if run.columns else None for run in runs]
        size = sum(len(item["data"]) for item in packed if item)
        if size <= budget or stride >= longest:
            return packed
        stride *= max(2, size // budget)


def _pack(run: PlottedRun, stride: int) -> dict[str, Any]:
    """A deflated matrix of float32, a row for each name. Like bytes are kept together, since they compress better."""
    columns = {name: values for name, values in run.columns.items() if name.partition(".")[0] in _DRAWN + _QUANTITIES}
    for state in run.process.state_names:
        if np.array_equal(columns.get(f"x.{state}", ()), columns.get(f"y.{state}", ()), equal_nan=True):
            columns.pop(f"y.{state}", None)
    with np.errstate(over="ignore"):  # what is too large becomes infinite, and is not drawn
        matrix = np.array(list(columns.values()))[:, _kept_rows(run, stride)].astype("<f4", order="C")
    planes = matrix.view(np.uint8).reshape(-1, 4).T.tobytes()
    return {"names": " ".join(columns), "stride": stride, "data": base64.b64encode(zlib.compress(planes)).decode()}


def _kept_rows(run: PlottedRun, stride: int) -> np.ndarray:
    """Thinning keeps the ends, each quantity's extremes and each status's first step, so it hides no trouble."""
    count = len(run.columns["time"])
    rows = {*range(0, count, stride), max(count - 2, 0), count - 1}
    if stride > 1:
        for name, values in run.columns.items():
            if name.partition(".")[0] in _QUANTITIES:
                rows |= {int(np.nanargmin(values)), int(np.nanargmax(values))}
        rows |= set(np.unique(run.columns.get("status", ()), return_index=True)[1].tolist())
    return np.array(sorted(rows))
