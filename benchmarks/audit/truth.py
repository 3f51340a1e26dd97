"""What a plant really does under a feedback law. It shares no code with the proof."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np

from benchmarks.audit.plants import NAMES, STEPS, Array, Plant, symbols

# θ, the start, and each step's errors and disturbances. Then, for each step, how θ moves in each half of it, and the
# pump's error. All lie within ±1.
_DEPARTURES = 2 + len(NAMES) * (1 + 2 * STEPS)
UNKNOWNS = _DEPARTURES + 5 * STEPS
_EVEN, _IN_A_PULSE = 96, 16  # times in a step

Stepper = Callable[[int, Array, Array, Array], Array]  # (step, x, u, θ and its moves) → by (case, time, state)


class Law(NamedTuple):
    states: Array  # (step, state)
    inputs: Array  # (step)
    gains: Array  # (step, state)


class Paths(NamedTuple):
    """By case, and then by step."""

    theta: Array  # at the start
    within: Array  # (case, step, time, state): from just after any jump to just before its disturbance
    after: Array  # (case, step, state)
    inputs: Array
    acted: Array
    drifting: Array  # (case, step, time): the first entry of θ


class Truth:
    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        pulses = [time for ends in plant.pulses for time in np.linspace(*ends, _IN_A_PULSE)]
        shares = np.unique([*np.linspace(0, 1, _EVEN + 1), *np.mod(pulses, 1)])
        self._times = np.arange(STEPS)[:, None] + shares
        (x, u, _, t), h, theta = symbols(), ca.SX.sym("h"), ca.SX.sym("theta", 7)  # θ, its moves, and the step
        drifted, since = theta[:2], t - theta[6]
        for moves, part in ((theta[2:4], ca.fmin(since, 0.5)), (theta[4:6], ca.fmax(since - 0.5, 0))):
            drifted = ca.fmin(ca.fmax(drifted + plant.pace * moves * part, -1), 1)
        self._drifted = ca.Function("drifted", [theta, t], [drifted])
        rates = ca.Function("rates", [x, u, theta, t], [plant.rates(x, u, drifted, t)])
        slopes = [rates(x, u, theta, t)]
        for share in (0.5, 0.5, 1.0):
            slopes.append(rates(x + share * h * slopes[-1], u, theta, t + share * h))
        moved = x + h / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
        self._rough = ca.Function("substep", [x, u, theta, t, h], [moved]).mapaccum(len(shares) - 1)
        # The accurate integrator starts afresh at both ends of a pulse, so that it cannot step over one.
        ends = np.unique([0, len(shares) - 1, *np.searchsorted(shares, np.mod(np.ravel(plant.pulses), 1))])
        ode = {"x": x, "p": ca.vertcat(u, theta, t), "t": h, "ode": rates(x, u, theta, t + h)}
        options: dict[str, object] = {"abstol": 1e-14, "reltol": 1e-12, "max_num_steps": 10**5}
        options |= {"linear_solver": "csparse", "show_eval_warnings": False, "disable_internal_warnings": True}
        self._fine = []
        for first, last in itertools.pairwise(ends):
            grid = shares[first + 1 : last + 1] - shares[first]
            longest = {"max_step_size": grid[-1] / len(grid)}
            self._fine.append(
                (shares[first], ca.integrator("fine", "cvodes", ode, 0, grid.tolist(), options | longest))
            )

    def rough(self, step: int, x: Array, u: Array, theta: Array) -> Array:
        """By Runge and Kutta's fixed steps, for the search."""
        times, cases = self._times[step], len(x)
        each = (values.repeat(len(times) - 1, axis=0).T for values in (u[:, None], theta))
        found = self._rough.map(cases)(
            x.T, *each, np.tile(times[:-1], cases)[None], np.tile(np.diff(times), cases)[None]
        )
        return np.concatenate([x[:, None], found.full().T.reshape(cases, -1, x.shape[1])], axis=1)

    def fine(self, step: int, x: Array, u: Array, theta: Array) -> Array:
        """By CVODES, for the verdict on one case. NaN if that runs into a pole."""
        path = x
        try:
            for share, integrator in self._fine:
                path = np.vstack([path, integrator(x0=path[-1], p=[u[0], *theta[0], step + share])["xf"].full().T])
        except RuntimeError:
            return np.full((1, self._times.shape[1], x.shape[1]), np.nan)
        return path[None]

    def _jumped(self, step: int, x: Array, u: Array, theta: Array) -> Array:
        """Python reads the formulas, which are the audit's own."""
        names = {"min": np.minimum, "max": np.maximum, "sqrt": np.sqrt, "sin": np.sin, "exp": np.exp}
        values = dict(zip((*NAMES, "p", "q", "u"), (*x.T, *theta.T, u), strict=True)) | {
            "w": self._plant.schedule[step]
        }
        texts = (self._plant.jumps.get(name, name).replace("{", "").replace("}", "") for name in NAMES)
        return np.column_stack([eval(text, names | values) + 0 * u for text in texts])

    def paths(self, law: Law, unknowns: Array, stops: Array, stepper: Stepper) -> Paths:
        """One for each row of `unknowns`. No disturbance passes the `stops`."""
        plant, theta, cases = self._plant, self._plant.unknown * unknowns[:, :2], len(unknowns)
        shares = unknowns[:, 2:_DEPARTURES].reshape(cases, -1, len(NAMES))
        x = np.clip(plant.start.mean(axis=0) + shares[:, 0] * np.ptp(plant.start, axis=0) / 2, *plant.start)
        within, after, inputs, acted, drifting = [], [], [], [], []
        for k, own in enumerate(unknowns[:, _DEPARTURES:].reshape(cases, STEPS, -1).transpose(1, 0, 2)):
            inputs.append(law.inputs[k] + (x + plant.noise * shares[:, 1 + 2 * k] - law.states[k]) @ law.gains[k])
            acted.append(inputs[-1] * (1 + plant.slip * own[:, 4]))
            moving, times = np.column_stack([theta, own[:, :4], np.full(cases, k)]), self._times[k]
            within.append(stepper(k, self._jumped(k, x, acted[-1], theta), acted[-1], moving))
            thetas = self._drifted(moving.repeat(len(times), axis=0).T, np.tile(times, cases)[None]).full()
            drifting.append(thetas[0].reshape(cases, -1))
            reached, theta = within[-1][:, -1], thetas.reshape(2, cases, -1)[:, :, -1].T
            pushed = reached + (plant.disturbance + plant.relative * np.abs(reached)) * shares[:, 2 + 2 * k]
            after.append(x := np.clip(pushed, np.minimum(reached, stops[0]), np.maximum(reached, stops[1])))
        parts = within, after, inputs, acted, drifting
        return Paths(unknowns[:, :2], *(np.stack(values, axis=1) for values in parts))
