"""A process: its variables, its equations in CasADi, and what a batch should achieve."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from dctmpc.arrays import Array
from dctmpc.errors import InputError
from dctmpc.process.checks import process_problems
from dctmpc.process.program import from_program, to_program
from dctmpc.settings import GainSettings, TerminalSettings


@dataclass(frozen=True)
class State:
    name: str
    initial: float
    bounds: tuple[float, float]
    unit: str = ""


@dataclass(frozen=True)
class Input:
    """`rest` is the first guess, and the input before step 0."""

    name: str
    bounds: tuple[float, float]
    rest: float
    unit: str = ""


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
    target: float
    weight: float = 1.0


@dataclass(frozen=True)
class Objective:
    """Either maximise one state's last value, or track targets at every step."""

    maximize: str | None = None
    track: Mapping[str, Target] = field(default_factory=dict)
    move_penalty: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Process:
    """`rates` maps the vectors (x, u, p) to dx/dt. `gains` and `terminal` replace the automatic choices."""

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

    def score(self, states: Array) -> float:
        """The maximised state's last value, or the tracking cost summed over the rows of `states`."""
        columns = dict(zip(self.state_names, np.asarray(states).T, strict=True))
        if self.objective.maximize:
            return float(columns[self.objective.maximize][-1])
        goals = self.objective.track.items()
        return float(sum(goal.weight * np.sum((columns[name] - goal.target) ** 2) for name, goal in goals))

    def integrator(self) -> ca.Function:
        """The one-step map (x, u, p) → x⁺, by CVODES at tight tolerances."""
        x, u, p = (ca.MX.sym("v", len(items)) for items in (self.states, self.inputs, self.parameters))
        span = self.state_bounds[1] - self.state_bounds[0]
        options = {
            "abstol": 1e-12 * span.min(),
            "reltol": 1e-11,
            "max_num_steps": 100_000,
            "disable_internal_warnings": True,
            "show_eval_warnings": False,
        }
        ode = {"x": x, "p": ca.vertcat(u, p), "ode": self.rates(x, u, p)}
        solver = ca.integrator("cvodes", "cvodes", ode, 0, self.sample_time, options)
        return ca.Function("step", [x, u, p], [solver(x0=x, p=ca.vertcat(u, p))["xf"]])

    @cached_property
    def digest(self) -> str:
        return digest_of(self.to_dict())

    def to_dict(self) -> dict[str, Any]:
        """Plain data, from which `from_dict` rebuilds the process under any version of CasADi."""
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
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Process:
        def items(key: str, kind: type) -> tuple[Any, ...]:
            return tuple(kind(**item | {"bounds": tuple(item["bounds"])}) for item in data[key])

        states, inputs, parameters = items("states", State), items("inputs", Input), items("parameters", Parameter)
        goal = data["objective"]
        return cls(
            name=data["name"],
            states=states,
            inputs=inputs,
            parameters=parameters,
            rates=from_program(data["rates"], (len(states), len(inputs), len(parameters))),
            objective=Objective(
                goal["maximize"], {name: Target(**item) for name, item in goal["track"].items()}, goal["move_penalty"]
            ),
            sample_time=data["sample_time"],
            steps=data["steps"],
            time_unit=data["time_unit"],
            gains=data["gains"] and GainSettings(**data["gains"]),
            terminal=data["terminal"] and TerminalSettings(**data["terminal"]),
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
    """Numbers as floats, so that 1 and 1.0 give one digest."""
    fields = asdict(item).items()
    return {key: value if isinstance(value, str | bool) else np.asarray(value, float).tolist() for key, value in fields}


def _constant(values: object) -> Array:
    array = np.array(values, float)
    array.flags.writeable = False
    return array
