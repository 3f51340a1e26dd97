"""Cut the joint set into patches, on each of which curved equations are nearly affine."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import qr

from dctmpc.arrays import SIGN, Array
from dctmpc.estimation.joint import Image, Joint, Patch, mismatch, supports, within
from dctmpc.proof.rounding import ROUNDOFF

_MOST = 48  # patches
_THINNEST = 1e-4  # of the whole set's parallelotope, so that a patch's can be inverted


class Cell(NamedTuple):
    """A parallelotope that holds a patch: w = centre + axes · d ± blur, for d in [−1, 1]ⁿ and w in the box."""

    centre: Float[Array, " w"]
    axes: Float[Array, "w w"]
    box: Float[Array, "side w"]
    blur: Array | float


class Mapping(NamedTuple):
    """What is to be enclosed."""

    image: Callable[[Cell], Image]  # in terms of the cell's d. Its rest is infinite where it is lost.
    # How loose each patch is, where 1 is as loose as a single one may be.
    looseness: Callable[[list[Patch]], Array]
    culprit: Callable[[Cell, list[Patch]], int]  # the entry of w whose width adds most to that


def covering(joint: Joint, mapping: Mapping) -> list[Patch]:
    """Patches that cover the set. The loosest is halved while that pays, which it does less with each halving."""
    cells = [Cell(joint.centre, joint.axes, joint.box, joint.blur)]
    patches = [Patch(joint, mapping.image(cells[0]))]
    for halvings in range(1, _MOST):
        looseness = mapping.looseness(patches) if patches else np.zeros(1)
        if looseness[worst := int(np.argmax(looseness))] <= halvings**2:
            break
        entry = mapping.culprit(cells[worst], patches)
        halves = [found for side in (0, 1) if (found := _half(patches[worst].part, entry, side, mapping))]
        cells[worst : worst + 1] = [cell for cell, _ in halves]
        patches[worst : worst + 1] = [patch for _, patch in halves]
    return patches


def by_trial(joint: Joint, whole: Image, image: Callable[[Cell], Image], weights: Array) -> Float[Array, " w"]:
    """The share of the `whole` image's weighted remainder that goes when each entry of w is a quarter as wide."""
    middle, left = joint.box.mean(axis=0), []
    for share in np.where(np.eye(len(middle), dtype=bool), 0.25, 1):
        centre, box = middle + share * (joint.centre - middle), middle + share * (joint.box - middle)
        left.append(image(Cell(centre, share[:, None] * joint.axes, box, joint.blur)).curved * weights)
    sums = np.nan_to_num(np.sum([*left, whole.curved * weights], axis=1), nan=1e9, posinf=1e9)
    return np.asarray(np.maximum(1 - sums[:-1] / (sums[-1] + 1e-300), 0) + 1e-3)


def _half(whole: Joint, entry: int, side: int, mapping: Mapping) -> tuple[Cell, Patch] | None:
    """The part on one side of the middle of this entry of w. None if it is empty."""
    size, box = len(whole.centre), np.outer([-np.inf, np.inf], np.ones(len(whole.centre)))
    box[1 - side, entry] = whole.box[:, entry].mean()
    lengths = np.linalg.norm(whole.axes, axis=1)
    normals = np.vstack([np.eye(size), whole.axes / np.where(lengths > 0, lengths, 1)[:, None]])
    part = within(whole, box)
    if part is None or (reach := supports(part, np.vstack([-normals, normals]))) is None:
        return None
    ends = reach.reshape(2, -1) * SIGN
    box = np.clip(part.around(lengths * (ends[:, size:] + SIGN * size * ROUNDOFF)), *part.box)
    # Of the slabs that hold it, those that enclose the least volume give d = across · e − shift.
    radii = np.maximum(np.abs(ends[1] - ends[0]) / 2 + size * ROUNDOFF, _THINNEST)
    chosen = qr((normals / radii[:, None]).T, mode="r", pivoting=True, check_finite=False)[1][:size]
    across, shift = (normals / radii[:, None])[chosen], (ends.mean(axis=0) / radii)[chosen]
    axes = part.axes @ np.linalg.inv(across)
    blur = mismatch(part.axes, axes, across).sum(axis=1) + ROUNDOFF * (
        np.abs(part.centre) + np.abs(axes) @ np.abs(shift)
    )
    cell = Cell(part.centre + axes @ shift, axes, box, part.blur + blur)
    centre, slopes, rest, ends, curved = mapping.image(cell)
    rounding = ROUNDOFF * (np.abs(centre) + np.abs(slopes) @ (np.abs(shift) + np.abs(across).sum(axis=1)))
    image = Image(centre - slopes @ shift, slopes @ across, np.hstack([rest, np.diag(rounding)]), ends, curved)
    return cell, Patch(part._replace(box=box, middle=cell.centre), image)
