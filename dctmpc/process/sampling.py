"""Points in a box, for fitting a function and for finding its worst case."""

from collections.abc import Callable

import numpy as np

from dctmpc.arrays import Array


def draw(rng: np.random.Generator, box: Array, count: int) -> Array:
    """Draw densely near the faces, where reactors run and kinetics bend, with some points on them."""
    shape = (count, box.shape[1])
    depth, kind = rng.random(shape), rng.random(shape)
    depth = np.where(kind < 0.55, depth, np.where(kind < 0.95, 0.5 * depth**3, 0.0))
    return box[0] + (box[1] - box[0]) * np.where(rng.random(shape) < 0.5, depth, 1 - depth)


def jitter(rng: np.random.Generator, box: Array, points: Array, most: float) -> Array:
    """Move about half of each point's coordinates, by up to `most` of their range."""
    size = most * 10 ** rng.uniform(-2, 0, (len(points), 1)) * (rng.random(points.shape) < 0.5)
    return np.clip(points + size * rng.standard_normal(points.shape) * (box[1] - box[0]), *box)


def worst_case(rng: np.random.Generator, box: Array, function: Callable[[Array], Array], count: int) -> Array:
    """The largest value found in each column of `function`: a sample, then a local search from its worst points."""
    points = draw(rng, box, count)
    values = function(points)
    for _ in range(8):
        kept = np.unique(np.argsort(-values, axis=0)[:40])
        kept = np.union1d(kept, np.flatnonzero(np.isnan(values).any(axis=1))[:1])
        trials = jitter(rng, box, np.repeat(points[kept], 10, axis=0), 0.2)
        points, values = np.vstack([points[kept], trials]), np.vstack([values[kept], function(trials)])
    return values.max(axis=0)
