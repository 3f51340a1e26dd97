"""The data of the plots that show all the runs of one process. A run is named by its place in the campaign."""

from __future__ import annotations

import json
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from orchestrator.report.answers import learned
from orchestrator.report.quantities import DRAWN, axis_title, quantities, with_unit
from orchestrator.report.runs import PlottedRun, objective_title
from workers.results.batch import WITHIN

MOST_LINES = 24  # more runs are drawn as bands
MOST_UNSAFE_LINES = 8
MOST_POINTS = 400  # along the time axis
MOST_KEYS = 24


def describe_overview(runs: Sequence[PlottedRun], winners: Sequence[str], places: Mapping[str, int]) -> dict[str, Any]:
    process, drawn = runs[0].process, [run for run in runs if run.columns]
    lines = drawn
    if len(drawn) > MOST_LINES:
        unsafe = sorted(filter(_violations, drawn), key=_violations, reverse=True)[:MOST_UNSAFE_LINES]
        lines = unsafe + [run for run in drawn if run.record.run in winners[:1]]
    duration = process.steps * process.sample_time
    panels = [
        {
            **{key: getattr(item, key) for key in ("name", "kind", "column", "title", "final", "bolus")},
            "limits": [limit for limit in item.limits if np.isfinite(limit)],
            "target": list(map(json_numbers, item.schedule(duration))) if item.target else None,
            "bands": _bands(drawn, item.column) if len(drawn) > MOST_LINES else None,
        }
        for item in quantities(process)
    ]
    parameters = [
        {
            "name": item.name,
            "title": axis_title(item),
            "limits": item.bounds,
            "ends": [
                [places[end.run.record.run], *json_numbers([end.lo, end.hi, end.truth]), end.missed]
                for end in learned(item, drawn)
            ],
        }
        for item in process.parameters
    ]
    return {
        "time": with_unit("time", process.time_unit),
        "duration": duration,
        "sampleTime": process.sample_time,
        "shares": WITHIN[DRAWN].tolist(),
        "objective": objective_title(process),
        "variables": panels,
        "measured": process.measured,
        "setAside": [
            [places[run.record.run], name, *map(json_numbers, run.set_aside_of(name))]
            for run in drawn
            for name in dict.fromkeys(sample.signal for sample in run.set_aside)
        ],
        "parameters": parameters,
        "lines": [places[run.record.run] for run in lines],
        "winners": [places[run] for run in winners],
        "keys": _varied_keys(runs, places),
        "stepTimes": _step_times(drawn),
    }


def json_numbers(values: ArrayLike | Sequence[float | None]) -> list[float | None]:
    """JSON has no NaN."""
    return [float(f"{value:.7g}") if np.isfinite(value) else None for value in np.asarray(values, float)]


def _violations(run: PlottedRun) -> int:
    return int(run.record.results.get("violations") or 0)


def _bands(runs: Sequence[PlottedRun], column: str) -> dict[str, Any]:
    """Quantiles over the runs. Where steps are pooled, the outer two are still the true extremes."""
    process = runs[0].process
    pooled = -(-(process.steps + 1) // MOST_POINTS)
    points = -(-(process.steps + 1) // pooled)
    matrix = np.full((points * pooled, len(runs)), np.nan)
    for index, run in enumerate(runs):
        if column in run.columns:
            matrix[run.columns["step"].astype(int), index] = run.columns[column]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "All-NaN slice")
        levels = np.nanpercentile(matrix.reshape(points, -1), (0, 10, 50, 90, 100), axis=1)
    return {
        "time": json_numbers(np.arange(points) * pooled * process.sample_time),
        "levels": list(map(json_numbers, levels)),
    }


def _varied_keys(runs: Sequence[PlottedRun], places: Mapping[str, int]) -> list[dict[str, Any]]:
    """For each key with several values, those of the runs that have a result: numbers, or indices into `labels`."""
    units = {f"plant.parameters.{item.name}": item.unit for item in runs[0].process.parameters}
    for section in ("disturbance", "measurement"):
        units |= {f"{section}.bound.{item.name}": item.unit for item in runs[0].process.states}
    ended = [run.record for run in runs if np.isfinite(run.record.results.get("objective", np.nan))]
    keys = []
    for key in dict.fromkeys(key for record in ended for key in record.varied):
        values = [_setting(record.varied, record.settings, key) for record in ended]
        texts = [value if isinstance(value, str) else json.dumps(value, ensure_ascii=False) for value in values]
        labels = {text: index for index, text in enumerate(dict.fromkeys(texts))}
        numeric = all(type(value) in (int, float) for value in values)
        address = key.startswith("plant.") and key != "plant.kind" and not numeric  # such as a node or a URL
        if len(labels) > 1 and not address:
            keys.append(
                {
                    "title": with_unit(key, units.get(key, "")),
                    "labels": None if numeric else [text[:200] for text in labels],
                    "values": json_numbers(values) if numeric else [labels[text] for text in texts],
                    "runs": [places[record.run] for record in ended],
                }
            )
    return keys[:MOST_KEYS]


def _setting(varied: Mapping[str, Any], settings: Any, key: str) -> Any:
    """A variant that leaves a key out has the campaign's value."""
    for part in key.split("."):
        settings = settings.get(part) if isinstance(settings, dict) else None
    value = varied.get(key, settings)
    return "not set" if value is None else value


def _step_times(runs: Sequence[PlottedRun]) -> list[dict[str, Any]]:
    """For each kind of controller, in milliseconds: the percentiles of all its steps, and each step's median."""
    kinds = defaultdict(list)
    for run in runs:
        if "solve_seconds" in run.columns:
            kinds[run.kind].append(run)
    described = []
    for kind, group in kinds.items():
        times, bands = np.concatenate([run.columns["solve_seconds"] for run in group]), _bands(group, "solve_seconds")
        median = 1e3 * np.array(bands["levels"][2], float)
        percentiles = json_numbers(1e3 * np.nanpercentile(times, range(101)))
        described.append(
            {"kind": kind, "percentiles": percentiles, "time": bands["time"], "median": json_numbers(median)}
        )
    return described
