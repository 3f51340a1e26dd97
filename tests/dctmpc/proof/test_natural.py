"""A bound is taken as natural only where the equations keep it."""

import numpy as np
import pytest

from dctmpc.process.law import Law
from dctmpc.process.system import system_of
from dctmpc.proof.natural import natural_bounds, step_of
from dctmpc.proof.prover import Prover, ThetaSet

pytestmark = pytest.mark.slow

STATES = {"x": (0.5, 0, 1), "y": (0.5, 0, 1)}


def test_penicillins_substrate_has_no_natural_bound(penicillin):
    system = system_of(penicillin)
    assert natural_bounds(system).tolist() == [[0, -np.inf, 0, 0], [np.inf] * 4]

    prover = Prover(step_of(system, np.ptp(penicillin.state_bounds, axis=0)))
    theta, first = ThetaSet(np.zeros(2), np.eye(2), system.theta_bounds), np.array([[3, 0.001, 1, 1.0]] * 2)
    for feed, steps in ((0, 0), (0.02, 1)):
        law = Law(first[:1], np.array([[feed]]), np.zeros((1, 1, 4)))
        assert prover.prove(0, first, penicillin.rest_input, theta, law).steps == steps


@pytest.mark.parametrize(
    ("rate", "lower", "upper"),
    [
        ("u - x / (0.01 + x)", True, False),
        ("u * (1 - x) - y * x", True, True),
        ("y - min(y, 0.3) - sqrt(x)", True, True),
        ("-x / (0.1 * y + x)", True, True),
        ("-x * log(x)", True, True),
        ("u * (1 - x) * 0.3 - 3 * (1 - exp(-x / 0.1))", True, True),
        ("-x * (0.1 / x)", False, True),
        ("-x - 1e-9", False, True),
        ("0.5 - u * x - y", False, False),
        ("(p - 0.001) * (1 - x)", False, True),
        ("(0.999 - u) * (1 - x)", False, True),
        ("(19.9 - t) * (1 - x)", False, True),
    ],
)
def test_which_bounds_are_natural(plant, rate, lower, upper):
    made = plant(STATES, {"x": rate, "y": "0"}, inputs={"u": (0, 1)}, parameters={"p": (0, 1)})
    assert np.isfinite(made.prover.step.natural[:, 0]).tolist() == [lower, upper]


def test_a_bound_that_rests_on_a_false_one_is_false_too(plant):
    made = plant(dict.fromkeys("xyz", (1, None, None)), {"x": "y - x", "y": "z - y", "z": "u"})
    assert np.isinf(made.prover.step.natural).all()


def test_a_plan_may_run_on_a_natural_bound(plant):
    derivatives = {"x": "u - p * x / (0.001 + x)"}
    made = plant({"x": (0.5, 0, 1)}, derivatives, inputs={"u": (0, 1)}, parameters={"p": (0.5, 1)}, disturbance=0.01)
    proof = made.prove(law := made.law([0, 0, 0]))
    assert proof.steps == 3
    assert made.margins(proof, made.paths(law)).min() > -1e-9


def test_a_bound_is_not_natural_where_another_state_leaves_its_limits_between_samples(plant):
    """y is 0.1 at every sample, and below 0 in between, where it drains x."""
    derivatives = {"x": "y * max(0, 0.6 - abs(t - 0.4))", "y": "-3 * sin(6.283185307179586 * t) * (1 + 0.01 * u)"}
    made = plant({"x": (0.01, 0, 1), "y": (0.1, 0, 1)}, derivatives)
    proof, paths = made.prove(law := made.law([0])), made.paths(law, count=2)
    assert made.prover.step.natural[0, 0] == 0
    assert paths.states[1, 0, 0] < -0.01
    assert proof.steps == 0
    assert made.margins(proof, paths).min() > -1e-9


def test_a_start_beyond_a_natural_bound_is_not_cut(plant):
    made = plant({"x": (0, 0, 1)}, {"x": "x + u"}, inputs={"u": (0, 1)})
    proof = made.prove(made.law([0]), made.box(0.01))
    assert proof.steps == 0
    assert proof.reach[0, 0, 0] >= 0.01 * np.e


def test_a_disturbance_may_pass_a_bound_that_was_never_declared(plant):
    made = plant({"x": (0, None, None)}, {"x": "u * x"}, disturbance=0.1)
    assert made.prover.step.natural[0, 0] == 0
    assert made.prove(made.law([1, 1])).reach[1, 0, 0] >= 0.1 * np.e + 0.1


def test_no_drain_is_too_small_to_count(plant):
    """Within its limits y keeps x from falling. Here it is a little past one, and what it takes from x then grows."""
    made = plant({"x": (1, 1, None), "y": (0, 0, 1)}, {"x": "y + 28 * (x - 1) + 0 * u", "y": "0"})
    assert made.prover.step.natural[0, 0] == 1
    assert made.prove(made.law([0]), np.array([[1, -5e-12]] * 2)).reach[0, 0, 0] >= -1 + 5e-12 / 28 * np.exp(28)
