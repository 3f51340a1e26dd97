"""The local error bound: what the networks' curvature leaves unexplained around a point where Φ is known.

At an anchor z°, the equations give Φ and its Jacobian exactly. For any z in the domain and sign σ,

    σ·Φ(z) ≤ σ·(Φ° + J·Δz + Δθᵀ·∇g°·Δy) + gap(y) + ½ Σ D[j]·Δz[j]²,

where g holds the model's θ terms and gap is the height of σ·model's convex part above its tangent. D is fitted to
samples of this very inequality. A small tree over the anchor keeps D large only where the model is poor.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from dctmpc.arrays import Array
from dctmpc.jit.kernels import kernel
from dctmpc.model.network import (
    GRADIENT,
    SLOPE,
    VALUE,
    Network,
    model_tangent,
    tangent_space,
    units,
)


class LocalBound(NamedTuple):
    """One tree a row. A node tests one entry of (z°, Φ°); its children are `left` and `left + 1`."""

    feature: Int[Array, "row node"]
    threshold: Float[Array, "row node"]
    left: Int[Array, "row node"]  # −1 at a leaf
    curvature: Float[Array, "row node side lifted"]  # D. Side 0 is σ = −1, and side 1 is σ = +1.


@kernel
def leaves(local_bound: LocalBound, anchors: Array, values: Array) -> Array:
    """The leaf of each anchor in each state's tree."""
    nz, found = anchors.shape[1], np.zeros(values.shape, np.int64)
    for n in range(len(anchors)):
        for i in range(values.shape[1]):
            node = 0
            while local_bound.left[i, node] >= 0:
                feature = local_bound.feature[i, node]
                value = anchors[n, feature] if feature < nz else values[n, feature - nz]
                node = local_bound.left[i, node] + (1 if value > local_bound.threshold[i, node] else 0)
            found[n, i] = node
    return found


def curvature_at(
    local_bound: LocalBound, anchors: Float[Array, "n lifted"], values: Float[Array, "n row"]
) -> Float[Array, "n row side lifted"]:
    return local_bound.curvature[np.arange(values.shape[1]), leaves(local_bound, anchors, values)]


@kernel
def unexplained(network: Network, anchors: Array, points: Array, beyond_tangent: Array) -> Array:
    """What ½ Σ D·Δz² has to cover, by (pair, state, side), given Φ(z) − Φ° − J·Δz for each pair."""
    nx, layers, ny, width = network.inputs.shape
    terms = network.skip.shape[1]
    tangents, z, model = tangent_space(network), np.zeros((1, layers, width)), np.zeros((terms, 1 + ny))
    out = np.zeros((len(points), nx, 2))
    for n in range(len(points)):
        for i in range(nx):
            model_tangent(network, i, anchors[n], tangents, model)
            rest = beyond_tangent[n, i]
            for p in range(1, terms):
                for a in range(ny):
                    change = points[n, ny + p - 1] - anchors[n, ny + p - 1]
                    rest -= change * model[p, 1 + a] * (points[n, a] - anchors[n, a])
            out[n, i, 0], out[n, i, 1] = -rest, rest
            if not network.learned[i]:
                continue
            units(network, i, points[n : n + 1], 1, z)
            for b in range(layers):
                for u in range(network.widths[b]):
                    weight, gap = network.readout[i, 0, b, u], z[0, b, u] - tangents[b, VALUE, u]
                    for p in range(1, terms):
                        weight += points[n, ny + p - 1] * network.readout[i, p, b, u]
                    for a in range(ny):
                        gap -= tangents[b, SLOPE, u] * tangents[b, GRADIENT + a, u] * (points[n, a] - anchors[n, a])
                    out[n, i, 1 if weight > 0 else 0] -= abs(weight) * gap
    return out
