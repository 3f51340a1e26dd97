"""A process: its variables, its equations in CasADi, and what a batch should achieve."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any, Literal

import casadi as ca
import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from dctmpc.arrays import Array
from dctmpc.errors import InputError
from dctmpc.io.cache import digest_of
from dctmpc.process.checks import process_problems
from dctmpc.process.choices import GainSettings, TerminalSettings
from dctmpc.process.expressions import scope_of, used_definitions, values_along
from dctmpc.process.parts import Input, Objective, Parameter, Schedule, SoftConstraint, State, Target
from dctmpc.process.program import from_program, rebuilt, to_program
from dctmpc.process.ranges import state_range


@dataclass(frozen=True, eq=False)
class Process:
    """A reactor's equations, limits and objective. `load_process` makes one from a file.

    Jumps, constraints and the objective are text. They may use the variables, the time `t`, `schedules` and
    `definitions`.

    Attributes:
        name: Shown in messages and results.
        states: In the order of the vector x.
        inputs: In the order of the vector u.
        parameters: The uncertain values, in the order of the vector p.
        rates: Maps the vectors (x, u, p), or (x, u, p, t), to dx/dt. With `schedules`, t is a vector of the time and
            then their values.
        objective: What a batch should achieve.
        sample_time: The time from one step to the next.
        steps: The length of the batch.
        time_unit: A label for tables and plots.
        gains: Weights for the feedback, in place of the automatic choice.
        terminal: How a plan leaves room to finish the batch, in place of the automatic choice.
        constraints: By label, inequalities to keep after every step, such as `q <= 0.011 * X`.
        final_constraints: By label, inequalities to meet at the end of the batch.
        definitions: By name, expressions and constants for the constraints and the objective.
        measured: The definitions that have a sensor. `design_controller` adds those that its `uncertainty` names.
        limits: When the bounds and `constraints` have to hold: at the `samples`, or `always`, between them too.
            `auto` becomes `always` where there are jumps.
        jumps: By state, its value just after each step's start. All take the values from before any of them.
        schedules: By name, known values that change with time.
        soft_constraints: By label, inequalities that may be passed at a price.

    Raises:
        InputError: It lists all that is wrong with the definition.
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
    measured: tuple[str, ...] = ()
    limits: Literal["auto", "samples", "always"] = "auto"
    jumps: Mapping[str, str] = field(default_factory=dict)
    schedules: Mapping[str, Schedule] = field(default_factory=dict)
    soft_constraints: Mapping[str, SoftConstraint] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.limits == "auto":
            object.__setattr__(self, "limits", "always" if self.jumps else "samples")
        if problems := process_problems(self):
            raise ProcessError(self.name, problems)

    @cached_property
    def state_names(self) -> tuple[str, ...]:
        """The names of the states, in their order."""
        return tuple(item.name for item in self.states)

    @property
    def signal_names(self) -> tuple[str, ...]:
        """What a measurement holds: the states, and then the definitions that are `measured`."""
        return self.state_names + self.measured

    @cached_property
    def input_names(self) -> tuple[str, ...]:
        """The names of the inputs, in their order."""
        return tuple(item.name for item in self.inputs)

    @cached_property
    def parameter_names(self) -> tuple[str, ...]:
        """The names of the parameters, in their order."""
        return tuple(item.name for item in self.parameters)

    @cached_property
    def initial_state(self) -> Float[Array, " state"]:
        """Each state's `initial`."""
        return _constant([item.initial for item in self.states])

    @cached_property
    def rest_input(self) -> Float[Array, " input"]:
        """Each input's `rest`."""
        return _constant([item.rest for item in self.inputs])

    @cached_property
    def nominal_parameters(self) -> Float[Array, " parameter"]:
        """Each parameter's `nominal`."""
        return _constant([item.nominal for item in self.parameters])

    @cached_property
    def state_bounds(self) -> Float[Array, "side state"]:
        """The lower bounds in row 0, and the upper ones in row 1."""
        return _constant([[item.bounds[side] for item in self.states] for side in (0, 1)])

    @cached_property
    def input_bounds(self) -> Float[Array, "side input"]:
        """As `state_bounds`, for the inputs."""
        return _constant([[item.bounds[side] for item in self.inputs] for side in (0, 1)])

    @cached_property
    def parameter_bounds(self) -> Float[Array, "side parameter"]:
        """As `state_bounds`, for the parameters."""
        return _constant([[item.bounds[side] for item in self.parameters] for side in (0, 1)])

    @cached_property
    def drifts(self) -> Float[Array, " parameter"]:
        """Each parameter's `drift`, with infinity for `any`."""
        return _constant([math.inf if item.drift == "any" else item.drift for item in self.parameters])

    @cached_property
    def max_moves(self) -> Float[Array, " input"]:
        """Each input's `max_move`, or infinity."""
        return _constant([math.inf if item.max_move is None else item.max_move for item in self.inputs])

    @property
    def timed(self) -> bool:
        """Whether `rates` takes the time."""
        return bool(self.rates.n_in() == 4)

    @cached_property
    def boluses(self) -> Bool[Array, " input"]:
        """For each input, whether the jumps use it and the derivatives do not."""
        scope = scope_of(self)
        rates, jumped = self.rates(*scope.symbols[: 3 + self.timed]), self._jump(*scope.symbols)
        return np.array([ca.depends_on(jumped, u) > ca.depends_on(rates, u) for u in ca.vertsplit(scope.symbols[1])])

    @cached_property
    def timetable(self) -> Float[Array, "_ schedule"]:
        """Each schedule's value in each step, and at the end of the batch."""
        table = np.empty((self.steps + 1, len(self.schedules)))
        for column, item in zip(table.T, self.schedules.values(), strict=True):
            times, values = np.array(item.values, float).T
            since = np.arange(len(table)) % (round(item.period / self.sample_time) if item.period else len(table))
            column[:] = values[np.searchsorted(np.round(times / self.sample_time), since, "right") - 1]
        return _constant(table)

    def clock(self, step: ArrayLike, share: ArrayLike = 0.0) -> Float[Array, "*n _"]:
        """The time and then each schedule's value: the argument t of `rates`.

        Args:
            step: Its number, or an array of them.
            share: How much of it has passed. The schedules are held to its very end.
        """
        step, share = np.broadcast_arrays(step, share)
        held = self.timetable[np.clip(step + 1e-9, 0, self.steps).astype(int)]
        return np.concatenate([(step + share)[..., None] * self.sample_time, held], axis=-1)

    @cached_property
    def _jump(self) -> ca.Function:
        scope = scope_of(self)
        after = [scope.expression(str(self.jumps.get(name, name))) for name in self.state_names]
        return rebuilt(scope.function("jump", after), guard_roots=True)

    def rates_at(self, x: Any, u: Any, p: Any, t: Any) -> Any:
        """dx/dt for any process, timed or not. A root of less than 0 counts as 0.

        Args:
            x: The states, as numbers or CasADi symbols.
            u: The inputs.
            p: The parameters.
            t: The time, which is ignored unless `rates` takes it.
        """
        return self._guarded_rates(x, u, p, *[t] * self.timed)

    @cached_property
    def _guarded_rates(self) -> ca.Function:
        return rebuilt(self.rates, guard_roots=True)

    def parameter_values(self, named: Mapping[str, float] | None = None) -> Float[Array, " parameter"]:
        """The parameters as a vector, in their order.

        Args:
            named: Values by name. One that is left out is nominal.
        """
        try:
            given = {} if named is None else dict(named)
        except (TypeError, ValueError):
            example = {item.name: item.nominal for item in self.parameters}
            raise InputError(f"Give the parameters of {self.name} by name, as in {example}.") from None
        return np.array([given.get(item.name, item.nominal) for item in self.parameters], float)

    def score(self, states: Array, inputs: ArrayLike | None = None, parameters: ArrayLike | None = None) -> float:
        """The objective's last value, or the tracking cost summed over the batch.

        Args:
            states: One row a step, from step 0.
            inputs: One row a step. They matter only to an objective that uses them.
            parameters: Likewise, in their order. They default to nominal.
        """
        values = values_along(self, self.objective.terms, np.asarray(states, float), inputs, parameters)
        if self.objective.final:
            return float(values[-1, 0])
        times, goals = self.sample_time * np.arange(len(values)), self.objective.track.values()
        return float(sum(g.weight * np.sum((v - g.at(times)) ** 2) for g, v in zip(goals, values.T, strict=True)))

    def integrator(self, shares: Sequence[float] = (1.0,)) -> ca.Function:
        """The one-step map (x, u, p) → x⁺: any jumps, and then CVODES at tight tolerances.

        Where `rates` takes the time, so does this: the time at which the step starts.

        Args:
            shares: Of the step, in order. The result has a column for each.
        """
        x, u, p = (ca.MX.sym("v", len(items)) for items in (self.states, self.inputs, self.parameters))
        start, since = ca.MX.sym("start"), ca.MX.sym("since")
        widths, sizes = np.ptp(self.state_bounds, axis=0), np.abs(self.initial_state)
        options = {
            "abstol": 1e-12 * state_range(widths, np.where(sizes > 0, sizes, 1e-3)).min(),
            "reltol": 1e-11,
            "linear_solver": "csparse",  # the default fails on a slope that all but underflows, as a pulse's tail does
            "max_num_steps": 100_000,
            "disable_internal_warnings": True,
            "show_eval_warnings": False,
        }
        clock, held = ca.MX(start if self.timed else 0), ca.MX.sym("held", 1 + len(self.schedules))
        if self.schedules:
            step = ca.fmin(ca.floor(start / self.sample_time + 0.5), self.steps)
            clock = ca.vertcat(start, *(ca.MX(ca.DM(column)).nz[step] for column in self.timetable.T))
        rates = self.rates_at(x, u, p, ca.vertcat(held[0] + since, *ca.vertsplit(held)[1:]))
        ode = {"x": x, "p": ca.vertcat(u, p, held), "t": since, "ode": rates}
        solver = ca.integrator("cvodes", "cvodes", ode, 0, [share * self.sample_time for share in shares], options)
        end = solver(x0=self._jump(x, u, p, clock) if self.jumps else x, p=ca.vertcat(u, p, clock))["xf"]
        return ca.Function("step", [x, u, p, *[start] * self.timed], [end])

    @cached_property
    def digest(self) -> str:
        """A hash that is equal for equal processes."""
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
            "measured": list(self.measured),
            "limits": self.limits == "always" and self.limits,
            "jumps": {name: str(text) for name, text in self.jumps.items()},
            "schedules": [[name, _plain(item)] for name, item in self.schedules.items()],
            "soft_constraints": [[label, _plain(item)] for label, item in self.soft_constraints.items()],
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
        """Rebuild a process.

        Args:
            data: What `to_dict` gave.
        """

        def items(key: str, kind: type) -> tuple[Any, ...]:
            return tuple(kind(**item | {"bounds": tuple(item["bounds"])}) for item in data[key])

        states, inputs, parameters = items("states", State), items("inputs", Input), items("parameters", Parameter)
        goal, schedules = data["objective"], {name: Schedule(**item) for name, item in data.get("schedules", ())}
        sizes = len(states), len(inputs), len(parameters), *[1 + len(schedules)] * data.get("timed", False)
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
            measured=tuple(data.get("measured", ())),
            limits=data.get("limits", "samples"),
            jumps=data.get("jumps", {}),
            schedules=schedules,
            soft_constraints={label: SoftConstraint(**item) for label, item in data.get("soft_constraints", ())},
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Process.from_dict, (self.to_dict(),)


class ProcessError(InputError):
    """A definition that cannot be used. `problems` pairs each message with its key path in a process file."""

    def __init__(self, name: str, problems: list[tuple[tuple[str | int, ...], str]]) -> None:
        super().__init__("\n".join(f"process {name}, {'.'.join(map(str, path))}: {text}" for path, text in problems))
        self.problems = problems


def _plain(item: State | Input | Parameter | Target | Schedule | SoftConstraint) -> dict[str, Any]:
    """Numbers as floats, so that 1 and 1.0 give one digest. JSON has no infinity, so an open end is None."""

    def plain(value: Any) -> Any:
        if isinstance(value, str | bool):
            return value
        numbers = np.asarray(value, float)
        return np.where(np.isinf(numbers), np.array(None), numbers).tolist()

    given = {key: value for key, value in asdict(item).items() if value is not None and (value or key != "drift")}
    return {key: plain(value) for key, value in given.items()}


def _constant(values: object) -> Array:
    array = np.array(values, float)
    array.flags.writeable = False
    return array
