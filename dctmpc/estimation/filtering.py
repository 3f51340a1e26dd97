"""Carry the joint set of parameters and states through a step, and cut it by samples. The proof does the enclosing."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import Array
from dctmpc.estimation.joint import Image, Joint, itself, meeting, moved, settled
from dctmpc.kernels import kernel
from dctmpc.process.stepmap import StepMap
from dctmpc.proof.enclosure import advance
from dctmpc.proof.forms import Enclosure, Forms, constant_forms, run_forms, set_argument
from dctmpc.proof.prover import Coupling, Prover, ThetaSet
from dctmpc.proof.rewriting import IntervalCode, interval_code

_ROUNDS = 6  # of cutting by a curved signal, whose remainder shrinks with the set


class Prediction(NamedTuple):
    joint: Joint
    looseness: float  # the largest remainder, as a share of its state's width


@kernel
def _forms_over(code: IntervalCode, z: Enclosure) -> tuple[Forms, bool]:
    forms = constant_forms(code, z.directions.shape[1])
    set_argument(forms, z)
    return forms, run_forms(code, forms)


class Filter:
    def __init__(self, step_map: StepMap, prover: Prover) -> None:
        self._map, self._system, self._dynamics = step_map, step_map.rows.system, prover.dynamics
        system, self.process = self._system, self._system.process
        self._count, self._p = len(self.process.states), len(self.process.parameters)
        self.scale, self.stops = prover.dynamics.flow.scale[: self._count], prover.dynamics.stops[:, : self._count]
        self._codes = [interval_code(system.z, system.measured[n]) for n in range(len(self.process.measured))]

    def guessed(self, joint: Joint, step: int, applied: Float[Array, " input"]) -> Float[Array, " state"]:
        """Where the set's middle goes in this step, or stays if it cannot be integrated."""
        theta, states = np.split(joint.middle, [self._p])
        point = np.concatenate([self._map.rows.first(states, step, applied), applied, theta])
        reached = self._map.values(point[None])[0, : self._count]
        return np.asarray(np.where(np.isfinite(reached), reached, states))

    def predicted(self, joint: Joint, step: int, applied: Float[Array, " input"]) -> Prediction | None:
        """The set after this step. None if the proof loses it."""
        after, looseness = advance(self._dynamics, self._enclosure(joint, step, applied))
        size, count = len(joint.centre), self._count
        if not (np.isfinite(after.box).all() and np.isfinite(after.directions).all()):
            return None
        states = Image(
            after.centre[:count], after.directions[:count, :size], after.directions[:count, size:], after.box[:, :count]
        )
        return (found := moved(joint, states, self.scale)) and Prediction(found, looseness)

    def sampled(
        self, joint: Joint, step: int, last_input: Float[Array, " input"], allowed: Float[Array, "side signal"]
    ) -> Joint | None:
        """The part of the set whose signals can lie within `allowed`, which is NaN where nothing is known.

        None if there is no such part.
        """
        allowed = np.where(np.isnan(allowed), [[-np.inf], [np.inf]], allowed)
        box = np.hstack([joint.box[:, : self._p], allowed[:, : self._count]])
        found = meeting(joint, itself(joint), box)
        found = found and settled(found._replace(box=np.clip(joint.box, *box)), self.scale)
        signals = np.flatnonzero(np.isfinite(allowed[0, self._count :]))
        for _ in range(_ROUNDS if len(signals) else 0):
            if found is None:
                return None
            image, ends = self._signals(found, step, last_input, signals), allowed[:, self._count + signals]
            before, found = found, meeting(found, image, ends)
            found = found and settled(found, self.scale)
            if found and (
                (image.rest.sum(axis=1) < 0.02 * (ends[1] - ends[0])).all() or not shrank(before.axes, found.axes)
            ):
                break
        return found

    def within(self, joint: Joint, other: Joint) -> Joint | None:
        """The part of the set whose θ is within the other's parallelotope and box."""
        p, across = self._p, np.linalg.inv(other.axes[: self._p, : self._p])
        ends, size = np.outer([-1.0, 1.0], np.ones(p)), len(joint.centre)
        image = Image(
            across @ (joint.centre - other.centre)[:p], across @ joint.axes[:p], np.full((p, 1), 1e-6), np.inf * ends
        )
        box = np.hstack([other.box[:, :p], joint.box[:, p:size]])
        found = meeting(joint, image, ends)
        found = found and meeting(found, itself(found), box)
        return found and found._replace(box=np.clip(joint.box, *box))

    def theta_set(self, joint: Joint) -> ThetaSet:
        """The parallelotope, as the proof of a plan takes it."""
        p, clock = self._p, [(0, int(self._system.timed)), (0, 0)]
        coupling = Coupling(joint.centre[p:], np.pad(joint.axes[p:, :p], clock), np.pad(joint.axes[p:, p:], clock))
        return ThetaSet(joint.centre[:p], joint.axes[:p, :p], joint.box[:, :p], coupling)

    def _signals(self, joint: Joint, step: int, last_input: Array, signals: Array) -> Image:
        """One that may be undefined somewhere in the set may be anything."""
        z, size, count = self._enclosure(joint, step, last_input), len(joint.centre), len(signals)
        box = np.outer([-np.inf, np.inf], np.ones(count))
        image = Image(np.zeros(count), np.zeros((count, size)), np.full((count, 1), np.inf), box)
        for n, signal in enumerate(signals):
            (forms, defined), result = _forms_over(self._codes[signal], z), self._codes[signal].results[0]
            if defined:
                image.centre[n], image.slopes[n] = forms.centre[result], forms.slopes[result]
                image.rest[n], box[:, n] = forms.rest[result], forms.ranges[result]
        return image

    def _enclosure(self, joint: Joint, step: int, inputs: Array) -> Enclosure:
        """Its directions are the entries of e."""
        system, p, size = self._system, self._p, len(joint.centre)
        directions = np.zeros((system.nx + system.nu + p, size))
        directions[: self._count], directions[system.nx + system.nu :] = joint.axes[p:], joint.axes[:p]
        centre = np.concatenate([system.clocked(joint.centre[p:], step), inputs, joint.centre[:p]])
        box = np.hstack([system.clocked(joint.box[:, p:], step), [inputs, inputs], joint.box[:, :p]])
        return Enclosure(centre, directions, np.ascontiguousarray(box))


def shrank(before: Array, after: Array) -> bool:
    """Whether the volume that these axes span fell by a third."""
    return bool(np.linalg.slogdet(after)[1] < np.linalg.slogdet(before)[1] - 0.4)
