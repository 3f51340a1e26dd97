"""Whether a plan of measurements keeps a batch covered, at what cost, and if not, which sample would help most."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dctmpc.design.rehearsal import Rehearsal, rehearse
from dctmpc.optimal.corridor import corridor_of
from dctmpc.planning.planner import Planner
from dctmpc.process.uncertainty import Uncertainty

_CORNERS = (-1.0, 1.0, 0.0)  # Tuning has mostly been through the first two. The last gives the share.
_SPACINGS = (8, 4, 2)  # steps between samples that take a step to arrive, which a laboratory may manage
_NEW_SENSOR = 0.01  # of a state's range: the error that is assumed for one that is not measured yet


class Sufficiency(NamedTuple):
    shortage: str  # what goes wrong in simulated batches and what would help. Empty if every step is covered.
    share: float | None = None  # of the best result, which the nominal batch then reaches


def sufficiency(
    planner_for: Callable[[Uncertainty], Planner], uncertainty: Uncertainty, progress: Callable[[str], None]
) -> Sufficiency:
    planner = planner_for(uncertainty)
    process = planner.process
    corners = _CORNERS if process.parameters or any(item.initial_error for item in process.states) else _CORNERS[-1:]
    for count, corner in enumerate(corners, start=1):
        progress(f"Trying the measurements on simulated batch {count} of {len(corners)}")
        batch = rehearse(planner, corner, progress)
        if batch.failure >= 0:
            return Sufficiency(_shortage(planner, planner_for, uncertainty, corner, batch, progress))
    if not (process.objective.maximize and batch.steps == process.steps and np.isfinite(batch.score)):
        return Sufficiency("")
    states, inputs, _ = corridor_of(process)
    best = process.score(states[:, : len(process.states)], inputs)
    return Sufficiency("", batch.score / best if best > 0 else None)


def _shortage(
    planner: Planner,
    planner_for: Callable[[Uncertainty], Planner],
    uncertainty: Uncertainty,
    corner: float,
    batch: Rehearsal,
    progress: Callable[[str], None],
) -> str:
    def with_samples(name: str, error: float | None, every: int) -> float:
        """The first step that is then not covered."""
        often = f"every {every} steps" if every > 1 else "every step"
        progress(f"Step {batch.failure} is not covered. Trying {name} sampled {often}")
        other = rehearse(planner_for(_sampling(uncertainty, name, error, every)), corner, progress, most=0)
        return other.failure if other.failure >= 0 else np.inf

    process, sensors = planner.process, planner.formulator.sensors
    ranges, widths = planner.tuning.ranges[: len(process.states)], batch.widths
    found = f"In a simulated batch, step {batch.failure} is not covered."
    if np.isfinite(widths).all():
        i = int(np.argmax(widths / ranges))
        found += f" {process.state_names[i]} drifts: by then it is known only to ±{widths[i] / 2:.2g}."

    options = []
    for i, name in enumerate(process.signal_names):
        prompt = sensors.sampled[i] and sensors.every[i] == 1 and not sensors.delay[i]
        if not prompt and (sensors.sampled[i] or i < len(ranges)):
            error = None if sensors.sampled[i] else float(f"{_NEW_SENSOR * ranges[i]:.1g}")
            width = widths[i] / ranges[i] if i < len(ranges) else 0
            options.append((with_samples(name, error, 1), width, name, error))
    if not options or (best := max(options))[0] <= batch.failure:
        return f"{found} No one further sample helps. Lower the error bounds, or narrow those of the parameters."
    step, _, name, error = best
    accuracy, schedule = "" if error is None else f" and to ±{error:g}", "at every step, with no delay"
    if not np.isinf(step):
        return f"{found} What helps most is to sample {name} {schedule}{accuracy}. That covers it up to step {step}."
    for every in _SPACINGS:
        if np.isinf(with_samples(name, error, every)):
            schedule = f"every {every} steps, at most a step late"
            break
    return f"{found} What helps most is to sample {name} {schedule}{accuracy}. That covers that whole batch."


def _sampling(uncertainty: Uncertainty, name: str, error: float | None, every: int) -> Uncertainty:
    """With this signal sampled a step late, or at once if at every step. `error` is for one that was not measured."""
    return uncertainty.model_copy(
        update={
            "every": uncertainty.every | {name: every},
            "delay": uncertainty.delay | {name: int(every > 1)},
            "assayed": tuple(other for other in uncertainty.assayed if other != name),
            "unmeasured": tuple(other for other in uncertainty.unmeasured if other != name),
            "measurement": uncertainty.measurement | ({} if error is None else {name: error}),
        }
    )
