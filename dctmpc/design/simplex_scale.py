"""The relative size of each state within its simplex."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import Array


def simplex_scale(
    groups: Sequence[Sequence[int]],
    span: Float[Array, " state"],
    box_widths: Float[Array, " state"],
    size: Callable[[Array], float],
) -> Float[Array, " state"]:
    """Start in proportion to the box tube's widths, then stretch one state at a time while the tube's `size` falls.

    Feedback couples a simplex's faces, so the best shape can be far from the box's.
    """
    shares = np.nan_to_num(box_widths / span, nan=1, posinf=1)
    scale = span * np.clip(shares / shares.max(), 1e-3, 1)
    shared = [i for group in groups if len(group) > 1 for i in group]
    best = size(scale)
    for factor in (4, 4, 2, 2, 1.4, 1.2):
        for i, stretch in itertools.product(shared, (factor, 1 / factor)):
            trial = scale.copy()
            trial[i] *= stretch
            if (found := size(trial)) < best:
                scale, best = trial, found
    return scale
