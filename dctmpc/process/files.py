"""Process files: YAML whose equations are parsed into CasADi expressions."""

import graphlib
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Literal

import casadi as ca
from pydantic import Field

from dctmpc.io import Document, KeyPath, Problem, Spelling, appearance, read_yaml, suggest, unknown_keys, validate
from dctmpc.io.sections import Number, Settings, Whole
from dctmpc.process.checks import DRIFT_REMEDY
from dctmpc.process.choices import GainSettings, TerminalSettings
from dctmpc.process.definition import Process, ProcessError
from dctmpc.process.equations import FUNCTIONS, EquationError, is_name
from dctmpc.process.expressions import Scope
from dctmpc.process.other_keys import key_advice
from dctmpc.process.parts import Input, Objective, Parameter, Schedule, SoftConstraint, State, Target
from dctmpc.process.singularities import undefined_start

MAX_DEFINITIONS, MAX_OPERATIONS = 1000, 20_000

_Formulas = Annotated[dict[str, Number | str], Field(max_length=MAX_DEFINITIONS)]
_VARIABLES, _FORMULAS = ("states", "inputs", "parameters"), ("constants", "definitions")
_NAMED = (*_VARIABLES, "schedules", *_FORMULAS)
_INFINITY = re.compile(r"([-+]?)\.?(?:inf(?:inity)?|∞)", re.IGNORECASE)


class _Variable(Settings):
    bounds: tuple[Number, Number]
    unit: str = ""


class _State(Settings):
    initial: Number
    initial_error: Number | None = None
    bounds: tuple[Number | None, Number | None] | None = None
    unit: str = ""


class _Input(_Variable):
    rest: Number | None = None
    max_move: Number | None = None
    min_dose: Number | None = None
    resolution: Number | None = None


class _Schedule(Settings):
    values: Annotated[tuple[tuple[Number, Number], ...], Field(min_length=1)]
    period: Number | None = None


class _Soft(Settings):
    keep: str
    price: Number


class _Parameter(_Variable):
    nominal: Number | None = None
    reciprocal: bool = False
    drift: Number | Literal["any"] | None = None


class _Target(Settings):
    target: Number | Annotated[tuple[tuple[Number, Number], ...], Field(min_length=1)]
    weight: Number = 1.0


class _Objective(Settings):
    maximize: str | None = None
    minimize: str | None = None
    track: dict[str, _Target] = {}
    move_penalty: dict[str, Number] = {}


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
    schedules: dict[str, _Schedule] | None = None
    jumps: _Formulas | None = None
    derivatives: _Formulas
    constraints: dict[str, str] | None = None
    final_constraints: dict[str, str] | None = None
    soft_constraints: dict[str, _Soft] | None = None
    limits: Literal["samples", "always"] | None = None
    objective: _Objective
    gains: GainSettings | None = None
    terminal: TerminalSettings | None = None

    def section(self, key: str) -> dict[str, Any]:
        return getattr(self, key) or {}


def load_process(path: str | os.PathLike[str]) -> Process:
    """Read a process file.

    Args:
        path: The YAML file.

    Raises:
        InputError: It gives each fault with its line and a remedy.
    """
    return process_from(read_yaml(Path(path)), Path(path).stem)


def process_from(document: Document, default_name: str) -> Process:
    if not isinstance(document.data, dict):
        raise document.error([((), "expected a process: `states`, `inputs`, `derivatives` and so on.")])
    document = document.as_text(("name",))
    if isinstance(document.get(("terminal",)), str):
        document = document.under(("terminal",), "kind")
    for section in _VARIABLES:
        for name in found if isinstance(found := document.get((section,)), dict) else ():
            document = document.as_text((section, name, "unit"))  # a unit of 1 is text too
    for name, rows in found.items() if isinstance(found := document.get(("schedules",)), dict) else ():
        document = document.under(("schedules", name), "values") if isinstance(rows, list) else document
    declared = (document.get((section,)) for section in _NAMED)
    document = Spelling(name for names in declared if isinstance(names, dict) for name in names).document(document)
    if problems := list(_misunderstandings(document)):
        raise document.error(problems)

    def time_unit(at: KeyPath) -> str | None:
        is_time = at == ("sample_time",) or (at[:2] == ("objective", "track") and at[3::2] == ("target", 0))
        is_time |= at[:1] == ("schedules",) and (at[2:] == ("period",) or at[2::2] == ("values", 0))
        return str(document.get(("time_unit",)) or "") if is_time else None

    file = validate(_File, _with_open_ends(document), advice=key_advice, time_unit=time_unit)
    if problems := list(_name_problems(file)):
        raise document.error(problems)
    try:
        process = _assemble(file, default_name, _rates(file, document))
    except ProcessError as error:
        raise document.error(error.problems) from None
    if problems := undefined_start(process):
        raise document.error(problems)
    return process


def _assemble(file: _File, default_name: str, rates: ca.Function) -> Process:
    def or_middle(value: float | None, item: _Variable) -> float:
        return sum(item.bounds) / 2 if value is None else value

    def ends(state: _State) -> tuple[float, float]:
        lo, hi = state.bounds or (None, None)
        return -math.inf if lo is None else lo, math.inf if hi is None else hi

    def rest(name: str, item: _Input) -> float:
        """A dose rests at none."""
        held = ca.depends_on(rates(*(z := rates.sx_in())), z[1][list(file.inputs).index(name)])
        dosed = item.min_dose or (file.jumps and not held)
        return (
            min(max(0, item.bounds[0]), item.bounds[1]) if dosed and item.rest is None else or_middle(item.rest, item)
        )

    goal = file.objective
    track = {name: Target(t.target, t.weight) for name, t in goal.track.items()}
    return Process(
        name=file.name or default_name,
        states=tuple(State(name, s.initial, ends(s), s.unit, s.initial_error) for name, s in file.states.items()),
        inputs=tuple(
            Input(name, i.bounds, rest(name, i), i.unit, i.max_move, i.min_dose, i.resolution)
            for name, i in file.inputs.items()
        ),
        parameters=tuple(
            Parameter(name, or_middle(p.nominal, p), p.bounds, p.reciprocal, p.unit, p.drift or 0.0)
            for name, p in file.section("parameters").items()
        ),
        rates=rates,
        objective=Objective(goal.maximize, track, goal.move_penalty, goal.minimize),
        sample_time=file.sample_time,
        steps=file.steps,
        time_unit=file.time_unit,
        gains=file.gains,
        terminal=file.terminal,
        constraints=file.section("constraints"),
        final_constraints=file.section("final_constraints"),
        definitions=file.section("constants") | file.section("definitions"),
        limits=file.limits or "auto",
        jumps={name: str(formula) for name, formula in file.section("jumps").items()},
        schedules={name: Schedule(s.values, s.period) for name, s in file.section("schedules").items()},
        soft_constraints={
            name: SoftConstraint(s.keep, s.price) for name, s in file.section("soft_constraints").items()
        },
    )


def _with_open_ends(document: Document) -> Document:
    """A state's infinite end becomes null. As a lower end, `inf` has only one meaning too."""
    for name in found if isinstance(found := document.get(("states",)), dict) else ():
        if isinstance(bounds := document.get(path := ("states", name, "bounds")), list) and len(bounds) == 2:
            signs = [match and match[1] for match in (_INFINITY.fullmatch(str(end)) for end in bounds)]
            opened = [None if signs[0] in ("", "-") else bounds[0], None if signs[1] in ("", "+") else bounds[1]]
            if opened != bounds:
                document = document.assign(path, Document(opened, {(): document.locate(path)}))
    return document


def _misunderstandings(document: Document) -> Iterator[Problem]:
    """Mistakes for which the nearest valid spelling would be a different model."""
    path: KeyPath
    for section in ("constraints", "final_constraints"):
        if isinstance(document.get((section,)), list | str):
            yield (section,), "needs a label for each one, as in {ratio: q <= 0.011 * X}."
    for name in found if isinstance(found := document.get(("states",)), dict) else ():
        ends = document.get(path := ("states", name, "bounds"))
        if isinstance(ends, list) and (len(ends) == 1 or any(end in ("None", "none", "-") for end in ends)):
            yield path, "Give [low, high], with `null` for an open end, as in [0, null]."
    for name in found if isinstance(found := document.get(("objective", "track")), dict) else ():
        target = document.get(path := ("objective", "track", name, "target"))
        if isinstance(target, dict) or (isinstance(target, str) and re.search(r"\bt\b", target)):
            remedy = "For one that changes smoothly, track a definition of the error, with target 0."
            yield path, f"Give a number, or rows of [time, value] as in [[0, 50], [10, 60]]. {remedy}"
    for section in _VARIABLES[1:]:
        for name in found if isinstance(found := document.get((section,)), dict) else ():
            ends = bounds if isinstance(bounds := document.get((section, name, "bounds")), list) else ()
            if any(end is None or _INFINITY.fullmatch(str(end)) for end in ends):
                yield (section, name, "bounds"), "Only a state's bounds may be open. Give two finite numbers."
    for name in found if isinstance(found := document.get(("parameters",)), dict) else ():
        drift = document.get(path := ("parameters", name, "drift"))
        if isinstance(drift, bool | list | dict) or _INFINITY.fullmatch(str(drift)):
            yield path, DRIFT_REMEDY
    for path, remedy in (
        (("parameters",), "needs bounds, as {nominal: 1, bounds: [0.9, 1.1]}. A known value goes under `constants`."),
        (("states",), "expected {initial: VALUE, bounds: [LOW, HIGH]}."),
        (("inputs",), "expected {bounds: [LOW, HIGH]}. A fixed value goes under `constants`."),
        (("objective", "track"), "expected {target: VALUE, weight: 1}."),
    ):
        entries = found.items() if isinstance(found := document.get(path), dict) else ()
        yield from (((*path, name), remedy) for name, value in entries if isinstance(value, int | float | list))
    for name, value in found.items() if isinstance(found := document.get(("constants",)), dict) else ():
        if isinstance(value, dict | list):
            remedy = "Put its unit in a # comment. A value that is known only within bounds goes under `parameters`."
            yield ("constants", name), f"takes one number. {remedy}"
    for name, value in found.items() if isinstance(found := document.get(("schedules",)), dict) else ():
        rows = value.get("values") if isinstance(value, dict) else None
        if not (isinstance(rows, list) and all(isinstance(row, list) for row in rows)):
            remedy = "or {values: ROWS, period: TIME} for ones that repeat. A fixed value goes under `constants`."
            yield ("schedules", name), f"expected rows of [time, value], as in [[0, 37], [120, 33]], {remedy}"
    for label, value in found.items() if isinstance(found := document.get(("soft_constraints",)), dict) else ():
        if isinstance(value, str):
            yield ("soft_constraints", label), f"needs a price. Write {{keep: {value}, price: 1}}."
    if isinstance(document.get(("limits",)), dict | list):
        yield ("limits",), f"says when the limits hold: `samples` or `always`. {key_advice(('bounds',))}"
    if isinstance(document.get(("objective",)), str):
        yield ("objective",), "expected {maximize: EXPRESSION}, {minimize: EXPRESSION} or {track: ...}."
    for name in found if isinstance(found := document.get(("derivatives",)), dict) else ():
        if match := re.fullmatch(r"d(\w+) ?/ ?dt|(\w+)'", name):
            yield ("derivatives", name), f"is named by its state alone. Write `{match[1] or match[2]}:`."


def _name_problems(file: _File) -> Iterator[Problem]:
    seen: dict[str, str] = {}
    for section in _NAMED:
        for name in file.section(section):
            if not is_name(name):
                yield (section, name), "is not a usable name. Use letters, digits and _, and start with a letter."
            elif name in FUNCTIONS:
                yield (section, name), "is the name of a function. Choose another."
            elif other := seen.get(appearance(name)):
                yield (section, name), f"is already defined under `{other}`. Rename or remove one."
            seen[appearance(name)] = section
    missing = [name for name in file.states if name not in file.derivatives]
    for name in missing:
        yield ("derivatives",), f"the state {name} has no derivative. Add one, such as `{name}: 0`."
    for name in file.derivatives:
        if name not in file.states:
            yield ("derivatives", name), f"is not a state. {suggest(name, missing or file.states)}"
    yield from unknown_keys(("jumps",), file.section("jumps"), list(file.states), "a state")


def _rates(file: _File, document: Document) -> ca.Function:
    defined = {name: section for section in _FORMULAS for name in file.section(section)}
    formulas = {name: file.section(section)[name] for name, section in defined.items()}
    scope = Scope(tuple(tuple(file.section(section)) for section in _VARIABLES), formulas, file.section("schedules"))
    if problems := _equation_problems(file, scope):
        raise document.error(problems)
    try:
        for name in defined:
            scope.expression(name)
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        message = f"is defined in terms of itself: {' uses '.join(cycle)}. Write one of them out."
        raise document.error([((defined[cycle[0]], cycle[0]), message)]) from None
    rates = ca.vertcat(ca.SX(0, 1), *(scope.expression(str(file.derivatives[name])) for name in file.states))
    jumps = (scope.expression(str(formula)) for formula in file.section("jumps").values())
    timed = bool(file.schedules) or ca.depends_on(ca.vertcat(rates, *jumps), scope.symbols[3])
    return ca.Function("rates", list(scope.symbols[: 3 + timed]), [rates])


def _equation_problems(file: _File, scope: Scope) -> list[Problem]:
    size = 0
    problems: list[Problem] = []
    for section in (*_FORMULAS, "jumps", "derivatives"):
        for name, formula in file.section(section).items():
            try:
                equation = scope.parse(str(formula))
            except EquationError as error:
                problems.append(((section, name), str(error)))
                continue
            if (size := size + len(equation.items)) > MAX_OPERATIONS:
                return [((section, name), f"the equations have more than {MAX_OPERATIONS:,} terms. Simplify them.")]
            unknown = [used for used in equation.names if not scope.knows(used)][: 3 * (len(problems) < 20)]
            problems += [((section, name), scope.unknown(used)) for used in unknown]
    return problems
