"""The values that a device can give, under an input's `min_dose` and `resolution`."""

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import SIGN, Array, clipped
from dctmpc.process.definition import Process

_NEAR = 1e-6  # of the gap between two values that can be given: this close to one is that one
NEAREST, DOWN, UP = 0.5, 0.98, 0.02  # the share of that gap from which a value is rounded up


class Doses:
    def __init__(self, process: Process) -> None:
        self._process = process
        self.resolution, least = np.array([(i.resolution or 0, i.min_dose or 0) for i in process.inputs], float).T
        self.least, self.stepped = self._on_grid(least, up=True), (self.resolution > 0) | (least > 0)

    def rounded(self, wanted: Array, box: Array | None = None, threshold: float = NEAREST) -> Float[Array, " input"]:
        """To a value within the box that can be given. A box that has none, as around a forced input, only clips."""
        low, high = self._process.input_bounds if box is None else box
        wanted = clipped(wanted, low, high)
        if not self.stepped.any():
            return wanted
        small = (self.least > 0) & (wanted < self.least * (1 - _NEAR))
        floor = np.maximum(self._on_grid(wanted, up=False), np.where(self.least > 0, self.least, -np.inf))
        below = np.where(small, 0, floor)
        above = np.where(small, self.least, np.maximum(self._on_grid(wanted, up=True), floor))
        slack = 1e-12 * np.ptp(self._process.input_bounds, axis=0)
        can_fall, can_rise = below >= low - slack, above <= high + slack
        rises = can_rise & (~can_fall | (wanted - below > threshold * (above - below)))
        return clipped(np.where(rises, above, np.where(can_fall, below, wanted)), low, high)

    def carried(
        self, inputs: Float[Array, "step input"], first: Array | None = None, threshold: float = NEAREST
    ) -> Float[Array, "step input"]:
        """Each step's, with what rounding has left over added to the next. So a small need is met by skipping steps.

        The `first` step's lie within that box.
        """
        if not self.stepped.any():
            return inputs
        process, given, owed, box = self._process, inputs.copy(), np.zeros(len(self.stepped)), first
        for k, wanted in enumerate(inputs):
            given[k] = np.where(self.stepped, self.rounded(wanted + owed, box, threshold), wanted)
            owed += wanted - given[k]
            owed *= np.abs(owed) < self.resolution + self.least  # What a bound holds back is not made up for.
            box = clipped(given[k] + SIGN * process.max_moves, *process.input_bounds)
        return given

    def _on_grid(self, values: Array, *, up: bool) -> Array:
        steps = values / np.where(self.resolution > 0, self.resolution, 1)
        steps = np.ceil(steps - _NEAR) if up else np.floor(steps + _NEAR)
        return np.where(self.resolution > 0, steps * self.resolution + 0.0, values)
