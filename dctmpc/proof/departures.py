"""What the equations are given through one step, where pumps err, parameters drift and states jump.

A pump's error is held through the step, so it is one more unknown, with a direction of its own. Drift is not held. A
constant offset does not bound a varying one where ∂f/∂θ changes sign, so within the step it is part of θ's blur, and
acts through the remainder. Only at the step's end does it become a direction.
"""

import numpy as np

from dctmpc.arrays import Array
from dctmpc.jit.kernels import inlined, kernel, part
from dctmpc.jit.vectors import LANES
from dctmpc.proof.forms import CENTRE, SLOPES, Enclosure, constant_forms, run_forms, set_argument
from dctmpc.proof.jumps import Jumps, keeps
from dctmpc.proof.rounding import SAFE, plus, radius, times

_VAGUE = 4.0  # times its box: a form of θ that reaches further says less than the box does


@inlined
def in_force(now: Enclosure, slip: Array, pace: Array) -> tuple[Enclosure, Array]:
    """z with the inputs that act, and how far each entry may leave its form at any moment. Its box holds that too.

    The new directions come last, one for each input that may slip.
    """
    (nz, count), extra, drifting = now.directions.shape, 0, False
    for share in slip:
        extra += share > 0
    for most in pace:
        drifting |= most > 0
    drift, ny = np.zeros(nz), nz - len(pace)
    if not (extra or drifting):
        return now, drift
    z = Enclosure(now.centre.copy(), np.zeros((nz, count + extra)), now.box.copy())
    for j in range(nz):
        for c in range(count):
            z.directions[j, c] = now.directions[j, c]
    for a in range(len(slip)):
        if slip[a] > 0:
            _slipped(z, ny - len(slip) + a, slip[a], count)
            count += 1
    for p in range(len(pace)):
        drift[ny + p] = _drifted(z, ny + p, pace[p]) if pace[p] > 0 else 0.0
    return z, drift


@part
def _slipped(z: Enclosure, j: int, share: float, column: int) -> None:
    """A share below 1 keeps the inputs in order, so the box's ends go furthest."""
    low, high = z.box[0, j], z.box[1, j]
    z.directions[j, column] = times(share, max(-low, high))
    z.box[0, j], z.box[1, j] = -plus(-low, times(share, abs(low))), plus(high, times(share, abs(high)))


@part
def _drifted(z: Enclosure, j: int, pace: float) -> float:
    """Returns how far θ may leave its form. It stays within [−1, 1], and that box may take the form's place."""
    low, high, reach = max(-plus(-z.box[0, j], pace), -1.0), min(plus(z.box[1, j], pace), 1.0), pace
    z.box[0, j], z.box[1, j] = low, high
    for c in range(z.directions.shape[1]):
        reach += abs(z.directions[j, c])
    if 2 * pace < high - low and 2 * reach < _VAGUE * (high - low):
        return pace
    z.centre[j] = 0.5 * (low + high)
    for c in range(z.directions.shape[1]):
        z.directions[j, c] = 0.0
    return radius(low, high, z.centre[j])


@kernel
def jumped(jumps: Jumps, now: Enclosure, blur: Array, unheld: int) -> Enclosure:
    """z just after the jump. If that may be undefined, neither its box nor its centre is finite.

    What each state's form leaves out is a new direction. After those, each input that is `unheld` gets one, since what
    it does later has nothing to do with what it was at the jump.
    """
    (nz, count), nx, forms = (
        now.directions.shape,
        len(jumps.moved),
        constant_forms(jumps.values, now.directions.shape[1]),
    )
    z = Enclosure(now.centre.copy(), np.zeros((nz, count + jumps.moved.sum() + unheld)), now.box.copy())
    set_argument(forms, now, blur)
    defined, column = run_forms(jumps.values, forms), count
    for j in range(nz):
        moves, row = j < nx and jumps.moved[j], jumps.values.results[min(j, nx - 1)]
        for c in range(count):
            if nx <= j < nx + unheld:
                z.directions[j, column] += SAFE * abs(now.directions[j, c])
            else:  # At one moment, each cubic is a constant.
                z.directions[j, c] = forms.terms[row, SLOPES + LANES * c] if moves else now.directions[j, c]
        if moves:
            z.centre[j], z.directions[j, column] = forms.terms[row, CENTRE] if defined else np.nan, forms.rest[row]
            for side in range(2):
                sign, face = 2.0 * side - 1.0, jumps.faces[side, j]
                z.box[side, j] = forms.ranges[row, side] if defined else sign * np.inf
                if defined and sign * z.box[side, j] > sign * face and keeps(jumps, now.box, side, j):
                    z.box[side, j] = face
        column += moves or nx <= j < nx + unheld
    return z
