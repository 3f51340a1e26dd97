"""What is drawn over time: the states and inputs, and whatever else a limit or the objective is about."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dctmpc import Input, Parameter, Process, State, Target
from dctmpc.arrays import Array
from dctmpc.process.expressions import Constraint, constraints_of, soft_constraints_of
from workers.results.batch import WITHIN, Batch, formulas

# Where the path through a step is drawn after a jump, as places in `WITHIN`.
DRAWN = np.unique(np.searchsorted(WITHIN, np.linspace(0, 1, 25) ** 2))


class Schedule(NamedTuple):
    """The times at which a target changes and the batch ends, and its value from each on."""

    times: Float[Array, " n"]
    values: Float[Array, " n"]


@dataclass(frozen=True)
class Quantity:
    """`column` starts with its kind: `x`, `u`, `move`, `goal` or `constraint`. The last two are an `expression`."""

    column: str
    title: str
    limits: tuple[float, float] = (-math.inf, math.inf)
    final: bool = False  # the limits hold at the last step alone
    target: Target | None = None
    expression: str | None = None
    bolus: bool = False

    @property
    def kind(self) -> str:
        return self.column.partition(".")[0]

    @property
    def name(self) -> str:
        return self.column.partition(".")[2]

    def schedule(self, duration: float) -> Schedule:
        assert self.target is not None
        starts = self.target.schedule[:, 0]
        times = np.append(starts[starts < duration], duration)
        return Schedule(times, self.target.at(times))


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def axis_title(item: State | Input | Parameter) -> str:
    return with_unit(item.name, item.unit)


@lru_cache(maxsize=32)
def quantities(process: Process) -> tuple[Quantity, ...]:
    track = process.objective.track
    found = [Quantity(f"x.{s.name}", axis_title(s), s.bounds, target=track.get(s.name)) for s in process.states]
    found += [
        Quantity(f"u.{item.name}", axis_title(item), item.bounds, bolus=bolus)
        for item, bolus in zip(process.inputs, process.boluses.tolist(), strict=True)
    ]
    found += [
        Quantity(f"move.{item.name}", f"move of {axis_title(item)}", (-item.max_move, item.max_move))
        for item in process.inputs
        if item.max_move is not None
    ]
    found += [
        Quantity(f"goal.{number}", text, target=track.get(text), expression=text)
        for number, text in enumerate(process.objective.terms)
        if text not in (*process.state_names, *process.input_names)
    ]
    found += [_limited(process, f"constraint.{number}", item) for number, item in enumerate(constraints_of(process))]
    for number, item in enumerate(soft_constraints_of(process)):
        found.append(_limited(process, f"goal.soft{number}", item._replace(label=f"{item.label} (soft)")))
    return tuple(found)


def _limited(process: Process, column: str, constraint: Constraint) -> Quantity:
    """One side against the other if that is a constant, and otherwise the margin between them."""
    small, large = (_constant(process, side) for side in (constraint.small, constraint.large))
    if large is not None:
        shown, expression, limits = constraint.small, constraint.small, (-math.inf, large)
    elif small is not None:
        shown, expression, limits = constraint.large, constraint.large, (small, math.inf)
    else:
        shown, expression, limits = "margin", f"({constraint.large}) - ({constraint.small})", (0.0, math.inf)
    return Quantity(column, f"{constraint.label}: {shown}", limits, constraint.final, expression=expression)


def _constant(process: Process, text: str) -> float | None:
    function = formulas(process, (text,))
    if any(function.sparsity_jac(argument, 0).nnz() for argument in range(4)):
        return None
    return float(function(process.initial_state, process.rest_input, process.nominal_parameters, 0))


def derived_columns(batch: Batch) -> dict[str, Float[Array, " step"]]:
    """The values of the quantities that a trajectory does not store.

    With `limits: always`, a simulation also has the `least` and the `most` of each in the step before each row.
    With jumps, `path.<n>.` has each state at the n-th of the times `DRAWN` in that step.
    """
    process, columns = batch.process, {}
    for item in quantities(process):
        if item.kind == "move":
            columns[item.column] = batch.moves[:, process.input_names.index(item.name)]
        elif item.expression:
            columns[item.column] = batch.values(item.expression)[:, 0]
            if item.kind == "constraint":
                columns[item.column][0] = np.nan  # it holds after the start
        if batch.paths is not None and item.kind in ("x", "constraint") and not item.final:
            within = batch.values_within(item.expression or item.name)[:, :, 0]
            columns[f"least.{item.column}"], columns[f"most.{item.column}"] = within.min(axis=1), within.max(axis=1)
            if process.jumps and item.kind == "x":
                columns |= {f"path.{n}.{item.column}": within[:, place] for n, place in enumerate(DRAWN)}
    return columns
