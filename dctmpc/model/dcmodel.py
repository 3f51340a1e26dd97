"""A trained model with its sampled error bounds."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dctmpc.arrays import Array
from dctmpc.model.network import Network, predict
from dctmpc.model.remainder import Remainder
from dctmpc.process.definition import Process
from dctmpc.process.sampling import draw, worst_case
from dctmpc.process.scale import domain
from dctmpc.process.singularities import is_smooth
from dctmpc.process.stepmap import dependence, step_map, step_tangents, step_values
from dctmpc.process.substeps import choose_substeps
from dctmpc.settings import ModelSettings


@dataclass(frozen=True, eq=False)
class DCModel:
    network: Network
    remainder: Remainder
    residual: Array  # W: bounds |Φ − model| over the whole domain
    floor: Array  # bounds the error of integration and rounding
    lipschitz: Array  # bounds |∂Φ/∂x|
    substeps: int

    def arrays(self) -> dict[str, Array]:
        parts = {"network": self.network._asdict(), "remainder": self.remainder._asdict()}
        flat = {f"{part}.{key}": value for part, fields in parts.items() for key, value in fields.items()}
        flat |= {key: getattr(self, key) for key in ("residual", "floor", "lipschitz", "substeps")}
        return {key: np.asarray(value) for key, value in flat.items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> DCModel:
        """The arrays are copied, because the kernels are compiled for writable ones."""
        own: dict[str, Any] = {
            key: np.array(value, order="C") if value.ndim else value.item() for key, value in arrays.items()
        }
        return cls(
            Network(*(own[f"network.{key}"] for key in Network._fields)),
            Remainder(*(own[f"remainder.{key}"] for key in Remainder._fields)),
            *(own[key] for key in ("residual", "floor", "lipschitz", "substeps")),
        )

    @cached_property
    def digest(self) -> str:
        contents = (key.encode() + value.tobytes() for key, value in sorted(self.arrays().items()))
        return hashlib.sha256(b"".join(contents)).hexdigest()[:20]


def train_model(process: Process, settings: ModelSettings, progress: Callable[[str], None]) -> DCModel:
    """Train the networks, then bound their errors on points that training never saw."""
    from dctmpc.model.remainder_fit import fit_remainder  # a controller needs neither SciPy's LP
    from dctmpc.model.training import train_network  # nor JAX

    progress(f"Checking the equations of {process.name}")
    substeps, floor = choose_substeps(process)
    step, box = step_map(process, substeps), domain(process)
    network = train_network(process, settings, step, progress)

    progress("Bounding the model's error")
    rng = np.random.default_rng([settings.seed, 1])
    count = int(np.clip(3_000_000 / substeps, 30_000, 100_000))
    residual = worst_case(rng, box, lambda z: np.abs(step_values(step, z) - predict(network, z)), count)
    remainder = fit_remainder(rng, network, step, box, dependence(process), count)
    remainder.curvature[:] *= settings.margin**2
    identity = np.eye(len(floor))
    slopes = step_tangents(step, draw(rng, box, count // 4))[1][:, :, : len(floor)]
    lipschitz = np.nanmax(np.abs([slopes, identity + settings.margin * (slopes - identity)]), axis=(0, 1))
    residual *= settings.margin
    if not is_smooth(process):
        # No quadratic covers a kink at small distances, so W becomes part of every bound.
        floor, residual = floor + residual, 0 * residual
    return DCModel(network, remainder, residual, floor, np.minimum(lipschitz, 1e30), substeps)
