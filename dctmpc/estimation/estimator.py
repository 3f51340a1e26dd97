"""Set-membership estimation of θ, and the projected least-mean-squares estimate inside the set."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import lapack

from dctmpc.arrays import SIGN, Array
from dctmpc.estimation.polytope import Polytope, Slabs, cut_supports
from dctmpc.estimation.strips import Strips, strips_of
from dctmpc.proof.prover import Prover, ThetaSet
from dctmpc.settings import EstimatorSettings

_ROUNDS, _MOST_PIECES = 12, 32
_TINY = 1e-3  # of the prior
_CURVED = 0.1  # with a remainder of this share of a state's width, a smaller Θ would give narrower strips


class Belief(NamedTuple):
    """Θ, the estimate, and the window of recent steps, with the newest last.

    Θ lies within the fixed facets' `supports`, and within `slabs` across the columns of `frame`, which turn with it.
    Without those two, they are the axes and the bounding box.
    """

    supports: Float[Array, " facet"]
    estimate: Float[Array, " parameter"]
    starts: Float[Array, "step _"]  # (x, u), with x at the middle of the box that held it
    doubts: Float[Array, "step x"]  # that box's half-widths
    ends: Float[Array, "step x"]  # the next measurement, NaN where missing
    frame: Float[Array, "parameter parameter"] | None = None
    slabs: Float[Array, "side parameter"] | None = None  # the least and the most of θ along each column of the frame


class Estimator:
    def __init__(self, prover: Prover, parameters: int, settings: EstimatorSettings, error: Float[Array, " x"]) -> None:
        """`error` bounds that of each state's samples."""
        self._prover, self._settings, self._error = prover, settings, error
        self.polytope = Polytope(parameters, 0 if settings.facets == "box" else settings.facets)
        self._axes = np.eye(parameters)

    def start(self, estimate: Float[Array, " parameter"], supports: Float[Array, " facet"]) -> Belief:
        """A belief with an empty window."""
        nx, estimate = len(self._error), self.polytope.project(estimate, supports)
        return Belief(supports, estimate, np.zeros((0, nx)), np.zeros((0, nx)), np.zeros((0, nx)))

    def forgetting_steps(self, belief: Belief) -> Belief:
        """The same Θ and estimate, with an empty window."""
        return belief._replace(starts=belief.starts[:0], doubts=belief.doubts[:0], ends=belief.ends[:0])

    def theta_set(self, belief: Belief) -> ThetaSet:
        """Θ as the proof takes it."""
        frame, slabs = self.slabs(belief)
        radius = np.abs(slabs[1] - slabs[0]) / 2
        box = self.polytope.box(belief.supports)
        box.sort(axis=0)
        return ThetaSet(frame @ ((slabs[0] + slabs[1]) / 2), frame * radius, box)

    def slabs(self, belief: Belief) -> Slabs:
        if belief.frame is None or belief.slabs is None:
            return Slabs(np.eye(self.polytope.size), self.polytope.box(belief.supports))
        return Slabs(belief.frame, belief.slabs)

    def update(
        self,
        belief: Belief,
        section: Float[Array, "side x"],
        applied: Float[Array, " input"],
        measurement: Float[Array, " x"],
    ) -> Belief | None:
        """Learn from one step that began inside the box `section`. None means that no θ in Θ explains the data."""
        if not self.polytope.size:
            return belief
        new = np.concatenate([(section[0] + section[1]) / 2, applied]), (section[1] - section[0]) / 2, measurement
        old = belief.starts.reshape(-1, len(new[0])), belief.doubts, belief.ends
        starts, doubts, ends = [
            np.concatenate([rows, row[None]])[-self._settings.window :] for rows, row in zip(old, new, strict=True)
        ]
        belief = belief._replace(starts=starts, doubts=doubts, ends=ends)

        # The remainder shrinks with Θ, so the same steps tell more each time that it has shrunk.
        for turn in range(_ROUNDS):
            whole = self.theta_set(belief)
            if (found := self._strips(belief, whole)) is None:
                return None
            if not (turn or _worth_cutting(belief.estimate, whole, found)):
                return belief
            strips, narrower = found, self._cut(belief, [(whole, found)])
            if narrower and strips.looseness > 3 * _CURVED and not self._shrank(belief, narrower):
                narrower = self._cut(belief, self._pieces(belief, whole, strips))
            if narrower is None:
                return None
            belief, again = narrower, strips.looseness > 0 and self._shrank(belief, narrower)
            if not again:
                break
        return belief._replace(estimate=self._estimate(belief, strips))

    def _strips(self, belief: Belief, part: ThetaSet) -> Strips | None:
        """None if a sample lies outside all that this part of Θ can reach."""
        window, theta = (belief.starts, belief.doubts, belief.ends), map(np.ascontiguousarray, part[:3])
        strips = strips_of(self._prover.dynamics, *window, self._error, *theta)
        return strips if strips.possible else None

    def _pieces(self, belief: Belief, whole: ThetaSet, strips: Strips) -> list[tuple[ThetaSet, Strips]]:
        """Halve Θ again and again, dropping what misses a sample, for as long as that makes the enclosure tighter."""
        pieces, record, idle = [(whole, strips)], strips.looseness, 0
        while pieces and 2 * len(pieces) <= _MOST_PIECES and record > _CURVED and idle < max(2, len(whole.centre)):
            halves = [half for piece, own in pieces for half in piece.halves(piece.axis_to_halve(own.influence))]
            pieces = [(half, own) for half in halves if (own := self._strips(belief, half))]
            looseness = float(np.mean([own.looseness for _, own in pieces] or 0))
            record, idle = (
                min(record, looseness),
                0 if looseness < 0.9 * record or len(pieces) < len(halves) else idle + 1,
            )
        return pieces

    def _cut(self, belief: Belief, pieces: list[tuple[ThetaSet, Strips]]) -> Belief | None:
        """Θ around what the strips leave of each piece, in whichever frame fits it best."""
        if not pieces:
            return None
        frame, slabs = self.slabs(belief)
        fixed, size = self.polytope.normals, self.polytope.size
        frames, normals, before = (
            [self._axes, frame],
            [fixed, -frame.T, frame.T],
            [belief.supports, -slabs[0], slabs[1]],
        )
        if size > 1 and self._settings.facets != "box":
            own = max([strips for _, strips in pieces], key=lambda strips: len(strips.rows))
            widths = np.concatenate([own.widths, (slabs[1] - slabs[0]) / 2 + 1e-12])
            turned = _right_vectors(np.concatenate([own.rows, frame.T]) / widths[:, None])
            frames.append(turned.T.copy())  # laid out as a stored state is, to round alike
            normals += [-turned, turned]
            before.append(np.full(2 * size, float(size)))

        supports, facets, bounds = None, np.concatenate(normals), np.concatenate(before)
        for piece, strips in pieces:
            middles, radii = piece.centre @ frame, np.sqrt((piece.axes**2).sum(axis=0)) + 1e-12
            rows = np.concatenate([strips.rows, frame.T, -strips.rows, -frame.T])
            limits = [strips.middles + strips.widths, middles + radii, strips.widths - strips.middles, radii - middles]
            found = cut_supports(facets, bounds, rows, np.concatenate(limits))
            if not math.isnan(found[0]):
                supports = found if supports is None else np.maximum(supports, found)
        if supports is None:
            return None
        boxes = [self.polytope.box(supports), *(supports[len(fixed) :].reshape(-1, 2, size) * SIGN)]
        best = min(range(len(boxes)), key=lambda n: _log_volume(boxes[n]) + 0.01 * n)
        return belief._replace(supports=supports[: len(fixed)], frame=frames[best], slabs=boxes[best])

    def _shrank(self, before: Belief, after: Belief) -> bool:
        return _log_volume(self.slabs(after).ends) < _log_volume(self.slabs(before).ends) - 0.35

    def _estimate(self, belief: Belief, strips: Strips) -> Array:
        """Normalised LMS on the newest step, with each state weighted by the width of its strip."""
        newest = slice(len(strips.rows) - strips.newest, None)
        regressor = strips.rows[newest] / strips.widths[newest, None]
        innovation = strips.middles[newest] / strips.widths[newest] - regressor @ belief.estimate
        estimate = belief.estimate + self._settings.gain * innovation @ regressor / (1 + np.vdot(regressor, regressor))
        return self.polytope.project(estimate, belief.supports, self.slabs(belief))


def _worth_cutting(estimate: Array, whole: ThetaSet, strips: Strips) -> bool:
    """Not if Θ is tiny already, each strip is over half as wide, and all hold the estimate, so that Θ is not empty.

    Where the equations curve over Θ, its pieces may say more than its strips do.
    """
    if np.abs(whole.axes).max() > _TINY or strips.looseness > _CURVED or not len(strips.rows):
        return True
    offsets, reach = np.abs(strips.rows @ estimate - strips.middles), np.abs(strips.rows @ whole.axes).sum(axis=1)
    return not (np.maximum(offsets, reach / 2) <= strips.widths).all()


def _log_volume(box: Array) -> float:
    return sum([math.log(abs(high - low) + 1e-12) for low, high in zip(*box.tolist(), strict=True)])


def _right_vectors(matrix: Array) -> Array:
    """Its right singular vectors, as rows. NumPy's wrapper takes longer than LAPACK does."""
    _, _, rows, failed = lapack.dgesdd(matrix, full_matrices=0)
    return np.eye(matrix.shape[1]) if failed else np.asarray(rows)
