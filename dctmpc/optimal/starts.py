"""First guesses for the optimiser, which finds only the optimum nearest to its guess, and the size of each row."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import Array, clipped
from dctmpc.optimal.collocation import Trajectory
from dctmpc.process.definition import Process
from dctmpc.process.law import Law
from dctmpc.process.stepmap import COARSE, Rows, StepMap

_LEVELS = (0.0, 0.003, 0.01, 0.03, 0.06, 0.1, 0.2, 0.35, 0.5, 0.75, 1.0)  # of an input's range
_WIDE = 10  # bounds this many times a state's largest size say nothing about its scale
_KNOTS, _POPULATION, _GENERATIONS, _SIMULATED_STEPS = 9, 30, 30, 100_000
_PENALTY = 10.0  # on a violation, against the objective, both in ranges


class Starts(NamedTuple):
    paths: list[Trajectory]  # the best first
    ranges: Float[Array, " row"]  # that they suggest


def simulate(
    step_map: StepMap,
    inputs: Float[Array, "step input"],
    theta: Float[Array, " parameter"],
    disturbances: Float[Array, "step state"] | None = None,
) -> Float[Array, "step+1 row"]:
    """The rows of a batch under these inputs, from its start. They are NaN from a step that cannot be integrated."""
    rows, system = step_map.rows, step_map.rows.system
    first = rows.first(system.process.initial_state, 0, system.process.rest_input)
    law = Law(np.tile(first[: system.nx], (len(inputs), 1)), inputs, np.zeros((len(inputs), system.nu, system.nx)))
    if disturbances is None or not disturbances.any():
        values = step_map.roll_out(first, theta, law, slopes=False).values
    else:
        values = np.tile(first, (len(inputs) + 1, 1))
        for k, push in enumerate(disturbances):
            point = np.concatenate([values[k], inputs[k], theta])[None]
            reached = step_map.values(point)[:, : system.nx]
            reached[0, : len(push)] = step_map.step.end(reached[0, : len(push)], push)
            values[k + 1] = step_map.lifted(point, reached[:, :, None]).values
        values = values[1:]
    values[np.logical_or.accumulate(~np.isfinite(values[:, : system.nx]).all(axis=1))] = np.nan
    return np.vstack([np.where(np.arange(rows.count) < system.nx, first, values[0]), values])


def row_ranges(rows: Rows, batch: Float[Array, "n row"], otherwise: Array | float = 1.0) -> Float[Array, " row"]:
    """Each row's scale: the width of its bounds, or its largest size in the `batch` if those are open or far wider."""
    sizes = np.nan_to_num(np.abs(batch), posinf=0).max(axis=0)
    np.maximum.at(sizes, rows.sources[rows.inside], sizes[rows.inside])  # A pulse may be gone by the next sample.
    declared = np.ptp(rows.bounds, axis=0)
    ends = np.where(np.isfinite(rows.bounds), np.abs(rows.bounds), 0).max(axis=0)
    idle = sizes <= 1e-6 * np.minimum(declared, otherwise)  # so a far bound does not make a state idle
    sizes = np.where(idle, np.where(ends > 0, ends, otherwise), sizes)
    ranges = np.where(declared <= _WIDE * sizes, declared, sizes)
    ranges[rows.held] = ranges[rows.moves] = np.ptp(rows.system.process.input_bounds, axis=0)[rows.limited]
    return ranges[rows.sources]


def violation(rows: Rows, batch: Float[Array, "n row"], ranges: Float[Array, " row"]) -> float:
    """The sum, over the rows, of the most that each passes a limit, as a share of its range."""
    bounds = np.tile(rows.bounds, (len(batch) - 1, 1, 1))
    if len(bounds) == rows.system.process.steps:
        bounds[-1] = rows.last_bounds
    excess = np.maximum(bounds[:, 0] - batch[1:], batch[1:] - bounds[:, 1]) / ranges
    return float(np.maximum(np.nan_to_num(excess, nan=1e3, posinf=1e3), 0).max(axis=0).sum())


def cost(rows: Rows, batch: Float[Array, "n row"]) -> float:
    """The objective, so that less is better, with the price of the soft constraints."""
    process, goals = rows.system.process, batch[:, rows.goals]
    if process.objective.final:
        found = -goals[-1, 0] if process.objective.maximize else goals[-1, 0]
    else:
        times, targets = process.sample_time * np.arange(len(batch)), process.objective.track.values()
        found = sum(t.weight * np.sum((v - t.at(times)) ** 2) for t, v in zip(targets, goals.T, strict=True))
    found += np.maximum(batch[1:, rows.soft], 0).sum(axis=0) @ [
        item.price for item in process.soft_constraints.values()
    ]
    return float(np.nan_to_num(found, nan=np.inf))


def starting_paths(step_map: StepMap, theta: Float[Array, " parameter"], length: int, *, evolve: bool) -> Starts:
    """The best simulated batch with constant inputs, with exponential ones and with late ones.

    With `evolve`, one that is bred from them all comes before those.
    """
    rows, process = step_map.rows, step_map.rows.system.process
    times = np.linspace(0, 1, length)[:, None]
    shapes = [np.ones_like(times)]
    if process.objective.final:
        shapes += [np.exp(4 * (times - 1)), 1.0 * (times > 0.3)]
    with np.errstate(all="ignore"):
        families = [[(u, simulate(step_map, u, theta)) for u in _profiles(process, shape)] for shape in shapes]
        # The median batch is neither starved nor flooded.
        largest = [np.nan_to_num(np.abs(batch), posinf=0).max(axis=0) for family in families for _, batch in family]
        typical = np.median(largest, axis=0)
        ranges = row_ranges(rows, typical[None], np.where(np.max(largest, axis=0) > 0, np.max(largest, axis=0), 1))

        def merit(trial: tuple[Array, Array]) -> tuple[float, float]:
            return max(violation(rows, trial[1], ranges), 0.05), cost(rows, trial[1])

        best = sorted((min(family, key=merit) for family in families), key=merit)
        ranges = row_ranges(rows, np.vstack([batch for _, batch in best]), ranges)
        if evolve:
            seeds = sorted((trial for family in families for trial in family), key=merit)
            best.insert(0, _evolved(step_map, theta, [inputs for inputs, _ in seeds], ranges))
    distinct = {inputs.tobytes(): Trajectory(_carried(batch[:, : rows.system.nx]), inputs) for inputs, batch in best}
    return Starts(list(distinct.values()), ranges)


def _evolved(step_map: StepMap, theta: Array, seeds: list[Array], ranges: Array) -> tuple[Array, Array]:
    """The best piecewise linear inputs that differential evolution finds from these, and their batch."""
    from scipy.optimize import differential_evolution  # a controller does not need SciPy's optimisers

    rows, process, length = step_map.rows, step_map.rows.system.process, len(seeds[0])
    (low, high), knots = process.input_bounds, np.linspace(0, length - 1, min(length, _KNOTS)).round().astype(int)
    hats = np.column_stack([np.interp(np.arange(length), knots, corner) for corner in np.eye(len(knots))])

    coarse = StepMap(step_map.step, COARSE)

    def inputs_of(genes: Array) -> Array:  # squared, since a feed often matters most far below its bound
        return followable(process, low + (high - low) * (hats @ genes.reshape(len(knots), -1)) ** 2)

    def merit(genes: Array) -> float:
        batch = simulate(coarse, inputs_of(genes), theta)
        # Damped, so that a batch far beyond its limits cannot pay for that with its yield.
        return float(np.arcsinh(min(cost(rows, batch) / ranges[rows.goals[0]], 1e6))) + _PENALTY * violation(
            rows, batch, ranges
        )

    rng = np.random.default_rng(0)
    genes = np.array([np.sqrt((seed[knots] - low) / (high - low)).ravel() for seed in seeds[: _POPULATION // 2]])
    drawn = genes[rng.integers(len(genes), size=_POPULATION - len(genes))]
    population = np.vstack([genes, np.clip((drawn + 0.05) * np.exp(0.5 * rng.standard_normal(drawn.shape)), 0, 1)])
    generations = min(_GENERATIONS, _SIMULATED_STEPS // (_POPULATION * length))
    options = {
        "strategy": "currenttobest1bin",
        "recombination": 0.9,
        "mutation": (0.4, 0.9),
        "tol": 1e-4,
        "polish": False,
    }
    found = differential_evolution(
        merit, [(0, 1)] * genes.shape[1], init=population, maxiter=generations, rng=rng, **options
    )
    inputs = inputs_of(found.x)
    return inputs, simulate(step_map, inputs, theta)


def followable(
    process: Process, inputs: Float[Array, "step input"], before: Float[Array, " input"] | None = None
) -> Float[Array, "step input"]:
    """As close to these inputs as `max_move` allows, from the input `before` them or else from rest."""
    last = process.rest_input if before is None else before
    for k in range(len(inputs) if np.isfinite(process.max_moves).any() else 0):
        last = inputs[k] = clipped(inputs[k], last - process.max_moves, last + process.max_moves)
    return inputs


def _profiles(process: Process, shape: Array) -> Iterator[Array]:
    """The inputs at rest, and then at several heights of this shape: all together, and each alone."""
    (low, high), rest = process.input_bounds, np.tile(process.rest_input, (len(shape), 1))
    yield rest
    subsets = [np.ones(len(low), bool), *(np.eye(len(low), dtype=bool) if len(low) > 1 else ())]
    for chosen, level in itertools.product(subsets, _LEVELS):
        yield followable(process, np.where(chosen, low + level * shape * (high - low), rest))


def _carried(states: Array) -> Array:
    """With the last state that could be integrated repeated to the end."""
    return np.asarray(states[np.minimum(np.arange(len(states)), np.isfinite(states).all(axis=1).sum() - 1)])
