"""Logged batches as arrays, in the process's units and time."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dctmpc.arrays import Array
from dctmpc.process.definition import Process
from dctmpc.process.sensors import ON_STEP


class Series(NamedTuple):
    """One quantity, in the order of time. `low` and `high` are equal, except for a cell such as `<0.1`."""

    time: Array
    low: Array  # an open end is ±inf
    high: Array
    line: Array  # in `source`, as integers
    source: Array  # an index into the batch's `files`, as integers


@dataclass(frozen=True)
class Batch:
    name: str
    start: Array  # shape (2, states): lower and upper bounds on the state at time 0
    inputs: dict[str, Series]  # Each value holds until the next, and the first also before it. A bolus's are doses.
    samples: dict[str, Series]  # of states and definitions; only 0 <= time <= until
    files: tuple[str, ...]


def doses_of(process: Process, batch: Batch) -> tuple[Array, Array]:
    """The times of the boluses that were given, in order, and a row of inputs for each."""
    times, doses = np.zeros(0), np.zeros((0, len(process.inputs)))
    for place in np.flatnonzero(process.boluses).tolist():
        series = batch.inputs[process.input_names[place]]
        times = np.append(times, series.time[series.low != 0])
        doses = np.vstack([doses, np.outer(series.low[series.low != 0], np.arange(doses.shape[1]) == place)])
    steps, order = np.round(times / process.sample_time) * process.sample_time, np.argsort(times, kind="stable")
    return np.where(np.abs(times - steps) < ON_STEP * process.sample_time, steps, times)[order], doses[order]
