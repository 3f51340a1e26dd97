"""Where a process's equations are undefined, or not smooth."""

import casadi as ca
import numpy as np

from dctmpc.arrays import Array
from dctmpc.io import KeyPath
from dctmpc.process.definition import Process
from dctmpc.process.expressions import scope_of
from dctmpc.process.program import to_program
from dctmpc.process.system import System

_KINKS = {"fabs", "fmin", "fmax", "sign", "lt", "le", "eq", "if_else_zero"}


def undefined_start(process: Process, parameters: Array | None = None) -> list[tuple[KeyPath, str]]:
    """The key path and a message for each jump or derivative that has no value at the start of the batch.

    Elsewhere the equations need a value only where the reactor can go, and the proof sees to that.
    """
    values = process.nominal_parameters if parameters is None else parameters
    start, scope = (process.initial_state, process.rest_input, values, process.clock(0)), scope_of(process)
    jump = scope.function("jump", [scope.expression(process.jumps.get(name, name)) for name in process.state_names])
    jumped = jump(*start).full().ravel()
    section, found = ("derivative", process.rates(jumped, *start[1 : 3 + process.timed]).full().ravel())
    section, found = (section, found) if np.isfinite(jumped).all() else ("jump", jumped)
    message = (
        "the {} of {} is undefined at the initial state and the resting input. Look for a division by 0, a "
        "logarithm of 0 or a root of less than 0, and start a little away from it."
    )
    names = (name for name, value in zip(process.state_names, found, strict=True) if not np.isfinite(value))
    return [((f"{section}s", name), message.format(section, name)) for name in names]


def has_kinks(system: System) -> bool:
    formulas = ca.Function("formulas", [system.z], [ca.vertcat(system.rates, system.outputs, system.jump)])
    return any(operation in _KINKS for operation, *_ in to_program(formulas))


def is_smooth(system: System, points: Array) -> bool:
    """False for a kink, as in `max`, or an infinite slope at one of the points z, as that of a root at 0."""
    if has_kinks(system):
        return False
    formulas = ca.vertcat(system.rates, system.outputs, system.jump)
    slopes = ca.Function("slopes", [system.z], [ca.vec(ca.jacobian(formulas, system.z))])
    return bool(np.isfinite(slopes(points.T).full()).all())
