"""The fast path against the plain statement of the problem."""

from dataclasses import replace
from functools import partial

import cvxpy as cp
import numpy as np
import pytest

from dctmpc import ControllerSettings, ModelSettings, Uncertainty, design_controller, load_process, make_controller
from dctmpc.control.tube_controller import TubeController
from dctmpc.design.design import tube_planner
from dctmpc.planning.solvers.fast import solve_fast
from dctmpc.planning.solvers.interface import candidate_at
from dctmpc.planning.solvers.reference import solve_with_cvxpy

pytestmark = pytest.mark.slow

MODELS = {
    "softplus": ModelSettings(),
    "relu": ModelSettings(activation="relu", hidden=(32, 32)),
    "equations": ModelSettings(kind="equations"),
}
CONVERGED = partial(solve_fast, rounds=300, tolerance=1e-8)
PLAIN = partial(solve_with_cvxpy, rounds=1, tolerance=1e-8)
SOLVERS = {"fast": CONVERGED, "cvxpy": PLAIN}


def problem_for(process, state, model=MODELS["softplus"], uncertainty=None, **settings):
    """The first problem from `state`, about the resting input: far from the optimum, so that the solver has work."""
    settings = ControllerSettings(**{"horizon": 4, "terminal": {"kind": "horizon"}, "gains": process.gains} | settings)
    design = design_controller(process, settings, model, uncertainty or Uncertainty())
    planner = tube_planner(design, settings.model_copy(update={"solver": "cvxpy"}))  # which lists every vertex
    situation, noise = TubeController(planner).first_situation(), planner.formulator.noise[: len(state)]
    situation = situation._replace(box=np.array([state - noise, state + noise]))
    guess = planner.tuning.guess.part(0, planner.horizon.length(0))
    guess = guess._replace(inputs=0 * guess.inputs + process.rest_input, gains=0 * guess.gains, duals=0 * guess.duals)
    problem = planner.formulator.formulate(situation, guess).problem
    if process.objective.maximize:
        # The product barely responds in so few steps, which would hide any difference. Biomass does.
        growth = np.zeros_like(problem.linear_cost)
        growth[:, 0, 0] = 0.25
        problem = replace(problem, linear_cost=growth)
    return problem, candidate_at(problem, 0 * problem.lower), guess.duals


def assert_same_optimum(problem, start, duals):
    fast, plain = CONVERGED(problem, start, duals), PLAIN(problem, start, duals)
    tolerance = 1e-6 * abs(plain.cost)
    assert fast.certified
    assert plain.certified
    assert abs(start.cost - plain.cost) > 100 * tolerance, "the start must be well away from the optimum"
    assert fast.cost == pytest.approx(plain.cost, abs=tolerance)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("tube", ["box", "simplex", [["S"], ["X", "P", "V"]]], ids=["box", "simplex", "groups"])
def test_both_solvers_reach_the_same_cost(penicillin, tube, model):
    assert_same_optimum(*problem_for(penicillin, np.array([2, 0.06, 0.3, 1]), MODELS[model], tube=tube))


def test_they_agree_against_a_limit_with_noise(penicillin):
    noisy = Uncertainty(disturbance={"X": 1e-3, "S": 1e-3}, measurement={"X": 2e-3, "S": 2e-3})
    problem, start, duals = problem_for(penicillin, np.array([3.6, 0.03, 0.6, 4]), uncertainty=noisy)
    assert_same_optimum(problem, start, duals)
    assert CONVERGED(problem, start, duals).reach[-1, 1, 0] == pytest.approx(3.7, abs=1e-3)


def test_they_agree_on_tracking_with_two_inputs_and_a_forecast(mixer):
    assert_same_optimum(*problem_for(mixer, np.array([1.5, 1.0]), terminal={"kind": "forecast", "tail_moves": 3}))


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_infeasible_problem_is_reported_as_such(penicillin, solver):
    solution = SOLVERS[solver](*problem_for(penicillin, np.array([3.69, 0.5, 0.6, 4])))
    assert solution.status == "infeasible"
    assert solution.violation > 0.005


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_ill_conditioned_problem_with_no_move_penalty_is_solved(penicillin, solver):
    problem, start, duals = problem_for(penicillin, np.array([2, 0.5, 0.3, 1]))
    problem = replace(problem, move_matrix=0 * problem.move_matrix, move_offset=0 * problem.move_offset)
    solution = SOLVERS[solver](problem, candidate_at(problem, start.v), duals)
    assert solution.certified
    assert solution.cost < start.cost


def test_a_solver_that_stops_short_counts_as_unsolved(penicillin, monkeypatch):
    solve = cp.Problem.solve
    monkeypatch.setattr(cp.Problem, "solve", lambda self, **options: solve(self, **options, max_iter=3))
    problem, start, duals = problem_for(penicillin, np.array([3.69, 0.5, 0.6, 4]))
    solution = PLAIN(problem, start, duals)
    assert solution.status == "unsolved"
    assert not solution.v.any()


def test_the_reference_solver_controls_a_reactor(mixer, closed_loop):
    batches = [
        closed_loop(design_controller(mixer, ControllerSettings(horizon=4, solver=solver)), steps=3)
        for solver in SOLVERS
    ]
    assert set(batches[1].column("status")) == {"certified"}
    assert batches[1].states == pytest.approx(batches[0].states, abs=0.01)


@pytest.mark.parametrize("solver", ["fast", "cvxpy"])
def test_a_limit_that_can_be_kept_is_not_broken_to_trim_the_worst_case_of_another(tmp_path, solver):
    """The water cools twice as much as it fills. The vessel is full, and only the heat's disturbance is unknown."""
    (path := tmp_path / "quench.yaml").write_text("""
        sample_time: 1
        steps: 6
        states: {heat: {initial: 0.95, bounds: [-1, 1]}, water: {initial: 0.999, bounds: [-1, 1]}}
        inputs: {flow: {bounds: [-1, 1], rest: 0}}
        derivatives: {heat: -2 * flow, water: flow}
        objective: {minimize: water}
    """)
    process, settings = load_process(path), ControllerSettings(solver=solver)
    controller = make_controller(
        design_controller(process, settings, uncertainty=Uncertainty(disturbance={"heat": 0.2}))
    )
    _, decision = controller.step(controller.start(), process.initial_state)
    assert decision.status == "recovery"
    assert decision.next_hi[0] > 1 >= decision.next_hi[1]
