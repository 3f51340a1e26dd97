"""A slice through a trained model, showing it as the difference of two convex functions."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from dctmpc.arrays import Array
from dctmpc.design import Design
from dctmpc.errors import InputError
from dctmpc.model.network import dc_parts
from dctmpc.process.definition import Input, State
from dctmpc.process.scale import ParameterScale, domain
from dctmpc.process.stepmap import step_map, step_values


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
    """The slice through the middle of the bounds in which a state bends most, as a share of its range."""
    process, model = design.process, design._model
    if model is None:
        raise InputError(f"A {design.controller.kind} controller has no model. Use one with a tube, such as adaptive.")
    variables: tuple[State | Input, ...] = (*process.states, *process.inputs)
    box, step = domain(process), step_map(process, model.substeps)
    centre = box.mean(axis=0)
    centre[len(variables) :] = ParameterScale(process).theta(process.nominal_parameters)

    def plane(pair: tuple[int, int], count: int) -> Array:
        z = np.tile(centre, (count**2, 1))
        z[:, pair] = np.reshape(np.meshgrid(*(np.linspace(box[0, j], box[1, j], count) for j in pair)), (2, -1)).T
        return z

    def bend(pair: tuple[int, int]) -> Array:
        z = plane(pair, 9)
        affine, values = np.column_stack([np.ones(len(z)), z[:, pair]]), step_values(step, z)
        misfit = values - affine @ np.linalg.lstsq(affine, values)[0]
        return np.asarray(misfit.std(axis=0) / np.ptp(process.state_bounds, axis=0))

    pairs = list(combinations(range(len(variables)), 2))
    best, i = divmod(int(np.argmax([bend(pair) for pair in pairs])), len(process.states))
    (a, b), z, shape = pairs[best], plane(pairs[best], points), (points, points)
    first, second, exact = (v[:, i].reshape(shape) for v in (*dc_parts(model.network, z), step_values(step, z)))
    held = tuple((item, float(centre[j])) for j, item in enumerate(variables) if j not in (a, b))
    grid = z[:, a].reshape(shape), z[:, b].reshape(shape)
    return Surfaces(process.states[i], (variables[a], variables[b]), held, grid, first, second, exact)
