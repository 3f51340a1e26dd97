"""The DC model that is learned: trained networks, with their sampled error bounds."""

import hashlib
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from dctmpc.arrays import Array
from dctmpc.jit.kernels import kernel, part
from dctmpc.model.anchors import Anchors
from dctmpc.model.interface import GlobalBound, Terms
from dctmpc.model.local_bound import LocalBound, curvature_at
from dctmpc.model.network import BEND, GRADIENT, Network, model_tangent, predict, tangent_space, weighted_tangent
from dctmpc.model.region import Region
from dctmpc.process.singularities import is_smooth
from dctmpc.process.stepmap import StepMap
from dctmpc.settings import ModelSettings

_POINTS = 100_000  # on which each error bound rests


@kernel
def _network_terms(network: Network, points: Array, vertices: Array) -> tuple[Array, Array, Array, Array]:
    """The model's own tangent at each point, and the weights, tangent and Hessian of each side's convex part."""
    nx, layers, ny, width = network.inputs.shape
    steps, terms = len(points), network.skip.shape[1]
    largest, tangents = np.zeros((nx, 2, layers, width)), tangent_space(network)
    _largest_weights(network, vertices, largest)
    linear = np.zeros((steps, nx, terms, 1 + ny))
    tangent, bend = np.zeros((steps, nx, 2, 1 + ny)), np.zeros((steps, nx, 2, ny, ny))
    for k in range(steps):
        for i in range(nx):
            model_tangent(network, i, points[k], tangents, linear[k, i])
            for p in range(1, terms):
                for a in range(1 + ny):
                    linear[k, i, 0, a] += points[k, ny + p - 1] * linear[k, i, p, a]
            for side in range(2 if network.learned[i] else 0):
                weighted_tangent(tangents, largest[i, side], tangent[k, i, side])
                _weighted_hessian(tangents, largest[i, side], bend[k, i, side])
    return linear, largest, tangent, bend


@part
def _largest_weights(network: Network, vertices: Array, largest: Array) -> None:
    """Each unit takes its largest weight of each sign over Θ, so that one convex part serves every vertex."""
    nx, terms, layers, width = network.readout.shape
    for i in range(nx):
        for b in range(layers):
            for u in range(width):
                for m in range(len(vertices)):
                    weight = network.readout[i, 0, b, u]
                    for p in range(1, terms):
                        weight += vertices[m, p - 1] * network.readout[i, p, b, u]
                    side = 1 if weight > 0 else 0
                    largest[i, side, b, u] = max(largest[i, side, b, u], abs(weight))


@part
def _weighted_hessian(tangents: Array, weights: Array, out: Array) -> None:
    """Of Σ weights · z, through each unit's own activation."""
    layers, width = weights.shape
    for a in range(len(out)):
        for s in range(a + 1):
            total = 0.0
            for b in range(layers):
                for u in range(width):
                    weight = weights[b, u] * tangents[b, BEND, u]
                    total += weight * tangents[b, GRADIENT + a, u] * tangents[b, GRADIENT + s, u]
            out[a, s] = out[s, a] = total


class NetworkModel:
    def __init__(self, arrays: Mapping[str, Array]) -> None:
        self._arrays = dict(arrays)
        # Copies, because the kernels are compiled for writable arrays.
        own: dict[str, Any] = {key: np.array(a, order="C") if a.ndim else a.item() for key, a in arrays.items()}
        self.network = Network(*(own[f"network.{key}"] for key in Network._fields))
        self.local_bound = LocalBound(*(own[f"remainder.{key}"] for key in LocalBound._fields))
        self.residual: Array = own["residual"]  # W: bounds |Φ − model| over the whole region
        self.floor: Array = own["floor"]  # bounds the error of integration and rounding

    @cached_property
    def digest(self) -> str:
        contents = (key.encode() + value.tobytes() for key, value in sorted(self._arrays.items()))
        return hashlib.sha256(b"".join(contents)).hexdigest()[:20]

    def arrays(self) -> dict[str, Array]:
        return dict(self._arrays)

    def summary(self, names: list[str]) -> dict[str, Any]:
        return {
            "model": "network",
            "layers": self.network.widths.tolist(),
            "substeps": int(self._arrays.get("substeps", 0)),  # the fixed ones with which an earlier release trained
            "residual_bound": dict(zip(names, (self.residual + self.floor).tolist(), strict=True)),
        }

    def terms(self, anchors: Anchors, steps: int, *, local: bool) -> Terms:
        points, values, jacobians = anchors.points[:steps], anchors.values[:steps], anchors.jacobians[:steps]
        vertices, ny = anchors.vertices, points.shape[1] - len(anchors.frame)
        modelled, weights, tangent, bend = _network_terms(self.network, points, vertices)
        linear = modelled.copy()
        linear[:, :, 0, 0], linear[:, :, 0, 1:], linear[:, :, 1:, 0] = values, jacobians[..., :ny], jacobians[..., ny:]
        curvature = curvature_at(self.local_bound, points, values)
        # A NaN makes the forward pass choose the global bound.
        curvature[~(np.isfinite(jacobians).all(axis=2) & local)] = np.nan
        thetas = vertices - points[0, ny:]
        return Terms(
            linear, curvature, self.floor, weights, tangent, bend, thetas, GlobalBound(modelled, self.residual)
        )


def integration_error(step_map: StepMap, region: Region, ranges: Array) -> Array:
    """By row, twice the most that a far finer map differs. NaN if some point of the region cannot be integrated."""
    finer, rng = StepMap(step_map.step, step_map.tolerance / 100), np.random.default_rng(0)
    with np.errstate(all="ignore"):
        return 2 * region.worst_case(rng, lambda z: np.abs(step_map.values(z) - finer.values(z)), 2000) + 1e-9 * ranges


def train_model(
    step_map: StepMap, region: Region, floor: Array, settings: ModelSettings, progress: Callable[[str], None]
) -> dict[str, Array]:
    """Train the networks, then bound their errors on points that training never saw. Returns a model's arrays."""
    from dctmpc.model.local_bound_fit import fit_local_bound  # a controller needs neither SciPy's LP
    from dctmpc.model.training import train_network  # nor JAX

    rows = step_map.rows
    network = train_network(settings, step_map, region, progress)

    progress("Bounding the model's error")
    rng = np.random.default_rng([settings.seed, 1])
    residual = settings.margin * region.worst_case(
        rng, lambda z: np.abs(step_map.values(z) - predict(network, z)), _POINTS
    )
    local_bound = fit_local_bound(rng, network, step_map, region, _POINTS, floor)
    local_bound.curvature[:] *= settings.margin**2
    if region.spine is None and not is_smooth(
        rows.system, np.vstack([region.box, region.draw(rng, 2000)])[:, rows.own]
    ):
        # No quadratic covers a kink at small distances, so W becomes part of every bound.
        floor, residual = floor + residual, 0 * residual
    parts = {"network": network._asdict(), "remainder": local_bound._asdict()}
    flat = {f"{part}.{key}": value for part, fields in parts.items() for key, value in fields.items()}
    flat |= {"residual": residual, "floor": floor}
    return {key: np.asarray(value) for key, value in flat.items()}
