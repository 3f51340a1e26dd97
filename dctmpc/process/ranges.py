"""What it is to keep a limit. The proof and the count of violations both take it from here."""

from typing import Any

import numpy as np

TOLERANCE = 1e-6  # of a range: a limit that is passed by no more counts as kept


def state_range(width: Any, largest: Any) -> Any:
    """The width of a state's bounds, but at most ten times its `largest` magnitude in the batch.

    With an open bound it is that magnitude. This takes numbers or arrays.
    """
    return np.minimum(width, largest * (1 + 9 * np.isfinite(width)))
