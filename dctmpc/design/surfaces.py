"""A slice through a model, showing it as the difference of two convex functions."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from dctmpc.arrays import Array
from dctmpc.design.design import Design
from dctmpc.errors import InputError
from dctmpc.model.anchors import Anchors
from dctmpc.model.cached import make_step_map
from dctmpc.model.interface import DCModel
from dctmpc.model.network import dc_parts
from dctmpc.model.region import corridor_region, whole_box
from dctmpc.optimal.corridor import Corridor
from dctmpc.process.parts import Input, State
from dctmpc.process.stepmap import StepMap


@dataclass(frozen=True, eq=False)
class Surfaces:
    """The next value of `state` over a `grid` of two `variables`, at the nominal parameters.

    The model is `first − second`, and both are convex. `exact` integrates the equations. The other states and inputs
    have the values in `held`.
    """

    state: State
    variables: tuple[State | Input, State | Input]
    held: tuple[tuple[State | Input, float], ...]
    grid: tuple[Array, Array]
    first: Array
    second: Array
    exact: Array


def dc_surfaces(design: Design, points: int = 41) -> Surfaces:
    """The slice through the planner's model in which a state bends most, as a share of its range.

    It runs through the middle of the bounds for networks that cover them, and otherwise around the first plan's middle.

    Args:
        design: Of a controller with a tube.
        points: The size of the grid along each of the two variables.

    Returns:
        The `state`, the two `variables` and their `grid`, and the values at which the others are `held`. Over that
            grid, the convex `first` and `second`, whose difference is the model, and the `exact` next value.

    Raises:
        InputError: For a baseline, which has no model.
    """
    process, model, tuning = design.process, design._model, design._tuning
    if model is None or tuning is None:
        raise InputError(f"A {design.controller.kind} controller has no model. Use one with a tube, such as adaptive.")
    step_map, count = make_step_map(process, tuning.ranges), len(process.states)
    places = [*range(count), *range(step_map.rows.count, step_map.rows.count + len(process.inputs))]
    variables: dict[int, State | Input] = dict(zip(places, (*process.states, *process.inputs), strict=True))
    box = whole_box(step_map.rows).box
    if not (len(model.network.widths) and (np.ptp(box, axis=0)[:count] <= tuning.ranges[:count]).all()):
        k = len(tuning.guess.inputs) // 2
        box = corridor_region(
            step_map.rows, Corridor(tuning.guess.states[[k, k]], tuning.guess.inputs[[k]], tuning.ranges)
        ).box
    centre = box.mean(axis=0)
    centre[places[-1] + 1 :] = step_map.rows.system.nominal_theta

    def plane(pair: tuple[int, int], size: int) -> Array:
        z = np.tile(centre, (size**2, 1))
        z[:, pair] = np.reshape(np.meshgrid(*(np.linspace(box[0, j], box[1, j], size) for j in pair)), (2, -1)).T
        return z

    def bend(pair: tuple[int, int]) -> Array:
        z = plane(pair, 9)
        affine, values = np.column_stack([np.ones(len(z)), z[:, pair]]), step_map.values(z)[:, :count]
        if not np.isfinite(values).all():
            return np.zeros(count)
        misfit = values - affine @ np.linalg.lstsq(affine, values)[0]
        return np.asarray(misfit.std(axis=0) / tuning.ranges[:count])

    pairs = list(combinations(places, 2))
    best, i = divmod(int(np.argmax([bend(pair) for pair in pairs])), count)
    (a, b), z, shape = pairs[best], plane(pairs[best], points), (points, points)
    parts = dc_parts(model.network, z) if len(model.network.widths) else _local_parts(model, step_map, centre, z)
    first, second, exact = (v[:, i].reshape(shape) for v in (*parts, step_map.values(z)))
    held = tuple((item, float(centre[j])) for j, item in variables.items() if j not in (a, b))
    grid = z[:, a].reshape(shape), z[:, b].reshape(shape)
    return Surfaces(process.states[i], (variables[a], variables[b]), held, grid, first, second, exact)


def _local_parts(model: DCModel, step_map: StepMap, centre: Array, z: Array) -> tuple[Array, Array]:
    """The tangent at the centre plus the upper quadratic, and the lower quadratic."""
    (values, jacobians), offsets, frame = (
        step_map.tangents(centre[None]),
        z - centre,
        np.eye(len(step_map.rows.system.nominal_theta)),
    )
    sizes = np.abs(offsets).max(axis=0)[None, step_map.rows.own]
    anchors = Anchors(step_map, centre[None], values, jacobians, sizes, np.zeros((1, len(frame))), frame)
    below, above = 0.5 * np.einsum("isz,nz->sni", model.terms(anchors, 1, local=True).curvature[0], offsets**2)
    return values + offsets @ jacobians[0].T + above, below
