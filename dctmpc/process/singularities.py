"""Where a process's equations are undefined, or not smooth, inside its bounds."""

import casadi as ca
import numpy as np

from dctmpc.arrays import Array
from dctmpc.process.definition import Process
from dctmpc.process.program import to_program
from dctmpc.process.sampling import draw
from dctmpc.process.scale import ParameterScale, domain, scaled_rates
from dctmpc.settings import KeyPath

_KINKS = {"fabs", "fmin", "fmax", "sign", "lt", "le", "eq", "if_else_zero"}


def undefined_points(process: Process) -> list[tuple[KeyPath, str]]:
    """For each derivative that fails somewhere, its key path in a process file and such a point."""
    z, rates = scaled_rates(process)
    points = _probes(process)
    found: list[tuple[KeyPath, str]] = []
    for i, name in enumerate(process.state_names):
        values = _evaluate(z, ca.vertcat(rates[i], *_divisors(rates[i])), points)
        failing = [points[row] for row in np.flatnonzero(~np.isfinite(values[:, 0]))[:1]]
        # A pole between the sampled points shows as a divisor that changes its sign.
        failing += [_crossing(z, rates[i], j, points, values[:, 1 + j]) for j in _changing_sign(values[:, 1:])[:1]]
        if failing:
            message = (
                f"the derivative of {name} is undefined inside the bounds, at {describe(process, failing[0])}. Look "
                "for a division by 0, a logarithm of 0 or a root of less than 0, and narrow the bounds to exclude it."
            )
            found.append((("derivatives", name), message))
    return found


def is_smooth(process: Process) -> bool:
    """False for a kink, as in `max`, or an infinite slope, as that of a root at 0."""
    z, rates = scaled_rates(process)
    kinked = any(operation in _KINKS for operation, *_ in to_program(process.rates))
    return not kinked and bool(np.isfinite(_evaluate(z, ca.vec(ca.jacobian(rates, z)), _probes(process))).all())


def describe(process: Process, z: Array) -> str:
    ny = len(process.states) + len(process.inputs)
    values = [*z[:ny], *ParameterScale(process).parameters(z[ny:])]
    names = process.state_names + process.input_names + process.parameter_names
    return ", ".join(f"{name} = {value:.4g}" for name, value in zip(names, values, strict=True))


def _probes(process: Process) -> Array:
    box, rng = domain(process), np.random.default_rng(0)
    corners = np.where(rng.random((500, box.shape[1])) < 0.5, *box)
    return np.vstack([box.mean(axis=0), draw(rng, box, 1500), box, corners])


def _evaluate(z: ca.SX, result: ca.SX, points: Array) -> Array:
    return np.asarray(ca.Function("probe", [z], [result]).map(len(points))(points.T).full().T)


def _divisors(expression: ca.SX) -> list[ca.SX]:
    found, seen, pending = [], set(), [expression]
    while pending:
        node = pending.pop()
        if node.element_hash() not in seen:
            seen.add(node.element_hash())
            pending += [node.dep(i) for i in range(node.n_dep())]
            if node.op() in (ca.OP_DIV, ca.OP_INV):
                found.append(pending[-1])
    return found


def _changing_sign(values: Array) -> list[int]:
    return [int(j) for j in np.flatnonzero((values > 0).any(axis=0) & (values < 0).any(axis=0))]


def _crossing(z: ca.SX, rate: ca.SX, j: int, points: Array, values: Array) -> Array:
    """Where divisor j is nearest to 0, on the line between two points at which its sign differs."""
    line = np.linspace(points[np.argmax(values > 0)], points[np.argmax(values < 0)], 20_001)
    return np.asarray(line[np.nan_to_num(np.abs(_evaluate(z, _divisors(rate)[j], line)), nan=0).argmin()])
