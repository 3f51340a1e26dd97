"""A process: its variables, its equations in CasADi, and what a batch should achieve."""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from dctmpc.arrays import Array
from dctmpc.errors import InputError
from dctmpc.process.checks import process_problems
from dctmpc.process.expressions import along, used_definitions
from dctmpc.process.program import from_program, rebuilt, to_program
from dctmpc.settings import GainSettings, TerminalSettings


@dataclass(frozen=True)
class State:
    """An end of `bounds` that is infinite, or given as None, is open."""

    name: str
    initial: float
    bounds: tuple[float, float] = (-math.inf, math.inf)
    unit: str = ""

    def __post_init__(self) -> None:
        lo, hi = self.bounds or (None, None)
        object.__setattr__(self, "bounds", (-math.inf if lo is None else lo, math.inf if hi is None else hi))


@dataclass(frozen=True)
class Input:
    """`rest` is the first guess, and the input before step 0. `max_move` limits the change from step to step."""

    name: str
    bounds: tuple[float, float]
    rest: float
    unit: str = ""
    max_move: float | None = None


@dataclass(frozen=True)
class Parameter:
    """An uncertain constant. `reciprocal` says that the equations are closer to linear in 1/value."""

    name: str
    nominal: float
    bounds: tuple[float, float]
    reciprocal: bool = False
    unit: str = ""


@dataclass(frozen=True)
class Target:
    """`target` is a number, or rows of (time, value), each held until the next."""

    target: float | Sequence[tuple[float, float]]
    weight: float = 1.0

    @property
    def schedule(self) -> Array:
        """Rows of (time, value), for a number too."""
        rows = np.array(self.target, float)
        return rows if rows.ndim else np.array([[0.0, rows]])

    def at(self, times: ArrayLike) -> Array:
        starts, values = self.schedule.T
        nudged = np.asarray(times, float) * (1 + 1e-12) + 1e-9  # so that rounding cannot delay a row by a step
        return np.asarray(values[np.searchsorted(starts, nudged, "right") - 1])


@dataclass(frozen=True)
class Objective:
    """Maximise or minimise an expression's last value, or track targets for states and definitions at every step."""

    maximize: str | None = None
    track: Mapping[str, Target] = field(default_factory=dict)
    move_penalty: Mapping[str, float] = field(default_factory=dict)
    minimize: str | None = None

    @property
    def final(self) -> str | None:
        """The expression whose last value counts, unless targets are tracked."""
        return self.maximize or self.minimize

    @property
    def terms(self) -> list[str]:
        return [self.final] if self.final else list(self.track)


@dataclass(frozen=True, eq=False)
class Process:
    """`rates` maps the vectors (x, u, p), or (x, u, p, t), to dx/dt.

    `gains` and `terminal` replace the automatic choices. Constraints are text by label, such as `q <= 0.011 * X`.
    They and the objective may use the variables, the time `t` and `definitions`.
    """

    name: str
    states: tuple[State, ...]
    inputs: tuple[Input, ...]
    parameters: tuple[Parameter, ...]
    rates: ca.Function
    objective: Objective
    sample_time: float
    steps: int
    time_unit: str = ""
    gains: GainSettings | None = None
    terminal: TerminalSettings | None = None
    constraints: Mapping[str, str] = field(default_factory=dict)
    final_constraints: Mapping[str, str] = field(default_factory=dict)
    definitions: Mapping[str, str | float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if problems := process_problems(self):
            raise ProcessError(self.name, problems)

    @cached_property
    def state_names(self) -> tuple[str, ...]:
        return tuple(item.name for item in self.states)

    @cached_property
    def input_names(self) -> tuple[str, ...]:
        return tuple(item.name for item in self.inputs)

    @cached_property
    def parameter_names(self) -> tuple[str, ...]:
        return tuple(item.name for item in self.parameters)

    @cached_property
    def initial_state(self) -> Array:
        return _constant([item.initial for item in self.states])

    @cached_property
    def rest_input(self) -> Array:
        return _constant([item.rest for item in self.inputs])

    @cached_property
    def nominal_parameters(self) -> Array:
        return _constant([item.nominal for item in self.parameters])

    @cached_property
    def state_bounds(self) -> Array:
        """The lower bounds in row 0 and the upper ones in row 1, as for inputs and parameters."""
        return _constant([[item.bounds[side] for item in self.states] for side in (0, 1)])

    @cached_property
    def input_bounds(self) -> Array:
        return _constant([[item.bounds[side] for item in self.inputs] for side in (0, 1)])

    @cached_property
    def parameter_bounds(self) -> Array:
        return _constant([[item.bounds[side] for item in self.parameters] for side in (0, 1)])

    @cached_property
    def max_moves(self) -> Array:
        return _constant([math.inf if item.max_move is None else item.max_move for item in self.inputs])

    @property
    def timed(self) -> bool:
        """Whether `rates` takes the time."""
        return bool(self.rates.n_in() == 4)

    def rates_at(self, x: Any, u: Any, p: Any, t: Any) -> Any:
        """dx/dt for any process, timed or not. A root of less than 0 counts as 0."""
        return self._guarded_rates(x, u, p, *[t] * self.timed)

    @cached_property
    def _guarded_rates(self) -> ca.Function:
        return rebuilt(self.rates, guard_roots=True)

    def parameter_values(self, named: Mapping[str, float] | None = None) -> Array:
        """In the order of `parameters`. One that is left out is nominal."""
        try:
            given = {} if named is None else dict(named)
        except (TypeError, ValueError):
            example = {item.name: item.nominal for item in self.parameters}
            raise InputError(f"Give the parameters of {self.name} by name, as in {example}.") from None
        return np.array([given.get(item.name, item.nominal) for item in self.parameters], float)

    def score(self, states: Array, inputs: ArrayLike | None = None, parameters: ArrayLike | None = None) -> float:
        """The objective's last value, or the tracking cost summed over the rows of `states`, which start at step 0.

        `inputs` and `parameters` matter only to an objective that uses them. The parameters default to nominal.
        """
        values = along(self, self.objective.terms, np.asarray(states, float), inputs, parameters)
        if self.objective.final:
            return float(values[-1, 0])
        times, goals = self.sample_time * np.arange(len(values)), self.objective.track.values()
        return float(sum(g.weight * np.sum((v - g.at(times)) ** 2) for g, v in zip(goals, values.T, strict=True)))

    def integrator(self) -> ca.Function:
        """The one-step map (x, u, p) → x⁺, by CVODES at tight tolerances.

        Where `rates` takes the time, so does this: the time at which the step starts.
        """
        x, u, p = (ca.MX.sym("v", len(items)) for items in (self.states, self.inputs, self.parameters))
        start, since = ca.MX.sym("start"), ca.MX.sym("since")
        spans, sizes = np.ptp(self.state_bounds, axis=0), np.abs(self.initial_state)
        options = {
            "abstol": 1e-12 * np.where(np.isfinite(spans), spans, np.where(sizes > 0, sizes, 1e-3)).min(),
            "reltol": 1e-11,
            "max_num_steps": 100_000,
            "disable_internal_warnings": True,
            "show_eval_warnings": False,
        }
        ode = {"x": x, "p": ca.vertcat(u, p, start), "t": since, "ode": self.rates_at(x, u, p, start + since)}
        solver = ca.integrator("cvodes", "cvodes", ode, 0, self.sample_time, options)
        end = solver(x0=x, p=ca.vertcat(u, p, start if self.timed else 0))["xf"]
        return ca.Function("step", [x, u, p, *[start] * self.timed], [end])

    @cached_property
    def digest(self) -> str:
        return digest_of(self.to_dict())

    def to_dict(self) -> dict[str, Any]:
        """Plain data, from which `from_dict` rebuilds the process under any version of CasADi.

        What the first release lacked is left out unless it is used, so that its processes keep their digests.
        """
        optional = {
            "timed": self.timed,
            "minimize": self.objective.minimize,
            # As pairs, because their order counts and the digest sorts keys.
            "constraints": list(map(list, self.constraints.items())),
            "final_constraints": list(map(list, self.final_constraints.items())),
            "definitions": used_definitions(self),
        }
        return {
            "name": self.name,
            **{key: [_plain(item) for item in getattr(self, key)] for key in ("states", "inputs", "parameters")},
            "rates": to_program(self.rates),
            "objective": {
                "maximize": self.objective.maximize,
                "track": {name: _plain(goal) for name, goal in self.objective.track.items()},
                "move_penalty": {name: float(value) for name, value in self.objective.move_penalty.items()},
            },
            "sample_time": float(self.sample_time),
            "steps": self.steps,
            "time_unit": self.time_unit,
            "gains": self.gains and self.gains.model_dump(mode="json"),
            "terminal": self.terminal and self.terminal.model_dump(mode="json"),
            **{key: value for key, value in optional.items() if value},
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Process:
        def items(key: str, kind: type) -> tuple[Any, ...]:
            return tuple(kind(**item | {"bounds": tuple(item["bounds"])}) for item in data[key])

        states, inputs, parameters = items("states", State), items("inputs", Input), items("parameters", Parameter)
        goal, sizes = data["objective"], (len(states), len(inputs), len(parameters), *[1] * data.get("timed", False))
        track = {name: Target(**item) for name, item in goal["track"].items()}
        return cls(
            name=data["name"],
            states=states,
            inputs=inputs,
            parameters=parameters,
            rates=from_program(data["rates"], sizes),
            objective=Objective(goal["maximize"], track, goal["move_penalty"], data.get("minimize")),
            sample_time=data["sample_time"],
            steps=data["steps"],
            time_unit=data["time_unit"],
            gains=data["gains"] and GainSettings(**data["gains"]),
            terminal=data["terminal"] and TerminalSettings(**data["terminal"]),
            constraints=dict(data.get("constraints", ())),
            final_constraints=dict(data.get("final_constraints", ())),
            definitions=data.get("definitions", {}),
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Process.from_dict, (self.to_dict(),)


class ProcessError(InputError):
    """A definition that cannot be used. `problems` pairs each message with its key path in a process file."""

    def __init__(self, name: str, problems: list[tuple[tuple[str | int, ...], str]]) -> None:
        super().__init__("\n".join(f"process {name}, {'.'.join(map(str, path))}: {text}" for path, text in problems))
        self.problems = problems


def digest_of(data: object) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()[:20]


def _plain(item: State | Input | Parameter | Target) -> dict[str, Any]:
    """Numbers as floats, so that 1 and 1.0 give one digest. JSON has no infinity, so an open end is None."""

    def plain(value: Any) -> Any:
        if isinstance(value, str | bool):
            return value
        numbers = np.asarray(value, float)
        return np.where(np.isinf(numbers), np.array(None), numbers).tolist()

    return {key: plain(value) for key, value in asdict(item).items() if value is not None}


def _constant(values: object) -> Array:
    array = np.array(values, float)
    array.flags.writeable = False
    return array
