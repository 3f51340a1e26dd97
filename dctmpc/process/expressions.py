"""A process's objective and constraints, turned from text into CasADi expressions."""

from __future__ import annotations

import graphlib
import re
from collections.abc import Collection, Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple

import casadi as ca
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from dctmpc.arrays import Array
from dctmpc.io import Spelling, suggest
from dctmpc.process.equations import NO_CONDITIONS, Equation, EquationError, parse_equation

if TYPE_CHECKING:
    from dctmpc.process.definition import Process

TIME = "t"


class Constraint(NamedTuple):
    """`small` ≤ `large`, both as text. It holds at every step after the start, or only at the last if `final`."""

    label: str
    text: str
    small: str
    large: str
    final: bool


def parse_constraint(label: str, text: str, *, final: bool) -> Constraint:
    left, *rest = re.split(r"(<=|>=|=<|=>|[<>≤≥]|==?)", text)
    if len(rest) > 2 and re.search(r"\b(if|when)\b", text):
        raise EquationError(f"has a condition. {NO_CONDITIONS}")
    if len(rest) > 2:
        raise EquationError("has more than one comparison. Give each its own label.")
    if not rest:
        raise EquationError("compares nothing. Write it as `expression <= expression`, or with >=.")
    sign, right = rest
    if sign not in ("<=", ">=", "≤", "≥"):
        remedy = "Give a band, as two constraints with <= and >=." if sign in ("=", "==") else "Write <= or >=."
        raise EquationError(f"cannot be kept with `{sign}`. {remedy}")
    small, large = (left, right) if sign in ("<=", "≤") else (right, left)
    return Constraint(label, text.strip(), small.strip(), large.strip(), final)


class Scope:
    """The names that an expression may use: the variables, the time, schedules, and definitions in any order."""

    def __init__(
        self, variables: tuple[tuple[str, ...], ...], definitions: Mapping[str, str | float], schedules: Collection[str]
    ) -> None:
        """`variables` holds the names of the states, the inputs and the parameters. The `schedules` follow t."""
        vectors = [ca.SX.sym(letter, len(names)) for letter, names in zip("xup", variables, strict=True)]
        self.symbols = (*vectors, ca.SX.sym(TIME, 1 + len(schedules)))
        self._definitions = definitions
        self._values = {} if TIME in definitions else {TIME: self.symbols[3][0]}
        self._values |= {name: self.symbols[3][1 + i] for i, name in enumerate(schedules)}
        for names, vector in zip(variables, vectors, strict=True):
            self._values |= {name: vector[i] for i, name in enumerate(names)}
        self._spelling = Spelling([*self._values, *definitions])
        self.used: set[str] = set()  # the definitions that have been needed so far

    def expression(self, text: str) -> ca.SX:
        """Raises EquationError for a fault in `text` or a definition that it uses, and CycleError for a circle."""
        if text in self._values:  # in Python, a variable may have a name that no equation could spell
            return self._values[text]
        equations = {"": self.parse(text)}
        pending = equations[""].names
        while pending:
            if (name := pending.pop()) in self._values or name in equations:
                continue
            if name not in self._definitions:
                raise EquationError(self.unknown(name))
            equations[name] = self.parse(str(self._definitions[name]))
            pending += equations[name].names
        uses = {name: [used for used in equation.names if used in equations] for name, equation in equations.items()}
        for name in filter(None, graphlib.TopologicalSorter(uses).static_order()):
            self._values[name] = equations[name].expression(self._values)
            self.used.add(name)
        return equations[""].expression(self._values)

    def parse(self, text: str) -> Equation:
        """With each name spelt as it was declared."""
        items = parse_equation(text, lambda name: self.knows(self._spelling.name(name))).items
        return Equation(tuple(self._spelling.name(item) if isinstance(item, str) else item for item in items))

    def knows(self, name: str) -> bool:
        return name in self._values or name in self._definitions

    def unknown(self, name: str) -> str:
        remedy = suggest(name, dict.fromkeys([*self._values, *self._definitions]))
        if name in ("pi", "π"):
            remedy = f"If it means π, add `{name}: 3.14159265` under `constants`."
        elif name == "e":
            remedy = "If it means Euler's number, write e^a as exp(a)."
        return f"`{name}` is not defined. " + (f"The time is `{TIME}`." if name.lower() == "time" else remedy)

    def function(self, name: str, results: list[ca.SX]) -> ca.Function:
        """The results as a function of (x, u, p, t)."""
        return ca.Function(name, list(self.symbols), [ca.densify(ca.vertcat(ca.SX(0, 1), *results))])


def scope_of(process: Process) -> Scope:
    variables = process.state_names, process.input_names, process.parameter_names
    return Scope(variables, process.definitions, process.schedules)


def constraints_of(process: Process) -> Iterator[Constraint]:
    for section, final in ((process.constraints, False), (process.final_constraints, True)):
        yield from (parse_constraint(label, text, final=final) for label, text in section.items())


def soft_constraints_of(process: Process) -> list[Constraint]:
    return [parse_constraint(label, item.keep, final=False) for label, item in process.soft_constraints.items()]


def texts_of(process: Process) -> list[str]:
    """The expressions of the objective, the constraints and the jumps."""
    sides = (side for c in (*constraints_of(process), *soft_constraints_of(process)) for side in (c.small, c.large))
    return [*process.objective.terms, *sides, *map(str, process.jumps.values())]


def used_definitions(process: Process) -> dict[str, str]:
    """Those that the `texts_of` it and the sensors need."""
    scope = scope_of(process)
    for text in (*texts_of(process), *process.measured):
        scope.expression(text)
    return {name: str(process.definitions[name]) for name in sorted(scope.used)}


def without_definitions(process: Process, text: str) -> str:
    """With their formulas in their places."""

    def formula(name: re.Match[str]) -> str:
        found = process.definitions.get(name[0])
        return name[0] if found is None else f"({without_definitions(process, str(found))})"

    return re.sub(r"\w+", formula, text)


def over_time(process: Process, text: str) -> Float[Array, " step"]:
    """An expression of the time, the schedules and the constants, at the start of each step."""
    scope = scope_of(process)
    if ca.depends_on(value := scope.expression(text), ca.vertcat(*scope.symbols[:3])):
        remedy = "For feedback, write a `custom` controller."
        raise EquationError(f"may use only `{TIME}`, constants and schedules. {remedy}")
    values = ca.Function("feed", [scope.symbols[3]], [value])(process.clock(np.arange(process.steps)).T).full().ravel()
    for step in np.flatnonzero(np.isnan(values))[:1]:
        raise EquationError(f"is undefined at {TIME} = {step * process.sample_time:g}. Correct it.")
    return np.asarray(values)


def values_along(
    process: Process,
    texts: list[str],
    states: Float[Array, "n state"],
    inputs: ArrayLike | None,
    parameters: ArrayLike | None,
) -> Float[Array, "n _text"]:
    """Each expression's value at each row of a batch. An input has the value held before that row."""
    scope = scope_of(process)
    return at_rows(process, scope.function("along", list(map(scope.expression, texts))), states, inputs, parameters)


def at_rows(
    process: Process,
    function: ca.Function,
    states: Float[Array, "n state"],
    inputs: ArrayLike | None,
    parameters: ArrayLike | None,
) -> Float[Array, "n _result"]:
    """A function of (x, u, p, t) at each row of a batch. Inputs that are not given are NaN."""
    rows, held = len(states), np.full((len(states), len(process.inputs)), np.nan)
    held[0] = process.rest_input
    if inputs is not None:
        held[1:] = np.reshape(inputs, (-1, held.shape[1]))[: rows - 1]
    p = process.nominal_parameters if parameters is None else np.asarray(parameters, float)
    times = process.clock(np.arange(rows)).T
    return np.asarray(function(np.transpose(states), held.T, np.tile(p[:, None], rows), times).full().T)
