"""The DC model that comes from the equations, and needs no training.

At each nominal point it is the exact tangent, plus and minus a diagonal quadratic. The curvature is how much ∂Φ/∂z
changes over the tube's own width, so it sees a kink or a saturation that the tube reaches. It is an estimate, which
steers the plan: only the proof certifies.
"""

import hashlib
from typing import Any

import numpy as np

from dctmpc.arrays import Array, finite
from dctmpc.jit.kernels import kernel
from dctmpc.model.anchors import Anchors
from dctmpc.model.interface import Terms
from dctmpc.model.network import Network

_MARGIN = 1.1


@kernel
def _diagonal(second: Array) -> Array:
    """By (point, row, side, j), a diagonal that is at least −H (side 0) or +H (side 1), by Gershgorin's discs."""
    count, rows, _, nz, _ = second.shape
    out = np.empty((count, rows, 2, nz))
    for n in range(count):
        for i in range(rows):
            for j in range(nz):
                mixed = 0.0
                for m in range(nz):
                    if m != j:
                        one = max(abs(second[n, i, 0, j, m]), abs(second[n, i, 1, j, m]))
                        mixed += 0.5 * (one + max(abs(second[n, i, 0, m, j]), abs(second[n, i, 1, m, j])))
                out[n, i, 0, j] = max(mixed - min(second[n, i, 0, j, j], second[n, i, 1, j, j]), 0.0)
                out[n, i, 1, j] = max(mixed + max(second[n, i, 0, j, j], second[n, i, 1, j, j]), 0.0)
    return out


class EquationModel:
    def __init__(self, process_digest: str) -> None:
        self._of = process_digest
        four, three, whole = np.zeros((0, 0, 0, 0)), np.zeros((0, 0, 0)), np.zeros(0, np.int64)
        self.network = Network(four, three, four, four, three, whole, whole, whole > 0, relu=False)  # of no layers

    @property
    def digest(self) -> str:
        return hashlib.sha256(f"equations {self._of}".encode()).hexdigest()[:20]

    def arrays(self) -> dict[str, Array]:
        return {}

    def summary(self, names: list[str]) -> dict[str, Any]:
        return {"model": "equations", "layers": [], "substeps": 0, "residual_bound": {}}

    def terms(self, anchors: Anchors, steps: int, *, local: bool = True) -> Terms:
        """θ is measured along Θ's own frame here, so that a long, thin Θ is not charged for a box around it."""
        rows, (count, nz), sizes = anchors.step_map.rows, anchors.jacobians.shape[1:], anchors.sizes[:steps]
        ny = nz - len(anchors.frame)
        curvature, scale = np.zeros((steps, count, 2, nz)), _MARGIN / np.where(sizes > 1e-100, sizes, np.inf) ** 2
        curvature[..., rows.own] = _diagonal(anchors.second[:steps]) * scale[:, None, None]

        slopes = finite(anchors.jacobians[:steps])
        linear = np.zeros((steps, count, 1 + nz - ny, 1 + ny))
        linear[:, :, 0, 0], linear[:, :, 0, 1:] = anchors.values[:steps], slopes[..., :ny]
        linear[:, :, 1:, 0] = slopes[..., ny:] @ anchors.frame
        return Terms(
            linear=linear,
            curvature=curvature,
            error=np.zeros(count),
            weights=np.zeros((count, 2, 0, 0)),
            tangent=np.zeros((steps, count, 2, 1 + ny)),
            bend=np.zeros((0, count, 2, ny, ny)),
            thetas=(anchors.vertices - anchors.points[0, ny:]) @ anchors.frame,
        )
