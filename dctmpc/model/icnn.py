"""Input-convex networks in Equinox. One `DCNetwork` learns one state's map, in scaled units."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from dctmpc.arrays import Array
from dctmpc.settings import ModelSettings


class Tower(eqx.Module):
    """An input-convex network: the weights between its layers enter through their absolute values.

    Its readout feeds the model's terms `terms`. `sign` is +1 or −1 for the halves of a pair, and 0 when the
    readout is signed, so that the one tower holds both the convex and the concave part.
    """

    inputs: list[jax.Array]
    bias: list[jax.Array]
    hidden: list[jax.Array]
    readout: jax.Array
    terms: tuple[int, int] = eqx.field(static=True)
    sign: int = eqx.field(static=True)

    @property
    def weights(self) -> jax.Array:
        return self.sign * jnp.abs(self.readout) if self.sign else self.readout

    def __call__(self, y: jax.Array, t: jax.Array, *, relu: bool) -> jax.Array:
        activation = jax.nn.relu if relu else jax.nn.softplus
        z = activation(y @ self.inputs[0] + self.bias[0])
        for inputs, bias, hidden in zip(self.inputs[1:], self.bias[1:], self.hidden, strict=True):
            z = activation(z @ jnp.abs(hidden) + y @ inputs + bias)
        return t[slice(*self.terms)] @ (self.weights @ z)


class DCNetwork(eqx.Module):
    towers: list[Tower]
    skip: jax.Array
    relu: bool = eqx.field(static=True)

    def __call__(self, z: jax.Array) -> jax.Array:
        """The model at z = (y, θ)."""
        y, theta = jnp.split(z, [self.skip.shape[1] - 1])
        t = jnp.append(1.0, theta)
        return t @ self.skip @ jnp.append(1.0, y) + sum(tower(y, t, relu=self.relu) for tower in self.towers)


def initial_network(
    rng: np.random.Generator, settings: ModelSettings, widths: Sequence[int], y: Array, terms: int
) -> DCNetwork:
    """Random weights, with each first-layer unit bending at one of the sample points `y`."""
    ny = y.shape[1]
    heads = [(widths, (0, terms))]
    if settings.parameter_hidden and terms > 1:
        heads = [(widths, (0, 1)), (settings.parameter_hidden, (1, terms))]
    towers = []
    for layers, (first, last) in heads:
        for sign in (1, -1) if settings.paired else (0,):
            inputs: list[Any] = [rng.normal(0, 1.5 / np.sqrt(ny), (ny, width)) for width in layers]
            bias: list[Any] = [-np.einsum("ua,au->u", rng.choice(y, weights.shape[1]), weights) for weights in inputs]
            hidden: list[Any] = [rng.uniform(0, 1 / a, (a, b)) for a, b in pairwise(layers)]
            readout = rng.normal(0, 0.3 / layers[-1], (last - first, layers[-1]))
            inputs, bias, hidden, weights = jax.tree.map(jnp.asarray, (inputs, bias, hidden, readout))
            towers.append(Tower(inputs, bias, hidden, weights, (first, last), sign))
    return DCNetwork(towers, jnp.zeros((terms, 1 + ny)), settings.activation == "relu")
