"""One batch under one controller, timed and judged alike for every controller."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from dctmpc import Process

# An excess counts as a violation above this share of the variable's range, which forgives solver tolerances.
TOLERANCE = 1e-6

# Maps a measured state to the input, and to whether the controller stands by that input.
Policy = Callable[[np.ndarray], tuple[np.ndarray, bool]]


@dataclass(frozen=True)
class Violations:
    """How many steps broke a bound, and the excess that was the largest share of its variable's range."""

    steps: int = 0
    variable: str | None = None
    excess: float = 0.0  # in the variable's own unit


@dataclass(frozen=True)
class Batch:
    """What one closed-loop run achieved, and the CPU time of each of its steps."""

    score: float
    violations: Violations
    failed_steps: int
    step_seconds: np.ndarray


def run_batch(process: Process, parameters: Mapping[str, float], policy: Policy) -> Batch:
    """Control an undisturbed plant with these true parameters. Only the policy is timed."""
    plant = process.integrator()
    truth = [parameters[name] for name in process.parameter_names]
    states = [np.array(process.initial_state, dtype=float)]
    inputs, seconds = [], []
    failed_steps = 0
    for _ in range(process.steps):
        measurement = states[-1].copy()
        started = time.process_time()
        u, succeeded = policy(measurement)
        seconds.append(time.process_time() - started)
        failed_steps += not succeeded
        inputs.append(np.array(u, dtype=float))
        states.append(np.asarray(plant(states[-1], u, truth)).ravel())
    return Batch(
        score=float(process.score(np.array(states))),
        violations=find_violations(process, np.array(states), np.array(inputs)),
        failed_steps=failed_steps,
        step_seconds=np.array(seconds),
    )


def find_violations(process: Process, states: np.ndarray, inputs: np.ndarray) -> Violations:
    """Judge each step by its input and by the state that it leads to."""
    values = np.hstack([states[1:], inputs])
    lower, upper = np.hstack([process.state_bounds, process.input_bounds])
    excess = np.maximum(lower - values, values - upper)
    share = excess / (upper - lower)
    steps = int((~(share <= TOLERANCE)).any(axis=1).sum())  # written so that NaN is a violation
    if steps == 0:
        return Violations()
    step, column = np.unravel_index(np.argmax(share), share.shape)
    names = [*process.state_names, *process.input_names]
    return Violations(steps, names[column], float(excess[step, column]))
