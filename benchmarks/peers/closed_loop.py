"""One batch under one controller, timed and judged alike for every controller."""

import gc
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from dctmpc import Process
from dctmpc.process.expressions import constraints_of, values_along
from dctmpc.process.ranges import TOLERANCE, state_range
from workers.simulated import SimulatedPlant
from workers.spec import ReactorSettings

# Maps a measured state to the input, and to whether the controller stands by that input.
Policy = Callable[[np.ndarray], tuple[np.ndarray, bool]]


@dataclass(frozen=True)
class Violations:
    """How many steps broke a limit, and the excess that was the largest share of its limit's range."""

    steps: int = 0
    variable: str | None = None  # or a constraint's label
    excess: float = 0.0  # in the variable's own unit


@dataclass(frozen=True)
class Batch:
    """What one closed-loop run achieved, and the CPU time of each of its steps."""

    score: float
    violations: Violations
    failed_steps: int
    step_seconds: np.ndarray


def run_batch(process: Process, parameters: Mapping[str, float], policy: Policy) -> Batch:
    """Control a campaign's simulated plant, undisturbed, with these true parameters. Only the policy is timed."""
    plant = SimulatedPlant(process, ReactorSettings.model_validate({"plant": {"parameters": parameters}}), seed=0)
    reached, chosen, seconds = [plant.state], [], []
    failed_steps = 0
    gc.collect()  # or a step would pay for what the set-up left behind
    for step in range(process.steps):
        measurement = plant.samples(step)
        started = time.process_time()
        u, succeeded = policy(measurement)
        seconds.append(time.process_time() - started)
        failed_steps += not succeeded
        chosen.append(np.array(u, dtype=float))
        plant.apply(step, chosen[-1])
        reached.append(plant.state)
    states, inputs, truth = np.array(reached), np.array(chosen), process.parameter_values(parameters)
    return Batch(
        score=process.score(states, inputs, truth),
        violations=find_violations(process, states, inputs, truth),
        failed_steps=failed_steps,
        step_seconds=np.array(seconds),
    )


def find_violations(
    process: Process, states: np.ndarray, inputs: np.ndarray, parameters: np.ndarray | None = None
) -> Violations:
    """Judge each step by its input and by the state that it leads to. The parameters default to nominal."""
    names, excesses, ranges = zip(*_limits(process, states, inputs, parameters), strict=True)
    excess = np.column_stack(excesses)
    share = excess / np.maximum(ranges, 1e-9)
    steps = int((~(share <= TOLERANCE)).any(axis=1).sum())  # written so that NaN is a violation
    if steps == 0:
        return Violations()
    step, column = np.unravel_index(np.argmax(share), share.shape)
    return Violations(steps, names[column], float(excess[step, column]))


def _limits(
    process: Process, states: np.ndarray, inputs: np.ndarray, parameters: np.ndarray | None
) -> Iterator[tuple[str, np.ndarray, float]]:
    """Each limit's name, its excess at each step, and its range."""
    for state, values in zip(process.states, states.T, strict=True):
        lo, hi = state.bounds
        yield state.name, np.maximum(lo - values, values - hi)[1:], state_range(hi - lo, _largest(values))
    for item, most, values in zip(process.inputs, process.max_moves, inputs.T, strict=True):
        lo, hi = item.bounds
        yield item.name, np.maximum(lo - values, values - hi), hi - lo
        yield f"move of {item.name}", np.abs(np.diff(values, prepend=item.rest)) - most, state_range(hi - lo, most)
    for constraint in constraints_of(process):
        sides = values_along(process, [constraint.small, constraint.large], states, inputs, parameters)[1:]
        applies = np.arange(1, len(states)) >= (process.steps if constraint.final else 1)
        yield constraint.label, np.where(applies, sides[:, 0] - sides[:, 1], -np.inf), _largest(sides)


def _largest(values: np.ndarray) -> float:
    return float(np.max(np.abs(values), where=np.isfinite(values), initial=0))
