"""What a fit found: as the data of `fit.json`, and in words."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dctmpc import Uncertainty
from dctmpc.calibration.calibrate import TREND, Calibration, Noise
from dctmpc.calibration.course import MOST_CHANGES, MOST_SAMPLES
from dctmpc.calibration.left_out import LeftOut
from dctmpc.calibration.variation import FEWEST_BATCHES
from dctmpc.io import dump_yaml
from orchestrator.fitting.batches import Batches
from orchestrator.report.answers import Answer, counted

FORMAT = 2
_AT_END = 1e-3  # in θ
_MOST_NAMED = 5  # outliers
_TRUSTED = 0.9  # the share of an unseen batch's samples that should lie in their intervals


def summarise(
    batches: Batches, fitted: Calibration, noise: Noise | None, unseen: Sequence[LeftOut | None]
) -> dict[str, Any]:
    regression, process, bounds = fitted.regression, fitted.process, fitted.bounds
    own = np.array([fitted.parameters(one) for one in fitted.own])
    slopes = regression.courses[0].model.scale.slopes(fitted.unknowns[: regression.count])
    names, tied = process.parameter_names, {n: group for group in bounds.combinations for n in group}
    parameters = {
        item.name: {
            "estimate": item.nominal,
            "lo": item.bounds[0],
            "hi": item.bounds[1],
            "prior": list(fitted.prior.parameters[n].bounds),
            "standard_error": float(slopes[n] * bounds.errors[n]),
            "scatter": float(slopes[n] * bounds.scatter[n]),
            "drift": item.drift,
            "determined": not (bounds.undetermined[n] or n in tied),
            "combined_with": [names[other] for other in tied.get(n, ()) if other != n],
            "at_prior": bool(abs(fitted.unknowns[n]) > 1 - _AT_END and not bounds.undetermined[n]),
            "correlations": dict(zip(names, bounds.correlations[n].tolist(), strict=True)),
        }
        for n, item in enumerate(process.parameters)
    }
    replays = noise.replays if noise else [None] * len(own)
    return {
        "format": FORMAT,
        "name": batches.name,
        "process": process.name,
        "parameters": parameters,
        "rmse": _rmse(fitted, regression.used),
        "values": int(regression.used.sum()),
        "batches": [
            {
                "name": batch.name,
                "values": int((rows := regression.used & (regression.batch == n)).sum()),
                "rmse": _rmse(fitted, rows),
                "parameters": dict(zip(names, own[n].tolist(), strict=True)),
                "replay": replay and replay._asdict(),
            }
            for n, (batch, replay) in enumerate(zip(batches.batches, replays, strict=True))
        ],
        "variation": _variation(fitted, slopes),
        "left_out": {batch.name: one._asdict() for batch, one in zip(batches.batches, unseen, strict=True) if one},
        "outliers": list(_outliers(fitted)),
        "needed": noise.needed if noise else {},
        "excessive": noise.excessive if noise else [],
        "trending": [
            name
            for n, name in enumerate(process.signal_names)
            if fitted.memory(name) > TREND and (np.abs(fitted.residuals[regression.samples.signal == n]) > 1).any()
        ],
        "suggested": _sections(noise.uncertainty) if noise and _is_sensible(noise) else None,
        "remarks": [*batches.remarks, *_remarks(fitted)],
    }


def suggestion(summary: dict[str, Any]) -> str:
    """YAML to paste into a campaign. Empty if no bounds are sensible."""
    return dump_yaml(summary["suggested"]) if summary["suggested"] else ""


def answers(summary: dict[str, Any]) -> dict[str, Answer]:
    return {
        "Does the model explain the logs?": _trust(summary),
        "What do the logs say of the parameters?": _learned(summary),
        "Why do the batches differ from the fit?": _causes(summary),
        "Would it have held for a batch that it had not seen?": _unseen(summary),
        "Which samples stand out?": _standing_out(summary["outliers"]),
    }


def _is_sensible(noise: Noise) -> bool:
    return not (noise.excessive or any(replay and replay.outcome == "contradicts" for replay in noise.replays))


def _sections(uncertainty: Uncertainty) -> dict[str, Any]:
    errors = {"bound": uncertainty.measurement, "relative": uncertainty.relative}
    errors |= uncertainty.model_dump(mode="json", include={"every", "delay", "unmeasured"})
    sections = {"measurement": {key: values for key, values in errors.items() if values}}
    pushes = {"bound": uncertainty.disturbance, "relative": uncertainty.relative_disturbance}
    pushes = {key: values for key, values in pushes.items() if values}
    return sections | ({"disturbance": pushes} if pushes else {})


def _variation(fitted: Calibration, slopes: np.ndarray) -> dict[str, dict[str, float]]:
    """Standard deviations, in the process's units. An assay's is that of its median sample."""
    found, process, regression = fitted.variation, fitted.process, fitted.regression
    parts = {
        "spread": (process.parameter_names, slopes * found.spread),
        "drift": (process.parameter_names, slopes * found.drift),
        "model_error": (process.state_names, found.pushes),
        "relative_model_error": (process.state_names, found.shares),
        "assay_error": (process.signal_names, found.assay * regression.by_signal(regression.errors, 0.5)),
    }
    return {key: {name: float(sd) for name, sd in zip(*part, strict=True) if sd} for key, part in parts.items()}


def _rmse(fitted: Calibration, rows: np.ndarray) -> dict[str, float]:
    signals, misses = fitted.regression.samples.signal[rows], fitted.misses[rows]
    return {
        fitted.process.signal_names[n]: float(np.sqrt(np.mean(misses[signals == n] ** 2))) for n in np.unique(signals)
    }


def _outliers(fitted: Calibration) -> Iterator[dict[str, Any]]:
    """The worst first."""
    regression, samples = fitted.regression, fitted.regression.samples
    residuals = fitted.misses / regression.errors
    for n in sorted(np.flatnonzero(fitted.outliers), key=lambda n: -abs(residuals[n])):
        batch = regression.courses[regression.batch[n]].batch
        yield {
            "batch": batch.name,
            "signal": fitted.process.signal_names[samples.signal[n]],
            "time": float(samples.time[n]),
            "value": float(samples.shown[n]),
            "model": float(fitted.values[n]),
            "file": batch.files[samples.source[n]],
            "line": int(samples.line[n]),
            "used": bool(regression.used[n]),
            "in_bounds": bool(regression.used[n] and not fitted.variation.wild[n]),
        }


def _remarks(fitted: Calibration) -> Iterator[str]:
    regression, process = fitted.regression, fitted.process
    if guessed := [process.signal_names[n] for n in np.unique(regression.samples.signal) if not regression.declared[n]]:
        yield f"No error bound was given for {', '.join(guessed)}, so the scatter of the samples stood in for it."
    logged = np.isin(np.arange(len(regression.declared)), regression.samples.signal)
    if unseen := np.array(process.signal_names)[regression.declared & ~logged].tolist():
        yield f"No log has {', '.join(unseen)}. Its error bound is passed on unchecked, as if it will be measured."
    for item, size, seen in zip(
        process.states, regression.by_signal(regression.samples.shown, 0.5), logged, strict=False
    ):
        if seen and size > item.bounds[1] + abs(item.bounds[1]):
            yield f"{item.name} is mostly logged near {size:.4g}, which is far beyond its bounds. Check its `scale`."
    for course in regression.courses:
        name = course.batch.name
        if course.thinned:
            yield f"{name}: {course.thinned:,} samples were passed over, as {MOST_SAMPLES} of each signal are enough."
        if course.averaged:
            yield f"{name}: the inputs change very often, and were averaged over {MOST_CHANGES} equal spans."


def _trust(summary: dict[str, Any]) -> Answer:
    outcomes = {batch["name"]: batch["replay"] for batch in summary["batches"] if batch["replay"]}
    texts = {"contradicts": "contradicted the model", "lost": "became too uncertain to follow"}
    troubles = [
        f"In the estimator, {name} {texts[replay['outcome']]} in step {replay['steps']}."
        for name, replay in outcomes.items()
        if replay["outcome"] in texts
    ]
    errors = (
        "Root-mean-square errors: " + ", ".join(f"{name} {rmse:.3g}" for name, rmse in summary["rmse"].items()) + "."
    )
    if not summary["suggested"]:
        if names := ", ".join(summary["excessive"]):
            troubles.insert(0, f"The errors or disturbances of {names} would have to be a large share of their values.")
        elif not outcomes:
            troubles.append("The batches cannot be followed in the process's steps, or have no sample within them.")
        shares = {
            b["name"]: sum(b["rmse"].get(n, 0) / e for n, e in summary["rmse"].items() if e) for b in summary["batches"]
        }
        troubles += [f"The worst fit is that of {max(shares, key=shares.__getitem__)}."] * (len(shares) > 1)
        remedy = "Check the equations, the units, each batch's `initial` and the bounds of the parameters."
        return Answer("bad", "No. No sensible error bounds cover them", [errors, *troubles, remedy])
    if troubles:
        return Answer("caution", "Perhaps. The estimator could not check all of them", [errors, *troubles])
    troubles = [f"Under the suggested bounds, the estimator found no contradiction in {_batches(outcomes)}."]
    needed = {name: math.ceil(100 * factor) / 100 for name, factor in summary["needed"].items() if factor > 1}
    wider = [f"{name} needs {factor:.2f} times its bound" for name, factor in needed.items()]
    wider += ["the model needs a disturbance"] * ("disturbance" in summary["suggested"])
    doubts = [f"Here {', '.join(wider)}."] * bool(wider)
    if names := ", ".join(summary["trending"]):
        doubts.append(f"The residuals of {names} follow a trend, so the equations miss something. Look at the plots.")
    if doubts:
        return Answer("caution", "Only with room for more than the errors of measurement", [errors, *doubts, *troubles])
    return Answer("good", "Yes, to within the errors of measurement", [errors, *troubles])


def _learned(summary: dict[str, Any]) -> Answer:
    if not summary["suggested"]:
        return Answer("bad", "Nothing to rely on, until the model explains them")
    parameters, details = summary["parameters"], []
    shares = {name: (one["hi"] - one["lo"]) / np.ptp(one["prior"]) for name, one in parameters.items()}
    for name, one in parameters.items():
        group = [other for other in parameters if other == name or other in one["combined_with"]]
        if len(group) > 1 and group[0] == name:
            details.append(
                f"{' and '.join(group)} are determined only in combination. Make one a constant, or log a batch "
                "under other conditions."
            )
        elif len(group) == 1 and not one["determined"]:
            details.append(f"The logs cannot determine {name}. Log a signal or a condition that depends on it.")
        if one["at_prior"]:
            details.append(f"{name} is at an end of the bounds that you gave. Widen them, and fit again.")
    if (count := len(summary["batches"])) < FEWEST_BATCHES:
        details.append(f"{_batches(range(count))} cannot show how batches scatter, so the next may lie outside these.")
    narrowed = [f"{name} to {share:.0%}" for name, share in shares.items() if share < 0.995]
    headline = f"They narrow the bounds of {len(narrowed)} of {counted(len(shares), 'parameter')}"
    widths = [f"As a share of the width that you gave: {', '.join(narrowed)}."] * bool(narrowed)
    return Answer("caution" if details or not narrowed else "good", headline, widths + details)


def _causes(summary: dict[str, Any]) -> Answer:
    found = summary["variation"]
    titles = {
        "spread": "Spread between batches",
        "drift": "Drift per unit of time",
        "model_error": "Model error in a step",
        "relative_model_error": "Model error in a step, as a share of the state",
        "assay_error": "Assay error",
    }
    lines = [
        f"{title}: {', '.join(f'{name} {deviation:.2g}' for name, deviation in found[key].items())}."
        for key, title in titles.items()
        if found[key]
    ]
    shown = ["drift"] * bool(found["drift"]) + ["model error"] * bool(
        found["model_error"] or found["relative_model_error"]
    )
    headline = f"They show {' and '.join(shown)}" if shown else "They show no drift and no model error"
    return Answer("plain", headline, [*lines, "Each is a standard deviation."])


def _unseen(summary: dict[str, Any]) -> Answer:
    if not (found := summary["left_out"]):
        return Answer("caution", "Unknown", ["That takes two batches with samples within the process's duration."])
    shares = ", ".join(f"{name} {one['covered']:.0%}" for name, one in found.items())
    details = [f"Samples inside the intervals promised for them, with everything fitted to other batches: {shares}."]
    if poor := [name for name, one in found.items() if one["covered"] < _TRUSTED]:
        remedy = "Look at what sets it apart, or log more batches. Keep `controller.adapt` on."
        return Answer("caution", f"Not for {', '.join(poor)}", [*details, remedy])
    return Answer("good", "Yes", details)


def _standing_out(outliers: list[dict[str, Any]]) -> Answer:
    if not outliers:
        return Answer("good", "None")
    lines = [
        f"{one['batch']}, {Path(one['file']).name}, line {one['line']}: {one['signal']} is {one['value']:.4g}, "
        f"where the model has {one['model']:.4g}.{_left_out_of(one)}"
        for one in outliers[:_MOST_NAMED]
    ]
    lines += [f"fit.json and fit.html list all {len(outliers)}."] * (len(outliers) > _MOST_NAMED)
    left = sum(not one["used"] for one in outliers)
    return Answer("caution", f"{counted(len(outliers), 'outlier')}, of which the fit left out {left or 'none'}", lines)


def _left_out_of(outlier: dict[str, Any]) -> str:
    return "" if outlier["in_bounds"] else " No error bound covers it." if outlier["used"] else " It was left out."


def _batches(items: Any) -> str:
    return "1 batch" if len(items) == 1 else f"{len(items)} batches"
