"""The one-step map Φ(z) that the planner works with, and its Jacobian.

Its state has a row for everything that a limit or the objective is about, so the planner needs only bounds on rows and
costs on rows. After the system's own states come: each input that has a `max_move`, as it was held; those inputs'
moves; the system's outputs; and with `limits: always`, the rows of `inside.py`. z is these rows, the inputs and θ.
"""

from functools import cached_property, lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np
from jaxtyping import Bool, Float

from dctmpc.arrays import Array, finite
from dctmpc.jit.kernels import kernel
from dctmpc.process.flow import Flow, empty_trace, integrate, keep_schedule, new_work, through_spans
from dctmpc.process.inside import Inside, watched
from dctmpc.process.law import Law
from dctmpc.process.machine import Code, assemble, evaluate
from dctmpc.process.step import Step
from dctmpc.process.system import System

TOLERANCE = 3e-4  # of the integrator, for planning. The true error is about a thousandth of it.
COARSE = 1e-2  # for choosing among guesses, which an error of a thousandth of that hardly sways
FINE = 1e-6  # for the networks, and the certificates that rest on them


class Tangents(NamedTuple):
    """Φ and ∂Φ/∂z at some points. The Jacobians mean nothing unless they were asked for."""

    values: Float[Array, "n row"]
    jacobians: Float[Array, "n row _lifted"]


class Rollout(NamedTuple):
    """The points met under a law, with `Tangents` there."""

    points: Float[Array, "step lifted"]
    values: Float[Array, "step row"]
    jacobians: Float[Array, "step row _lifted"]


class Rows:
    """Where each quantity stands in the planner's state."""

    def __init__(self, system: System) -> None:
        process, self.system = system.process, system
        self.limited = np.flatnonzero(np.isfinite(process.max_moves))  # the inputs that have a `max_move`
        sizes = [system.nx, len(self.limited), len(self.limited), len(system.constraints), len(system.goals)]
        sizes.append(len(process.soft_constraints))
        self.watched, windows = watched(system)  # for each row inside the step, its state or after those its constraint
        self.count = sum(sizes) + len(self.watched)
        parts = np.split(range(self.count), np.cumsum(sizes))
        self.states, self.held, self.moves, self.constraints, goals, self.soft, self.inside = parts
        self.later = self.inside[windows[:, 1] > 0]  # those that are not at the step's very start
        # For each row, the one that has the same quantity at the samples. That is itself unless it is inside the step.
        self.sources = np.r_[: sum(sizes), np.concatenate([self.states, self.constraints])[self.watched]]
        moving = [process.input_names[a] for a in self.limited]
        self.names = [*process.state_names, *["the time"] * system.timed, *process.schedules, *moving]
        self.names += [*(f"the move of {name}" for name in moving), *(c.label for c in system.constraints)]
        self.names += [*system.goals, *process.soft_constraints]
        self.names += [self.names[row] for row in self.sources[self.inside]]
        found = {name: i for i, name in enumerate(process.state_names)} | dict(zip(system.goals, goals, strict=True))
        self.goals = [int(found[term]) for term in process.objective.terms]
        # The entries of z that make up the system's own z.
        self.own = np.concatenate([self.states, self.count + np.arange(system.z.numel() - system.nx)])

        self.bounds = np.outer([-np.inf, np.inf], np.ones(self.count))
        self.bounds[:, self.states] = system.state_bounds
        self.bounds[:, self.moves] = np.outer([-1, 1], process.max_moves[self.limited])
        self.last_bounds = self.bounds.copy()  # at the end of the batch
        self.last_bounds[1, self.constraints] = 0
        self.bounds[1, self.constraints[[not item.final for item in system.constraints]]] = 0
        self.last_bounds[:, self.inside] = self.bounds[:, self.inside] = self.bounds[:, self.sources[self.inside]]

    def first(
        self, states: Float[Array, "*n state"], step: int, last_input: Float[Array, " input"]
    ) -> Float[Array, "*n row"]:
        """The rows at the start of a plan, for the process's `states` or several. Those that nothing reads are 0."""
        rows = np.zeros((*np.shape(states)[:-1], self.count))
        rows[..., self.states], rows[..., self.held] = self.system.clocked(states, step), last_input[self.limited]
        return rows

    @cached_property
    def further(self) -> tuple[ca.SX, ca.SX]:
        """z with the system's states already one step on, and the next values of the others at the sample."""
        system = self.system
        z = ca.SX.sym("z", self.count + system.z.numel() - system.nx)
        inputs = [z[int(self.count + a)] for a in self.limited]
        moves = [now - z[int(row)] for now, row in zip(inputs, self.held, strict=True)]
        return z, ca.vertcat(*inputs, *moves, ca.substitute(system.outputs, system.z, z[self.own.tolist()]))

    @cached_property
    def dependence(self) -> Bool[Array, "row lifted"]:
        """Whether each row's next value can depend on each entry of z, directly or through other states."""
        system, (z, further) = self.system, self.further
        reach = np.eye(z.numel(), dtype=bool)
        reach[np.ix_(self.states, self.own)] |= _pattern(system.rates, system.z)
        reach, jump = np.linalg.matrix_power(reach, system.nx), np.eye(z.numel(), dtype=bool)
        jump[np.ix_(self.states[: system.jump.numel()], self.own)] |= _pattern(system.jump, system.z)
        reach = reach @ jump
        return np.vstack([reach[self.states], _pattern(further, z) @ reach])[self.sources]


@lru_cache(maxsize=32)
def rows_of(system: System) -> Rows:
    return Rows(system)


def _pattern(results: ca.SX, z: ca.SX) -> Array:
    return np.array(ca.DM(ca.jacobian_sparsity(results, z), 1)).reshape(results.numel(), z.numel()) != 0


@kernel
def follow_law(
    flow: Flow, offset: Array, start: Array, law: Law, box: Array, directions: Array, tolerance: float
) -> Array:
    """Follow the law from z = `start`, keeping each z inside `box`. Each step adds the `offset` at its end.

    Returns, by (step, entry of z, column): z in column 0, then for the states Φ and ∂Φ/∂z · `directions`. Where a step
    cannot be integrated those are NaN, and the next starts from the law's own state.
    """
    states, inputs, gains = law
    (steps, nu, nx), (nz, count) = gains.shape, directions.shape
    out, z, trace = np.full((steps, nz, 2 + count), np.nan), start.copy(), empty_trace(1, nx, count)
    work = new_work(flow, count)
    for k in range(steps):
        for i in range(nx):
            z[i] = min(max(z[i] if np.isfinite(z[i]) else states[k, i], box[0, i]), box[1, i])
        for a in range(nu):
            total = inputs[k, a]
            for i in range(nx):
                total += gains[k, a, i] * (z[i] - states[k, i])
            z[nx + a] = min(max(total, box[0, nx + a]), box[1, nx + a])
        for j in range(nz):
            out[k, j, 0] = z[j]
        done = integrate(flow, z, directions, tolerance, 1.0, trace, work)
        for i in range(nx):
            for c in range(1 + count if done else 0):
                out[k, i, 1 + c] = trace.values[0, 3, i, c]
            z[i] = out[k, i, 1]
            if offset[i] != 0:
                z[i] = out[k, i, 1] = min(max(z[i] + offset[i], min(box[0, i], z[i])), max(box[1, i], z[i]))
        keep_schedule(flow.timetable, z[:nx])
        keep_schedule(flow.timetable, out[k, :nx, 1])
    return out


class StepMap:
    def __init__(self, step: Step, tolerance: float = TOLERANCE) -> None:
        self.step, self.flow, self.tolerance = step, step.flow, tolerance
        self.rows = rows = rows_of(step.system)
        self._box = np.hstack([step.natural, step.system.process.input_bounds])
        z, further = rows.further
        self._further: Code = assemble(z, ca.vertcat(further, ca.vec(ca.jacobian(further, z).T)))
        self._plain = rows.count == rows.system.nx
        self.inside = Inside(step, tolerance) if len(rows.inside) else None

    def point(
        self,
        states: Float[Array, " state"],
        number: int,
        inputs: Float[Array, " input"],
        theta: Float[Array, " parameter"],
    ) -> Float[Array, "1 lifted"]:
        """At the start of this step, for the states' own rows."""
        point = np.zeros((1, self.rows.own[-1] + 1))
        point[0, self.rows.own] = self.step.start(states, number, inputs, theta)
        return point

    def values(self, points: Float[Array, "n lifted"]) -> Float[Array, "n row"]:
        return self.lifted(points, self._integrated(points, 0)).values

    def tangents(self, points: Float[Array, "n lifted"]) -> Tangents:
        return self.lifted(points, self._integrated(points, len(self.rows.own)))

    def roll_out(
        self,
        first: Float[Array, " row"],
        theta: Float[Array, " parameter"],
        law: Law,
        *,
        slopes: bool = True,
        tolerance: float = 0.0,
    ) -> Rollout:
        """Follow the law from `first`, within the natural bounds and the inputs'. `slopes` asks for the Jacobians.

        The tube's bound is absolute, so it does not need one point to be the successor of the last. A `tolerance`
        replaces the map's own.
        """
        rows, nx = self.rows, self.rows.system.nx
        start = np.concatenate([first[:nx], law.inputs[0], theta])
        directions = np.eye(len(start), len(start) * slopes)
        offset, tolerance = self.step.errors.offset, tolerance or self.tolerance
        found = follow_law(self.flow, offset, start, law.for_kernels(), self._box, directions, tolerance)
        if self._plain:
            return Rollout(found[:, :, 0].copy(), found[:, :nx, 1].copy(), found[:, :nx, 2:].copy())
        points = np.zeros((len(found), rows.count + len(start) - nx))
        points[:, rows.own] = found[:, :, 0]
        points[:, rows.held] = np.vstack([first[rows.held], points[:-1, rows.count + rows.limited]])
        values, jacobians = self.lifted(points, found[:, :nx, 1:])
        points[1:, nx : rows.count] = finite(values[:-1, nx:])
        return Rollout(points, values, jacobians)

    def lifted(self, points: Float[Array, "n lifted"], ends: Float[Array, "n x _"]) -> Tangents:
        """Φ and ∂Φ/∂z for all rows, given the system's own next states and any Jacobian, side by side in `ends`."""
        if self._plain:
            return Tangents(ends[:, :, 0].copy(), ends[:, :, 1:].copy())
        rows, (count, nz), nx, sloped = self.rows, points.shape, ends.shape[1], ends.shape[2] > 1
        sampled, found = (
            rows.count - len(rows.inside),
            evaluate(self._further, np.hstack([ends[:, :, 0], points[:, nx:]])),
        )
        values, jacobians = np.hstack([ends[:, :, 0], found[:, : sampled - nx]]), np.zeros((count, rows.count, nz))
        if sloped:
            slopes = found[:, sampled - nx :].reshape(count, sampled - nx, nz)
            jacobians[:, :nx, rows.own], jacobians[:, nx:sampled, nx:] = ends[:, :, 1:], slopes[:, :, nx:]
            with np.errstate(invalid="ignore"):
                jacobians[:, nx:sampled] += slopes[:, :, :nx] @ jacobians[:, :nx]
        if self.inside:
            inside, jacobians[:, sampled:, rows.own] = self.inside.rows(points[:, rows.own].copy("C"), slopes=sloped)
            values = np.hstack([values, inside])
        return Tangents(values, jacobians)

    def output_derivatives(self, points: Float[Array, "n z"]) -> Float[Array, "n _output 1+z z"]:
        """Each output's gradient, and then its Hessian."""
        outputs, nz = self.rows.system.outputs.numel(), points.shape[1]
        return evaluate(self._output_code, points).reshape(len(points), outputs, 1 + nz, nz)

    @cached_property
    def _output_code(self) -> Code:
        z, outputs = self.rows.system.z, self.rows.system.outputs
        parts = (ca.hessian(outputs[n], z) for n in range(outputs.numel()))
        return assemble(z, ca.vertcat(ca.SX(0, 1), *(ca.vertcat(slope, ca.vec(bend)) for bend, slope in parts)))

    def _integrated(self, points: Array, directions: int) -> Array:
        own = np.ascontiguousarray(points[:, self.rows.own], float)
        lengths, along = np.full(len(own), self.flow.sample_time), np.eye(own.shape[1], directions)
        return np.asarray(
            through_spans(self.flow, own, lengths, 0 * lengths, along, self.tolerance, False)[:, : len(self.flow.scale)]
        )
