"""What must hold of a process, however it was defined."""

from __future__ import annotations

import graphlib
import math
from collections.abc import Iterator
from numbers import Real
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from dctmpc.io import KeyPath, Problem, unknown_keys
from dctmpc.process.choices import gain_problems, terminal_problems
from dctmpc.process.equations import EquationError
from dctmpc.process.expressions import constraints_of, parse_constraint, scope_of

if TYPE_CHECKING:
    from dctmpc.process.definition import Process

MAX_STEPS = 100_000
MAX_VARIABLES = {"states": 12, "inputs": 6, "parameters": 8}
MAX_CONSTRAINTS = 12
DRIFT_REMEDY = "Give the most that it changes per unit of time, up or down, as a number of 0 or more. Or give `any`."


def process_problems(process: Process) -> list[Problem]:
    """Each fault, with its key path in a process file."""
    found = [*_size_problems(process), *_variable_problems(process), *_objective_problems(process)]
    found += _expression_problems(process)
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
    texts = [*process.objective.terms, *(side for c in constraints_of(process) for side in (c.small, c.large))]
    everything = ca.vertcat(process.rates(*scope.symbols[: 3 + process.timed]), *map(scope.expression, texts))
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
        if count == 0 and section != "parameters":
            yield (section,), f"A process needs {section}. Add at least one."
    if not 0 < process.sample_time < math.inf:
        yield ("sample_time",), "Give the time between steps as a positive number."
    if not 1 <= process.steps <= MAX_STEPS:
        yield ("steps",), f"Give a number of steps from 1 to {MAX_STEPS}."
    rates, sizes = process.rates, [len(process.states), len(process.inputs), len(process.parameters)]
    found = [rates.numel_in(i) for i in range(rates.n_in())], [rates.numel_out(i) for i in range(rates.n_out())]
    if found not in ((sizes, sizes[:1]), ([*sizes, 1], sizes[:1])):
        wanted = f"vectors (x, u, p) of sizes {sizes}, and optionally the time, to one of size {sizes[0]}"
        yield ("derivatives",), f"`rates` must map {wanted}."
    if (count := len(process.constraints) + len(process.final_constraints)) > MAX_CONSTRAINTS:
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
    for path, text in texts.items():
        try:
            if path[0] == "objective":
                found = scope.expression(str(text))
            else:
                constraint = parse_constraint("", str(text), final=False)
                found = scope.expression(constraint.small) - scope.expression(constraint.large)
        except EquationError as error:
            yield path, str(error)
        except graphlib.CycleError as error:
            yield path, f"uses {error.args[1][0]}, which is defined in terms of itself. Write it out."
        else:
            if not any(scope.function("found", [found]).sparsity_jac(i, 0).nnz() for i in (0, 1)):
                yield path, "depends on no state or input, so no controller can change it. Check its names."
    for label in set(process.constraints) & set(process.final_constraints):
        yield ("final_constraints", label), "is also a label under `constraints`. Rename one."
