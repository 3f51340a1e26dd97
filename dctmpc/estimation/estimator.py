"""Set-membership estimation of θ, and the projected least-mean-squares estimate inside the set.

The proof encloses a step as x̂ + S·d ± a rest, where d places θ in Θ. The interval that a sample allows has to meet
that, which leaves a strip of θ for each state that was measured.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import Array
from dctmpc.estimation.polytope import Polytope, Slabs, cut_supports
from dctmpc.proof.prover import Prover, ThetaSet
from dctmpc.settings import EstimatorSettings

_ROUNDS, _MOST_PIECES = 12, 32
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


class _Strips(NamedTuple):
    """|rows @ θ − middles| ≤ widths, for rows of unit length. The last `newest` come from the newest step."""

    rows: Array
    middles: Array
    widths: Array
    newest: int
    looseness: float
    influence: Array  # of each of Θ's axes on what was measured


class Estimator:
    def __init__(self, prover: Prover, parameters: int, settings: EstimatorSettings, error: Float[Array, " x"]) -> None:
        """`error` bounds that of each state's samples."""
        self._prover, self._settings, self._error = prover, settings, error
        self.polytope = Polytope(parameters, 0 if settings.facets == "box" else settings.facets)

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
        return ThetaSet(frame @ slabs.mean(axis=0), frame * radius, np.sort(self.polytope.box(belief.supports), axis=0))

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
        new = np.concatenate([section.mean(axis=0), applied]), (section[1] - section[0]) / 2, measurement
        old = belief.starts.reshape(-1, len(new[0])), belief.doubts, belief.ends
        starts, doubts, ends = (np.vstack(pair)[-self._settings.window :] for pair in zip(old, new, strict=True))
        belief = belief._replace(starts=starts, doubts=doubts, ends=ends)

        # The remainder shrinks with Θ, so the same steps tell more each time that it has shrunk.
        for _ in range(_ROUNDS):
            whole = self.theta_set(belief)
            if (found := self._strips(belief, whole)) is None:
                return None
            strips, narrower = found, self._cut(belief, [(whole, found)])
            if narrower and strips.looseness > 3 * _CURVED and not self._shrank(belief, narrower):
                narrower = self._cut(belief, self._pieces(belief, whole, strips))
            if narrower is None:
                return None
            belief, shrank = narrower, self._shrank(belief, narrower)
            if not shrank or strips.looseness == 0:
                break
        return belief._replace(estimate=self._estimate(belief, strips))

    def _strips(self, belief: Belief, part: ThetaSet) -> _Strips | None:
        """None if a sample lies outside all that this part of Θ can reach."""
        nx, count = len(self._error), len(part.centre)
        radius = np.linalg.norm(part.axes, axis=0)
        to_d = part.axes.T / np.where(radius > 0, radius, np.inf)[:, None] ** 2
        found, looseness, influence = [], 0.0, np.zeros(count)
        for start, doubt, end in zip(belief.starts, belief.doubts, belief.ends, strict=True):
            first = np.array([start[:nx] - doubt, start[:nx] + doubt])
            after, loose = self._prover.successor(first, start[nx:], part)
            if (end + self._error < after.box[0, :nx]).any() or (end - self._error > after.box[1, :nx]).any():
                return None
            along, widths = (
                after.directions[:nx, :count],
                np.abs(after.directions[:nx, count:]).sum(axis=1) + self._error,
            )
            slopes, reach = along @ to_d, np.abs(along).sum(axis=1)
            useful = np.isfinite([end, *after.box[:, :nx]]).all(axis=0) & (reach > 1e-3 * widths)
            lengths = np.linalg.norm(slopes[useful], axis=1)
            seen = (end - after.centre[:nx] + slopes @ part.centre)[useful]
            found.append((slopes[useful] / lengths[:, None], seen / lengths, widths[useful] / lengths))
            looseness = max(looseness, loose)
            influence += (np.abs(along[useful]) / (reach + widths)[useful, None]).sum(axis=0)
        rows, middles, widths = (np.concatenate(part) for part in zip(*found, strict=True))
        return _Strips(rows, middles, widths, len(found[-1][1]), looseness, influence)

    def _pieces(self, belief: Belief, whole: ThetaSet, strips: _Strips) -> list[tuple[ThetaSet, _Strips]]:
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

    def _cut(self, belief: Belief, pieces: list[tuple[ThetaSet, _Strips]]) -> Belief | None:
        """Θ around what the strips leave of each piece, in whichever frame fits it best."""
        if not pieces:
            return None
        frame, slabs = self.slabs(belief)
        fixed, size = self.polytope.normals, self.polytope.size
        frames = [np.eye(size), frame]
        if size > 1 and self._settings.facets != "box":
            own = max((strips for _, strips in pieces), key=lambda strips: len(strips.rows))
            sharp = np.vstack([own.rows / own.widths[:, None], frame.T / (np.ptp(slabs, axis=0)[:, None] / 2 + 1e-12)])
            frames.append(np.linalg.svd(sharp)[2].T.copy())  # laid out as a stored state is, to round alike
        normals = np.vstack([fixed, *(sign * turned.T for turned in frames[1:] for sign in (-1, 1))])
        before = np.concatenate([belief.supports, -slabs[0], slabs[1], np.full(2 * size * (len(frames) - 2), size)])

        found = []
        for piece, strips in pieces:
            middle, radius = piece.centre @ frame, np.linalg.norm(piece.axes, axis=0)
            rows = np.vstack([strips.rows, frame.T])
            middles, widths = np.concatenate([strips.middles, middle]), np.concatenate([strips.widths, radius + 1e-12])
            found.append(
                cut_supports(
                    normals, before, np.vstack([rows, -rows]), np.concatenate([middles + widths, widths - middles])
                )
            )
        if not (found := [supports for supports in found if not np.isnan(supports[0])]):
            return None
        supports = np.max(found, axis=0)
        boxes = [self.polytope.box(supports), *(supports[len(fixed) :].reshape(-1, 2, size) * [[-1], [1]])]
        best = int(np.argmin([_log_volume(box) + 0.01 * n for n, box in enumerate(boxes)]))
        return belief._replace(supports=supports[: len(fixed)], frame=frames[best], slabs=boxes[best])

    def _shrank(self, before: Belief, after: Belief) -> bool:
        return _log_volume(self.slabs(after).ends) < _log_volume(self.slabs(before).ends) - 0.35

    def _estimate(self, belief: Belief, strips: _Strips) -> Array:
        """Normalised LMS on the newest step, with each state weighted by the width of its strip."""
        newest = slice(len(strips.rows) - strips.newest, None)
        regressor = strips.rows[newest] / strips.widths[newest, None]
        innovation = strips.middles[newest] / strips.widths[newest] - regressor @ belief.estimate
        estimate = belief.estimate + self._settings.gain * innovation @ regressor / (1 + np.vdot(regressor, regressor))
        return self.polytope.project(estimate, belief.supports, self.slabs(belief))


def _log_volume(box: Array) -> float:
    return float(np.log(np.abs(box[1] - box[0]) + 1e-12).sum())
