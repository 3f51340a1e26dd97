"""Other equations than the controller's, as a process that is simulated, judged and optimised in its place."""

from collections.abc import Iterator
from dataclasses import replace

import casadi as ca

from dctmpc.io import same_unit
from dctmpc.process.definition import Process
from dctmpc.process.expressions import Scope
from dctmpc.process.parts import State


def unfit(model: Process, plant: Process) -> Iterator[str]:
    """Why this plant cannot stand in for the model, with the remedies."""
    if missing := [name for name in model.state_names if name not in plant.state_names]:
        yield f"has no state {', '.join(missing)}. Give it each state of {model.name}, under the same name."
    if set(plant.input_names) != set(model.input_names):
        theirs = ", ".join(model.input_names)
        yield f"has the inputs {', '.join(plant.input_names)}. Give it those of {model.name}: {theirs}."
    for key in ("sample_time", "steps", "time_unit"):
        own, wanted = getattr(plant, key), getattr(model, key)
        if own and wanted and own != wanted:
            yield f"has `{key}: {own}`, and {model.name} has {wanted}. Give both the same."
    units, wanted_units = ({v.name: v.unit for group in (p.states, p.inputs) for v in group} for p in (plant, model))
    for name, unit in wanted_units.items():
        if unit and units.get(name) and not same_unit(unit, units[name]):
            yield f"has {name} in {units[name]}, and {model.name} in {unit}. Give both one unit."
    for item in model.states:
        start = dict(zip(plant.state_names, plant.initial_state, strict=True)).get(item.name, item.initial)
        if not item.bounds[0] <= start <= item.bounds[1]:
            yield f"starts {item.name} at {start:g}, outside its bounds in {model.name}. Move it, or widen them."
    for name in model.measured:
        if name not in (*plant.state_names, *plant.definitions):
            yield f"has nothing to sample {name} from. Add a definition of that name."


def in_place_of(model: Process, plant: Process) -> Process:
    """The plant's equations, with the model's limits and objective. The model's states come first, in their order.

    A name in those limits means what it does in the plant. Where the plant lacks it, the model's definition or nominal
    value stands in. The plant's own bounds are no limits.
    """
    starts = dict(zip(plant.state_names, plant.initial_state.tolist(), strict=True))
    states = [replace(item, initial=starts[item.name], initial_error=None) for item in model.states]
    states += [State(s.name, s.initial, unit=s.unit) for s in plant.states if s.name not in model.state_names]
    names = tuple(item.name for item in states)
    known = {item.name: item.nominal for item in model.parameters} | {**model.definitions, **plant.definitions}
    own = (*names, *plant.parameter_names, *plant.definitions)
    schedules = {name: item for name, item in {**model.schedules, **plant.schedules}.items() if name not in own}
    scope, timed = (
        Scope((names, model.input_names, plant.parameter_names), {}, schedules),
        plant.timed or bool(schedules),
    )
    x, u = (ca.vertcat(*map(scope.expression, own)) for own in (plant.state_names, plant.input_names))
    clock = ca.vertcat(scope.symbols[3][0], *map(scope.expression, plant.schedules))
    rates = plant.rates(x, u, scope.symbols[2], *[clock] * plant.timed)[list(map(plant.state_names.index, names))]
    return replace(
        model,
        name=plant.name,
        states=tuple(states),
        parameters=plant.parameters,
        rates=ca.Function("rates", list(scope.symbols[: 3 + timed]), [rates]),
        definitions={
            name: text for name, text in known.items() if name not in (*names, *plant.parameter_names, *schedules)
        },
        jumps=plant.jumps,
        schedules=schedules,
        measured=tuple(name for name in model.measured if name not in names),
    )
