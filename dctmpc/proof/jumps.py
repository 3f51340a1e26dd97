"""What the proof needs of a process's jumps: their values, and whether they keep a state on its side of a bound.

Unlike a flow, a jump can cross a bound from anywhere. Intervals alone seldom show that it does not, since a mixture
such as k·S + (1 − k)·S_in is exactly on the bound where S and the dose are 0. So the mean value theorem is used from
there.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np
from jaxtyping import Bool, Float

from dctmpc.arrays import Array
from dctmpc.jit.kernels import kernel, part
from dctmpc.process.system import System
from dctmpc.proof.intervals import run_intervals
from dctmpc.proof.rewriting import IntervalCode, constant_ranges, interval_code


class Jumps(NamedTuple):
    moved: Bool[Array, " x"]
    values: IntervalCode  # x after the jump
    faces: Float[Array, "side x"]  # the bounds that may be natural
    # By side and then by state: how far the jump lands from the face, as a sum of slopes times distances. Its
    # argument is z and then the point where the slopes are taken, which no rewrite may take for z.
    distances: IntervalCode
    idle: Float[Array, " input"]  # the inputs from which those distances count


def jumps_of(system: System, faces: Float[Array, "side x"]) -> Jumps:
    z, nx, idle = system.z, system.nx, np.clip(0, *system.process.input_bounds)
    between, fed, distances = ca.SX.sym("between", z.numel()), slice(nx, nx + system.nu), ca.SX.zeros(2 * nx)
    for side, i in np.argwhere(np.isfinite(faces)).tolist():
        if i in system.jumping:
            face = float(faces[side, i])
            on_face = ca.substitute(system.jump[i], z[i], face)
            distances[side * nx + i] = (
                (ca.substitute(on_face, z[fed], ca.SX(idle)) - face)
                + ca.dot(ca.substitute(ca.gradient(on_face, z[fed]), z[fed], between[fed]), z[fed] - idle)
                + ca.substitute(ca.gradient(system.jump[i], z[i]), z[i], between[i]) * (z[i] - face)
            )
    values = system.jump if system.jumping else z[:nx]
    moved = np.isin(np.arange(nx), system.jumping)
    landing = interval_code(ca.vertcat(z, between), distances)
    return Jumps(moved, interval_code(z, values), np.array(faces, order="C"), landing, idle)


@kernel
def keeps(jumps: Jumps, box: Array, side: int, i: int) -> bool:
    """Whether state i lands on the inner side of this face, from anywhere in the `box` of z."""
    sign, face, nx = 2.0 * side - 1.0, jumps.faces[side, i], len(jumps.moved)
    values, distances = constant_ranges(jumps.values), constant_ranges(jumps.distances)
    for j in range(box.shape[1]):
        values[j, 0] = distances[j, 0] = box[0, j]
        values[j, 1] = distances[j, 1] = box[1, j]
    if _bounded(jumps.values, i, values) and sign * values[jumps.values.results[i], side] <= sign * face:
        return True
    for j in range(box.shape[1]):  # The slopes are taken all the way from the face and from the idle inputs.
        origin = face if j == i else jumps.idle[j - nx] if nx <= j < nx + len(jumps.idle) else box[0, j]
        values[j, 0] = distances[box.shape[1] + j, 0] = min(box[0, j], origin)
        values[j, 1] = distances[box.shape[1] + j, 1] = max(box[1, j], origin)
    defined = _bounded(jumps.values, i, values) and _bounded(jumps.distances, side * nx + i, distances)
    return bool(defined and sign * distances[jumps.distances.results[side * nx + i], side] <= 0)


@part
def _bounded(program: IntervalCode, result: int, ranges: Array) -> bool:
    return run_intervals(program.instructions, program.starts[result], program.starts[result + 1], ranges)
