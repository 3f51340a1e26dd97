"""A new guess for a plan that was made for other parameters, such as a feed for faster or slower cells.

Linearising moves a plan only a little at a time, and tangents say nothing useful once the substrate runs away. Scaling
and tilting the whole plan keeps its shape, and goes a long way in a few rollouts.
"""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import SIGN, Array
from dctmpc.optimal.starts import followable
from dctmpc.planning.formulation import Formulator
from dctmpc.planning.horizon import Horizon
from dctmpc.planning.situation import Guess, Situation
from dctmpc.process.stepmap import COARSE

# Logarithms of factors on the inputs, above their lower bounds.
_TILTS = np.array([0.1, 0.25, 0.5, 0.9, 1.5])  # the last step's over the first's, either way
_SCALES = (-1.0, 0.6)
_HALVINGS = 6
_WITHIN = 0.005  # of a range, past the limits


class Reshaped(NamedTuple):
    cost: float
    guess: Guess | None  # None if no scale keeps the limits


class Judge:
    """Of the rollouts of one length from one step."""

    def __init__(self, horizon: Horizon, step: int, length: int) -> None:
        self._horizon, self._step, self._limits = horizon, step, horizon.limits(step, length)

    def excess(self, nominal: Float[Array, "step y"]) -> float:
        """How far it passes its limits, in ranges."""
        if not np.isfinite(nominal).all():
            return np.inf
        return float(((SIGN * nominal[:, None] - self._limits) / self._horizon.span).max())

    def cost(self, nominal: Float[Array, "step y"]) -> float:
        return float(np.vdot(self._weights, SIGN * nominal[:, None]))

    @cached_property
    def _weights(self) -> Array:
        return self._horizon.costs(self._step, len(self._limits))[0]


def reshaped(formulator: Formulator, situation: Situation, guess: Guess) -> Reshaped:
    """These inputs, as they are or smoothed, tilted for as long as that pays. The guess has no feedback."""
    guess, padded = guess._replace(gains=0 * guess.gains), np.pad(guess.inputs, [(1, 1), (0, 0)], mode="edge")
    shapes = guess, guess._replace(inputs=(padded[:-2] + 2 * padded[1:-1] + padded[2:]) / 4)
    scaled = partial(_scaled, formulator, situation, Judge(formulator.horizon, situation.step, len(guess.inputs)))
    level, shape = min(((scaled(shape, 0.0), shape) for shape in shapes), key=lambda pair: pair[0].cost)
    best = level
    for tilts in (-_TILTS, _TILTS):
        setbacks = 0
        for tilt in tilts:
            found = scaled(shape, tilt)
            setbacks = 0 if found.cost < best.cost or best.guess is None else setbacks + 1
            best = min(best, found, key=lambda one: one.cost)
            if setbacks == 2:
                break
        if best is not level:
            break
    return best


def _scaled(formulator: Formulator, situation: Situation, judge: Judge, guess: Guess, tilt: float) -> Reshaped:
    """The best that bisection meets on its way to the largest scale within the limits."""
    process, best = formulator.rows.system.process, Reshaped(np.inf, None)
    (low, high), (least, most) = process.input_bounds, _SCALES
    tilted = (guess.inputs - low) * np.exp(np.linspace(0, tilt, len(guess.inputs)))[:, None]
    for _ in range(_HALVINGS):
        scale = (least + most) / 2
        inputs = followable(process, np.minimum(low + np.exp(scale) * tilted, high), situation.last_input)
        other = guess._replace(inputs=inputs)
        points, values, _ = formulator.roll_out(situation, other, slopes=False, tolerance=COARSE)
        nominal = np.concatenate([values, inputs], axis=1)
        within = judge.excess(nominal) < _WITHIN
        if within and (cost := judge.cost(nominal)) < best.cost:
            best = Reshaped(cost, other._replace(states=points[:, formulator.rows.states]))
        least, most = (scale, most) if within else (least, scale)
    return best
