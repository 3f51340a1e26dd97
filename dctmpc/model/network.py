"""The trained networks as plain arrays, and the kernels that evaluate them.

With y = (x, u) and t = (1, θ), state i's next value is modelled as

    Σ_p t[p] · (skip[i, p] · (1, y) + Σ readout[i, p] · z_i(y)).

Every unit z is convex in y: its activation is convex and increasing, and `hidden` is never negative. So for any
θ, the units with a positive total weight form the convex part, and the others the concave part.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from dctmpc.arrays import Array
from dctmpc.jit.kernels import inlined, kernel, part, routine


class Network(NamedTuple):
    """Layer b has `widths[b]` units, and reads y and, unless `sources[b]` is −1, that earlier layer."""

    # The model from the equations has a network with no rows and no layers, so these axes are not the process's.
    inputs: Float[Array, "_row layer _y unit"]
    bias: Float[Array, "_row layer unit"]
    hidden: Float[Array, "_row layer unit unit"]  # from the source's units to the layer's own
    readout: Float[Array, "_row _term layer unit"]  # the terms are (1, θ)
    skip: Float[Array, "_row _term _entry"]  # on (1, y)
    widths: Int[Array, " layer"]
    sources: Int[Array, " layer"]
    learned: Bool[Array, " _row"]  # False for a row whose map is exactly the skip term
    relu: bool


@part
def _decay(a: float) -> float:
    """exp(−|a|) to within 1e-13. It is plain arithmetic, so loops over it vectorise."""
    r = -min(abs(a), 36.0) / 256
    tail = 1 / 120 + r * (1 / 720 + r * (1 / 5040 + r * (1 / 40320 + r * (1 / 362880))))
    e = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * tail))))
    for _ in range(8):
        e *= e
    return e


@part
def _softplus(a: float, decay: float) -> float:
    """max(a, 0) + log(1 + decay), by the series of 2·atanh."""
    t = decay / (2 + decay)
    q = t * t
    tail = 1 / 13 + q * (1 / 15 + q * (1 / 17 + q * (1 / 19 + q * (1 / 21 + q * (1 / 23 + q * (1 / 25))))))
    return max(a, 0.0) + 2 * t * (1 + q * (1 / 3 + q * (1 / 5 + q * (1 / 7 + q * (1 / 9 + q * (1 / 11 + q * tail))))))


@kernel
def units(network: Network, i: int, points: Array, count: int, z: Array) -> None:
    """Set z[j, layer, unit] for state i at the first `count` rows of `points`."""
    inputs, bias, hidden = network.inputs, network.bias, network.hidden
    for b in range(len(network.widths)):
        width, source = network.widths[b], network.sources[b]
        for j in range(count):
            for u in range(width):
                z[j, b, u] = bias[i, b, u]
            for a in range(inputs.shape[2]):
                value = points[j, a]
                for u in range(width):
                    z[j, b, u] += value * inputs[i, b, a, u]
            for s in range(network.widths[source] if source >= 0 else 0):
                value = z[j, source, s]
                if value != 0:
                    for u in range(width):
                        z[j, b, u] += value * hidden[i, b, s, u]
        for j in range(count):
            if network.relu:
                for u in range(width):
                    z[j, b, u] = max(z[j, b, u], 0.0)
            else:
                for u in range(width):
                    z[j, b, u] = _softplus(z[j, b, u], _decay(z[j, b, u]))


VALUE, SLOPE, BEND, GRADIENT = range(4)


@routine
def unit_tangents(network: Network, i: int, y: Array, out: Array) -> None:
    """Set out[layer, row, unit] for state i at y.

    The rows are the unit's VALUE, its activation's SLOPE and BEND (second derivative, smoothed for ReLU), and from
    GRADIENT on the gradient in y of the activation's argument.
    """
    inputs, bias, hidden = network.inputs, network.bias, network.hidden
    ny = inputs.shape[2]
    for b in range(len(network.widths)):
        width, source = network.widths[b], network.sources[b]
        for u in range(width):
            out[b, VALUE, u] = bias[i, b, u]
        for a in range(ny):
            value = y[a]
            for u in range(width):
                out[b, VALUE, u] += value * inputs[i, b, a, u]
            for u in range(width):
                out[b, GRADIENT + a, u] = inputs[i, b, a, u]
        for s in range(network.widths[source] if source >= 0 else 0):
            value, slope = out[source, VALUE, s], out[source, SLOPE, s]
            if slope != 0:
                for u in range(width):
                    out[b, VALUE, u] += value * hidden[i, b, s, u]
                for a in range(ny):
                    chained = slope * out[source, GRADIENT + a, s]
                    for u in range(width):
                        out[b, GRADIENT + a, u] += chained * hidden[i, b, s, u]
        if network.relu:
            for u in range(width):
                argument = out[b, VALUE, u]
                out[b, VALUE, u] = max(argument, 0.0)
                out[b, SLOPE, u] = 1.0 if argument > 0 else 0.0
                out[b, BEND, u] = 2.5 * max(1 - 2.5 * abs(argument), 0.0)
        else:
            for u in range(width):
                argument = out[b, VALUE, u]
                decay = _decay(argument)
                out[b, VALUE, u] = _softplus(argument, decay)
                out[b, SLOPE, u] = (1.0 if argument > 0 else decay) / (1 + decay)
                out[b, BEND, u] = decay / (1 + decay) ** 2


@inlined
def tangent_space(network: Network) -> Array:
    """Scratch space for `unit_tangents`."""
    _, layers, ny, width = network.inputs.shape
    return np.zeros((layers, GRADIENT + ny, width))


@part
def weighted_tangent(tangents: Array, weights: Array, out: Array) -> None:
    """Add (value, gradient) of Σ weights · z to `out`."""
    layers, rows, width = tangents.shape
    for b in range(layers):
        total = 0.0
        for u in range(width):
            total += weights[b, u] * tangents[b, VALUE, u]
        out[0] += total
        for a in range(rows - GRADIENT):
            total = 0.0
            for u in range(width):
                total += weights[b, u] * tangents[b, SLOPE, u] * tangents[b, GRADIENT + a, u]
            out[1 + a] += total


@routine
def model_tangent(network: Network, i: int, y: Array, tangents: Array, out: Array) -> None:
    """Set out[p] to (value, gradient) at y of the term that t[p] multiplies, and fill `tangents` on the way."""
    if network.learned[i]:
        unit_tangents(network, i, y, tangents)
    for p in range(len(out)):
        out[p, 0] = network.skip[i, p, 0]
        for a in range(out.shape[1] - 1):
            out[p, 1 + a] = network.skip[i, p, 1 + a]
            out[p, 0] += network.skip[i, p, 1 + a] * y[a]
        if network.learned[i]:
            weighted_tangent(tangents, network.readout[i, p], out[p])


def dc_parts(network: Network, points: Float[Array, "n lifted"]) -> Float[Array, "2 n row"]:
    """The convex functions f₁ and f₂ of y whose difference is the model, at each point."""
    nx, layers, ny, width = network.inputs.shape
    y = np.array(points[:, :ny], order="C")
    t = np.column_stack([np.ones(len(points)), points[:, ny:]])
    first = np.einsum("np,ipa,na->ni", t, network.skip, np.column_stack([t[:, 0], y]), optimize=True)
    second, z = np.zeros((len(points), nx)), np.zeros((len(points), layers, width))
    for i in np.flatnonzero(network.learned):
        units(network, int(i), y, len(y), z)
        weights = np.tensordot(t, network.readout[i], 1)
        first[:, i] += np.einsum("nbu,nbu->n", np.maximum(weights, 0), z)
        second[:, i] = np.einsum("nbu,nbu->n", np.maximum(-weights, 0), z)
    return np.array([first, second])


def predict(network: Network, points: Float[Array, "n lifted"]) -> Float[Array, "n row"]:
    """The modelled next state at each point."""
    chunks = np.array_split(points, 1 + len(points) // 8192)
    return np.vstack([np.subtract(*dc_parts(network, chunk)) for chunk in chunks])
