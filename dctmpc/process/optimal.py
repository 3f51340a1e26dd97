"""Optimal control of the equations themselves, by IPOPT, with no tube and no margin."""

from collections.abc import Mapping
from dataclasses import dataclass

import casadi as ca
import numpy as np

from dctmpc.arrays import Array
from dctmpc.process.definition import Process
from dctmpc.process.scale import ParameterScale
from dctmpc.process.stepmap import symbolic_step
from dctmpc.process.substeps import choose_substeps
from dctmpc.uncertainty import by_name


@dataclass(frozen=True)
class Optimum:
    """`score` is the process's, and is NaN where the solver failed."""

    score: float
    states: Array
    inputs: Array

    @property
    def solved(self) -> bool:
        return bool(np.isfinite(self.score))


class OptimalControl:
    """A multiple-shooting problem of fixed length, in variables scaled by their ranges."""

    def __init__(
        self, process: Process, substeps: int, length: int, *, penalise_moves: bool, rough: bool = False
    ) -> None:
        """A `rough` solution is good enough as a first guess."""
        self._process = process
        nx, nu = len(process.states), len(process.inputs)
        self._bounds = np.hstack([process.input_bounds, process.state_bounds])
        lo, span = self._bounds[0], self._bounds[1] - self._bounds[0]
        scaled = ca.MX.sym("v", nu + nx, length)
        u, x = ca.vertsplit(ca.repmat(lo, 1, length) + ca.diag(span) @ scaled, [0, nu, nu + nx])
        first, last_input = ca.MX.sym("x0", nx), ca.MX.sym("u0", nu)
        theta, w = ca.MX.sym("theta", len(process.parameters)), ca.MX.sym("w", nx, length)
        counted = ca.MX.sym("counted", 1, length)  # 0 past the end of the batch
        weights = ca.MX.sym("weights", 1, length)

        points = ca.vertcat(ca.horzcat(first, x[:, :-1]), u, ca.repmat(theta, 1, length))
        defects = ca.diag(1 / span[nu:]) @ (symbolic_step(process, substeps).map(length)(points) + w - x)
        goal, row = process.objective, process.state_names.index
        if goal.maximize:
            cost = -ca.dot(weights, x[row(goal.maximize), :])
        else:
            cost = sum(t.weight * ca.dot(counted, (x[row(name), :] - t.target) ** 2) for name, t in goal.track.items())
        if penalise_moves:
            moves = u - ca.horzcat(last_input, u[:, :-1])
            cost += ca.dot(counted, ca.DM(by_name(goal.move_penalty, process.input_names)).T @ moves**2)
        data = ca.vertcat(first, last_input, theta, ca.vec(w), counted.T, weights.T)
        options = {"print_level": 0, "sb": "yes", "max_iter": 500} | ({"max_iter": 80, "tol": 1e-5} if rough else {})
        self._solver = ca.nlpsol(
            "optimum",
            "ipopt",
            {"x": ca.vec(scaled), "p": data, "f": cost, "g": ca.vec(defects)},
            {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "ipopt": options},
        )
        self._length = length

    def solve(
        self,
        guess: Optimum,
        last_input: Array,
        theta: Array,
        *,
        steps: int | None = None,
        disturbances: Array | None = None,
        backoff: float = 0.0,
        summed: bool = False,
    ) -> Optimum:
        """Optimise `steps` steps from `guess.states[0]`, keeping `backoff` of each state's range from its bounds.

        A maximised state counts at the last step, or at every step if `summed`.
        """
        nu, length = len(last_input), self._length
        steps = length if steps is None else steps
        lo, span = self._bounds[0], self._bounds[1] - self._bounds[0]
        counted = np.arange(length) < steps
        weights = counted if summed else steps * (np.arange(length) == steps - 1)
        w = np.zeros_like(guess.states[1:]) if disturbances is None else disturbances
        start = (np.hstack([guess.inputs, guess.states[1:]]) - lo) / span
        # A state that starts on a bound, such as a product at 0, cannot keep clear of it.
        room = np.concatenate([np.zeros(nu), (guess.states[0] - lo[nu:]) / span[nu:]])
        lower = np.tile(np.clip(room, 0, backoff), (length, 1))
        upper = np.tile(1 - np.clip(1 - room, 0, backoff) * (np.arange(len(lo)) >= nu), (length, 1))
        lower[steps:, nu:], upper[steps:, nu:] = -np.inf, np.inf
        free = np.repeat(np.where(counted, 0, np.inf), len(lo) - nu)
        result = self._solver(
            x0=np.clip(start, 0, 1).ravel(),
            p=np.concatenate([guess.states[0], last_input, theta, w.ravel(), counted, weights]),
            lbx=lower.ravel(),
            ubx=upper.ravel(),
            lbg=-free,
            ubg=free,
        )
        values = lo + span * np.array(result["x"]).reshape(length, -1)
        states = np.vstack([guess.states[0], values[:, nu:]])
        score = self._process.score(states[: steps + 1]) if self._solver.stats()["success"] else np.nan
        return Optimum(score, states, np.clip(values[:, :nu], *self._process.input_bounds))


def resting_guess(process: Process, length: int) -> Optimum:
    return Optimum(np.nan, np.tile(process.initial_state, (length + 1, 1)), np.tile(process.rest_input, (length, 1)))


def optimum(
    process: Process, parameters: Mapping[str, float] | None = None, disturbances: Array | None = None
) -> Optimum:
    """The best batch for someone who knows the parameters and every disturbance. IPOPT's optimum is local."""
    named = {item.name: item.nominal for item in process.parameters} | dict(parameters or {})
    theta = ParameterScale(process).theta(by_name(named, process.parameter_names))
    problem = OptimalControl(process, choose_substeps(process)[0], process.steps, penalise_moves=False)
    return problem.solve(resting_guess(process, process.steps), process.rest_input, theta, disturbances=disturbances)
