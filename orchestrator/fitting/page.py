"""`fit.html`: the model against each batch, the residuals, and the parameters."""

from __future__ import annotations

from typing import Any

import numpy as np

from dctmpc.calibration.calibrate import Calibration
from orchestrator.fitting.findings import answers, suggestion
from orchestrator.report.frame import render
from orchestrator.report.overview import json_numbers
from orchestrator.report.quantities import axis_title, with_unit


def render_fit(fitted: Calibration, summary: dict[str, Any]) -> str:
    process, regression = fitted.process, fitted.regression
    titles = [*map(axis_title, process.states), *process.measured]
    data = {
        "time": with_unit("time", process.time_unit),
        "signals": titles,
        "names": process.signal_names,
        "inputs": list(map(axis_title, process.inputs)),
        "parameters": [
            {"name": item.name, "title": axis_title(item), **summary["parameters"][item.name]}
            for item in process.parameters
        ],
        "batches": [summary["batches"][n] | _describe(fitted, n) for n in range(len(regression.courses))],
    }
    return render("fit.html", ["fit.js"], data, fit=summary, answers=answers(summary), suggestion=suggestion(summary))


def _describe(fitted: Calibration, batch: int) -> dict[str, Any]:
    regression, course = fitted.regression, fitted.regression.courses[batch]
    samples, residuals = regression.samples, fitted.residuals
    times, joint = course.curves(fitted.unknowns[regression.columns[batch]])
    kinds = np.select(
        [~regression.used, fitted.outliers, samples.low < samples.high],
        ["left out", "outlier", "limit"],
        "sample",
    )
    columns = {"time": samples.time, "value": samples.shown, "error": regression.errors, "residual": -residuals}
    return {
        "times": json_numbers(times),
        "held": list(map(json_numbers, course.mean_inputs(times).T)),
        "joint": list(map(json_numbers, joint)),
        "alone": list(map(json_numbers, course.curves(fitted.own[batch])[1])),
        "samples": [
            {key: json_numbers(column[rows]) for key, column in columns.items()} | {"kind": kinds[rows].tolist()}
            for rows in ((regression.batch == batch) & (samples.signal == n) for n in range(len(joint)))
        ],
    }
