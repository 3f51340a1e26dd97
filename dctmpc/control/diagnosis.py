"""Why a plan is not certified, and what to change."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dctmpc.control.planner import Attempt, Planner
from dctmpc.process.definition import Process
from dctmpc.process.optimal import optimum
from dctmpc.process.scale import ParameterScale
from dctmpc.process.stepmap import step_map, step_values
from dctmpc.process.substeps import choose_substeps
from dctmpc.tube.forward import forward_pass
from dctmpc.tube.problem import Tube


@dataclass(frozen=True)
class Verdict:
    """On a first plan, which is certified for `steps` steps.

    `problem` names the constraint and the step that stand in the way of the whole horizon, or that the forecast sees
    further on. `source` is what widens the tube most there.
    """

    steps: int
    problem: str
    source: str
    remedy: str

    @property
    def certified(self) -> bool:
        return self.steps > 0


def shortfall(process: Process, attempt: Attempt, step: int) -> str:
    """Name the constraint that a plan made at `step` breaks."""
    return _describe(process, attempt, step, *_worst_limit(attempt, len(attempt.plan.inputs)))


def diagnose(planner: Planner, attempt: Attempt) -> tuple[str, str, str]:
    """The problem, source and remedy for a plan at step 0, by taking away each source of uncertainty in turn."""
    reach, nx = attempt.solution.reach, len(planner.process.states)
    k, side, entry = _worst_limit(attempt, len(attempt.plan.inputs))
    if attempt.certified:
        # The forecast overstates the feedback that later steps will need, so only its states count.
        ahead = attempt.problem.excess(reach)[:, :, :nx]
        if ahead.max() < 0.01:
            return "", "", ""
        k, side, entry = map(int, np.unravel_index(ahead.argmax(), ahead.shape))
    width = reach[k, :, entry].sum()
    saved = [
        (width - forward_pass(tube, attempt.solution.moves)[0][k, :, entry].sum(), source, remedy)
        for source, remedy, tube in _without_each_source(planner, attempt.problem.tube)
    ]
    saving, source, remedy = max(saved)
    name = (planner.process.state_names + planner.process.input_names)[entry]
    if attempt.complete and reach[k, side, entry] - attempt.problem.limits[k, side, entry] > width:
        remedy = (
            f"Even a tube of no width would break this limit. Widen the bounds of {name} or of the inputs, "
            "or change the initial state."
        )
    elif k > 1 and not attempt.certified:
        remedy += f" Or widen the bounds of {name}, or shorten controller.horizon."
    source += f" ({min(saving / width, 1):.0%} of the tube's width of {width:.3g} in {name})"
    return _describe(planner.process, attempt, 0, k, side, entry), source, remedy


def beyond_reach(process: Process) -> tuple[str, str, str] | None:
    """The problem, source and remedy if even a controller that knows everything finds no batch within the limits."""
    best = optimum(process)
    if best.solved or not np.isfinite(best.inputs).all():
        return None
    step, (low, high) = step_map(process, choose_substeps(process)[0]), process.state_bounds
    x, theta = process.initial_state, ParameterScale(process).theta(process.nominal_parameters)
    for k, u in enumerate(best.inputs, start=1):
        x = step_values(step, np.concatenate([x, u, theta])[None])[0]
        excess = np.maximum(low - x, x - high) / (high - low)
        if excess.max() > 1e-3:
            i = int(excess.argmax())
            limit = f"{process.state_names[i]} " + (f"≤ {high[i]:g}" if x[i] > high[i] else f"≥ {low[i]:g}")
            problem = f"No way was found to keep the limits through the batch. The best try breaks {limit} at step {k}."
            remedy = (
                f"Widen the bounds of {process.state_names[i]} or of the inputs, or change the start or the length."
            )
            return problem, "none: this is at the nominal parameters, with no uncertainty", remedy
    return None


def _worst_limit(attempt: Attempt, steps: int) -> tuple[int, int, int]:
    """The (step of the plan, side, entry of y) that is furthest past its limit, or else where the tube blew up."""
    problem, reach = attempt.problem, attempt.solution.reach
    excess = np.nan_to_num(problem.excess(reach)[:steps], nan=np.inf)
    if not attempt.complete and attempt.solution.certified:
        return steps - 1, 1, int((reach[steps - 1].sum(axis=0) / problem.span).argmax())
    k, side, entry = np.unravel_index(excess.argmax(), excess.shape)
    return int(k), int(side), int(entry)


def _describe(process: Process, attempt: Attempt, step: int, k: int, side: int, entry: int) -> str:
    name = (process.state_names + process.input_names)[entry]
    if not attempt.complete and attempt.solution.certified:
        return f"The tube outgrows the bounds of {name} after step {step + k + 1}."
    sign, when = 2 * side - 1, step + k + (entry < len(process.states))
    limit, value = sign * attempt.problem.limits[k, side, entry] + 0.0, sign * attempt.solution.reach[k, side, entry]
    return f"{name} {'≥≤'[side]} {limit:.6g} is not assured at step {when}: the tube reaches {value:.6g}."


def _without_each_source(planner: Planner, tube: Tube) -> Iterator[tuple[str, str, Tube]]:
    """(source, remedy, the tube without it)"""
    process, stages = planner.process, tube.stages
    exact = stages._replace(
        error=0 * stages.error + planner.disturbance,
        curvature=0 * stages.curvature,
        weights=0 * stages.weights,
        tangent=0 * stages.tangent,
    )
    remedy = "Narrow the state and input bounds to where the reactor runs, shorten sample_time, or widen model.hidden."
    yield "model error", remedy, tube._replace(stages=exact)
    for p, name in enumerate(process.parameter_names):
        known = tube._replace(thetas=tube.thetas * (np.arange(len(process.parameters)) != p))
        yield f"the parameter {name}", f"Narrow the bounds of {name}, as after a calibration run.", known
    for i, name in enumerate(process.state_names):
        others = np.arange(len(process.states)) != i
        if planner.disturbance[i]:
            calm = tube._replace(stages=stages._replace(error=stages.error - planner.disturbance * ~others))
            yield f"the disturbance of {name}", f"Lower disturbance.bound.{name}, if the plant allows.", calm
        if planner.noise[i]:
            seen = tube._replace(
                first=np.where(others, tube.first, tube.first.mean(axis=0)),
                stages=stages._replace(spread=np.abs(stages.gains) @ (planner.noise * others)),
            )
            yield f"the measurement error of {name}", f"Lower measurement.bound.{name} with a better sensor.", seen
