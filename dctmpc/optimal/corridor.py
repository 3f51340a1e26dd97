"""Where the reactor runs: the best batch at the nominal parameters, and the range that it gives each row."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import Array
from dctmpc.io.cache import cached_arrays, source_digest
from dctmpc.optimal.collocation import Task
from dctmpc.optimal.search import Search
from dctmpc.process.choices import MAX_HORIZON
from dctmpc.process.definition import Process
from dctmpc.process.system import system_of

LONG_BATCH = 400  # steps


class Corridor(NamedTuple):
    """The system's states, the inputs between them, and the planner's rows' ranges."""

    states: Float[Array, "step+1 x"]
    inputs: Float[Array, "step input"]
    ranges: Float[Array, " row"]


def corridor_of(process: Process) -> Corridor:
    """From the cache if possible. It pays the penalty on moves."""
    length = min(process.steps, MAX_HORIZON if process.objective.final else LONG_BATCH)

    def solve() -> dict[str, Array]:
        task = Task(system_of(process).nominal_theta, process.rest_input)
        search = Search(process, task.theta, length)
        return Corridor(*search.best(task, penalise_moves=True, thrifty=True), search.ranges)._asdict()

    found = cached_arrays("corridor", [process.digest, source_digest(__name__)], solve)
    return Corridor(*(np.array(found[key]) for key in Corridor._fields))
