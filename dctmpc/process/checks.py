"""What must hold of a process, however it was defined."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from dctmpc.settings import KeyPath, gain_problems, terminal_problems, unknown_names

if TYPE_CHECKING:
    from dctmpc.process.definition import Process

MAX_STEPS = 100_000
MAX_VARIABLES = {"states": 12, "inputs": 6, "parameters": 8}


def process_problems(process: Process) -> list[tuple[KeyPath, str]]:
    """Each fault, with its key path in a process file."""
    found = [*_size_problems(process), *_variable_problems(process), *_objective_problems(process)]
    found += [(("gains", *path), text) for path, text in gain_problems(process.gains, process)]
    if process.terminal:
        found += [(("terminal", *path), text) for path, text in terminal_problems(process.terminal, process)]
    return found


def _size_problems(process: Process) -> Iterator[tuple[KeyPath, str]]:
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
    if found != (sizes, sizes[:1]):
        yield ("derivatives",), f"`rates` must map vectors (x, u, p) of sizes {sizes} to one of size {sizes[0]}."


def _variable_problems(process: Process) -> Iterator[tuple[KeyPath, str]]:
    seen: set[str] = set()
    for section, key in (("states", "initial"), ("inputs", "rest"), ("parameters", "nominal")):
        for item in getattr(process, section):
            (lo, hi), value, path = item.bounds, getattr(item, key), (section, item.name)
            if item.name in seen:
                yield path, f"The name '{item.name}' is used twice. Rename one."
            seen.add(item.name)
            if not -math.inf < lo < hi < math.inf:
                yield (*path, "bounds"), f"[{lo:g}, {hi:g}] is no range. Give finite [low, high], with low below high."
            elif not lo <= value <= hi:
                yield (*path, key), f"{value:g} lies outside the bounds [{lo:g}, {hi:g}]. Move it, or widen them."
            elif getattr(item, "reciprocal", False) and lo <= 0 <= hi:
                yield (*path, "reciprocal"), f"1/{item.name} is undefined at 0. Exclude 0, or drop `reciprocal`."


def _objective_problems(process: Process) -> Iterator[tuple[KeyPath, str]]:
    goal = process.objective
    if bool(goal.maximize) == bool(goal.track):
        yield ("objective",), "Give either `maximize` or `track`."
    for _, text in unknown_names((), [goal.maximize] if goal.maximize else [], process.state_names, "state"):
        yield ("objective", "maximize"), text
    yield from unknown_names(("objective", "track"), goal.track, process.state_names, "state")
    yield from unknown_names(("objective", "move_penalty"), goal.move_penalty, process.input_names, "input")
    for name, target in goal.track.items():
        if not (0 < target.weight < math.inf and math.isfinite(target.target)):
            yield ("objective", "track", name), "Give a finite target and a positive weight."
    for name, weight in goal.move_penalty.items():
        if not 0 <= weight < math.inf:
            yield ("objective", "move_penalty", name), "Give a penalty of 0 or more."
