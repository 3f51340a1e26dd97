"""Process files: YAML whose equations are parsed into CasADi expressions."""

import graphlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import casadi as ca
from pydantic import Field

from dctmpc.documents import Document, Problem, read_yaml, suggest, validate
from dctmpc.process.definition import Input, Objective, Parameter, Process, ProcessError, State, Target
from dctmpc.process.equations import FUNCTIONS, Equation, EquationError, is_name, parse_equation
from dctmpc.process.singularities import undefined_points
from dctmpc.settings import GainSettings, Number, Settings, TerminalSettings, Whole

MAX_DEFINITIONS, MAX_OPERATIONS = 1000, 20_000

_Formulas = Annotated[dict[str, Number | str], Field(max_length=MAX_DEFINITIONS)]
_VARIABLES, _FORMULAS = ("states", "inputs", "parameters"), ("constants", "definitions")


class _Variable(Settings):
    bounds: tuple[Number, Number]
    unit: str = ""


class _State(_Variable):
    initial: Number


class _Input(_Variable):
    rest: Number | None = None


class _Parameter(_Variable):
    nominal: Number | None = None
    reciprocal: bool = False


class _Target(Settings):
    target: Number
    weight: Number = 1.0


class _Objective(Settings):
    maximize: str | None = None
    track: dict[str, _Target] = Field(default={})
    move_penalty: dict[str, Number] = Field(default={})


class _File(Settings):
    name: str | None = None
    time_unit: str = ""
    sample_time: Number
    steps: Whole
    states: dict[str, _State]
    inputs: dict[str, _Input]
    parameters: dict[str, _Parameter] | None = None
    constants: _Formulas | None = None
    definitions: _Formulas | None = None
    derivatives: _Formulas
    objective: _Objective
    gains: GainSettings | None = None
    terminal: TerminalSettings | None = None

    def section(self, key: str) -> dict[str, Any]:
        return getattr(self, key) or {}


def load_process(path: str | os.PathLike[str]) -> Process:
    """Read a process file. Each fault raises InputError with its line."""
    document = read_yaml(Path(path))
    if not isinstance(document.data, dict):
        raise document.error([((), "expected a process: `states`, `inputs`, `derivatives` and so on.")])
    document = document.as_text(("name",))
    for section in _VARIABLES:
        for name in found if isinstance(found := document.get((section,)), dict) else ():
            document = document.as_text((section, name, "unit"))  # a unit of 1 is text too
    if problems := list(_misunderstandings(document)):
        raise document.error(problems)
    file = validate(_File, document)
    if problems := list(_name_problems(file)):
        raise document.error(problems)
    try:
        process = _assemble(file, Path(path).stem, _rates(file, document))
    except ProcessError as error:
        raise document.error(error.problems) from None
    if problems := undefined_points(process):
        raise document.error(problems)
    return process


def _assemble(file: _File, default_name: str, rates: ca.Function) -> Process:
    def or_middle(value: float | None, item: _Variable) -> float:
        return sum(item.bounds) / 2 if value is None else value

    goal = file.objective
    return Process(
        name=file.name or default_name,
        states=tuple(State(name, s.initial, s.bounds, s.unit) for name, s in file.states.items()),
        inputs=tuple(Input(name, i.bounds, or_middle(i.rest, i), i.unit) for name, i in file.inputs.items()),
        parameters=tuple(
            Parameter(name, or_middle(p.nominal, p), p.bounds, p.reciprocal, p.unit)
            for name, p in file.section("parameters").items()
        ),
        rates=rates,
        objective=Objective(
            goal.maximize, {name: Target(t.target, t.weight) for name, t in goal.track.items()}, goal.move_penalty
        ),
        sample_time=file.sample_time,
        steps=file.steps,
        time_unit=file.time_unit,
        gains=file.gains,
        terminal=file.terminal,
    )


def _misunderstandings(document: Document) -> Iterator[Problem]:
    """Mistakes for which the nearest valid spelling would be a different model."""
    for key in ("minimize", "minimise"):
        if document.get(("objective", key)) is not None:
            yield ("objective", key), "is not supported. Track a low target, or maximise a state that is its negative."
    if isinstance(goal := document.get(("objective", "maximize")), str) and not is_name(goal):
        yield ("objective", "maximize"), "takes one state. For a product such as P*V, add a state for it."
    for section, remedy in (
        (("parameters",), "needs bounds, as {nominal: 1, bounds: [0.9, 1.1]}. A known value goes under `constants`."),
        (("objective", "track"), "expected {target: VALUE, weight: 1}."),
    ):
        entries = found.items() if isinstance(found := document.get(section), dict) else ()
        yield from (((*section, name), remedy) for name, value in entries if isinstance(value, int | float))
    for name in found if isinstance(found := document.get(("derivatives",)), dict) else ():
        if match := re.fullmatch(r"d(\w+) ?/ ?dt|(\w+)'", name):
            yield ("derivatives", name), f"is named by its state alone. Write `{match[1] or match[2]}:`."


def _name_problems(file: _File) -> Iterator[Problem]:
    seen: dict[str, str] = {}
    for section in (*_VARIABLES, *_FORMULAS):
        for name in file.section(section):
            if not is_name(name):
                yield (section, name), "is not a usable name. Use letters, digits and _, and start with a letter."
            elif name in FUNCTIONS:
                yield (section, name), "is the name of a function. Choose another."
            elif name in seen:
                yield (section, name), f"is already defined under `{seen[name]}`. Rename or remove one."
            seen[name] = section
    missing = [name for name in file.states if name not in file.derivatives]
    for name in missing:
        yield ("derivatives",), f"the state {name} has no derivative. Add one, such as `{name}: 0`."
    for name in file.derivatives:
        if name not in file.states:
            yield ("derivatives", name), f"is not a state. {suggest(name, missing or file.states)}"


def _rates(file: _File, document: Document) -> ca.Function:
    symbols = [ca.SX.sym(section, len(file.section(section))) for section in _VARIABLES]
    values = {
        name: vector[i]
        for section, vector in zip(_VARIABLES, symbols, strict=True)
        for i, name in enumerate(file.section(section))
    }
    defined = {name: section for section in _FORMULAS for name in file.section(section)}
    equations = _equations(file, document, [*values, *defined])
    uses = {name: [n for n in equations[section, name].names if n in defined] for name, section in defined.items()}
    try:
        order = list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        message = f"is defined in terms of itself: {' uses '.join(cycle)}. Write one of them out."
        raise document.error([((defined[cycle[0]], cycle[0]), message)]) from None
    for name in order:
        values[name] = equations[defined[name], name].expression(values)
    rates = [equations["derivatives", name].expression(values) for name in file.states]
    return ca.Function("rates", symbols, [ca.vertcat(ca.SX(0, 1), *rates)])


def _equations(file: _File, document: Document, known: list[str]) -> dict[tuple[str, str], Equation]:
    equations, names, size = {}, set(known), 0
    problems: list[Problem] = []
    for section in (*_FORMULAS, "derivatives"):
        for name, formula in file.section(section).items():
            try:
                equation = equations[section, name] = parse_equation(str(formula))
            except EquationError as error:
                problems.append(((section, name), str(error)))
                continue
            if (size := size + len(equation.items)) > MAX_OPERATIONS:
                message = f"the equations have more than {MAX_OPERATIONS:,} terms. Simplify them."
                raise document.error([((section, name), message)])
            for unknown in [used for used in equation.names if used not in names][: 3 * (len(problems) < 20)]:
                remedy = suggest(unknown, known)
                if unknown in ("t", "time"):
                    remedy = "To use time, add a state whose derivative is 1."
                problems.append(((section, name), f"`{unknown}` is not defined. {remedy}"))
    if problems:
        raise document.error(problems)
    return equations
