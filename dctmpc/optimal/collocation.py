"""A stretch of a batch as a nonlinear program: Radau collocation, solved by IPOPT."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from jaxtyping import Float

from dctmpc.arrays import Array
from dctmpc.process.flow import NODES, SLOPES
from dctmpc.process.inside import paths_of
from dctmpc.process.program import rebuilt
from dctmpc.process.step import Step
from dctmpc.process.stepmap import TOLERANCE, rows_of
from dctmpc.process.uncertainty import by_name

ROUNDING = 0.003  # of the kinks, as in `rebuilt`
_CROWDING = 2.5
# What is left of a bolus all but underflows, and the linear solver's scaling fails on that.
_UNSCALED = {"mumps_permuting_scaling": 0, "mumps_scaling": 0}


class Trajectory(NamedTuple):
    """The system's states, and the inputs between them."""

    states: Float[Array, "step+1 x"]
    inputs: Float[Array, "step input"]


class Found(NamedTuple):
    path: Trajectory
    converged: bool


@dataclass(frozen=True)
class Task:
    """What one solve is about, besides its first guess."""

    theta: Float[Array, " parameter"]
    last_input: Float[Array, " input"]
    step: int = 0  # of the batch, at which the path starts
    disturbances: Float[Array, "step state"] | None = None


class Collocation:
    """A problem of fixed length, in scaled variables. Steps past the end of the batch count for nothing."""

    def __init__(
        self,
        step: Step,
        ranges: Float[Array, " row"],
        *,
        length: int,
        elements: int,
        penalise_moves: bool,
        options: dict[str, Any],
        rounding: float = ROUNDING,
        expanded: bool = False,
    ) -> None:
        """`ranges` scales the rows. Each step has `elements` cubics.

        An `expanded` problem iterates twice as fast, but takes some sixty iterations' time to build.
        """
        rows, system, process = rows_of(step.system), step.system, step.system.process
        self._rows, self._ranges, self._step, self._length, self._elements = rows, ranges, step, length, elements
        nx, nu = system.nx, system.nu
        # Limits are kept at the nodes, so those crowd where a new input has its quick effects.
        self._edges = np.linspace(0, 1, elements + 1) ** (_CROWDING if process.limits == "always" else 1)
        self._units = np.concatenate([np.ptp(process.input_bounds, axis=0), np.tile(ranges[:nx], 3 * elements)])
        scaled = ca.MX.sym("v", len(self._units), length)
        first, last_input = ca.MX.sym("x0", nx), ca.MX.sym("u0", nu)
        theta, w = ca.MX.sym("theta", len(process.parameters)), ca.MX.sym("w", nx, length)
        weights, targets = (ca.MX.sym(name, len(rows.goals), length) for name in ("weights", "targets"))
        counted, priced = (ca.MX.sym(name, 1, length) for name in ("counted", "priced"))

        v = ca.diag(self._units) @ scaled
        u, x = v[:nu, :], v[-nx:, :] + w
        before, held = ca.horzcat(first, x[:, :-1]), ca.horzcat(last_input, u[:, :-1])
        defects, after, within = self._collocated(rounding).map(length)(before, held, v, w, theta)
        goals = after[rows.goals, :]
        cost = ca.dot(weights, goals if process.objective.final else (goals - targets) ** 2)
        if penalise_moves:
            penalty = ca.DM(by_name(process.objective.move_penalty, process.input_names))
            cost += ca.dot(counted, penalty.T @ (u - held) ** 2)
        for row, item in zip(rows.soft.tolist(), process.soft_constraints.values(), strict=True):
            passed = (after[row, :] + ca.sqrt(after[row, :] ** 2 + (rounding * ranges[row]) ** 2)) / 2
            cost += item.price * ca.dot(priced, passed)
        self._checked = np.concatenate([rows.moves, rows.constraints])
        checked = ca.vertcat(ca.diag(1 / ranges[self._checked]) @ after[self._checked.tolist(), :], within)
        self._within = within.shape[0]
        data = ca.vertcat(first, last_input, theta, *map(ca.vec, (w, weights, targets, counted, priced)))
        self._solver = ca.nlpsol(
            "optimum",
            "ipopt",
            {"x": ca.vec(scaled), "p": data, "f": cost, "g": ca.vec(ca.vertcat(defects, checked))},
            {
                "print_time": False,
                "show_eval_warnings": False,
                "calc_lam_p": False,
                "no_nlp_grad": True,
                "expand": expanded,
            }
            | {"ipopt": {"print_level": 0, "sb": "yes"} | (_UNSCALED if system.jumping else {}) | options},
        )

    @property
    def iterations(self) -> int:
        """Of the last solve."""
        return int(self._solver.stats()["iter_count"])

    def _collocated(self, rounding: float) -> ca.Function:
        """(state, input held, this step's variables, disturbance, θ) → (defects, the rows after the step, excesses)

        The excesses are those of the constraints at the nodes, and of the bounds just after a jump, where
        the limits hold `always`.
        """
        rows, system = self._rows, self._rows.system
        nx, nu, lengths = system.nx, system.nu, system.process.sample_time * np.diff(self._edges)
        rates = rebuilt(ca.Function("rates", [system.z], [system.rates]), guard_roots=True, rounding=rounding)
        x, held, w = ca.SX.sym("x", nx), ca.SX.sym("held", nu), ca.SX.sym("w", nx)
        v, theta = ca.SX.sym("v", len(self._units)), ca.SX.sym("theta", system.z.numel() - nx - nu)
        jump = ca.Function("jump", [system.z], [system.jump if system.jumping else system.z[:nx]])
        jumped = rebuilt(jump, guard_roots=True, rounding=rounding)(ca.vertcat(x, v[:nu], theta))
        nodes, defects = ca.horzcat(jumped, ca.reshape(v[nu:], nx, -1)), []
        for element, h in enumerate(lengths):
            own = nodes[:, 3 * element : 3 * element + 4]
            for stage in range(3):
                slope = h * rates(ca.vertcat(own[:, 1 + stage], v[:nu], theta))
                defects.append((own @ SLOPES[stage] - slope) / self._ranges[:nx])
        z, further = rows.further
        unread = ca.SX.zeros(rows.count - nx - len(rows.limited))
        reached = ca.vertcat(nodes[:, -1] + w, *(held[int(a)] for a in rows.limited), unread, v[:nu], theta)
        after = ca.vertcat(nodes[:, -1] + w, ca.substitute(further, z, reached))
        within = [ca.SX(0, 1)]
        for n in (
            n for n, item in enumerate(system.constraints) if system.process.limits == "always" and not item.final
        ):
            excess = ca.Function("excess", [system.z], [system.outputs[n] / self._ranges[rows.constraints[n]]])
            at_nodes = [excess(ca.vertcat(nodes[:, node], v[:nu], theta)) for node in range(nodes.shape[1])]
            within += [value for value in at_nodes if system.jumping or ca.depends_on(value, v)]
        limits = np.where(self._step.natural == system.state_bounds, np.nan, system.state_bounds)
        for side, i in np.argwhere(np.isfinite(limits) & (system.process.limits == "always")).tolist():
            within += [(2 * side - 1) * (jumped[i] - limits[side, i]) / self._ranges[i]] * (i in system.jumping)
        return ca.Function("step", [x, held, v, w, theta], [ca.vertcat(*defects), after, ca.vertcat(*within)])

    def solve(self, guess: Trajectory, task: Task) -> Found:
        """The path from `guess.states[0]`.

        An objective counts at the end of the batch, or at every step if that lies further ahead.
        """
        rows, system, length = self._rows, self._rows.system, self._length
        process, nx, nu = system.process, system.nx, system.nu
        steps = task.step + 1 + np.arange(length)
        last = max(process.steps, steps[0])
        counted = steps <= last
        w = np.zeros((length, nx))
        w[:, nx - len(process.schedules) :] = process.clock(steps)[:, 1:] - process.clock(steps - 1)[:, 1:]
        if task.disturbances is not None:
            w[:, : len(process.states)] = task.disturbances

        bounds = np.where((steps == process.steps)[:, None, None], rows.last_bounds, rows.bounds)
        bounds[:, :, :nx] -= w[:, None] * np.isinf(self._step.stops)
        bounds[~counted] = [[-np.inf], [np.inf]]
        box = np.tile(
            np.hstack([process.input_bounds, np.tile(self._step.natural, 3 * self._elements)]), (length, 1, 1)
        )
        if process.limits == "always":
            box[counted, :, nu:] = np.tile(np.clip(system.state_bounds, *self._step.natural), 3 * self._elements)
        box[:, 0, -nx:] = np.maximum(box[:, 0, -nx:], bounds[:, 0, :nx])
        box[:, 1, -nx:] = np.minimum(box[:, 1, -nx:], bounds[:, 1, :nx])
        equal = np.zeros((length, 2, 3 * self._elements * nx))
        below = np.tile([[-np.inf], [0]], (length, 1, self._within))
        equal[~counted] = below[~counted] = [[-np.inf], [np.inf]]
        checked = np.concatenate([equal, bounds[:, :, self._checked] / self._ranges[self._checked], below], axis=2)

        shares = (self._edges[:-1, None] + np.diff(self._edges)[:, None] * NODES[1:]).reshape(-1, 1)
        between = guess.states[:-1, None] + shares * (np.diff(guess.states, axis=0) - w)[:, None]
        if system.jumping:  # The samples do not show what a bolus does in between.
            points = np.hstack([guess.states[:-1], guess.inputs, np.tile(task.theta, (length, 1))])
            paths = paths_of(self._step.flow, points, np.zeros((points.shape[1], 0)), TOLERANCE, shares.ravel())
            between = np.where(np.isfinite(paths[..., 0]), paths[..., 0], between)
        start = np.clip(np.hstack([guess.inputs, between.reshape(length, -1)]), box[:, 0], box[:, 1])
        weights, targets, size = self._costs(steps, last)
        priced = counted * (counted.sum() if process.objective.final else 1)  # as the last value is
        data = [guess.states[0], task.last_input, task.theta, w, weights / size, targets, counted / size, priced / size]
        result = self._solver(
            x0=(start / self._units).ravel(),
            p=np.concatenate([np.ravel(part) for part in data]),
            lbx=(box[:, 0] / self._units).ravel(),
            ubx=(box[:, 1] / self._units).ravel(),
            lbg=checked[:, 0].ravel(),
            ubg=checked[:, 1].ravel(),
        )
        values = self._units * np.array(result["x"]).reshape(length, -1)
        path = Trajectory(
            np.vstack([guess.states[0], values[:, -nx:] + w]), np.clip(values[:, :nu], *process.input_bounds)
        )
        return Found(path, bool(self._solver.stats()["success"]))

    def _costs(self, steps: Array, last: int) -> tuple[Array, Array, float]:
        """The weights and targets by (step, goal), and a size that makes each step's cost of order 1."""
        process, ranges = self._rows.system.process, self._ranges[self._rows.goals]
        goal, counted = process.objective, (steps <= last)[:, None]
        if goal.final:
            weights = counted if steps[-1] < last else counted.sum() * (steps == last)[:, None]
            return (-1.0 if goal.maximize else 1.0) * weights, np.zeros(weights.shape), float(ranges[0])
        weights = np.array([target.weight for target in goal.track.values()])
        targets = np.column_stack([target.at(steps * process.sample_time) for target in goal.track.values()])
        return counted * weights, targets, float(weights @ (0.1 * ranges) ** 2)
