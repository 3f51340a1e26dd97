"""A new guess for a plan that was made for other parameters, such as a feed for faster or slower cells.

Linearising moves a plan only a little at a time, and tangents say nothing useful once the substrate runs away. Scaling
and tilting the whole plan keeps its shape, and goes a long way in a few rollouts.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import Array
from dctmpc.control.formulation import Formulator
from dctmpc.control.situation import Guess, Situation
from dctmpc.optimal.starts import followable
from dctmpc.tube.problem import SIGN

# Logarithms of factors on the inputs, above their lower bounds.
_TILTS = np.array([0.1, 0.25, 0.5, 0.9, 1.5])  # the last step's over the first's, either way
_SCALES = (-1.0, 0.6)
_HALVINGS = 6
_WITHIN = 0.005  # of a range, past the limits


class Reshaped(NamedTuple):
    cost: float
    guess: Guess | None  # None if no scale keeps the limits


class Merit(NamedTuple):
    excess: float  # how far a rollout passes its limits, in ranges
    cost: float


def reshaped(formulator: Formulator, situation: Situation, guess: Guess) -> Reshaped:
    """These inputs, as they are or smoothed, tilted for as long as that pays. The guess has no feedback."""
    padded = np.pad(guess.inputs, [(1, 1), (0, 0)], mode="edge")
    shapes = guess, guess._replace(inputs=(padded[:-2] + 2 * padded[1:-1] + padded[2:]) / 4)
    level, shape = min(((_scaled(formulator, situation, s, 0.0), s) for s in shapes), key=lambda pair: pair[0].cost)
    best = level
    for tilts in (-_TILTS, _TILTS):
        setbacks = 0
        for tilt in tilts:
            found = _scaled(formulator, situation, shape, tilt)
            setbacks = 0 if found.cost < best.cost or best.guess is None else setbacks + 1
            best = min(best, found, key=lambda one: one.cost)
            if setbacks == 2:
                break
        if best is not level:
            break
    return best


def _scaled(formulator: Formulator, situation: Situation, guess: Guess, tilt: float) -> Reshaped:
    """The best that bisection meets on its way to the largest scale within the limits."""
    process, best = formulator.rows.system.process, Reshaped(np.inf, None)
    (low, high), (least, most) = process.input_bounds, _SCALES
    tilted = (guess.inputs - low) * np.exp(np.linspace(0, tilt, len(guess.inputs)))[:, None]
    for _ in range(_HALVINGS):
        if situation.pressed:
            break
        scale = (least + most) / 2
        inputs = followable(process, np.minimum(low + np.exp(scale) * tilted, high), situation.last_input)
        other = guess._replace(inputs=inputs, gains=0 * guess.gains)
        points, values, _ = formulator.roll_out(situation, other, slopes=False)
        excess, cost = rollout_merit(formulator, situation.step, np.hstack([values, inputs]))
        if excess < _WITHIN and cost < best.cost:
            best = Reshaped(cost, other._replace(states=points[:, formulator.rows.states]))
        least, most = (scale, most) if excess < _WITHIN else (least, scale)
    return best


def rollout_merit(formulator: Formulator, step: int, nominal: Float[Array, "step y"]) -> Merit:
    if not np.isfinite(nominal).all():
        return Merit(np.inf, np.inf)
    horizon, reach = formulator.horizon, SIGN * nominal[:, None]
    excess = ((reach - horizon.limits(step, len(nominal))) / horizon.span).max()
    return Merit(float(excess), float(np.vdot(horizon.costs(step, len(nominal))[0], reach)))
