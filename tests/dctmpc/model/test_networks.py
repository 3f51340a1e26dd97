import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dctmpc import ModelSettings
from dctmpc.model import training
from dctmpc.model.cached import load_or_train
from dctmpc.model.icnn import initial_network
from dctmpc.model.local_bound import curvature_at
from dctmpc.model.local_bound_fit import draw_pairs, evaluate_pairs
from dctmpc.model.network import dc_parts, predict
from dctmpc.model.region import whole_box

pytestmark = pytest.mark.slow

ARCHITECTURES = [
    ModelSettings(hidden=(7,)),
    ModelSettings(hidden=(6, 5, 4)),
    ModelSettings(activation="relu", hidden=(8, 8), parameter_hidden=(4, 4), paired=True),
]


@pytest.fixture(scope="module")
def model(penicillin):
    return load_or_train(penicillin, ModelSettings(), print)


@pytest.fixture(scope="module")
def region(exact_map):
    return whole_box(exact_map.rows)


def assert_convex(network, first, second, theta):
    """Both parts lie below their chords, for a fixed θ."""
    share = np.linspace(0, 1, len(first))[:, None]
    ends = [np.array(dc_parts(network, np.hstack([y, theta]))) for y in (first, second)]
    between = np.array(dc_parts(network, np.hstack([share * first + (1 - share) * second, theta])))
    assert (between <= share * ends[0] + (1 - share) * ends[1] + 1e-10).all()


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.sampled_from(ARCHITECTURES), st.integers(0, 2**31))
def test_any_weights_give_convex_parts_and_the_kernel_computes_what_was_trained(architecture, seed):
    rng = np.random.default_rng(seed)
    y, theta = rng.uniform(-3, 3, (2, 100, 3)), rng.uniform(-1, 1, (100, 2))
    with jax.enable_x64():
        blank = initial_network(rng, architecture, architecture.hidden, y[0], 3)
        trained = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape), blank)
        expected = np.array(jax.vmap(trained)(np.hstack([y[0], theta])))
        network = training._empty(trained, 1)
        training._store(network, 0, trained, 1.0)
    assert predict(network, np.hstack([y[0], theta]))[:, 0] == pytest.approx(expected, abs=1e-9)
    assert_convex(network, *y, theta)


def test_the_trained_networks_are_convex(model, region):
    first, second = (region.draw(np.random.default_rng(seed), 5000) for seed in (1, 2))
    assert_convex(model.network, first[:, :5], second[:, :5], first[:, 5:])


def test_an_affine_state_needs_no_network(model):
    assert model.network.learned.tolist() == [True, True, True, False]


def test_the_global_bound_holds_on_fresh_points(model, region, exact_map):
    points = region.draw(np.random.default_rng(11), 100_000)
    errors = np.abs(exact_map.values(points) - predict(model.network, points))
    assert (errors.max(axis=0) <= model.residual + model.floor).all()
    assert model.residual[1] < 0.006


def test_the_local_bound_holds_on_fresh_pairs(model, region, exact_map):
    anchors, points = draw_pairs(np.random.default_rng(12), region, 100_000)
    pairs = evaluate_pairs(model.network, exact_map, anchors, points)
    curvature = curvature_at(model.local_bound, pairs.anchors, pairs.values)
    allowed = 0.5 * np.einsum("nisz,nz->nis", curvature, (pairs.points - pairs.anchors) ** 2)
    assert (pairs.excess <= allowed + model.floor[:, None]).all()
    assert model.floor.max() < 1e-6
