"""Simulated logs of batches whose parameters scatter, with assays of every state."""

import csv
from pathlib import Path
from typing import Any

import numpy as np

from dctmpc import Process

RELATIVE, ABSOLUTE = 0.03, 0.002  # the error of an assay: a share of its value, and of the state's largest
_ASSAYS = 20  # of each state in one batch


def write_batch(
    stem: Path, process: Process, truth: np.ndarray, inputs: np.ndarray, bounds: np.ndarray, rng: np.random.Generator
) -> dict[str, Any]:
    """Write its log, and return its entry for a batches file beside it. `bounds` are the absolute errors."""
    advance, states = process.integrator(), [process.initial_state]
    times = process.sample_time * np.arange(process.steps + 1)
    for held, time in zip(inputs, times, strict=False):
        states.append(advance(states[-1], held, truth, *[time] * process.timed).full().ravel())
    drawn = np.unique(np.linspace(0, process.steps, _ASSAYS + 1).round().astype(int))[1:]
    values = np.array(states)[drawn]
    values += rng.uniform(-1, 1, values.shape) * (bounds + RELATIVE * np.abs(values))
    assays = dict(zip(drawn.tolist(), values, strict=True))
    names, path = [*process.input_names, *process.state_names], stem.with_suffix(".csv")
    with path.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["time", *names])
        for step, time in enumerate(times):
            row = [f"{value:.6g}" for value in (time, *inputs[min(step, len(inputs) - 1)], *assays.get(step, ()))]
            writer.writerow(row + [""] * (1 + len(names) - len(row)))
    return {"name": stem.name, "logs": [{"file": path.name, "time": "time", "columns": {name: name for name in names}}]}


def varied(inputs: np.ndarray, process: Process, rng: np.random.Generator) -> np.ndarray:
    """Each third of the batch gets its own share of these inputs."""
    shares = rng.uniform(0.7, 1.1, (3, inputs.shape[1]))[np.arange(len(inputs)) * 3 // len(inputs)]
    return np.asarray(np.clip(inputs * shares, *process.input_bounds))
