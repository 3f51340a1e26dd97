"""The points z at which a model is fitted and its worst case is sought."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import Array
from dctmpc.optimal.corridor import Corridor
from dctmpc.process.stepmap import Rows

_OWN_SIZE, _OF_RANGE = 0.25, 0.02  # a corridor's half-width: this much of each value, and of its range


@dataclass(frozen=True)
class Region:
    """A box, or within it the corridor of these half-`widths` about the points of `spine`."""

    box: Float[Array, "side lifted"]
    spine: Float[Array, "step lifted"] | None = None
    widths: Float[Array, "2 lifted"] | None = None  # the least and the most

    def draw(self, rng: np.random.Generator, count: int) -> Float[Array, "n lifted"]:
        """In a box, densely near the faces, where reactors run and kinetics bend, with some points on them."""
        box, shape = self.box, (count, self.box.shape[1])
        if self.spine is not None:
            return self.around(rng, self.spine[rng.integers(len(self.spine), size=count)])
        depth, kind = rng.random(shape), rng.random(shape)
        depth = np.where(kind < 0.55, depth, np.where(kind < 0.95, 0.5 * depth**3, 0.0))
        return np.asarray(box[0] + (box[1] - box[0]) * np.where(rng.random(shape) < 0.5, depth, 1 - depth))

    def around(self, rng: np.random.Generator, points: Float[Array, "n lifted"]) -> Float[Array, "n lifted"]:
        """A point anywhere in the box for each of these, or in a corridor, one within its width."""
        if self.spine is None:
            return self.draw(rng, len(points))
        return np.clip(points + self._width_at(points) * rng.uniform(-1, 1, points.shape), *self.box)

    def jitter(
        self, rng: np.random.Generator, points: Float[Array, "n lifted"], most: float
    ) -> Float[Array, "n lifted"]:
        """Move about half of each point's coordinates, by up to `most` of their range."""
        size = most * 10 ** rng.uniform(-2, 0, (len(points), 1)) * (rng.random(points.shape) < 0.5)
        extent = self.box[1] - self.box[0] if self.spine is None else self._width_at(points)
        return np.clip(points + size * rng.standard_normal(points.shape) * extent, *self.box)

    def worst_case(self, rng: np.random.Generator, function: Callable[[Array], Array], count: int) -> Array:
        """The largest value found in each column of `function`: a sample, then a local search from its worst points."""
        points = self.draw(rng, count)
        values = function(points)
        for _ in range(8):
            kept = np.unique(np.argsort(-values, axis=0)[:40])
            kept = np.union1d(kept, np.flatnonzero(np.isnan(values).any(axis=1))[:1])
            trials = self.jitter(rng, np.repeat(points[kept], 10, axis=0), 0.2)
            points, values = np.vstack([points[kept], trials]), np.vstack([values[kept], function(trials)])
        return np.asarray(values.max(axis=0))

    def _width_at(self, points: Array) -> Array:
        assert self.widths is not None
        return np.asarray(np.minimum(self.widths[0] + _OWN_SIZE * np.abs(points), self.widths[1]))


def whole_box(rows: Rows) -> Region:
    """All that the declared bounds allow. It is infinite if one is open."""
    system, process = rows.system, rows.system.process
    box = np.outer([-1.0, 1.0], np.ones(rows.count))  # no step reads the moves and the outputs
    box[:, rows.states], box[:, rows.held] = system.state_bounds, process.input_bounds[:, rows.limited]
    if system.timed:
        box[:, system.nx - 1] = 0, process.steps * process.sample_time
    return Region(np.hstack([box, process.input_bounds, system.theta_bounds]))


def corridor_region(rows: Rows, corridor: Corridor) -> Region:
    """The corridor, for all of θ's prior."""
    process, declared = rows.system.process, whole_box(rows).box
    spine = np.zeros((len(corridor.inputs), declared.shape[1]))
    spine[:, rows.states], spine[:, rows.count : rows.count + len(process.inputs)] = (
        corridor.states[:-1],
        corridor.inputs,
    )
    spine[:, rows.held] = np.vstack([process.rest_input, corridor.inputs[:-1]])[:, rows.limited]
    ranges = np.concatenate([corridor.ranges, np.ptp(process.input_bounds, axis=0), np.zeros(len(process.parameters))])
    widths = np.outer([_OF_RANGE, _OWN_SIZE], ranges)
    widths[:, len(ranges) - len(process.parameters) :] = 1
    reach = np.minimum(widths[0] + _OWN_SIZE * np.abs(spine), widths[1])
    box = np.clip([(spine - reach).min(axis=0), (spine + reach).max(axis=0)], *declared)
    # An amount that is never negative along the corridor is not made so, whatever its bounds say.
    box[0, rows.states] = np.where(
        corridor.states.min(axis=0) > -1e-6 * ranges[rows.states],
        np.maximum(box[0, rows.states], 0),
        box[0, rows.states],
    )
    return Region(box, np.clip(spine, *box), widths)
