"""Learning a process's one-step map. Only this module and the two it uses import JAX."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import threadpool_limits

from dctmpc.arrays import Array
from dctmpc.model.fitting import adam, levenberg_marquardt
from dctmpc.model.icnn import DCNetwork, initial_network
from dctmpc.model.network import Network
from dctmpc.model.region import Region
from dctmpc.process.stepmap import StepMap
from dctmpc.settings import ModelSettings

_POINTS, _POOL, _ADDED, _ROUNDS = 3000, 40_000, 250, 4
_SMALL = 600  # weights


def train_network(
    settings: ModelSettings, step_map: StepMap, region: Region, progress: Callable[[str], None]
) -> Network:
    """Fit one network a row, and return them all in the process's units."""
    rng, box, depends = np.random.default_rng(settings.seed), region.box, step_map.rows.dependence
    nx, ny = step_map.rows.count, step_map.rows.count + step_map.rows.system.nu
    centre, radius = box.mean(axis=0), (box[1] - box[0]) / 2
    points = region.draw(rng, _POOL)
    ends, ones = step_map.values(points), np.ones((_POOL, 1))
    widths = settings.hidden or (16 if depends[:, :ny].sum(axis=1).max() <= 5 else 24,)
    terms = 1 + box.shape[1] - ny

    # The matrices are small. Threads that spin for them slow everything down whenever another process wants a core.
    with jax.enable_x64(), threadpool_limits(1):
        blank = initial_network(rng, settings, widths, points[:1, :ny], terms)
        network = _empty(blank, nx)
        for i, name in enumerate(step_map.rows.names):
            # What a state does not depend on is hidden from its network, so that those weights are exactly 0.
            z = (points - centre) / radius * depends[i]
            products = np.einsum("np,na->npa", np.hstack([ones, z[:, ny:]]), np.hstack([ones, z[:, :ny]]))
            affine = np.linalg.lstsq(products.reshape(_POOL, -1), ends[:, i])[0].reshape(terms, -1)
            rest = ends[:, i] - np.einsum("npa,pa->n", products, affine)
            network.skip[i] = affine
            if np.abs(rest).max() > 1e-7 * np.ptp(ends[:, i]) + 1e-13 * np.abs(ends[:, i]).max():
                progress(f"Training the network for {name} ({i + 1} of {nx})")
                start = initial_network(rng, settings, widths, z[:, :ny], terms)
                _store(network, i, _fit(start, z, rest / rest.std(), settings.weight_decay), rest.std())
            _unscale(network, i, centre[:ny], depends[i, :ny] / radius[:ny], depends[i, ny:])
    return network


@jax.jit
def _predicted(network: DCNetwork, z: Array) -> jax.Array:
    return jax.vmap(network)(jnp.asarray(z))


def _fit(network: DCNetwork, z: Array, targets: Array, decay: float) -> DCNetwork:
    """Fit, then give the worst points of the pool more weight and fit again: the worst residual is what counts."""
    small = sum(leaf.size for leaf in jax.tree.leaves(network)) <= _SMALL and not network.relu
    count = _POINTS if small else len(z) // 2
    chosen = np.arange(count + _ROUNDS * _ADDED)
    weights = (chosen < count).astype(float)
    for turn in range(_ROUNDS + 1):
        if turn:
            errors = np.abs(np.asarray(_predicted(network, z)) - targets)
            slots = slice(count + (turn - 1) * _ADDED, count + turn * _ADDED)
            chosen[slots], weights[slots] = np.argsort(-errors)[:_ADDED], count / _POINTS
            weights *= 1 + errors[chosen] / errors.max()
        data = (jnp.asarray(z[chosen]), jnp.asarray(targets[chosen]), jnp.asarray(weights))
        if small:
            network = levenberg_marquardt(network, data, jnp.asarray(decay), jnp.asarray(20 if turn else 80))
        else:
            steps, rate = (2500, 2e-3) if turn else (8000, 1e-2)
            network = adam(network, data, jnp.asarray(decay), jnp.asarray(steps), jnp.asarray(rate))
    return network


def _empty(model: DCNetwork, nx: int) -> Network:
    widths: list[int] = []
    sources: list[int] = []
    for tower in model.towers:
        for depth, bias in enumerate(tower.bias):
            sources.append(len(widths) - 1 if depth else -1)
            widths.append(len(bias))
    (terms, columns), layers, width = model.skip.shape, len(widths), max(widths)
    return Network(
        inputs=np.zeros((nx, layers, columns - 1, width)),
        bias=np.zeros((nx, layers, width)),
        hidden=np.zeros((nx, layers, width, width)),
        readout=np.zeros((nx, terms, layers, width)),
        skip=np.zeros((nx, terms, columns)),
        widths=np.array(widths),
        sources=np.array(sources),
        learned=np.zeros(nx, bool),
        relu=model.relu,
    )


def _store(network: Network, i: int, model: DCNetwork, scale: float) -> None:
    network.learned[i] = True
    network.skip[i] += scale * np.asarray(model.skip)
    layer = 0
    for tower in model.towers:
        for depth, (inputs, bias) in enumerate(zip(tower.inputs, tower.bias, strict=True)):
            width = len(bias)
            network.inputs[i, layer, :, :width], network.bias[i, layer, :width] = inputs, bias
            if depth:
                network.hidden[i, layer, : network.widths[layer - 1], :width] = np.abs(tower.hidden[depth - 1])
            layer += 1
        network.readout[i, slice(*tower.terms), layer - 1, :width] = scale * np.asarray(tower.weights)


def _unscale(network: Network, i: int, centre: Array, factor: Array, uses_parameter: Array) -> None:
    """Fold the scaling (y − centre) · factor into state i's weights."""
    network.inputs[i] *= factor[:, None]
    network.bias[i] -= centre @ network.inputs[i]
    network.skip[i, :, 1:] *= factor
    network.skip[i, :, 0] -= network.skip[i, :, 1:] @ centre
    network.skip[i, 1:][~uses_parameter] = 0
    network.readout[i, 1:][~uses_parameter] = 0
