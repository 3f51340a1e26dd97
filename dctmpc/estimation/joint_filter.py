"""Carry the joint set of parameters and states through a step, and cut it by samples."""

import casadi as ca
import numpy as np
from jaxtyping import Float

from dctmpc.arrays import SIGN, Array, clipped, zero_padded
from dctmpc.estimation.filtering import ROUNDING, Filter, Known, KnownTheta, Prior, Sample, Taken
from dctmpc.estimation.joint import Image, Joint, Patch, hull, meeting, most_novel, moved, settled, within
from dctmpc.estimation.patches import Cell, Mapping, by_trial, covering
from dctmpc.estimation.polytope import Polytope, Slabs
from dctmpc.jit.kernels import kernel
from dctmpc.jit.vectors import LANES
from dctmpc.process.sensors import Sensors
from dctmpc.proof.enclosure import advance, tighten_box
from dctmpc.proof.forms import CENTRE, SLOPES, Enclosure, Forms, constant_forms, run_forms, set_argument
from dctmpc.proof.programs import Cuts
from dctmpc.proof.prover import Coupling, Prover, ThetaSet
from dctmpc.proof.rewriting import IntervalCode, interval_code
from dctmpc.proof.rounding import ROUNDOFF

# The remainder at which a second patch pays:
_PREDICTED = 0.015  # of a state's half-width
_SAMPLED = 0.05  # of half of what a sample allows
_WASTED = 200  # how loose a patch counts whose remainder is as large as the next sample's error
_FINEST = 1e-3  # of a range: a state that is known this well needs no patches
_FINEST_SIGNAL = 1e-4  # of its value, likewise
_LEARNED = 2 / 3  # of the prior's volume


@kernel
def _forms_over(code: IntervalCode, z: Enclosure, blur: Array) -> tuple[Forms, bool]:
    forms = constant_forms(code, z.directions.shape[1])
    set_argument(forms, z, tighten_box(z, blur))
    return forms, run_forms(code, forms)


@kernel
def _rests_if_narrower(code: IntervalCode, z: Enclosure) -> Array:
    """The results' remainders, by the entry of z that is made a quarter as wide. Infinite where undefined."""
    rests = np.full((len(z.centre), len(code.results)), np.inf)
    for j in range(len(z.centre)):
        other, middle = Enclosure(z.centre.copy(), z.directions.copy(), z.box.copy()), 0.5 * (z.box[0, j] + z.box[1, j])
        other.centre[j] = middle + (z.centre[j] - middle) / 4
        for side in range(2):
            other.box[side, j] = middle + (z.box[side, j] - middle) / 4
        for c in range(z.directions.shape[1]):
            other.directions[j, c] /= 4
        forms, defined = _forms_over(code, other, np.zeros(len(z.centre)))
        for n in range(len(code.results) if defined else 0):
            rests[j, n] = forms.rest[code.results[n]]
    return rests


class JointFilter(Filter):
    kind, rounding = Joint, ROUNDING

    def __init__(self, prover: Prover, sensors: Sensors, prior: Prior) -> None:
        super().__init__(prover, sensors, prior)
        system, self._corners = self._system, Polytope(self._p, 0).corners
        self._entries = np.concatenate([system.nx + system.nu + np.arange(self._p), np.arange(self._count)])  # w in z
        signals = ca.vertsplit(ca.vertcat(system.z[: self._count], system.measured))
        self._signals = [interval_code(system.z, signal) for signal in signals]
        # The first steps may not need these kernels, and no later one should wait for them.
        joint = Joint.of_box(np.outer([0.0, 1.0], np.ones(self._p + self._count)))
        z = self._enclosure(Cell(joint.centre, joint.axes, joint.box, joint.blur), Taken(0, self.process.input_bounds))
        _forms_over(self._signals[0], z, self._dynamics.blur)
        _rests_if_narrower(self._signals[0], z)
        most_novel(np.ones(1), np.ones((1, 1)), 1)

    def afresh(self, box: Float[Array, "side w"], last: Known | None = None) -> Joint:
        return Joint.of_box(box)

    def predicted(self, known: Known, step: Taken, *, sure: bool) -> Joint | None:
        assert isinstance(known, Joint)
        try:
            return self._predicted(known, step)
        except np.linalg.LinAlgError:
            return None

    def signals(self, joint: Joint, step: Taken) -> Float[Array, "side signal"]:
        """Bounds on them at the step's `since`, as in `sampled`. One that may be undefined may be anything."""
        found = SIGN * np.full(len(self._signals), np.inf)
        z = self._enclosure(Cell(joint.centre, joint.axes, joint.box, joint.blur), self._acted(step))
        for n, code in enumerate(self._signals):
            forms, defined = _forms_over(code, z, self._prover.blurred(joint.blur).blur)
            found[:, n] = forms.ranges[code.results[0]] if defined else found[:, n]
        return found

    def _predicted(self, joint: Joint, step: Taken) -> Joint | None:
        """A part of a step has all of its disturbance, which a real plant does not save for the end."""
        flow, share = self._dynamics.flow, step.until - step.since
        flow = flow._replace(sample_time=share * flow.sample_time)
        # A pace of 2 stands for any that is faster too, so it may take no time to cross the whole range.
        pace = np.where(self.pace < 2, min(share + ROUNDOFF, 1), 1) * self.pace
        unheld = self._system.nu * bool(np.ptp(step.inputs, axis=0).any())
        size, count, jumping = len(joint.centre), self._count, self._dynamics.jumping and not step.since

        sensors = self.sensors  # What is sampled at every step could tell as much as its error allows.
        errors = sensors.state_errors(joint.middle[self._p :]) + 3 * _FINEST * self.scale
        watched = (sensors.sampled & (sensors.every == 1))[:count]

        gains: list[float] = []  # from narrowing each entry of w

        def image(cell: Cell) -> Image:
            dynamics = self._prover.blurred(cell.blur)._replace(flow=flow, pace=pace, unheld=unheld, jumping=jumping)
            after, curved, _ = advance(dynamics, self._enclosure(cell, step))
            if not (np.isfinite(after.box).all() and np.isfinite(after.directions).all()):
                return _anything(count, size)
            slopes, rest = after.directions[:count, :size], after.directions[:count, size:]
            return Image(after.centre[:count], slopes, rest, after.box[:, :count], curved[:count])

        def radii(patches: list[Patch]) -> Array:
            boxes = [patch.image.box for patch in patches if np.isfinite(patch.image.box).all()]
            return np.asarray(np.ptp(np.vstack(boxes or [joint.box[:, self._p :]]), axis=0) / 2 + _FINEST * self.scale)

        def looseness(patches: list[Patch]) -> Array:
            rests = np.array([patch.image.curved + np.zeros(count) for patch in patches])
            shares = (rests / radii(patches)).max(axis=1) / _PREDICTED
            shares = np.maximum(shares, _WASTED * (rests[:, watched] / errors[watched]).max(axis=1, initial=0) ** 3)
            # No patch narrows what unknown inputs add.
            return np.asarray(np.where(np.isfinite(shares) & bool(unheld), 0, shares))

        def culprit(cell: Cell, patches: list[Patch]) -> int:
            """After a jump, the rates at the step's start say nothing of how it goes on. So whole steps are tried."""
            if not jumping:
                return self._culprit(cell, step, self._dynamics.rates, 1 / radii(patches))
            if not gains:
                gains.extend(by_trial(joint, patches[0].image, image, 1 / radii(patches)))
            return int(np.argmax(gains * (np.ptp(cell.box, axis=0) / (np.ptp(joint.box, axis=0) + 1e-300)) ** 1.5))

        patches = covering(joint, Mapping(image, looseness, culprit))
        whole = patches and all(np.isfinite(patch.image.box).all() for patch in patches)
        return moved(joint, patches, self.scale, pace) if whole else None

    def sampled(self, known: Known, step: Taken, samples: list[Sample], caution: float) -> Joint | None:
        assert isinstance(known, Joint)
        allowed = self.allowed(samples, caution)
        try:
            return self._sampled(known, self._acted(step), allowed) if (allowed[0] <= allowed[1]).all() else None
        except np.linalg.LinAlgError:  # A sample that is left unused loses no part of the set.
            return known

    def _sampled(self, joint: Joint, step: Taken, allowed: Array) -> Joint | None:
        found = within(joint, np.hstack([joint.box[:, : self._p], allowed[:, : self._count]]))
        found = found and settled(found, self.scale)
        for signal in (self._count + np.flatnonzero(np.isfinite(allowed[:, self._count :]).any(axis=0))).tolist():
            found = found and self._with_signal(found, step, signal, allowed[:, [signal]])
        return found

    def _acted(self, step: Taken) -> Taken:
        return step._replace(inputs=self._dynamics.errors.acting(step.inputs))

    def estimate(self, known: Known, box: Float[Array, "side parameter"]) -> Float[Array, " parameter"]:
        """Until the samples say much, it is the prior's, for which the first plan was made."""
        assert isinstance(known, Joint)
        p, (prior, guess, learning) = self._p, self.prior
        learned = learning and abs(np.linalg.det(known.axes[:p, :p])) < _LEARNED * np.prod((prior[1] - prior[0]) / 2)
        return clipped(known.middle[:p] if learned else guess, *box)

    def known_theta(self, known: Known, box: Float[Array, "side parameter"]) -> KnownTheta:
        assert isinstance(known, Joint)
        p, (prior, _, learning) = self._p, self.prior
        found = ThetaSet(prior.mean(axis=0), np.diag(np.ptp(prior, axis=0) / 2), prior)
        if learning:
            states = zero_padded(known.axes[p:], self._system.nx, axis=0)
            coupling = Coupling(known.centre[p:], states, Cuts(known.rows, known.limits))
            found = ThetaSet(known.centre[:p], known.axes[:p, :p], known.box[:, :p], coupling, known.blur)
        frame = np.linalg.svd(found.axes)[0] if np.count_nonzero(found.axes) > p else np.eye(p)
        ends = found.centre @ frame + SIGN * np.abs(frame.T @ found.axes).sum(axis=1)
        return KnownTheta(found, self._corners(Slabs(frame, ends)), frame, self.estimate(known, box))

    def _with_signal(self, joint: Joint, step: Taken, signal: int, ends: Array) -> Joint | None:
        code, size, radius = self._signals[signal], len(joint.centre), float(ends[1, 0] - ends[0, 0]) / 2
        largest = np.abs(ends[np.isfinite(ends)]).max()
        if np.isinf(radius):  # A limit is as sharp as a value would be.
            radius = self.sensors.bound[signal] + self.sensors.relative[signal] * largest

        def image(cell: Cell) -> Image:
            """A signal that may be undefined somewhere in the cell may be anything."""
            z = self._enclosure(cell, step)
            if not (np.isfinite(z.box).all() and np.isfinite(z.directions).all()):
                return _anything(1, size)
            (forms, defined), result = _forms_over(code, z, self._prover.blurred(cell.blur).blur), code.results[:1]
            slopes = forms.terms[result, SLOPES::LANES]  # at one moment, each cubic is a constant
            rest = np.abs(slopes[:, size:]).sum() + forms.rest[result, None]
            found = Image(forms.terms[result, CENTRE], slopes[:, :size], rest, forms.ranges[result].T)
            return found if defined else _anything(1, size)

        def looseness(patches: list[Patch]) -> Array:
            """A patch that is wholly allowed, or not at all, has nothing more to tell."""
            low, high = np.hstack([patch.image.box for patch in patches])
            undecided = ((low < ends[0]) | (high > ends[1])) & (low <= ends[1]) & (high >= ends[0])
            rests = np.array([patch.image.rest[0, 0] for patch in patches])
            return np.asarray(np.where(undecided, rests / (_SAMPLED * radius + _FINEST_SIGNAL * largest), 0))

        def culprit(cell: Cell, _: list[Patch]) -> int:
            return self._culprit(cell, step, code, np.ones(1))

        patches = covering(joint, Mapping(image, looseness, culprit))
        found = hull(joint, [part for patch in patches if (part := meeting(*patch, ends))])
        return found and settled(found, self.scale)

    def _culprit(self, cell: Cell, step: Taken, code: IntervalCode, weights: Array) -> int:
        """The entry of w that is best made narrower. If none helps, it is the widest."""
        rests = _rests_if_narrower(code, self._enclosure(cell, step))[self._entries, : len(weights)] @ weights
        widths = np.ptp(cell.box, axis=0) / np.concatenate([np.full(self._p, 2.0), self.scale])
        return int(np.lexsort([-widths, np.where(widths > 0, rests, np.inf)])[0])

    def _enclosure(self, cell: Cell, step: Taken) -> Enclosure:
        """Its directions are the cell's, and then one for each input that is not known."""
        system, p, size, radii = self._system, self._p, len(cell.centre), (step.inputs[1] - step.inputs[0]) / 2
        directions = np.zeros((system.nx + system.nu + p, size + system.nu * bool(radii.any())))
        directions[self._entries, :size] = cell.axes
        if radii.any():
            directions[system.nx : system.nx + system.nu, size:] = np.diag(radii)
        time = step.number + step.since
        centre = np.concatenate([system.clocked(cell.centre[p:], time), step.inputs[0] + radii, cell.centre[:p]])
        box = np.hstack([system.clocked(cell.box[:, p:], time), step.inputs, cell.box[:, :p]])
        return Enclosure(centre, directions, np.ascontiguousarray(box))


def _anything(count: int, size: int) -> Image:
    box = np.outer([-np.inf, np.inf], np.ones(count))
    return Image(np.zeros(count), np.zeros((count, size)), np.full((count, 1), np.inf), box, np.inf)
