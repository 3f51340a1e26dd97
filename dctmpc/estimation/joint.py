"""All that the parameters and the states can be together, as a polytope that moves and turns with the reactor.

With w = (θ, states), the set is w = centre + axes · e, for those e in [−1, 1]ⁿ that have rows · e ≤ limits. The proof
takes the parallelotope, and says where each e goes in one step, to within a remainder. So a face that a sample once
cut stays a face, and nothing is boxed from one step to the next.

Which axes and faces are kept decides only how tight the set is. Each limit comes from a linear program's dual bound,
so the set holds every point that the last one led to. θ depends only on the first entries of e, as the proof needs.

Rounding moves w a little at each change of coordinates. Its worst error is added to the set's `blur`, and to any limit.
"""

from collections.abc import Sequence
from typing import NamedTuple

import daqp
import numpy as np
from jaxtyping import Float

from dctmpc.arrays import SIGN, Array, clipped
from dctmpc.jit.kernels import kernel
from dctmpc.proof.programs import Cuts, furthest
from dctmpc.proof.rounding import ROUNDOFF

_FACES = 4  # that are kept for each dimension, besides the parallelotope's own
_LASTING = 4  # times as much counts a face of θ alone
_THINNEST = 1e-9  # of an axis's length: the most that it shrinks at once


class Joint(NamedTuple):
    centre: Float[Array, " w"]
    axes: Float[Array, "w w"]
    rows: Float[Array, "cut w"]  # of unit length
    limits: Float[Array, " cut"]
    box: Float[Array, "side w"]
    middle: Float[Array, " w"]  # a point well inside
    spread: Float[Array, "w w"]  # like a covariance of e
    blur: Array | float = 0.0  # how far w may be from centre + axes · e

    @classmethod
    def of_box(cls, box: Float[Array, "side w"]) -> "Joint":
        middle, size = box.mean(axis=0), box.shape[1]
        uncut, blur = (np.zeros((0, size)), np.zeros(0)), ROUNDOFF * np.abs(box).max(axis=0)
        return cls(middle, np.diag(box[1] - middle), *uncut, box, middle, np.eye(size), blur)

    def around(self, ends: Float[Array, "side w"]) -> Float[Array, "side w"]:
        """The box of w, given the `ends` of axes · e."""
        return np.asarray(self.centre + ends + SIGN * (self.blur + ROUNDOFF * (np.abs(self.centre) + np.abs(ends))))


class Image(NamedTuple):
    """Each e of a set leads to values within ±rest of centre + slopes · e, and within the box."""

    centre: Float[Array, " n"]
    slopes: Float[Array, "n w"]
    rest: Float[Array, "n _direction"]  # each column may act with either sign
    box: Float[Array, "side n"]
    curved: Array | float = 0.0  # how much of each one's rest a smaller set might not have


class Patch(NamedTuple):
    """A part of a set, which has the same coordinates and more faces, and where it leads."""

    part: Joint
    image: Image


def meeting(joint: Joint, image: Image, allowed: Float[Array, "side n"]) -> Joint | None:
    """The part of the set whose image can lie within the `allowed` ends. None if that is plainly empty."""
    if (image.box[0] > allowed[1]).any() or (image.box[1] < allowed[0]).any():
        return None
    rest = np.abs(image.rest).sum(axis=1)
    rest = rest + ROUNDOFF * (rest + np.abs(image.centre) + np.abs(image.slopes).sum(axis=1))
    limits = np.concatenate([allowed[1] - image.centre + rest, image.centre - allowed[0] + rest])
    return _with_faces(joint, np.concatenate([image.slopes, -image.slopes]), limits)


def within(joint: Joint, box: Float[Array, "side w"]) -> Joint | None:
    """The part of the set in this box. None if that is plainly empty."""
    found = meeting(joint, itself(joint), box)
    return found and found._replace(box=clipped(joint.box, *box))


def hull(joint: Joint, parts: Sequence[Joint]) -> Joint | None:
    """The set, cut to what holds all these parts of it. None if they are empty."""
    if len(parts) < 2:
        return parts[0] if parts else None
    size, own = len(joint.centre), len(joint.rows)
    normals = np.concatenate(
        [np.eye(size), -np.eye(size), joint.axes, -joint.axes, *(part.rows[own:] for part in parts)]
    )
    found = [reach for part in parts if (reach := supports(part, normals)) is not None]
    return _with_faces(joint, normals, np.max(found, axis=0)) if found else None


def moved(
    joint: Joint, patches: Sequence[Patch], scale: Float[Array, " state"], pace: Float[Array, " parameter"]
) -> Joint | None:
    """The set one step later, where patches that cover it say what becomes of the states. None if it was empty.

    Each entry of θ moves by up to its `pace`, within [−1, 1].
    """
    guide, count, size = _guide(patches), len(scale), len(joint.centre)
    p, factor = size - count, np.linalg.cholesky(joint.spread)
    # θ's drift adds drift · d to its entries of e, for d in a unit box.
    paces, drift = np.diag(pace)[:, pace > 0], np.zeros((size, np.count_nonzero(pace)))
    drift[:p] = np.linalg.solve(joint.axes[:p, :p], paces) if pace.any() else 0
    # The new states are their regression on those entries, plus the principal axes of what that leaves.
    by_theta, drifted = np.zeros((count, size)), joint.spread[:p, :p] + drift[:p] @ drift[:p].T
    by_theta[:, :p] = np.linalg.solve(drifted, joint.spread[:p] @ guide.slopes.T).T
    left = np.hstack([(guide.slopes - by_theta) @ factor, guide.rest, by_theta @ drift]) / scale[:, None]
    turn, lengths, _ = np.linalg.svd(left, full_matrices=False)
    lengths = np.maximum(lengths, 1e-7 * lengths[0] + 1e-300)
    # The new e is kept · (e + drift · d) + inverse · (the new states − the guide's centre).
    inverse = np.concatenate([np.zeros((p, count)), (turn / lengths).T / scale])
    kept: Array = np.diag(np.arange(size) < p) - inverse @ by_theta
    carried, pushed = kept + inverse @ guide.slopes, np.hstack([inverse @ guide.rest, kept @ drift])
    spread = carried @ joint.spread @ carried.T + pushed @ pushed.T + 1e-12 * np.eye(size)
    faces = np.concatenate([joint.rows, np.eye(size)[p:], -np.eye(size)[p:]]) @ joint.spread @ carried.T
    own = np.hstack([by_theta[:, :p], scale[:, None] * turn * lengths])  # the states' rows of the new axes
    normals = np.concatenate([np.eye(size), -np.eye(size), own, -own, np.linalg.solve(spread, faces.T).T])
    by_e, by_states, found, strayed = normals @ kept, normals @ inverse, [], np.zeros(count)
    most = 1 + np.abs(drift).sum(axis=1)  # of e + drift · d
    for part, image in patches:
        if (reach := supports(part, by_e + by_states @ image.slopes)) is not None:
            apart = image.centre - guide.centre
            far = np.abs(apart) + np.abs(image.slopes).sum(axis=1) + np.abs(image.rest).sum(axis=1)
            strayed = np.maximum(strayed, far)
            reach += ROUNDOFF * np.abs(normals) @ (np.abs(kept) @ most + np.abs(inverse) @ far)
            found.append(reach + by_states @ apart + np.abs(by_states @ image.rest).sum(axis=1))
    if not found:
        return None
    limits = np.max(found, axis=0) + np.abs(by_e @ drift).sum(axis=1)

    centre, axes = np.concatenate([joint.centre[:p], guide.centre]), np.concatenate([joint.axes[:p], own])
    high, low = limits[2 * size : (others := 2 * (size + count))].reshape(2, count)
    theta_blur = (joint.blur + np.zeros(size))[:p] + mismatch(paces, joint.axes[:p], drift).sum(axis=1)
    blur = np.concatenate(
        [theta_blur, mismatch(np.eye(count), own, inverse) @ strayed + mismatch(0.0, own, kept) @ most]
    )
    loose = Joint(centre, axes, normals[others:], limits[others:], joint.box, centre, spread, blur)
    states = loose.around(np.hstack([np.zeros((2, p)), [-low, high]]))[:, p:]
    loose = loose._replace(box=(box := np.hstack([after_drift(joint.box[:, :p], pace), clipped(states, *guide.box)])))
    after = _reframed(loose, np.eye(size), np.array([-limits[size : 2 * size], limits[:size]]))
    return after and within(after, box)


def after_drift(
    box: Float[Array, "side parameter"], pace: Float[Array, " parameter"]
) -> Float[Array, "side parameter"]:
    """Where a θ in this box can be one step later."""
    return np.where(pace > 0, clipped(box + SIGN * (pace + ROUNDOFF), -1, 1), box) if pace.any() else box


def mismatch(wanted: Array | float, left: Array, right: Array) -> Array:
    """For each entry, the most by which the exact product of two matrices differs from what is `wanted`."""
    return np.asarray((1 + ROUNDOFF) * np.abs(wanted - left @ right) + ROUNDOFF * np.abs(left) @ np.abs(right))


def _guide(patches: Sequence[Patch]) -> Image:
    """One image that is much like them all, to choose axes by. Only its box is sure to hold."""
    if len(patches) == 1:
        return patches[0].image
    joint = patches[0].part
    centres, slopes, rests, boxes = map(np.array, zip(*(image[:4] for _, image in patches), strict=True))
    middles = np.array([part.middle for part, _ in patches]) - joint.centre
    points = np.linalg.lstsq(
        joint.axes / (sizes := np.abs(joint.axes).sum(axis=1, keepdims=True) + 1e-300), middles.T / sizes
    )[0].T
    slope = slopes.mean(axis=0)
    offsets = centres + np.einsum("kij,kj->ki", slopes - slope, clipped(points, -1, 1))
    # What the patches leave of one plane mostly lies along one direction, as when a substrate turns into biomass.
    apart = (offsets - (centre := offsets.mean(axis=0))).T * np.sqrt(2 / len(patches))
    box = np.array([boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)])
    return Image(centre, slope, np.hstack([apart, np.abs(rests).max(axis=0)]), box)


def itself(joint: Joint) -> Image:
    return Image(joint.centre, joint.axes, np.diag(joint.blur + np.zeros(len(joint.centre))), joint.box)


def settled(joint: Joint, scale: Float[Array, " state"]) -> Joint | None:
    """The same set or a little more, in the smaller of two parallelotopes and with few faces. None if it is empty."""
    size, count = len(joint.centre), len(joint.rows)
    normals = np.concatenate([np.eye(size), joint.rows, joint.axes])
    if (reach := supports(joint, np.concatenate([normals, -normals]))) is None:
        return None
    high, low = reach.reshape(2, -1) * [[1], [-1]]
    box = clipped(joint.around(np.array([low, high])[:, size + count :]), *joint.box)

    # Each face and the one opposite it make a slab. The slabs' middles and widths stand in for measurements of e.
    touching = np.concatenate(
        [np.ones(size, bool), high[size : size + count] > joint.limits - 1e-9, np.zeros(size, bool)]
    )
    widths = np.maximum(high - low, _THINNEST)[touching]
    weighted, middles = normals[touching] / widths[:, None], (high + low)[touching] / 2 / widths
    root = np.linalg.inv(np.linalg.qr(weighted[:, ::-1], mode="r"))[::-1, ::-1]  # lower triangular
    middle = _nearest(joint, root @ ((weighted @ root).T @ middles), root)
    kept = touching[size : size + count]
    joint = joint._replace(
        rows=joint.rows[kept],
        limits=joint.limits[kept],
        box=box,
        middle=clipped(joint.centre + joint.axes @ middle, *box),
    )

    frame, ends = np.eye(size), np.array([low[:size], high[:size]])
    turned = root @ _principal(joint.axes @ root, scale)
    inverse = np.linalg.inv(turned)
    if (reach := supports(joint, np.concatenate([-inverse, inverse]))) is None:
        return None
    # The inverse is not exact. If its error is at most half of `most`, the true f is within twice that.
    most = np.abs(reach.reshape(2, size)).max(axis=0) + _THINNEST
    error = 2 * mismatch(np.eye(size), inverse, turned) @ most
    other = (reach.reshape(2, size) + error) * SIGN
    if (error <= most).all() and _log_volume(turned, other) < _log_volume(frame, ends) - 0.01:
        frame, ends = turned, other
    # Faces of θ alone lose nothing from one step to the next, so those across its principal axes are always offered.
    p = size - len(scale)
    lengths, ahead = np.linalg.norm(inverse[:p], axis=1), reach.reshape(2, size)[:, :p]
    across, ahead = inverse[:p] / lengths[:, None], (ahead + ROUNDOFF * np.abs(inverse[:p]).sum(axis=1)) / lengths
    own = joint._replace(
        rows=np.concatenate([joint.rows, np.eye(size), -np.eye(size), -across, across]),
        limits=np.concatenate([joint.limits, high[:size], -low[:size], ahead.ravel()]),
        spread=root @ root.T,
    )
    after = _reframed(own, frame, ends)
    return after and within(_with_deepest_faces(after, p), box)


def supports(joint: Joint, objectives: Array) -> Array | None:
    """A bound on each row of `objectives` times e. None if the set is empty."""
    found = furthest(np.ascontiguousarray(objectives), Cuts(joint.rows, joint.limits))
    return None if np.isnan(found).any() else found


def _with_faces(joint: Joint, rows: Array, limits: Array) -> Joint | None:
    """Those that miss the parallelotope are left out, as is any that is not a number."""
    reach = np.abs(rows).sum(axis=1)
    if (limits < -reach * (1 + 1e-7)).any():
        return None
    if not (cutting := limits < reach * (1 - 1e-9)).any():
        return joint
    rows, limits = rows[cutting], limits[cutting]
    lengths = np.sqrt((rows * rows).sum(axis=1))
    rows, limits = (
        np.concatenate([joint.rows, rows / lengths[:, None]]),
        np.concatenate([joint.limits, limits / lengths]),
    )
    return joint._replace(rows=rows, limits=limits)


def _reframed(joint: Joint, frame: Array, ends: Array) -> Joint | None:
    """With e = frame · f, where f is known to lie between the `ends`, make f scaled to those the new e."""
    shift, change = frame @ ends.mean(axis=0), frame * np.maximum(np.abs(ends[1] - ends[0]) / 2, _THINNEST)
    slip = ROUNDOFF * np.abs(frame) @ (np.abs(ends).max(axis=0) + _THINNEST)  # of e, and of what multiplies it
    inverse, size = np.linalg.inv(change), len(shift)
    sizes, turn = np.linalg.eigh(inverse @ joint.spread @ inverse.T)  # Rounding can make a thin one negative.
    spread = (turn * np.maximum(sizes, 1e-9 * np.abs(sizes).max())) @ turn.T
    centre, axes = joint.centre + joint.axes @ shift, joint.axes @ change
    blur, uncut = joint.blur + np.abs(joint.axes) @ slip + ROUNDOFF * np.abs(centre), (np.zeros((0, size)), np.zeros(0))
    bare = Joint(centre, axes, *uncut, joint.box, joint.middle, spread / spread.diagonal().mean(), blur)
    return _with_faces(bare, joint.rows @ change, joint.limits - joint.rows @ shift + np.abs(joint.rows) @ slip)


def _principal(axes: Array, scale: Array) -> Array:
    """The rotations that make θ's axes perpendicular, and likewise the states' for a given θ."""
    p = len(axes) - len(scale)
    turns = np.zeros(axes.shape)
    turns[:p, :p], turns[p:, p:] = np.linalg.svd(axes[:p, :p])[2].T, np.linalg.svd(axes[p:, p:] / scale[:, None])[2].T
    return turns


def _nearest(joint: Joint, e: Array, root: Array) -> Array:
    """The point of the set that is nearest to e, where `root` gives the unit of distance."""
    size = len(e)
    a, b = np.concatenate([np.eye(size), -np.eye(size), joint.rows]), np.concatenate([np.ones(2 * size), joint.limits])
    if (a @ e <= b).all():
        return e
    step, _, flag, _ = daqp.solve(np.eye(size), np.zeros(size), a @ root, b - a @ e)
    return np.asarray(e + root @ step) if flag == 1 else e


def _with_deepest_faces(joint: Joint, p: int) -> Joint:
    """A face counts for what it cuts off the parallelotope, and for less the closer it is to one that was chosen.

    θ has the first p entries.
    """
    if len(joint.rows) <= (most := _FACES * len(joint.centre)):
        return joint
    depth, likeness = 1 - joint.limits / np.abs(joint.rows).sum(axis=1), joint.rows @ joint.rows.T
    depth = depth * np.where(np.abs(joint.rows[:, p:]).sum(axis=1) < 1e-9, _LASTING, 1)
    chosen = most_novel(depth, np.sqrt(np.abs(1 - likeness)), most)
    return joint._replace(rows=joint.rows[chosen], limits=joint.limits[chosen])


@kernel
def most_novel(worth: Array, distances: Array, count: int) -> Array:
    """One after another, the entry with the most `worth` times its least distance from those before it."""
    chosen, novelty = np.zeros(count, np.int64), np.ones(len(worth))
    for n in range(count):
        most = -np.inf
        for other in range(len(worth)):
            if worth[other] * novelty[other] > most:
                chosen[n], most = other, worth[other] * novelty[other]
        for other in range(len(worth)):
            novelty[other] = -1.0 if other == chosen[n] else min(novelty[other], distances[chosen[n], other])
    return chosen


def _log_volume(frame: Array, ends: Array) -> float:
    return float(np.linalg.slogdet(frame)[1] + np.log(np.maximum(ends[1] - ends[0], _THINNEST)).sum())
