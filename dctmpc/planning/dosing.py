"""Turning a plan of any inputs into one of doses that can be given.

The convex problem knows no gaps. So its answer is rounded, and that decides which of the first steps have a dose. They
are solved for again with that settled, and then rounded to their resolution.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import Array
from dctmpc.planning.tube.problem import Problem
from dctmpc.process.doses import Doses


def free_steps(problem: Problem, most: int) -> int:
    """How many of the first steps have an entry of v for each input, in their order."""
    (steps, inputs, size), basis = problem.basis.shape, problem.basis
    own = (
        np.count_nonzero(basis[k]) == inputs and basis[k, 0, k * inputs]
        for k in range(min(most, steps, size // inputs))
    )
    return int(np.cumprod(list(map(bool, own))).sum())


def as_v(problem: Problem, inputs: Float[Array, "step input"], nominal: Float[Array, "_ input"]) -> Float[Array, " _"]:
    """The first entries of v, for these inputs of the `free_steps`."""
    return np.ravel((inputs - nominal[: len(inputs)]) / problem.span[-inputs.shape[1] :])


def settled(problem: Problem, doses: Doses, given: Float[Array, "step input"], nominal: Array) -> Problem:
    """With no dose where none is `given`, and at least the smallest elsewhere."""
    lower, upper, gapped = problem.lower.copy(), problem.upper.copy(), np.tile(doses.least > 0, len(given))
    first = slice(given.size)
    lower[first] = np.where(
        gapped, np.maximum(lower[first], as_v(problem, np.minimum(given, doses.least), nominal)), lower[first]
    )
    upper[first] = np.where(gapped & (given.ravel() == 0), lower[first], upper[first])
    return replace(problem, lower=lower, upper=np.maximum(upper, lower))
