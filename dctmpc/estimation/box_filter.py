"""The cheap set: a box around the states, and Θ apart from it. That loses little while samples are direct."""

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import SIGN, Array, clipped, zero_padded
from dctmpc.estimation.estimator import Belief, Estimator
from dctmpc.estimation.filtering import ROUNDING, Boxed, Filter, Known, KnownTheta, Prior, Sample, Taken
from dctmpc.process.sensors import Sensors
from dctmpc.proof.prover import Prover
from dctmpc.settings import ControllerSettings


class BoxFilter(Filter):
    """An exact sample leaves its state no width, and so costs the proof no direction. Predictions take its rounding."""

    kind, rounding = Boxed, 0.0

    def __init__(self, prover: Prover, sensors: Sensors, prior: Prior, settings: ControllerSettings) -> None:
        super().__init__(prover, sensors, prior)
        errors, rounding = sensors.bound[: self._count], ROUNDING * prover.step.scale
        self._errors, self._rounding = SIGN * errors, SIGN * rounding[: self._count]
        self._estimator = Estimator(
            prover, self._p, settings.estimator, zero_padded(errors, self._system.nx) + rounding
        )
        self._polytope, self._proven = self._estimator.polytope, settings.certificate == "proven"

    def afresh(self, box: Float[Array, "side w"], last: Known | None = None) -> Boxed:
        theta, normals = box[:, : self._p], self._polytope.normals
        if isinstance(last, Boxed) and (theta != self.prior.box).any():
            return self._boxed(self._estimator.forgetting_steps(last.belief), box[:, self._p :])
        estimate = last.belief.estimate if isinstance(last, Boxed) else self.prior.guess
        supports = np.maximum(normals * theta[0], normals * theta[1]).sum(axis=1)
        return self._boxed(self._estimator.start(estimate, supports), box[:, self._p :])

    def predicted(self, known: Known, step: Taken, *, sure: bool) -> Boxed | None:
        """With nothing to hold it, a box would only drift away from the state."""
        assert isinstance(known, Boxed)
        section, (applied, most), promised = known.box[:, self._p :], step.inputs, step.promised
        if not sure or applied.tobytes() != most.tobytes():
            return None
        if promised is None:
            promised = self._prover.next_box(step.number, section, applied, self._estimator.theta_set(known.belief))
        box = known.box.copy()
        box[:, self._p :] = promised
        return Boxed(known.belief, box, np.concatenate([section, step.inputs], axis=1))

    def sampled(self, known: Known, step: Taken, samples: list[Sample], caution: float) -> Boxed | None:
        assert isinstance(known, Boxed)
        read, predicted, belief = np.full(self._count, np.nan), known.box[:, self._p :], known.belief
        for sample in (values := [sample for sample in samples if not sample.side]):
            read[sample.signal] = sample.value
        ends, loose = read + self._errors, predicted + self._rounding
        ends = np.nextafter(ends, ends + self._errors)  # outwards, where there is an error to round
        section = np.array([np.fmax(ends[0], loose[0]), np.fmin(ends[1], loose[1])])
        if limits := [sample for sample in samples if sample.side]:  # They cut the box, and say nothing of θ.
            ends = self.allowed(limits)[:, : self._count]
            section = np.array([np.fmax(ends[0], section[0]), np.fmin(ends[1], section[1])])
        if not (section[0] <= section[1]).all():
            return None
        if values and self.prior.learning and known.origin is not None:
            before, applied = known.origin[:, : self._count], known.origin[0, self._count :]
            clocked = self._system.clocked
            found = self._estimator.update(
                belief, clocked(before, step.number - 1), applied, clocked(read, step.number)
            )
            if found is None:
                return None
            belief = found
        # A natural bound does not cut what the proof has left past it.
        low, high = np.minimum(self.stops[0], predicted[0]), np.maximum(self.stops[1], predicted[1])
        return self._boxed(belief, clipped(section, low, high))

    def known_theta(self, known: Known, box: Float[Array, "side parameter"]) -> KnownTheta:
        assert isinstance(known, Boxed)
        belief, slabs = known.belief, self._estimator.slabs(known.belief)
        # The slabs' corners may lie outside the prior, where nothing was sampled.
        vertices = self._polytope.corners(slabs) if self._proven else self._polytope.vertices(belief.supports)
        return KnownTheta(self._estimator.theta_set(belief), vertices, slabs.frame, belief.estimate)

    def _boxed(self, belief: Belief, states: Array) -> Boxed:
        return Boxed(belief, np.concatenate([self._polytope.box(belief.supports), states], axis=1))
