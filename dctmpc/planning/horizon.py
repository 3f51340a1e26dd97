"""What depends on where in the batch a plan starts: its length, limits, free corrections and cost weights."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import SIGN, Array, finite
from dctmpc.process.choices import MAX_HORIZON, TerminalSettings
from dctmpc.process.stepmap import Rows
from dctmpc.process.uncertainty import by_name

_ON_LIMIT = 1e-3  # how close counts as on a limit, in ranges
_ROUNDED = 3e-3  # of a range: how far from its limit a soft constraint's kink is rounded
_JUNCTIONS = 6  # the most that get corrections


class Requirements(NamedTuple):
    """Fields as in `Problem`. Costs are scaled to be of order 1."""

    limits: Float[Array, "step side y"]
    basis: Float[Array, "step input v"]
    linear_cost: Float[Array, "step side y"]
    square_cost: Float[Array, "step side y"]
    target: Float[Array, "step side y"]
    move_weight: Float[Array, " input"]


class Horizon:
    def __init__(self, rows: Rows, ranges: Float[Array, " row"], horizon: int, terminal: TerminalSettings) -> None:
        process = rows.system.process
        self._rows, self._process, self._horizon, self._terminal = rows, process, horizon, terminal
        self.span = np.concatenate([ranges, np.ptp(process.input_bounds, axis=0)])
        self._limits, self.last_limits = (
            SIGN * np.hstack([bounds, process.input_bounds]) for bounds in (rows.bounds, rows.last_bounds)
        )
        self._penalty = by_name(process.objective.move_penalty, process.input_names)
        self._prices = np.array([item.price for item in process.soft_constraints.values()])

    def length(self, step: int) -> int:
        """The steps that are planned. They shrink as the batch ends, and are one after that."""
        most = self._horizon if self._terminal.kind == "horizon" else MAX_HORIZON
        return max(1, min(most, self._process.steps - step))

    def covered(self, length: int) -> int:
        """How many of the planned steps have a tube. The others are a forecast."""
        return length if self._terminal.kind == "batch" else min(length, self._horizon)

    def requirements(self, step: int, nominal: Float[Array, "step y"]) -> Requirements:
        """For a plan with this nominal (next x, u) at each step."""
        process, terminal, length, nx = self._process, self._terminal, len(nominal), self._rows.count
        limits, ending = self.limits(step, length), step + length < process.steps and length == self.length(step)
        frozen = min(terminal.steps, length - 1) if ending and terminal.frozen else 0
        tail = slice(self._horizon, length - frozen)
        on_limit = SIGN * nominal[tail, None] - limits[tail] > -_ON_LIMIT * self.span
        junctions = self._horizon + (on_limit[1:] != on_limit[:-1]).any(axis=(1, 2)).nonzero()[0]
        shapes = _correction_shapes(
            length, self._horizon, terminal.tail_moves, frozen, tuple(junctions[:_JUNCTIONS].tolist())
        )
        basis = (shapes[:, None, :, None] * np.diag(self.span[nx:])[:, None, :]).reshape(length, len(self._penalty), -1)
        return Requirements(limits, basis, *self.costs(step, length, nominal[:, self._rows.soft]))

    def limits(self, step: int, length: int) -> Float[Array, "step side y"]:
        process, terminal = self._process, self._terminal
        left, index = process.steps - step - length, process.state_names.index
        limits = self._limits[None].repeat(length, axis=0)
        if left == 0:
            limits[-1] = self.last_limits
        if left > 0 and length == self.length(step):
            for name, bounds in terminal.bounds.items():
                last = limits[-terminal.steps :, :, index(name)]
                np.minimum(last, SIGN[:, 0] * bounds, out=last)
            for name, rate in terminal.reserve.items():
                limits[-1, int(rate > 0), index(name)] -= abs(rate) * left * process.sample_time
        return limits

    def costs(self, step: int, length: int, soft: Array | None = None) -> tuple[Array, Array, Array, Array]:
        """The last fields of `Requirements`. Soft constraints count only if their nominal excesses are given.

        Each has a kink at 0. In its place stands the parabola that lies above it and touches it at that excess.
        """
        process, left = self._process, self._process.steps - step - length
        linear, square, target = np.zeros((3, length, *self._limits.shape))
        goal, goals = process.objective, self._rows.goals
        if goal.final:
            # The last value is what counts. A plan that cannot see it takes the sum over its steps instead.
            scale, side = 1 / (self.span[goals[0]] * self._horizon), int(not goal.maximize)
            if left > 0:
                linear[:, side, goals[0]] = scale * self._horizon / length
            else:
                linear[-1, side, goals[0]] = scale * self._horizon
        else:
            tracked = list(zip(goals, goal.track.values(), strict=True))
            scale = 1 / sum(self._horizon * item.weight * (0.1 * self.span[row]) ** 2 for row, item in tracked)
            times = process.sample_time * (step + 1 + np.arange(length))
            for row, item in tracked:
                square[:, :, row], target[:, :, row] = scale * item.weight, np.outer(item.at(times), SIGN)
        if soft is not None and soft.size:
            touching = np.maximum(np.abs(finite(soft)), _ROUNDED * self.span[self._rows.soft])
            prices = self._prices * scale * (self._horizon if goal.final else 1)
            square[:, 1, self._rows.soft], target[:, 1, self._rows.soft] = prices / (4 * touching), -touching
        return linear, square, target, np.sqrt(scale * self._penalty)


@lru_cache(maxsize=1024)
def _correction_shapes(length: int, free: int, tail_moves: int, frozen: int, junctions: tuple[int, ...]) -> Array:
    """One column a correction: single steps first, then hat functions spread evenly over the tail.

    There are more on both sides of each junction, the step after which the plan meets a limit or leaves one. Smooth
    ones could not shift that without bending the whole plan.
    """
    moving = length - frozen
    if moving <= free + tail_moves:
        return np.eye(length, moving)
    knots = sorted(
        {*np.linspace(free, moving - 1, tail_moves).round().tolist(), *junctions, *[k + 1 for k in junctions]}
    )
    shapes = np.eye(length, free + len(knots))
    shapes[free:] = 0
    place = np.interp(np.arange(free, moving), knots, np.arange(len(knots)))
    shapes[free:moving, free:] = np.maximum(1 - np.abs(place[:, None] - np.arange(len(knots))), 0)
    return shapes
