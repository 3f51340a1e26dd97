"""Why a plan is not certified, and what to change."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dctmpc.arrays import SIGN, Array
from dctmpc.optimal.collocation import Task
from dctmpc.optimal.search import Search
from dctmpc.optimal.starts import followable, simulate
from dctmpc.planning.certifier import Certifier, Offer
from dctmpc.planning.formulation import Formulation
from dctmpc.planning.obstacles import describe, entry_names, limit_text, obstacle_of, planned_obstacle, sampled_entry
from dctmpc.planning.planner import Planner
from dctmpc.planning.tube.departures import Departures
from dctmpc.planning.tube.forward import forward
from dctmpc.planning.tube.problem import Tube
from dctmpc.process.definition import Process
from dctmpc.process.stepmap import Rows
from dctmpc.process.system import system_of
from dctmpc.process.uncertainty import gaussian

NO_SOURCE = "none: this is at the nominal parameters, with no uncertainty"  # of a batch that no controller could finish


@dataclass(frozen=True)
class Verdict:
    """What `check_design` finds about the first plan of a batch, and about the plan of measurements.

    Attributes:
        steps: How many steps of it are certified.
        problem: The limit and the step that stand in the way of the whole horizon, or that the forecast sees further
            on. It is empty if nothing does.
        source: The uncertainty that widens the tube most there.
        remedy: What to change.
        finishes: Whether the measurements keep every step of three simulated batches covered. It is None if they were
            not tried, because every state is sampled at every step or no first plan is certified.
        shortage: If they do not: the state that drifts, and the sample that would help most.
        share: If they do, and the objective is maximised: the share of the best result that the nominal batch reaches.
        between: With `limits: samples`, the limits that the best batch passes between samples by over 1% of a range.
            With `always`, those that the batch may start beyond. It is empty if there are none.
    """

    steps: int
    problem: str
    source: str
    remedy: str
    finishes: bool | None = None
    shortage: str = ""
    share: float | None = None
    between: str = ""

    @property
    def certified(self) -> bool:
        """Whether any step is."""
        return self.steps > 0


class _Broken(NamedTuple):
    limits: str  # each with the first step at which it is broken
    easing: str  # how to ease the earliest


def diagnose(certifier: Certifier, best: Offer, whole: Offer) -> Verdict:
    """On a plan at step 0, by taking away each source of uncertainty in turn."""
    planner, steps = certifier.planner, best.cover
    offer = best if best.proof and steps else whole
    problem, solution, rows = offer.attempt.problem, offer.attempt.solution, planner.rows
    ahead, foreseen = problem.excess(solution.reach)[:, :, : rows.count], offer.cover == certifier.full_cover(0)
    if foreseen and ahead.max() < 0.01:
        return Verdict(steps, "", "", "")
    obstacle = planned_obstacle(offer, ahead) if foreseen else obstacle_of(certifier, offer)
    k, entry = min(obstacle.step, problem.tube.covered - 1), obstacle.entry
    widths = solution.reach[k].sum(axis=0)
    # A tube that ends before the obstacle may have no width in that entry yet, as in the first input.
    wide = entry if widths[entry] > 1e-9 * problem.span[entry] else int((widths / problem.span)[rows.states].argmax())
    width = widths[wide] + 1e-300
    saved = [
        (np.nan_to_num(width - forward(tube, solution.corrections).reach[k, :, wide].sum()), source, remedy)
        for source, remedy, tube in _without_each_source(planner, offer.attempt.formulation)
    ]
    saving, source, remedy = max(saved)
    name, limit = entry_names(rows)[wide], _limit_name(rows, entry)
    own = solution.reach[obstacle.step, obstacle.side, entry]
    if offer.attempt.formulation.complete and obstacle.limit is not None and own - obstacle.limit > width:
        remedy = (
            f"Even a tube of no width would break this limit. Widen {limit} or the inputs' bounds, "
            "or change the initial state."
        )
    elif steps and planner.settings.kind == "adaptive" and source.startswith("the parameter"):
        remedy = f"Nothing, as the certificate grows when samples come in. For a longer one at once: {remedy}"
    elif obstacle.step > 1 and not foreseen:
        remedy += f" Or widen {limit}, or shorten controller.horizon."
    source += f" ({min(saving / width, 1):.0%} of the tube's width of {width:.3g} in {name})"
    return Verdict(steps, describe(rows, obstacle, 0), source, remedy)


def impossible_batch(process: Process, steps: int) -> Verdict | None:
    """On a plan of these certified `steps`, if even a controller that knows everything cannot keep the limits."""
    if not (broken := _broken_by_best_try(process)):
        return None
    # A try breaks whichever limit is cheapest to reach the final ones, so that limit need not be to blame.
    if process.final_constraints and not _broken_by_best_try(replace(process, final_constraints={})):
        named = " and ".join(f"{label} ({text})" for label, text in process.final_constraints.items())
        problem = f"No way was found to keep the limits and end with {named}. The best try breaks {broken.limits}."
        remedy = "Ask for less at the end, change the length of the batch, or widen the other limits."
        return Verdict(steps, problem, NO_SOURCE, remedy)
    problem = f"No way was found to keep the limits through the batch. The best try breaks {broken.limits}."
    remedy = f"{broken.easing} or the inputs' bounds, or change the start or the length."
    return Verdict(steps, problem, NO_SOURCE, remedy)


def _broken_by_best_try(process: Process) -> _Broken | None:
    task = Task(system_of(process).nominal_theta, process.rest_input)
    search = Search(process, task.theta, process.steps)
    path, rows = search.best(task, penalise_moves=False), search.rows
    if search.converged or search.salvaged(task):
        return None
    # The inputs' own limits can always be kept, so the try keeps them, and what it breaks is what is in the way.
    inputs = followable(process, np.clip(path.inputs, *process.input_bounds))
    found: dict[tuple[int, int], str] = {}
    for k, values in enumerate(simulate(search.step_map, inputs, task.theta)[1:], start=1):
        limits = SIGN * (rows.last_bounds if k == process.steps else rows.bounds)
        for side, row in np.argwhere((SIGN * values - limits) / search.ranges > 1e-3).tolist():
            when = f"between steps {k - 1} and {k}" if row in rows.inside else f"at step {k}"
            found.setdefault(
                (side, sampled_entry(rows, row)), f"{limit_text(rows, side, row, limits[side, row])} {when}"
            )
    return (
        _Broken(", then ".join(found.values()), f"Widen {_limit_name(rows, next(iter(found))[1])}") if found else None
    )


def _limit_name(rows: Rows, entry: int) -> str:
    """As the process file has it."""
    entry = sampled_entry(rows, entry)
    if entry in rows.moves:
        return f"inputs.{rows.names[entry - len(rows.limited)]}.max_move"
    return f"the {'constraint' if entry in rows.constraints else 'bounds of'} {entry_names(rows)[entry]}"


def _without_each_source(planner: Planner, formulation: Formulation) -> Iterator[tuple[str, str, Tube]]:
    """(source, remedy, the tube without it)"""
    process, tube, noise = planner.process, formulation.problem.tube, planner.formulator.noise
    stages, errors = tube.stages, Departures(*(part[: tube.covered] for part in formulation.departures))

    def less(error: Array) -> Tube:
        return tube._replace(stages=stages._replace(error=stages.error - error))

    exact = stages._replace(
        error=errors.total,
        curvature=0 * stages.curvature,
        weights=0 * stages.weights,
        tangent=0 * stages.tangent,
    )
    if len(tube.network.widths):
        remedy = "Narrow the bounds to where the reactor runs, shorten sample_time, or widen model.hidden."
        yield "model error", remedy, tube._replace(stages=exact)
    elif not process.parameters:
        yield "the equations' curvature", "Shorten sample_time.", tube._replace(stages=exact)
    for p, name in enumerate(process.parameter_names):
        known = tube._replace(thetas=tube.thetas * (np.arange(len(process.parameters)) != p))
        yield f"the parameter {name}", f"Narrow the bounds of {name}, as after a calibration run.", known
        if process.drifts[p]:
            yield (
                f"the drift of {name}",
                f"Lower the `drift` of {name}, if the plant allows.",
                less(errors.drifts[..., p]),
            )
    for a, name in enumerate(process.input_names):
        if errors.slips[..., a].any():
            remedy = f"Lower actuation.relative.{name}, as after calibrating its pump."
            yield f"the actuation error of {name}", remedy, less(errors.slips[..., a])
    for i, name in enumerate(process.state_names):
        others = np.arange(len(noise)) != i
        if errors.disturbance[:, i].any():
            key = "bound" if planner.uncertainty.disturbance.get(name) else "relative"
            remedy = f"Lower disturbance.{key}.{name}, if the plant allows."
            yield f"the disturbance of {name}", remedy, less(errors.disturbance * ~others)
        if noise[i]:
            seen = tube._replace(
                first_box=np.asarray(np.where(others, tube.first_box, tube.first_box.mean(axis=0))),
                stages=stages._replace(spread=np.abs(stages.gains) @ (noise * others)),
            )
            key = "sd" if name in gaussian(planner.uncertainty) else "bound"
            yield f"the measurement error of {name}", f"Lower measurement.{key}.{name} with a better sensor.", seen
