"""Logged batches as arrays, in the process's units and time."""

from dataclasses import dataclass
from typing import NamedTuple

from dctmpc.arrays import Array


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
    inputs: dict[str, Series]  # every input; each value holds until the next, and the first also before it
    samples: dict[str, Series]  # of states and definitions; only 0 <= time <= until
    files: tuple[str, ...]
