"""The best batch, from several first guesses."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import Array, finite
from dctmpc.errors import InputError
from dctmpc.optimal.collocation import ROUNDING, Collocation, Found, Task, Trajectory
from dctmpc.optimal.starts import cost, followable, row_ranges, simulate, starting_paths, violation
from dctmpc.process.definition import Process
from dctmpc.process.machine import evaluate
from dctmpc.process.scale import ParameterScale
from dctmpc.process.singularities import has_kinks
from dctmpc.process.stepmap import StepMap, rows_of
from dctmpc.process.system import system_of
from dctmpc.proof.natural import step_of

# Near a root or a sharp saturation the multipliers never settle, so a path that is feasible and has stalled will do.
_STALLED = {"acceptable_tol": 1e10, "acceptable_iter": 10, "acceptable_compl_inf_tol": 1e-4}
_STALLED |= {"acceptable_constr_viol_tol": 1e-4, "acceptable_obj_change_tol": 1e-6}
ROUGH = _STALLED | {"max_iter": 150, "tol": 1e-5, "mu_init": 1e-2}
NEAR = ROUGH | {"mu_strategy": "adaptive", "bound_push": 1e-5, "bound_frac": 1e-5}  # stays closer to its guess
EXACT = NEAR | {"max_iter": 300, "tol": 1e-8, "acceptable_compl_inf_tol": 1e-6}
_KEPT = 1e-3  # of a range: how far a batch may be from its limits and its equations
_HARD = 50  # iterations from the first start, after which the others are likely to take many too
_DEAR = 2000  # elements times states, in all, from which a solve takes about a second
_AFTER_JUMPS = 16  # elements a step
_MOST_NODES = 20_000  # elements times states, in all


@dataclass(frozen=True)
class Optimum:
    """The best batch that was found.

    Attributes:
        score: As `Process.score` gives it, or NaN if no batch within the limits was found.
        states: From the start, and after each step.
        inputs: Of each step.
    """

    score: float
    states: Float[Array, "step+1 state"]
    inputs: Float[Array, "step input"]

    @property
    def solved(self) -> bool:
        """Whether the batch keeps the limits."""
        return bool(np.isfinite(self.score))


class Replay(NamedTuple):
    """A path's steps, each integrated from the path's own state."""

    rows: Float[Array, "n row"]  # at the start and after each step
    gap: float  # the furthest that those are from the path's next states, in ranges


class Search:
    """Looks for the best first `length` steps of a batch at the parameters θ."""

    def __init__(self, process: Process, theta: Float[Array, " parameter"], length: int) -> None:
        system = system_of(process)
        self.rows, self._length = rows_of(system), length
        self._rescale(row_ranges(self.rows, self.rows.first(process.initial_state, 0, process.rest_input)[None]))
        self.starts, ranges = starting_paths(self.step_map, theta, length, evolve=bool(process.objective.final))
        self._rescale(ranges)
        self._theta, self.converged = theta, False  # whether IPOPT converged on the path that `best` gave
        self._tried: list[Trajectory] = []

    def _rescale(self, ranges: Array) -> None:
        self.ranges, self.step_map = ranges, StepMap(step_of(self.rows.system, ranges))

    def problem(
        self,
        elements: int,
        options: dict[str, Any],
        *,
        penalise_moves: bool,
        rounding: float = ROUNDING,
        expanded: bool = False,
    ) -> Collocation:
        return Collocation(
            self.step_map.step,
            self.ranges,
            length=self._length,
            elements=elements,
            penalise_moves=penalise_moves,
            options=options,
            rounding=rounding,
            expanded=expanded,
        )

    def best(self, task: Task, *, penalise_moves: bool, thrifty: bool = False) -> Trajectory:
        """A rough solution from each start, of which the best is kept. Its sizes become the ranges.

        Where solves are dear, a `thrifty` search tries the other starts only if it fails from the first.
        """
        elements, starts = self.elements(self.starts[0], 1e-3, 2), self.starts[:3]
        near = self.problem(elements, NEAR, penalise_moves=penalise_moves)
        found = [near.solve(starts[0], task)]
        far = self.problem(elements, ROUGH, penalise_moves=penalise_moves, expanded=near.iterations > _HARD)
        found.append(far.solve(starts[0], task))
        if not (thrifty and elements * starts[0].states.size > _DEAR and all(one.converged for one in found)):
            found += [far.solve(start, task) for start in starts[1:]]
        if has_kinks(self.rows.system):  # IPOPT finds its way better while they are blunt
            blunt = self.problem(elements, NEAR, penalise_moves=penalise_moves, rounding=10 * ROUNDING)
            found.append(blunt.solve(starts[0], task))
            found.append(near.solve(found[-1].path, task))
        found += [Found(start, converged=False) for start in starts]

        def merit(result: Found) -> tuple[float, float]:
            batch, gap = self.replayed(result.path, task)
            broken = max(violation(self.rows, batch, self.ranges), gap)
            return max(broken / 5 if result.converged else broken, 0.02), cost(self.rows, batch)

        found = [result for result in found if np.isfinite(result.path.states).all()]
        self._tried = [path for path, _ in found]
        best, self.converged = min(found, key=merit)
        self._rescale(row_ranges(self.rows, self.replayed(best, task).rows, self.ranges))
        return best

    def salvaged(self, task: Task) -> Trajectory | None:
        """The best batch within the limits that can be simulated from what `best` tried, for when IPOPT never settled.

        The inputs of each try are blended with those of the first start, no more than it takes.
        """
        found, safe = [], self.starts[0].inputs
        for path in self._tried:
            for share in (0, *np.geomspace(0.002, 1, 16)):
                inputs = followable(self.rows.system.process, path.inputs + share * (safe - path.inputs))
                batch = simulate(self.step_map, inputs, task.theta, task.disturbances)
                if violation(self.rows, batch, self.ranges) < _KEPT:
                    found.append((cost(self.rows, batch), Trajectory(batch[:, : self.rows.system.nx], inputs)))
                    break
        return min(found, key=lambda pair: pair[0])[1] if found else None

    def replayed(self, path: Trajectory, task: Task) -> Replay:
        rows, nx = self.rows, self.rows.system.nx
        points = np.zeros((len(path.inputs), rows.count))
        points[:, :nx], points[:, rows.held] = (
            path.states[:-1],
            np.vstack([task.last_input, path.inputs[:-1]])[:, rows.limited],
        )
        values = self.step_map.values(np.hstack([points, path.inputs, np.tile(task.theta, (len(points), 1))]))
        if task.disturbances is not None:
            values[:, : task.disturbances.shape[1]] += task.disturbances
        gaps = np.nan_to_num(np.abs(values[:, :nx] - path.states[1:]) / self.ranges[:nx], nan=1e3)
        return Replay(np.vstack([np.concatenate([path.states[0], values[0, nx:]]), values]), float(gaps.max()))

    def elements(self, path: Trajectory, accuracy: float, most: int) -> int:
        """The collocation elements a step that are enough for this path, judged by its fastest mode."""
        if self.rows.system.jumping:  # A bolus may run out at any time of the step, and abruptly.
            return int(np.clip(_MOST_NODES // path.states.size, 2 * most, _AFTER_JUMPS))
        if len(self.rows.inside):  # The limits are kept at the nodes, so those must be many.
            return 2 * most
        nx = self.rows.system.nx
        points = np.hstack([path.states[:-1], path.inputs, np.tile(self._theta, (len(path.inputs), 1))])
        slopes = evaluate(self.step_map.flow.code, points)[:, nx:].reshape(len(points), nx, -1)[:, :, :nx]
        fastest = np.abs(np.linalg.eigvals(finite(slopes))).max() * self.step_map.flow.sample_time
        return int(np.clip(np.ceil(fastest / (3 * (accuracy / 1e-3) ** (1 / 6))), 1, most))


def optimum(
    process: Process, parameters: Mapping[str, float] | None = None, disturbances: Array | None = None
) -> Optimum:
    """The best batch for someone who knows the parameters and every disturbance.

    IPOPT's optima are local, so this is the best of several. It pays no penalty on moves, and keeps `max_move`.

    Args:
        process: What is to be optimised.
        parameters: The true values by name. One that is left out is nominal.
        disturbances: What is added to each state after each step, by step and then by state.

    Raises:
        InputError: If the parameters are not given by name, or the disturbances have another shape.
    """
    values, shape = process.parameter_values(parameters), (process.steps, len(process.states))
    if disturbances is not None:
        try:
            disturbances = np.broadcast_to(np.asarray(disturbances, float), shape)
        except ValueError:
            raise InputError(f"Give the disturbances as an array of shape {shape}: by step, then by state.") from None
    task = Task(ParameterScale(process).theta(values), process.rest_input, disturbances=disturbances)
    search = Search(process, task.theta, process.steps)
    path = search.best(task, penalise_moves=False)
    batch, gap = search.replayed(path, task)
    # IPOPT may never converge where a root is at 0, but a path that obeys the equations and the limits is a batch.
    solved = gap < _KEPT and violation(search.rows, batch, search.ranges) < _KEPT
    elements = search.elements(path, 1e-5, 3)
    while True:
        finer, converged = search.problem(elements, EXACT, penalise_moves=False).solve(path, task)
        if converged:
            path, solved = finer, True
        elements *= 2
        affordable = elements <= (32 if len(search.rows.inside) else 8) and elements * path.states.size <= _MOST_NODES
        batch, gap = search.replayed(path, task)
        between = len(search.rows.inside) and violation(search.rows, batch, search.ranges) > _KEPT
        if not (converged and affordable and (gap > 1e-4 or between)):
            break
    if not converged and (other := search.salvaged(task)):
        costs = (cost(search.rows, search.replayed(one, task).rows) for one in (other, path))
        if not solved or next(costs) < next(costs):
            path, solved = other, True
    states = path.states[:, : len(process.states)]
    return Optimum(process.score(states, path.inputs, values) if solved else np.nan, states, path.inputs)
