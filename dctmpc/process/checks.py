"""What must hold of a process, however it was defined."""

from __future__ import annotations

import graphlib
import itertools
import math
from collections.abc import Iterator
from numbers import Real
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from dctmpc.io import KeyPath, Problem, unknown_keys
from dctmpc.process.choices import gain_problems, terminal_problems
from dctmpc.process.equations import EquationError
from dctmpc.process.expressions import parse_constraint, scope_of, texts_of

if TYPE_CHECKING:
    from dctmpc.process.definition import Process

MAX_STEPS = 100_000
MAX_VARIABLES = {"states": 12, "inputs": 6, "parameters": 8, "schedules": 8}
MAX_CONSTRAINTS = 12
DRIFT_REMEDY = "Give the most that it changes per unit of time, up or down, as a number of 0 or more. Or give `any`."


def process_problems(process: Process) -> list[Problem]:
    """Each fault, with its key path in a process file."""
    found = [*_size_problems(process), *_variable_problems(process), *_objective_problems(process)]
    found += [*_expression_problems(process), *_dose_problems(process), *_schedule_problems(process)]
    if process.limits not in ("samples", "always"):
        found.append((("limits",), "Give `samples`, or `always` for limits that hold between the samples too."))
    found += [(("gains", *path), text) for path, text in gain_problems(process.gains, process)]
    if process.terminal:
        found += [(("terminal", *path), text) for path, text in terminal_problems(process.terminal, process)]
    return found


def process_warnings(process: Process) -> Iterator[Problem]:
    """What is valid, but more likely a slip than meant."""
    end, bounds = process.steps * process.sample_time, {state.name: state.bounds for state in process.states}
    for name, goal in process.objective.track.items():
        path, (lo, hi) = ("objective", "track", name, "target"), bounds.get(name, (-math.inf, math.inf))
        if late := [time for time, _ in goal.schedule if time > end * (1 + 1e-9)]:
            unused = f"the target of {name} for time {late[0]:g} is never used"
            yield path, f"{process.name} ends at time {end:g}, so {unused}. Check its unit, or add steps."
        if outside := [value for _, value in goal.schedule if not lo <= value <= hi]:
            beyond = f"{outside[0]:g} lies outside the bounds [{lo:g}, {hi:g}] of {name}"
            yield path, f"{beyond}, so it will never be reached. Move it, or widen them."
    scope = scope_of(process)
    rates = process.rates(*scope.symbols[: 3 + process.timed])
    everything = ca.vertcat(rates, *map(scope.expression, texts_of(process)))
    for index, (name, rows) in enumerate(process.schedules.items(), start=1):
        if not ca.depends_on(everything, scope.symbols[3][index]):
            yield ("schedules", name), "is unused: no equation, objective or constraint has it. Use or remove it."
        elif late := [time for time, _ in rows.values if time > end * (1 + 1e-9)]:
            unused = f"the row for time {late[0]:g} is never used"
            yield (
                ("schedules", name),
                f"{process.name} ends at time {end:g}, so {unused}. Check its unit, or add steps.",
            )
    for section, symbols in (("inputs", scope.symbols[1]), ("parameters", scope.symbols[2])):
        for index, item in enumerate(getattr(process, section)):
            if not ca.depends_on(everything, symbols[index]):
                yield (
                    (section, item.name),
                    "is unused: no derivative, objective or constraint has it. Use or remove it.",
                )


def _size_problems(process: Process) -> Iterator[Problem]:
    for section, most in MAX_VARIABLES.items():
        count = len(getattr(process, section))
        if count > most:
            yield (section,), f"There are {count} {section}, over the limit of {most}. Simplify the model."
        if count == 0 and section in ("states", "inputs"):
            yield (section,), f"A process needs {section}. Add at least one."
    if not 0 < process.sample_time < math.inf:
        yield ("sample_time",), "Give the time between steps as a positive number."
    if not 1 <= process.steps <= MAX_STEPS:
        yield ("steps",), f"Give a number of steps from 1 to {MAX_STEPS}."
    rates, sizes = process.rates, [len(process.states), len(process.inputs), len(process.parameters)]
    found = [rates.numel_in(i) for i in range(rates.n_in())], [rates.numel_out(i) for i in range(rates.n_out())]
    clock = "the time and then each schedule's value in a fourth" if process.schedules else "optionally the time"
    if found not in [
        ([*sizes, 1 + len(process.schedules)], sizes[:1]),
        *[(sizes, sizes[:1])] * (not process.schedules),
    ]:
        wanted = f"vectors (x, u, p) of sizes {sizes}, and {clock}, to one of size {sizes[0]}"
        yield ("derivatives",), f"`rates` must map {wanted}."
    if (
        count := len(process.constraints) + len(process.final_constraints) + len(process.soft_constraints)
    ) > MAX_CONSTRAINTS:
        yield ("constraints",), f"There are {count} constraints, over the limit of {MAX_CONSTRAINTS}. Use fewer."


def _variable_problems(process: Process) -> Iterator[Problem]:
    seen: set[str] = set()
    for section, key in (("states", "initial"), ("inputs", "rest"), ("parameters", "nominal")):
        for item in getattr(process, section):
            (lo, hi), value, path = item.bounds, getattr(item, key), (section, item.name)
            if item.name in seen:
                yield path, f"The name '{item.name}' is used twice. Rename one."
            seen.add(item.name)
            if section != "states" and not all(end is not None and math.isfinite(end) for end in (lo, hi)):
                yield (*path, "bounds"), "Only a state's bounds may be open. Give two finite numbers."
            elif not lo < hi:
                yield (*path, "bounds"), f"[{lo:g}, {hi:g}] is no range. Give [low, high], with low below high."
            elif not (lo <= value <= hi and math.isfinite(value)):
                yield (*path, key), f"{value:g} lies outside the bounds [{lo:g}, {hi:g}]. Move it, or widen them."
            elif getattr(item, "reciprocal", False) and lo <= 0 <= hi:
                yield (*path, "reciprocal"), f"1/{item.name} is undefined at 0. Exclude 0, or drop `reciprocal`."
    for item in process.states:
        if item.initial_error is not None and not 0 <= item.initial_error < math.inf:
            yield ("states", item.name, "initial_error"), "Give the most that the start is off, as 0 or more."
    for item in process.parameters:
        if item.drift != "any" and not (isinstance(item.drift, Real) and 0 <= item.drift < math.inf):
            yield ("parameters", item.name, "drift"), DRIFT_REMEDY
    yield from unknown_keys(("measured",), process.measured, list(process.definitions), "a definition")
    for item in process.inputs:
        if item.max_move is not None and not 0 < item.max_move < math.inf:
            yield ("inputs", item.name, "max_move"), "Give the largest change in one step, as a positive number."
    for name in seen & set(process.definitions):
        yield ("definitions", name), f"The name '{name}' is used twice. Rename one."


def _dose_problems(process: Process) -> Iterator[Problem]:
    for item, key in itertools.product(process.inputs, ("min_dose", "resolution")):
        (lo, hi), value, path = item.bounds, getattr(item, key), ("inputs", item.name, key)
        if value is None or not (lo is not None and hi is not None and lo < hi):
            continue
        if not 0 < value <= hi - lo:
            yield path, f"Give a positive number of at most {hi - lo:g}, in the input's own unit, or leave it out."
        elif key == "min_dose" and lo != 0:
            yield path, f"is for an input that can be 0 and no less. Make the bounds [0, {hi:g}], or leave it out."
        elif item.max_move is not None and value > item.max_move:
            yield path, f"is more than max_move, {item.max_move:g}, so the input could never change. Lower it."
        elif key == "resolution" and math.floor(hi / value + 1e-9) * value < (item.min_dose or 0) * (1 - 1e-9):
            yield path, f"has no multiple from min_dose to {hi:g}. Lower one of them."


def _schedule_problems(process: Process) -> Iterator[Problem]:
    taken, dt = {*process.state_names, *process.input_names, *process.parameter_names}, process.sample_time
    for name, item in process.schedules.items() if 0 < dt < math.inf else ():
        path = ("schedules", name)
        if name in taken or name in process.definitions:
            yield path, f"The name '{name}' is used twice. Rename one."
        try:
            times, values = np.array(item.values, float).T
        except (TypeError, ValueError):
            times = values = np.full(1, np.nan)
        if not (np.ndim(times) == 1 and np.isfinite([times, values]).all()):
            yield path, "Give rows of [time, value], as in [[0, 37], [120, 33]]."
        elif times[0] != 0 or (np.diff(times) <= 0).any():
            yield path, "Times must start at 0 and increase, as in [[0, 37], [120, 33]]."
        elif item.period is not None and not times[-1] < item.period < math.inf:
            yield (*path, "period"), f"The rows repeat after this time, so make it more than the last, {times[-1]:g}."
        else:
            places: list[tuple[KeyPath, float]] = [((*path, "values", n), time) for n, time in enumerate(times)]
            for place, time in [*places, ((*path, "period"), item.period or 0)]:
                if abs(time / dt - round(time / dt)) > 1e-6 or 0 < time < dt / 2:
                    nearest = " or ".join(f"{way(time / dt) * dt:.10g}" for way in (math.floor, math.ceil))
                    yield place, f"{time:g} lies between two steps, which are {dt:g} apart. Use {nearest}."


def _objective_problems(process: Process) -> Iterator[Problem]:
    goal = process.objective
    if sum(map(bool, (goal.maximize, goal.minimize, goal.track))) != 1:
        yield ("objective",), "Give one of `maximize`, `minimize` and `track`."
    trackable = (*process.state_names, *process.definitions)
    yield from unknown_keys(("objective", "track"), goal.track, trackable, f"a state or definition of {process.name}")
    yield from unknown_keys(
        ("objective", "move_penalty"), goal.move_penalty, process.input_names, f"an input of {process.name}"
    )
    for name, target in goal.track.items():
        try:
            times, values = target.schedule.T
        except (TypeError, ValueError):
            times = values = np.full(1, np.nan)
        if not (0 < target.weight < math.inf and np.ndim(times) == 1 and np.isfinite([times, values]).all()):
            yield ("objective", "track", name), "Give a positive weight, and a finite target or rows of [time, value]."
        elif times[0] != 0 or (np.diff(times) <= 0).any():
            remedy = "Times must start at 0 and increase, as in [[0, 0.85], [10, 0.9]]."
            yield ("objective", "track", name, "target"), remedy
    for name, weight in goal.move_penalty.items():
        if not 0 <= weight < math.inf:
            yield ("objective", "move_penalty", name), "Give a penalty of 0 or more."


def _expression_problems(process: Process) -> Iterator[Problem]:
    goal, scope = process.objective, scope_of(process)
    texts: dict[KeyPath, object] = {("objective", "maximize"): goal.maximize, ("objective", "minimize"): goal.minimize}
    texts = {path: text for path, text in texts.items() if text}
    texts |= {("objective", "track", name): name for name in goal.track if name in process.definitions}
    for section in ("constraints", "final_constraints"):
        texts |= {(section, label): text for label, text in getattr(process, section).items()}
    texts |= {("jumps", name): text for name, text in process.jumps.items()}
    yield from unknown_keys(("jumps",), process.jumps, process.state_names, "a state")
    for label, item in process.soft_constraints.items():
        texts["soft_constraints", label, "keep"] = item.keep
        if not 0 < item.price < math.inf:
            yield ("soft_constraints", label, "price"), "Give a positive cost for each unit by which it is passed."
    for path, text in texts.items():
        try:
            if path[0] in ("objective", "jumps"):
                found = scope.expression(str(text))
            else:
                constraint = parse_constraint("", str(text), final=False)
                found = scope.expression(constraint.small) - scope.expression(constraint.large)
        except EquationError as error:
            yield path, str(error)
        except graphlib.CycleError as error:
            yield path, f"uses {error.args[1][0]}, which is defined in terms of itself. Write it out."
        else:
            uses = [scope.function("found", [found]).sparsity_jac(i, 0).nnz() for i in range(4)]
            if path[0] == "jumps" and uses[3] and not process.timed:
                yield path, "uses the time, so `rates` must take it too. Add a fourth argument there."
            elif path[0] != "jumps" and not any(uses[:2]):
                yield path, "depends on no state or input, so no controller can change it. Check its names."
    for label in set(process.constraints) & set(process.final_constraints):
        yield ("final_constraints", label), "is also a label under `constraints`. Rename one."


def beyond_networks(process: Process) -> str | None:
    """What the process has that a network cannot stand for, since that knows only a smooth map between the samples."""
    features = {
        "`jumps`": process.jumps,
        "`schedules`": process.schedules,
        "a `min_dose` or a `resolution`": any(item.min_dose or item.resolution for item in process.inputs),
        "`limits: always`": process.limits == "always",
    }
    return next((name for name, present in features.items() if present), None)
