import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from dctmpc import Input, Objective, Parameter, Process, State
from dctmpc.estimation.estimator import Estimator
from dctmpc.estimation.polytope import Polytope, cut_supports
from dctmpc.model.cached import make_step_map
from dctmpc.process.scale import ParameterScale
from dctmpc.process.system import system_of
from dctmpc.proof.natural import step_of
from dctmpc.proof.prover import Prover
from dctmpc.settings import EstimatorSettings

seeds = st.integers(0, 2**31)


def estimator_for(process, error, **chosen):
    prover = Prover(step_of(system_of(process), np.ptp(process.state_bounds, axis=0)))
    return Estimator(prover, 2, EstimatorSettings(**chosen), np.full(4, error))


@settings(max_examples=60, deadline=None, derandomize=True)
@given(seeds, st.integers(1, 4), st.sampled_from([0, 8, 16]))
def test_supports_equal_those_of_a_linear_program(seed, size, facets):
    rng, polytope = np.random.default_rng(seed), Polytope(size, facets)
    rows = rng.normal(size=(4, size))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    limits = rng.uniform(-0.4, 0.8, 4)
    supports = cut_supports(polytope.normals, polytope.prior, rows, limits)
    programs = [linprog(-normal, rows, limits, bounds=(-1, 1)) for normal in polytope.normals]
    if programs[0].status == 2:
        assert np.isnan(supports).all()
        return
    assert supports == pytest.approx([-program.fun for program in programs], abs=1e-8)
    assert ((polytope.vertices(supports) @ polytope.normals.T).max(axis=0) >= supports - 1e-8).all()
    assert (polytope.normals @ polytope.project(rng.normal(0, 2, size), supports) <= supports + 1e-8).all()


@settings(max_examples=40, deadline=None, derandomize=True)
@given(seeds, st.sampled_from(["box", 16]), st.sampled_from([1, 5]), st.sampled_from([0, 1e-4, 1e-3]))
@pytest.mark.slow
def test_theta_is_nested_and_keeps_the_truth(penicillin, exact_map, seed, facets, window, noise):
    rng = np.random.default_rng(seed)
    truth = np.clip(rng.uniform(-1.5, 1.5, 2), -1, 1)
    estimator = estimator_for(penicillin, 2 * noise + 1e-7, facets=facets, window=window)
    normals, bounds = estimator.polytope.normals, penicillin.state_bounds
    belief = estimator.start(np.zeros(2), estimator.polytope.prior)
    for _ in range(25):
        x, u = rng.uniform(*bounds), rng.uniform(0, 0.2, 1)
        before, push, after = noise * rng.choice([-1, 1], (3, 4))
        reached = exact_map.values(np.concatenate([x, u, truth])[None])[0] + push
        section = np.clip([x + before - noise, x + before + noise], *bounds)
        last, belief = belief, estimator.update(belief, section, u, reached + after)
        assert (belief.supports <= last.supports).all()
        assert (normals @ truth <= belief.supports).all()
        assert (normals @ belief.estimate <= belief.supports + 1e-8).all()
    assert np.ptp(estimator.polytope.box(belief.supports), axis=0).max() < 0.1 + 800 * noise


@pytest.mark.slow
def test_the_estimate_moves_towards_the_truth_while_the_set_stays_wide(penicillin, exact_map):
    rng, truth, distances = np.random.default_rng(0), np.array([-0.6, 0.5]), []
    for gain in (0, 0.9):
        estimator = estimator_for(penicillin, 0.1, gain=gain)
        belief = estimator.start(np.zeros(2), estimator.polytope.prior)
        for _ in range(300):
            x, u = rng.uniform(*penicillin.state_bounds), rng.uniform(0, 0.2, 1)
            reached = exact_map.values(np.concatenate([x, u, truth])[None])[0]
            belief = estimator.update(belief, np.array([x, x]), u, reached)
        distances.append(np.linalg.norm(belief.estimate - truth))
    assert distances[0] == pytest.approx(np.linalg.norm(truth))
    assert distances[1] < 0.3 * distances[0]


@pytest.mark.slow
def test_a_tiny_set_is_cut_only_for_a_large_gain_and_still_notices_another_plant(penicillin, exact_map):
    truth, x, u = np.array([-0.6, 0.5]), np.array([2.0, 1.0, 0.3, 122.0]), np.array([0.05])
    fine, coarse = (estimator_for(penicillin, error, window=1) for error in (1e-9, 1e-6))
    normals = fine.polytope.normals

    def updated(estimator, belief, theta):
        reached = exact_map.values(np.concatenate([x, u, theta])[None])[0]
        return estimator.update(belief, np.array([x, x]), u, reached)

    tiny = coarse.start(truth, normals @ truth + 2e-4 * coarse.polytope.prior)
    narrower = updated(coarse, tiny, truth)
    assert np.ptp(narrower.slabs, axis=0).min() < 2e-4
    assert updated(coarse, narrower, truth).supports is narrower.supports
    assert np.ptp(updated(fine, narrower, truth).slabs, axis=0).min() < np.ptp(narrower.slabs, axis=0).min() / 2
    shifts = np.geomspace(1e-7, 1e-2, 30)[:, None] * narrower.frame[:, np.ptp(narrower.slabs, axis=0).argmin()]
    found = [updated(coarse, narrower, truth + shift) for shift in shifts]
    assert found[-1] is None
    for shift, belief in zip(shifts, found, strict=True):
        inside = (normals @ (truth + shift) <= narrower.supports).all()
        assert belief is None or not inside or (normals @ (truth + shift) <= belief.supports).all()


def one_tank(rate, parameter, error):
    """An estimator for one state and one parameter, and its update from the true step with a bias in the sample."""
    x, u, p = (ca.SX.sym(name) for name in "xup")
    rates = ca.Function("rates", [x, u, p], [rate(x, u, p)])
    process = Process(
        "tank", (State("x", 0.1, (0, 1)),), (Input("u", (0, 1), 0),), (parameter,), rates, Objective("x"), 1, 9
    )
    prover, plant = Prover(step_of(system_of(process), np.ones(1))), make_step_map(process, np.ones(1))
    estimator, scale = Estimator(prover, 1, EstimatorSettings(), np.full(1, error)), ParameterScale(process)
    plant.tolerance = 1e-9

    def updated(belief, start, applied, value, bias=0.0):
        reached = plant.values(np.array([[start, applied, *scale.theta(np.array([value]))]]))[0]
        return estimator.update(belief, np.full((2, 1), start), np.array([applied]), reached + bias)

    return estimator, scale, updated


@pytest.mark.slow
def test_a_tiny_set_is_still_halved_where_the_equations_curve_over_it():
    monod = Parameter("K", 1.0, (1e-4, 100))
    estimator, scale, updated = one_tank(lambda x, u, k: u - 0.01 * x / (k + x), monod, 1e-7)
    belief = updated(estimator.start(-np.ones(1), np.array([-0.9981, 1])), 5e-3, 4e-3, 1e-3)
    low, high = scale.parameters(estimator.polytope.box(belief.supports))[:, 0]
    assert 0.9e-3 < low <= 1e-3 <= high < 1.1e-3
    assert updated(belief, 5e-3, 4e-3, 0.05) is None


@pytest.mark.slow
def test_the_estimate_follows_a_set_that_one_sample_makes_tiny():
    slope = Parameter("a", 0.2, (0, 1))
    estimator, _, updated = one_tank(lambda x, u, a: 0.2 * u * (a + 0.02 * a**2), slope, 0.05)
    belief = updated(estimator.start(np.array([-0.6]), estimator.polytope.prior), 0.3, 1.0, 1.0, bias=0.05 - 5e-7)
    low, high = estimator.polytope.box(belief.supports)[:, 0]
    assert 0.99 < low <= belief.estimate[0] <= high
