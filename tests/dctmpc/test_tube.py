import itertools

import numpy as np
import pytest

from dctmpc import ControllerSettings, Uncertainty, design_controller
from dctmpc.control.tube_controller import TubeController
from dctmpc.design import tube_planner
from dctmpc.process.stepmap import step_map, step_values
from dctmpc.solvers.interface import evaluate
from dctmpc.tube.sensitivity import chain, stage_jacobians

NOISY = Uncertainty(
    disturbance={"X": 1e-3, "S": 1e-3, "P": 1e-4, "V": 1e-3}, measurement={"X": 0.01, "S": 0.002, "P": 0.002}
)
SHORT = {"horizon": 6, "terminal": {"kind": "horizon"}}
CASES = {
    "box": ({}, Uncertainty()),
    "box, noisy": ({}, NOISY),
    "global bound": ({"error_bound": "global"}, NOISY),
    "groups": ({"tube": [["S"], ["X", "P", "V"]]} | SHORT, NOISY),
    "simplex": ({"tube": "simplex"} | SHORT, Uncertainty()),
}


@pytest.fixture(scope="module", params=CASES)
def planned(request, penicillin):
    settings, uncertainty = CASES[request.param]
    planner, model = tube_planner(
        design_controller(penicillin, ControllerSettings(**settings), uncertainty=uncertainty)
    )
    situation = TubeController(planner, model).first_situation()
    return planner, situation, planner.plan(situation, planner.tuning.guess, 5)


def test_the_tube_contains_sampled_true_trajectories(planned, penicillin):
    planner, situation, attempt = planned
    plan, rng, step = attempt.plan, np.random.default_rng(0), step_map(penicillin, 32)
    assert attempt.certified
    corners = np.repeat(list(itertools.product([-1.0, 1.0], repeat=2)), 100, axis=0)
    theta = np.vstack([corners, rng.uniform(-1, 1, (200, 2))])
    x = np.where(rng.random((len(theta), 4)) < 0.5, *situation.first)
    steady = rng.choice([-1, 1], (2, *x.shape))
    for k in range(len(plan.inputs)):
        error, push = np.where(np.arange(len(x))[:, None] % 2, steady, rng.choice([-1, 1], steady.shape))
        u = plan.inputs[k] + (x + error * planner.noise - plan.states[k]) @ plan.gains[k].T
        assert ((u >= 0) & (u <= 0.2)).all()
        x = step_values(step, np.hstack([x, u, theta])) + push * planner.disturbance
        assert ((x >= plan.lo[k + 1]) & (x <= plan.hi[k + 1])).all()
    assert (plan.lo >= penicillin.state_bounds[0]).all()
    assert (plan.hi <= penicillin.state_bounds[1]).all()


def test_the_reach_is_convex_and_its_slopes_are_subgradients(planned):
    problem, rng = planned[2].problem, np.random.default_rng(1)
    for size in (1e-5, 1e-3, 3e-2):
        here = evaluate(problem, size * rng.normal(size=len(problem.lower)))
        slopes = chain(stage_jacobians(problem.tube, here.moves, here.sections, here.active), problem.basis)
        for distance in (1e-7, 1e-4, 1e-2):
            there = evaluate(problem, here.v + distance * rng.normal(size=len(here.v)))
            above = there.reach - here.reach - slopes @ (there.v - here.v)
            assert above.min() > -1e-10
            assert distance > 1e-6 or above.max() < 1e-7


def test_a_move_that_is_not_a_number_is_never_certified(planned):
    problem = planned[2].problem
    assert not evaluate(problem, np.full(len(problem.lower), np.nan)).certified
