import itertools

import numpy as np
import pytest

from dctmpc import ControllerSettings, ModelSettings, Uncertainty, design_controller
from dctmpc.control.tube_controller import TubeController
from dctmpc.design.design import tube_planner
from dctmpc.planning.certifier import Certifier
from dctmpc.planning.search import Search
from dctmpc.planning.situation import Budget
from dctmpc.planning.solvers.interface import candidate_at
from dctmpc.planning.tube.forward import forward
from dctmpc.planning.tube.sensitivity import chain, stage_jacobians

pytestmark = pytest.mark.slow

NOISY = Uncertainty(
    disturbance={"X": 1e-3, "S": 1e-3, "P": 1e-4, "V": 1e-3}, measurement={"X": 0.01, "S": 0.002, "P": 0.002}
)
SHORT = {"horizon": 6, "terminal": {"kind": "horizon"}}
SAMPLED = {"certificate": "sampled"}  # so that the plan's bounds are the networks' own tube
CASES = {
    "box": (SAMPLED, Uncertainty()),
    "box, noisy": (SAMPLED, NOISY),
    "global bound": (SAMPLED | {"error_bound": "global"}, NOISY),
    "groups": (SAMPLED | {"tube": [["S"], ["X", "P", "V"]]} | SHORT, NOISY),
    "simplex": (SAMPLED | {"tube": "simplex"} | SHORT, Uncertainty()),
    "proven, from the equations": ({}, NOISY),
}


@pytest.fixture(scope="module", params=CASES)
def planned(request, penicillin):
    settings, uncertainty = CASES[request.param]
    model = ModelSettings(kind="network" if settings else "equations")
    planner = tube_planner(design_controller(penicillin, ControllerSettings(**settings), model, uncertainty))
    situation = TubeController(planner).first_situation()
    return planner, situation, Search(Certifier(planner), situation, planner.tuning.guess, 5, Budget()).offers()[0]


def test_the_tube_contains_sampled_true_trajectories(planned, penicillin, exact_map):
    planner, situation, offer = planned
    plan, rng, declared = offer.plan, np.random.default_rng(0), planner.formulator
    assert offer.cover == planner.settings.horizon
    corners = np.repeat(list(itertools.product([-1.0, 1.0], repeat=2)), 100, axis=0)
    theta = np.vstack([corners, rng.uniform(-1, 1, (200, 2))])
    x = np.where(rng.random((len(theta), 4)) < 0.5, *situation.box)
    steady = rng.choice([-1, 1], (2, *x.shape))
    for k in range(len(plan.inputs)):
        error, push = np.where(np.arange(len(x))[:, None] % 2, steady, rng.choice([-1, 1], steady.shape))
        u = plan.inputs[k] + (x + error * declared.noise - plan.states[k]) @ plan.gains[k].T
        assert ((u >= 0) & (u <= 0.2)).all()
        x = exact_map.values(np.hstack([x, u, theta])) + push * declared.map.step.errors.disturbance
        assert ((x >= plan.lo[k + 1]) & (x <= plan.hi[k + 1])).all()
    assert (plan.lo >= penicillin.state_bounds[0]).all()
    assert (plan.hi <= penicillin.state_bounds[1]).all()


def test_the_reach_is_convex_and_its_slopes_are_subgradients(planned):
    problem, rng = planned[2].attempt.problem, np.random.default_rng(1)
    for size in (1e-5, 1e-3, 3e-2):
        here = candidate_at(problem, size * rng.normal(size=len(problem.lower)))
        slopes = chain(stage_jacobians(problem.tube, here.corrections, here.sweep), problem.basis)
        slopes = np.concatenate([slopes, problem.forecast.slopes])
        for distance in (1e-7, 1e-4, 1e-2):
            there = candidate_at(problem, here.v + distance * rng.normal(size=len(here.v)))
            above = there.reach - here.reach - slopes @ (there.v - here.v)
            assert above.min() > -1e-10
            assert distance > 1e-6 or above.max() < 1e-7


def test_the_worst_vertex_that_is_worked_out_is_the_worst_of_those_listed(penicillin):
    design = design_controller(penicillin, model=ModelSettings(kind="equations"), uncertainty=NOISY)
    reaches, moves = [], 1e-3 * np.random.default_rng(0).normal(size=(25, 1))
    for solver in ("fast", "cvxpy"):
        planner = tube_planner(design, ControllerSettings(solver=solver))
        situation = TubeController(planner).first_situation()
        tube = planner.formulator.formulate(situation, planner.tuning.guess).problem.tube
        assert tube.shape.counts.any() == (solver == "cvxpy")
        reaches.append(forward(tube, moves).reach)
    assert reaches[0] == pytest.approx(reaches[1], abs=1e-12)


def test_a_move_that_is_not_a_number_is_never_certified(planned):
    problem = planned[2].attempt.problem
    assert not candidate_at(problem, np.full(len(problem.lower), np.nan)).certified
