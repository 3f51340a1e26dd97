"""Random mass balances with traps in them: switches that overlap briefly, pulses, cancellation and extreme scales.

A plant's own states and its step are of order 1. The process that the proof gets is the same in other units, with its
cancellations written out.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from dctmpc import Input, Objective, Parameter, Process, Schedule, State

STEPS = 4
ANY = 30.0  # a pace that stands for `drift: any`
NAMES = ("a", "b", "c", "z")  # z is a by-product, which only the traps make
Array = np.ndarray


def ramp(value: Any) -> Any:
    return ca.fmax(value, 0)


# Each takes from a, at a rate that may depend on b, a threshold and a small constant.
_REACTIONS: tuple[Callable[..., Any], ...] = (
    lambda a, b, c, small, q: b * a / (small + a),
    lambda a, b, c, small, q: b * a / (small + a + a**2 / c),
    lambda a, b, c, small, q: a**2 / (c**2 + a**2),
    lambda a, b, c, small, q: ca.fmin(a, c * b),
    lambda a, b, c, small, q: a - ca.fmin(a, c),
    lambda a, b, c, small, q: a * ca.fabs(b - c),
    lambda a, b, c, small, q: a * ca.exp(-c / (1 + b**2)),
    lambda a, b, c, small, q: ca.tanh(a / small),
    lambda a, b, c, small, q: 1 - ca.exp(-a / (5 * small)),
    lambda a, b, c, small, q: a * ca.sqrt(ramp(a) + small),
    lambda a, b, c, small, q: a * (1 + b**2) ** q,
    lambda a, b, c, small, q: a * ca.log(2 + b**2) * (1 + ca.sin(5 * b)),
    lambda a, b, c, small, q: a * (2 + ca.atan(20 * (b - c)) + ca.cos(3 * a) * ca.tan(0.5 * ca.tanh(b))),
    lambda a, b, c, small, q: 20 * a,
)
# Each is about 1 where two values, in units of its window, are both about 1, and 0 where either is below 0.
_WINDOWS: tuple[Callable[..., Any], ...] = (
    lambda a, b: ramp(a) * ramp(b),
    lambda a, b: ramp(ca.fmin(a, b)),
    lambda a, b: ca.fmin(ramp(a), ramp(b)),
    lambda a, b: (1 + ca.tanh(8 * a - 4)) * (1 + ca.tanh(8 * b - 4)) / 4,
    lambda a, b: ramp(a) + ramp(b) - ramp(ca.fmax(a, b)),
    lambda a, b: (a + ca.fabs(a)) * (b + ca.fabs(b)) / 4,
)
# Each is about 1 at 0, and next to nothing beyond ±1.
_PULSES: tuple[Callable[..., Any], ...] = (
    lambda s: ca.exp(-((4 * s) ** 2)),
    lambda s: ramp(1 - ca.fabs(s)),
    lambda s: ramp(s + 1) - 2 * ramp(s) + ramp(s - 1),
    lambda s: ramp(1 - s**2),
    lambda s: (ca.tanh(20 * s + 10) - ca.tanh(20 * s - 10)) / 2,
    lambda s: 1 / (1 + (3 * s) ** 8),
)
# Each gives some states just after a step's start. w is a schedule, and each state stands in braces.
_JUMPS: tuple[dict[str, str], ...] = (
    {"a": "{a} / (1 + u) + (1 - 1 / (1 + u)) * 2", "b": "{b} / (1 + u)"},
    {"a": "({a} * ({c} + 1 - w) + 2 * u) / ({c} + 1 - w + u)", "c": "{c} + 0.3 * (u - w)"},
    {"b": "min({b} + u * w, 0.9)", "c": "abs({c} - w)"},
    {"a": "{c}", "c": "{a} * (1 + 0.01 * p)"},
    {"b": "{b} * (1 - 2.5 * u * w)", "z": "{z} + u * {a} * q / 100"},
    {"c": "max({c} - u * w, 0)", "z": "w * {z}"},
    {"a": "{a} + 0.3 * sqrt({b} * {b} + 1e-6) * sin(9 * u)", "b": "w"},
    {"c": "{c} * exp(-u) - 0.2 * u * (w - {a})"},
)


@dataclass(frozen=True)
class Plant:
    """`rates` and `written` take (x, u, θ, t), and differ only by rounding."""

    rates: ca.Function
    written: ca.Function
    start: Array  # a box
    disturbance: Array
    noise: Array
    pulses: tuple[tuple[float, float], ...] = ()  # when each trap begins and ends
    pace: Array = field(default_factory=lambda: np.zeros(2))  # the most that each entry of θ moves in a step
    slip: float = 0.0  # the share of the input by which the pump errs
    relative: float = 0.0  # the share of each state that adds to its disturbance
    unknown: float = 1.0  # the share of θ's range in which it starts. Only within a narrow one does drift widen much.
    jumps: dict[str, str] = field(default_factory=dict)
    schedule: Array = field(default_factory=lambda: np.zeros(STEPS))  # w in each step


class Units(NamedTuple):
    """Of the process, for one of the plant's."""

    states: Array
    time: float


def symbols() -> list[ca.SX]:
    return [ca.SX.sym(name, size) for name, size in zip("xupt", (len(NAMES), 1, 2, 1), strict=True)]


def base_plant(rng: np.random.Generator) -> Plant:
    """Three states that turn into each other. No term takes from one that has run out."""
    x, u, theta, _ = arguments = symbols()
    narrow = rng.random() < 0.5  # A wide enclosure would cover a brief trap by chance.
    spread = 10 ** (rng.uniform(-6, -3) if narrow else rng.uniform(-2.5, -0.7))
    p, q = (1 + spread * rng.uniform(0.3, 1) * theta[n] for n in range(2))
    rates = [u * (2 - x[0]), 0, 0, -rng.uniform(0, 0.3) * x[3]]
    for i in range(3):
        rates[i] -= rng.uniform(0.02, 0.3) * x[i]
    for n in rng.choice(len(_REACTIONS), rng.integers(1, 4), replace=False):
        i, j = rng.permutation(3)[:2]
        flux = rng.uniform(0.1, 0.8) * p * _REACTIONS[n](x[i], x[j], rng.uniform(0.2, 1), 10 ** rng.uniform(-1.7, 0), q)
        rates[i], rates[j] = rates[i] - flux / q, rates[j] + 0.5 * flux
    function = ca.Function("rates", arguments, [ca.vertcat(*rates)])
    radius, disturbance, noise = (
        rng.choice([0, 1e-5] if narrow else [0, 1e-4, 3e-3, 3e-2]) * np.array([1, 1, 1, 0]) for _ in range(3)
    )
    start = np.append(rng.uniform(0.2, 1, 3), 0) + np.outer([-1, 1], radius)
    return Plant(function, function, start, disturbance / 3, noise)


def with_departures(rng: np.random.Generator, plant: Plant) -> Plant:
    """Half of the plants have a drift, a pump error or a relative disturbance, or several."""
    if rng.random() < 0.5:
        return plant
    pace, slip, relative = (
        rng.choice([0, 0.01, 0.2, 0.7, ANY], 2),
        rng.choice([0, 1e-3, 0.1]),
        rng.choice([0, 0, 3e-3]),
    )
    return replace(plant, pace=pace, slip=slip, relative=relative, unknown=0.125 if pace[0] < pace[1] else 1)


def with_jumps(rng: np.random.Generator, plant: Plant) -> Plant:
    jumps = {name: text for n in rng.choice(len(_JUMPS), rng.integers(1, 3)) for name, text in _JUMPS[n].items()}
    return replace(plant, jumps=jumps, schedule=rng.choice([0, 0.3, 0.9], STEPS))


def with_traps(rng: np.random.Generator, plant: Plant, path: Array, theta: Array) -> Plant:
    """Add terms that are on for a short time along this `path`, which is by (time, state) and belongs to `theta`."""
    x, _, shares, t = arguments = symbols()
    made, pulses, per_step = ca.SX(0), [], (len(path) - 1) // STEPS
    for _ in range(1 + (rng.random() < 0.3)):
        kind, place = rng.random(), rng.integers(per_step // 8, len(path) - per_step // 8)
        speeds = (path[place + 1] - path[place - 1]) * per_step / 2
        if kind < 0.25:
            width, centre = 10 ** rng.uniform(-5, -1), place / per_step + rng.uniform(-0.004, 0.004)
            height = ramp(shares[0] * theta[0]) if rng.random() < 0.5 else x[0]
            made += height * _PULSES[rng.integers(len(_PULSES))]((t - centre) / width) / width / 10
            pulses.append((centre - width, centre + width))
            continue
        # How long ago a state passed its value here. With uncertain thresholds, the centre never meets them.
        width, (i, j) = 10 ** rng.uniform(-3, -1), rng.permutation(3)[:2]
        since = [(x[k] - path[place, k]) / np.copysign(max(abs(speeds[k]), 0.03), speeds[k]) / width for k in (i, j)]
        uncertain = (shares * theta - 1) * rng.choice([0, 5, 300, 3000]) * rng.uniform(0.5, 2, 2)
        if kind < 0.35:
            term = _PULSES[rng.integers(len(_PULSES))](since[0] + uncertain[0])
        else:
            term = _WINDOWS[rng.integers(len(_WINDOWS))](1 + since[0] + uncertain[0], 1 - since[1] + uncertain[1])
        made += ca.fmin(term, 4) / width / 10
        pulses.append((place / per_step - width, place / per_step + width))
    felt = rng.choice([0, 0.2]) * x[1] * ca.tanh(x[3])
    rates = plant.rates(*arguments) + ca.vertcat(0, -felt, 0, made)
    large, (i, j) = 10 ** rng.uniform(3, 9) * (rng.random() < 0.3), rng.permutation(3)[:2]
    written = ca.SX(rates)
    written[i] += (large + x[i]) * (1 + x[j]) - large * x[j] - large - x[i] * (1 + x[j]) if large else 0
    functions = (ca.Function("rates", arguments, [value]) for value in (rates, written))
    return replace(plant, **dict(zip(("rates", "written"), functions, strict=True)), pulses=tuple(pulses))


def process_of(rng: np.random.Generator, plant: Plant, path: Array, *, always: bool) -> tuple[Process, Units]:
    """With limits that the `path` comes close to or passes, some of them opposite a bound that is very far."""
    extreme = rng.random() < 0.5
    units = Units(10 ** (rng.uniform(-9, 9, len(NAMES)) * extreme), 10 ** (rng.uniform(-4, 4) * extreme))
    (x, u, p, _), t = symbols(), ca.SX.sym("t", 1 + bool(plant.jumps))
    rates = plant.written(x / units.states, u, p, t[0] / units.time) * units.states / units.time
    states = []
    for i, (name, unit) in enumerate(zip(NAMES, units.states, strict=True)):
        low = rng.choice([0, -np.inf, -1e9, min(plant.start[0, i], path[:, i].min() + rng.normal(0, 0.02))])
        high = rng.choice([np.inf, 1e9, max(plant.start[1, i] + 1e-3, path[:, i].max() + rng.normal(0, 0.02))])
        states.append(State(name, unit * plant.start[:, i].mean(), (unit * low, unit * high)))
    own = dict(zip(NAMES, units.states.tolist(), strict=True))
    plain = {name: f"({name} / {unit!r})" for name, unit in own.items()}
    schedule = Schedule([(units.time * k, value) for k, value in enumerate(plant.schedule)])
    process = Process(
        name="audited",
        states=tuple(states),
        inputs=(Input("u", (0, 1), 0.3),),
        parameters=tuple(
            Parameter(name, 0, (-1, 1), drift="any" if pace == ANY else pace / units.time)
            for name, pace in zip("pq", plant.pace, strict=True)
        ),
        rates=ca.Function("rates", [x, u, p, *[t] * (ca.depends_on(rates, t) or bool(plant.jumps))], [rates]),
        objective=Objective(maximize="a"),
        sample_time=units.time,
        steps=STEPS,
        constraints={"load": f"{plain['a']} * {plain['b']} * (1 + 0.1 * p) + 0.2 * u <= {CEILING}"},
        limits="always" if always else "samples",
        jumps={name: f"{own[name]!r} * ({text.format(**plain)})" for name, text in plant.jumps.items()},
        schedules={"w": schedule} if plant.jumps else {},
    )
    return process, units


CEILING = 1.5


def load(x: Array, u: Array, theta: Array) -> Array:
    """The left side of every process's constraint, in the plant's units. The states are the last axis of x."""
    return np.asarray(x[..., 0] * x[..., 1] * (1 + 0.1 * theta) + 0.2 * u)
