"""Weighted least squares for one network, with weight decay: curvature widens the tube, even where it cancels."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

from dctmpc.model.icnn import DCNetwork

Data = tuple[jax.Array, jax.Array, jax.Array]  # points, targets, weights


def _penalised(network: DCNetwork) -> jax.Array:
    """1 for each weight that adds curvature, and 0 for the biases and the skip term."""
    ones = jax.tree.map(jnp.ones_like, network)
    free = eqx.tree_at(
        lambda n: [n.skip, *(bias for tower in n.towers for bias in tower.bias)], ones, replace_fn=jnp.zeros_like
    )
    return ravel_pytree(free)[0]


@eqx.filter_jit
def levenberg_marquardt(network: DCNetwork, data: Data, decay: jax.Array, steps: jax.Array) -> DCNetwork:
    """For small networks, where the normal equations are cheap."""
    points, targets, weights = data
    start, build = ravel_pytree(network)
    ridge, root = decay * _penalised(network), jnp.sqrt(weights / weights.sum())

    def residuals(w: jax.Array) -> jax.Array:
        return root * (jax.vmap(build(w))(points) - targets)

    def loss(w: jax.Array) -> jax.Array:
        return jnp.sum(residuals(w) ** 2) + ridge @ w**2

    def improve(_: int, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        w, damping = state
        jacobian = root[:, None] * jax.vmap(jax.grad(lambda v, z: build(v)(z)), (None, 0))(w, points)
        normal, gradient = jacobian.T @ jacobian, jacobian.T @ residuals(w) + ridge * w
        # The Jacobian is the expensive part, so each one is tried with several dampings.
        dampings = damping * jnp.array([0.2, 1.0, 8.0])
        trials = jax.lax.map(
            lambda d: w - jax.scipy.linalg.solve(normal + jnp.diag(ridge + d), gradient, assume_a="pos"), dampings
        )
        losses = jnp.nan_to_num(jax.lax.map(loss, trials), nan=jnp.inf)
        best = jnp.argmin(losses)
        better = losses[best] < loss(w)
        return jnp.where(better, trials[best], w), jnp.clip(jnp.where(better, dampings[best], 40 * damping), 1e-10, 1e3)

    fitted: DCNetwork = build(jax.lax.fori_loop(0, steps, improve, (start, jnp.asarray(1e-3)))[0])
    return fitted


@eqx.filter_jit
def adam(network: DCNetwork, data: Data, decay: jax.Array, steps: jax.Array, rate: jax.Array) -> DCNetwork:
    """For large networks. The learning rate falls from `rate` to nearly 0 along a cosine."""
    points, targets, weights = data
    start, build = ravel_pytree(network)
    ridge, cumulative = decay * _penalised(network), jnp.cumsum(weights / weights.sum())
    optimiser = optax.adam(lambda count: rate * (0.501 + 0.5 * jnp.cos(jnp.pi * count / steps)))

    def loss(w: jax.Array, batch: jax.Array) -> jax.Array:
        return jnp.mean((jax.vmap(build(w))(points[batch]) - targets[batch]) ** 2) + ridge @ w**2

    def improve(count: int, state: tuple[jax.Array, optax.OptState]) -> tuple[jax.Array, optax.OptState]:
        w, moments = state
        batch = jnp.searchsorted(cumulative, jax.random.uniform(jax.random.key(count), (128,)) * cumulative[-1])
        update, moments = optimiser.update(jax.grad(loss)(w, batch), moments)
        return w + update, moments

    fitted: DCNetwork = build(jax.lax.fori_loop(0, steps, improve, (start, optimiser.init(start)))[0])
    return fitted
