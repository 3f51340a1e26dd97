"""Serves one insilicho culture on standard input and output, a line of JSON at a time.

It runs in that package's own environment, and imports nothing of dctmpc. The first line is the seed, and each further
one a feed and for how long it is held. Each is answered with the states.
"""

import dataclasses
import json
import sys
from collections.abc import Callable

from insilicho import parameters, run, solver

TEMPERATURE, VOLUME = 36.4, 0.05  # °C and L, as in the package's own example


def serve() -> None:
    culture = run.GrowCHO({}, None, None, random_seed=json.loads(input()))  # which draws each parameter to 5%
    states = dataclasses.replace(culture.initial_conditions, V=VOLUME)
    print(json.dumps(vars(states)), flush=True)
    for line in sys.stdin:
        feed, hours = json.loads(line)
        held = {"feed_fn": _constant(feed), "temp_fn": _constant(TEMPERATURE)}
        states = parameters.InitialConditions(*solver.solve(culture.params, states, tspan=[0, hours], **held)[0][-1])
        print(json.dumps(vars(states)), flush=True)


def _constant(value: float) -> Callable[[float], float]:
    return lambda _: value


if __name__ == "__main__":
    serve()
