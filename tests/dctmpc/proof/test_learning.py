"""The estimator keeps the true parameters."""

import numpy as np
import pytest

from dctmpc.estimation.estimator import Estimator
from dctmpc.estimation.polytope import Polytope, cut_supports
from dctmpc.settings import EstimatorSettings

pytestmark = pytest.mark.slow


def learned(plant, truth, rng, steps, **settings):
    """The estimator and its last belief. Errors are at their bounds, and some samples are missing."""
    error = plant.noise + 1e-8
    estimator = Estimator(plant.prover, len(truth), EstimatorSettings(**settings), plant.padded(error) + 1e-12)
    belief, state = estimator.start(0 * truth, estimator.polytope.prior), plant.process.initial_state
    sample, stops = state, plant.prover.dynamics.stops[:, : len(state)]
    for step in range(steps):
        section = plant.system.clocked(np.clip([sample - error, sample + error], *stops), step)
        applied, (push, wrong) = rng.uniform(*plant.process.input_bounds), rng.choice([-1, 1], (2, len(state)))
        state = np.clip(plant.step(state[None], applied[None], truth[None], step)[0] + plant.disturbance * push, *stops)
        sample = state + plant.noise * wrong
        seen = plant.system.clocked(np.where(rng.random(len(state)) < 0.2, np.nan, sample), step + 1)
        belief = estimator.update(belief, section, applied, seen)
        assert belief is not None
        theta = estimator.theta_set(belief)
        assert (estimator.polytope.normals @ truth <= belief.supports).all()
        assert (np.abs(np.linalg.solve(theta.axes, truth - theta.centre)) <= 1 + 1e-9).all()
    return estimator, belief


def volume(estimator, belief):
    """As a share of the prior."""
    return abs(np.linalg.det(estimator.theta_set(belief).axes))


@pytest.mark.parametrize("seed", range(24))
def test_theta_keeps_the_truth_of_a_random_process(random_plant, seed):
    rng = np.random.default_rng(100 + seed)
    disturbance, noise = rng.choice([0, 1e-6, 1e-4], 2)
    plant, truth = random_plant(rng, disturbance=disturbance, noise=noise), np.clip(rng.uniform(-1.5, 1.5, 2), -1, 1)
    assert volume(*learned(plant, truth, rng, 8, facets=["box", 16][seed % 2], window=1 + seed % 3)) < 0.5


@pytest.mark.parametrize("seed", range(6))
def test_theta_keeps_the_truth_where_it_is_wide_and_the_model_curved(plant, seed):
    rng = np.random.default_rng(seed)
    derivatives = {"x": "u - p * y * x / (k + x)", "y": "y * (min(p * x / (k + x), 0.6) * q - u)"}
    parameters = {"p": (0.3, 2), "k": (0.02, 1), "q": {"bounds": [0.3, 1.2], "reciprocal": True}}
    states = {"x": (1, 0, None), "y": (0.5, 0, None)}
    made = plant(states, derivatives, inputs={"u": (0, 0.5)}, parameters=parameters, noise=1e-5)
    assert volume(*learned(made, np.clip(rng.uniform(-1.3, 1.3, 3), -1, 1), rng, 8)) < 0.8


@pytest.mark.parametrize("truth", [-0.7, 0.7])
def test_theta_keeps_both_of_two_values_that_look_alike(plant, truth):
    made = plant({"x": (0, None, None)}, {"x": "u * p**2"}, inputs={"u": (0.5, 1)}, parameters={"p": (-1, 1)})
    assert volume(*learned(made, np.array([truth]), np.random.default_rng(0), 6)) < 0.8


def test_a_sample_that_no_parameter_explains_is_a_contradiction(plant):
    made = plant(dict.fromkeys("xy", (0, None, None)), {"x": "p * u", "y": "p * u"}, parameters={"p": (1, 2)})
    estimator = Estimator(made.prover, 1, EstimatorSettings(), np.full(2, 0.01))
    prior = estimator.start(np.zeros(1), estimator.polytope.prior)
    for sample, explained in (([1.5, 1.519], True), ([1.5, 1.521], False), ([2.011, np.nan], False)):
        assert (estimator.update(prior, made.box(), np.ones(1), np.array(sample)) is not None) == explained


def test_thin_and_nearly_parallel_strips_keep_the_truth():
    """Exact samples give such strips where several parameters have almost the same effect."""
    polytope = Polytope(8, 16)
    for rng in map(np.random.default_rng, range(200)):
        truth = np.clip(rng.uniform(-1.5, 1.5, 8), -1, 1)
        rows = rng.normal(size=(12, 8)) * np.logspace(0, -8, 8) @ rng.normal(size=(8, 8))
        rows = np.vstack([rows, -rows]) / np.tile(np.linalg.norm(rows, axis=1), 2)[:, None]
        supports = cut_supports(polytope.normals, polytope.prior, rows, rows @ truth + 1e-8 * rng.random(24))
        assert (polytope.normals @ truth <= supports).all()
