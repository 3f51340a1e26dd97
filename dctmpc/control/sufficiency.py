"""Whether a plan of measurements keeps every step of a batch covered, and if not, which sample would help most."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dctmpc.control.interface import Decision
from dctmpc.control.planner import Planner
from dctmpc.control.rehearsal import rehearse
from dctmpc.uncertainty import Uncertainty

_CORNERS = (0.0, -1.0, 1.0)
_NEW_SENSOR = 0.01  # of a state's range: the error that is assumed for one that is not measured yet


class _Failure(NamedTuple):
    step: int  # the first that is not covered
    decision: Decision


def shortage(planner_for: Callable[[Uncertainty], Planner], uncertainty: Uncertainty) -> str:
    """What goes wrong in simulated batches and what would help, in words. Empty if every step is covered."""
    planner = planner_for(uncertainty)
    process, sensors = planner.process, planner.formulator.sensors
    corners = _CORNERS if process.parameters or any(item.initial_error for item in process.states) else _CORNERS[:1]
    failures = ((corner, _first_failure(planner, corner)) for corner in corners)
    corner, failure = next((pair for pair in failures if pair[1]), (0.0, None))
    if failure is None:
        return ""
    ranges, lo, hi = planner.tuning.ranges[: len(process.states)], failure.decision.known_lo, failure.decision.known_hi
    found = f"In a simulated batch, step {failure.step} is not covered."
    widths = np.full(len(ranges), np.inf) if lo is None or hi is None else hi - lo
    if np.isfinite(widths).all():
        i = int(np.argmax(widths / ranges))
        found += f" {process.state_names[i]} drifts: by then it is known only to ±{widths[i] / 2:.2g}."

    options = []
    for i, name in enumerate(process.signal_names):
        prompt = sensors.sampled[i] and sensors.every[i] == 1 and not sensors.delay[i]
        if not prompt and (sensors.sampled[i] or i < len(ranges)):
            error = None if sensors.sampled[i] else float(f"{_NEW_SENSOR * ranges[i]:.1g}")
            later = _first_failure(planner_for(_prompt(uncertainty, name, error)), corner)
            options.append(
                (later.step if later else np.inf, widths[i] / ranges[i] if i < len(ranges) else 0, name, error)
            )
    if not options or (best := max(options))[0] <= failure.step:
        return f"{found} No one further sample helps. Lower the error bounds, or narrow those of the parameters."
    step, _, name, error = best
    gain = "covers that whole batch" if np.isinf(step) else f"covers it up to step {step}"
    accuracy = "" if error is None else f" and to ±{error:g}"
    return f"{found} What helps most is to sample {name} at every step, with no delay{accuracy}. That {gain}."


def _first_failure(planner: Planner, corner: float) -> _Failure | None:
    steps = enumerate(rehearse(planner, corner, np.random.default_rng(0)))
    return next((_Failure(step, done.decision) for step, done in steps if not done.decision.cover), None)


def _prompt(uncertainty: Uncertainty, name: str, error: float | None) -> Uncertainty:
    """With this signal sampled at every step and at once. `error` is for one that was not measured."""
    return uncertainty.model_copy(
        update={
            "every": uncertainty.every | {name: 1},
            "delay": uncertainty.delay | {name: 0},
            "unmeasured": tuple(other for other in uncertainty.unmeasured if other != name),
            "measurement": uncertainty.measurement | ({} if error is None else {name: error}),
        }
    )
