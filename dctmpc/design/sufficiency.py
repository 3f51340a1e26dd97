"""Whether a plan of measurements keeps a batch covered, at what cost, and if not, which sample would help most."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dctmpc.control.interface import Decision
from dctmpc.design.rehearsal import Rehearsed, rehearse
from dctmpc.optimal.search import optimum
from dctmpc.planning.planner import Planner
from dctmpc.process.scale import ParameterScale
from dctmpc.process.uncertainty import Uncertainty

_CORNERS = (0.0, -1.0, 1.0)
_SPACINGS = (8, 4, 2)  # steps between samples that take a step to arrive, which a laboratory may manage
_NEW_SENSOR = 0.01  # of a state's range: the error that is assumed for one that is not measured yet


class _Failure(NamedTuple):
    step: int  # the first that is not covered
    decision: Decision


class Sufficiency(NamedTuple):
    shortage: str  # what goes wrong in simulated batches and what would help. Empty if every step is covered.
    share: float | None = None  # of the best result, which the middle batch then reaches


def sufficiency(
    planner_for: Callable[[Uncertainty], Planner], uncertainty: Uncertainty, progress: Callable[[str], None]
) -> Sufficiency:
    planner, middle = planner_for(uncertainty), list[Rehearsed]()
    process = planner.process
    corners = _CORNERS if process.parameters or any(item.initial_error for item in process.states) else _CORNERS[:1]
    for count, corner in enumerate(corners, start=1):
        progress(f"Trying the measurements on simulated batch {count} of {len(corners)}")
        if failure := _first_failure(planner, corner, progress, [] if corner else middle):
            return Sufficiency(_shortage(planner, planner_for, uncertainty, corner, failure, progress))
    if not process.objective.maximize or len(middle) < process.steps:
        return Sufficiency("")
    truth = ParameterScale(process).parameters(np.zeros(len(process.parameters)))
    states = np.array([process.initial_state, *(done.reached for done in middle)])
    reached = process.score(states, [done.decision.input for done in middle], truth)
    best = optimum(process, dict(zip(process.parameter_names, truth, strict=True))).score
    return Sufficiency("", reached / best if best > 0 else None)


def _shortage(
    planner: Planner,
    planner_for: Callable[[Uncertainty], Planner],
    uncertainty: Uncertainty,
    corner: float,
    failure: _Failure,
    progress: Callable[[str], None],
) -> str:
    def with_samples(name: str, error: float | None, every: int) -> _Failure | None:
        often = f"every {every} steps" if every > 1 else "every step"
        progress(f"Step {failure.step} is not covered. Trying {name} sampled {often}")
        return _first_failure(planner_for(_sampling(uncertainty, name, error, every)), corner, progress)

    process, sensors = planner.process, planner.formulator.sensors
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
            later = with_samples(name, error, 1)
            options.append(
                (later.step if later else np.inf, widths[i] / ranges[i] if i < len(ranges) else 0, name, error)
            )
    if not options or (best := max(options))[0] <= failure.step:
        return f"{found} No one further sample helps. Lower the error bounds, or narrow those of the parameters."
    step, _, name, error = best
    accuracy, schedule = "" if error is None else f" and to ±{error:g}", "at every step, with no delay"
    if not np.isinf(step):
        return f"{found} What helps most is to sample {name} {schedule}{accuracy}. That covers it up to step {step}."
    for every in _SPACINGS:
        if not with_samples(name, error, every):
            schedule = f"every {every} steps, at most a step late"
            break
    return f"{found} What helps most is to sample {name} {schedule}{accuracy}. That covers that whole batch."


def _first_failure(
    planner: Planner, corner: float, progress: Callable[[str], None], taken: list[Rehearsed] | None = None
) -> _Failure | None:
    """The steps before it are added to `taken`."""
    for step, done in enumerate(rehearse(planner, corner, progress)):
        if not done.decision.cover:
            return _Failure(step, done.decision)
        if taken is not None:
            taken.append(done)
    return None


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
