"""What a user should know about the limits between the samples."""

from dataclasses import replace

import numpy as np

from dctmpc.arrays import SIGN, Array, finite
from dctmpc.optimal.corridor import corridor_of
from dctmpc.planning.obstacles import limit_text
from dctmpc.process.definition import Process
from dctmpc.process.expressions import values_along
from dctmpc.process.inside import Inside
from dctmpc.process.ranges import state_range
from dctmpc.process.stepmap import Rows
from dctmpc.process.system import System, system_of
from dctmpc.proof.natural import step_of

_ACCURACY = 1e-6  # of the integrator
_BETWEEN = 0.01  # of a range: by how much the best batch may pass a limit between samples without a word


def passed_between(process: Process) -> str:
    """With `limits: samples`, the limits that the best batch passes inside a step."""
    if process.limits == "always" or not len((rows := Rows(system_of(replace(process, limits="always")))).inside):
        return ""
    (states, inputs, scales), system = corridor_of(process), rows.system
    inside = Inside(step_of(system, scales), _ACCURACY)
    points = np.hstack([states[:-1], inputs, np.tile(system.nominal_theta, (len(inputs), 1))])
    limits = SIGN * rows.bounds[:, rows.inside]
    excess = SIGN * inside.rows(points, slopes=False)[0][:, None] - limits
    shares = finite(excess / np.maximum(_ranges(system, states, inputs)[rows.watched], 1e-300))
    found: dict[str, str] = {}  # for each limit, where it is passed furthest
    for k, side, n in sorted(np.argwhere(shares > _BETWEEN).tolist(), key=lambda place: -shares[*place]):
        amount = f"by {excess[k, side, n]:.3g} ({shares[k, side, n]:.1%} of its range)"
        limit = limit_text(rows, side, rows.inside[n], limits[side, n])
        found.setdefault(limit, f"{limit} between steps {k} and {k + 1}, {amount}")
    remedy = "Limits hold only at the samples. To keep them in between too, add `limits: always` to the process."
    return f"The best batch passes {', and '.join(found.values())}. {remedy}" if found else ""


def _ranges(system: System, states: Array, inputs: Array) -> Array:
    """Of the states, and then of the constraints, for which it is the largest that either side is."""
    process, ranges = system.process, state_range(np.ptp(system.state_bounds, axis=0), np.abs(states).max(axis=0))
    sides = (
        values_along(process, [c.small, c.large], states[:, : len(process.states)], inputs, None)
        for c in system.constraints
    )
    return np.concatenate([ranges, [np.abs(finite(values[1:])).max() for values in sides]])
