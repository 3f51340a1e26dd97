"""Small processes given as text, with a truth that shares no code with the proof: NumPy evaluates, SciPy integrates."""

import itertools
from typing import NamedTuple

import numpy as np
import pytest
import yaml
from scipy.integrate import solve_ivp

from dctmpc import Uncertainty, load_process
from dctmpc.process.law import Law
from dctmpc.process.system import system_of
from dctmpc.proof.natural import step_of
from dctmpc.proof.prover import Prover, ThetaSet

_FUNCTIONS = {name: getattr(np, name) for name in ("exp", "log", "tanh", "sin", "cos", "tan", "abs")}
_FUNCTIONS |= {"atan": np.arctan, "min": np.minimum, "max": np.maximum, "sqrt": lambda x: np.sqrt(np.maximum(x, 0))}


class Paths(NamedTuple):
    states: np.ndarray  # (step + 1, path, state)
    inputs: np.ndarray  # (step, path, input)


class Plant:
    """`states` maps a name to (initial, low, high). `inputs` and `parameters` hold bounds, or a file's entry."""

    def __init__(
        self, path, states, derivatives, *, inputs=None, parameters=None, disturbance=0, noise=0, errors=None, **more
    ):
        def entries(items):
            return {name: item if isinstance(item, dict) else {"bounds": list(item)} for name, item in items.items()}

        self.file = {
            "sample_time": 1,
            "steps": 20,
            "states": {name: {"initial": start, "bounds": bounds} for name, (start, *bounds) in states.items()},
            "inputs": entries(inputs or {"u": (-1, 1)}),
            "parameters": entries(parameters or {}),
            "derivatives": derivatives,
            "objective": {"maximize": next(iter(states))},
        } | more
        path.write_text(yaml.safe_dump(self.file, sort_keys=False))
        self.process = load_process(path)
        self.system = system_of(self.process)
        self.disturbance, self.noise = (np.full(len(states), bound, float) for bound in (disturbance, noise))
        declared = Uncertainty(disturbance=dict(zip(states, self.disturbance.tolist(), strict=True)), **errors or {})
        self.prover = Prover(step_of(self.system, np.ones(self.system.nx), declared), self.padded(self.noise))
        count = len(self.process.parameters)
        self.prior = ThetaSet(np.zeros(count), np.eye(count), np.outer([-1.0, 1.0], np.ones(count)))

    def padded(self, values):
        """With a 0 for the clock, if there is one."""
        return np.pad(values, [(0, 0)] * (np.ndim(values) - 1) + [(0, self.system.timed)])

    def box(self, radius=0):
        return self.process.initial_state + np.outer([-1, 1], np.broadcast_to(radius, len(self.noise)))

    def law(self, inputs, states=0, gains=0):
        inputs = np.array(inputs, float).reshape(-1, self.system.nu)
        shape = (*inputs.shape, len(self.noise))
        return np.broadcast_to(states, shape[::2]) * 1.0, inputs, np.broadcast_to(gains, shape) * 1.0

    def prove(self, law, first=None, *, step=0, held=None, theta=None, budget=0):
        first = self.system.clocked(self.box() if first is None else first, step)
        held = self.process.rest_input if held is None else np.array(held, float)
        law = Law(self.padded(law[0]), law[1], self.padded(law[2]))
        return self.prover.prove(step, first, held, theta or self.prior, law, budget)

    def parameters(self, theta):
        values = {}
        for (name, item), column in zip(self.file["parameters"].items(), np.transpose(theta), strict=True):
            power = -1 if item.get("reciprocal") else 1
            low, high = np.array(item["bounds"], float) ** power
            values[name] = (low + (high - low) * (column + 1) / 2) ** power
        return values

    def step(self, states, inputs, theta, step=0, *, longest=np.inf):
        """Each row one step on, with no disturbance."""
        names = _FUNCTIONS | self.parameters(theta) | dict(zip(self.file["inputs"], inputs.T, strict=True))
        codes = [compile(str(self.file["derivatives"][name]), name, "eval") for name in self.file["states"]]

        def rates(t, flat):
            names.update(zip(self.file["states"], flat.reshape(states.shape).T, strict=True), t=t)
            found = np.empty(states.shape)
            for i, code in enumerate(codes):
                found[:, i] = eval(code, names)
            return found.ravel()

        times, band = self.process.sample_time * np.array([step, step + 1]), states.shape[1] - 1
        options = {"rtol": 1e-11, "atol": 1e-13, "max_step": longest, "lband": band, "uband": band}
        solution = solve_ivp(rates, times, states.ravel(), "LSODA", times[1:], **options)
        assert solution.success
        return solution.y.reshape(states.shape)

    def paths(self, law, first=None, *, step=0, theta=None, count=32, seed=0, longest=np.inf):
        """Most draws are corners. Half of the paths keep the same disturbance and noise throughout."""
        rng, first, theta = np.random.default_rng(seed), self.box() if first is None else first, theta or self.prior

        def draws(size, count=count):
            return np.clip(rng.uniform(-4, 4, (count, size)), -1, 1)

        nx, stops = len(self.noise), self.prover.dynamics.stops[:, : len(self.noise)]
        thetas = theta.centre + draws(len(theta.centre), 50 * count) @ theta.axes.T
        thetas = thetas[((thetas >= theta.box[0]) & (thetas <= theta.box[1])).all(axis=1)][:count]
        states, inputs = [first.mean(axis=0) + draws(nx) * np.ptp(first, axis=0) / 2], []
        steady, kept = (draws(nx), draws(nx)), (np.arange(count) % 2 == 0)[:, None]
        for k, (nominal, planned, gain) in enumerate(zip(*law, strict=True)):
            error, push = (np.where(kept, same, draws(nx)) for same in steady)
            inputs.append(planned + (states[-1] + self.noise * error - nominal) @ gain.T)
            reached = self.step(states[-1], inputs[-1], thetas, step + k, longest=longest)
            pushed = reached + self.disturbance * push
            states.append(np.clip(pushed, np.minimum(reached, stops[0]), np.maximum(reached, stops[1])))
        return Paths(np.array(states), np.array(inputs))

    def margins(self, proof, paths, held=None):
        """How far the proof reaches beyond every path, by (step, side, entry), for states, inputs and moves."""
        held = self.process.rest_input if held is None else held
        moves = np.diff(paths.inputs, axis=0, prepend=np.broadcast_to(held, paths.inputs[:1].shape))
        values = np.concatenate([paths.states[1:], paths.inputs, moves], axis=2)
        entries = [*range(len(self.noise)), *range(self.system.nx, self.system.nx + 2 * self.system.nu)]
        return proof.reach[:, :, entries] - np.stack([-values.min(axis=1), values.max(axis=1)], axis=1)


@pytest.fixture(scope="session")
def plant(tmp_path_factory):
    folder, numbers = tmp_path_factory.mktemp("plants"), itertools.count()
    return lambda *given, **named: Plant(folder / f"plant-{next(numbers)}.yaml", *given, **named)


@pytest.fixture(scope="session")
def random_plant(plant):
    """Two or three states that turn into each other at random rates. No term takes from a state that has run out."""

    def make(rng, **more):
        names = list("xyz")[: rng.integers(2, 4)]
        derivatives = {name: f"-{rng.uniform(0.05, 0.5):.3f} * {name}" for name in names}
        derivatives["x"] += " + u * (2 - x)"
        shapes = (
            "{b} * {a} / ({small} + {a})",
            "{b} * {a} / ({small} + {a} + {a}**2 / {c})",
            "{a}**2 / ({c}**2 + {a}**2)",
            "min({a}, {c} * {b})",
            "max({a} - {c}, 0)",
            "({a} - min({a}, {c}))",
            "{a} * abs({b} - {c})",
            "{a} * exp(-{c} / (1 + {b}))",
            "tanh({a} / {small})",
            "sqrt({a}) * {a}",
            "{a} * (1 + sin(3 * t))",
            "{a} * max(0, min(1, 20 * (t - 1.4)))",
            "{a} * (1 + {b})**q",
            "30 * {a}",
        )
        for n, shape in enumerate(rng.choice(shapes, 3, replace=False)):
            a, b = rng.permutation(names)[:2] if n else names[:2]
            term = shape.format(a=a, b=b, c=f"{rng.uniform(0.2, 1):.3f}", small=f"{10 ** rng.uniform(-3, 0):.4f}")
            term = f"{rng.uniform(0.2, 1):.3f} * p * {term}"
            derivatives[a] += f" - {term} / q"
            derivatives[b] += f" + 0.5 * {term}"
        spread = float(10 ** rng.uniform(-2, -0.7))
        parameters = {"p": (1 - spread, 1 + spread), "q": {"bounds": [1 - spread, 1 + spread], "reciprocal": True}}
        states = {name: (float(rng.uniform(0.1, 1)), 0, None) for name in names}
        return plant(states, derivatives, inputs={"u": (0, 1)}, parameters=parameters, sample_time=0.5, **more)

    return make
