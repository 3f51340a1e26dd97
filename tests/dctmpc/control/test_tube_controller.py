import json
import pickle
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest

from dctmpc import (
    ControllerSettings,
    Design,
    Input,
    InputError,
    ModelSettings,
    Objective,
    Parameter,
    Process,
    State,
    Target,
    Uncertainty,
    design_controller,
    make_controller,
    optimum,
)
from dctmpc.planning.solvers.interface import candidate_at

pytestmark = pytest.mark.slow

DISTURBED = Uncertainty(disturbance={"X": 1e-3, "S": 1e-3, "P": 1e-4, "V": 1e-3})
OPTIMA = {(0.4, 200): 0.9422, (0.5, 220): 0.9487, (0.5, 180): 0.9447, (0.333, 220): 0.9402, (0.333, 180): 0.9002}


def assert_safe(batch, process, truth):
    assert "recovery" not in batch.column("status")
    assert batch.within(process.state_bounds)
    assert batch.kept_promises()
    assert not batch.column("contradiction").any()
    values = np.array([truth[name] for name in process.parameter_names])
    assert (batch.column("lo") <= values * (1 + 1e-9)).all()
    assert (batch.column("hi") >= values * (1 - 1e-9)).all()


@pytest.mark.parametrize("plant", OPTIMA)
@pytest.mark.parametrize("model", ["network", "equations"])
def test_each_corner_is_safe_smooth_and_near_its_optimum(penicillin, closed_loop, plant, model):
    truth = dict(zip(("Y_xs", "S_i"), plant, strict=True))
    batch = closed_loop(design_controller(penicillin, model=ModelSettings(kind=model)), truth)
    assert_safe(batch, penicillin, truth)
    assert (batch.column("cover") == np.minimum(25, np.arange(100, 0, -1))).all()
    assert batch.states[-1, 2] > 0.997 * OPTIMA[plant]
    assert np.abs(np.diff(batch.column("input")[:, 0])).sum() < 0.3  # The optimum's moves add up to 0.2 L/h.


@pytest.mark.parametrize("seed", range(4))
def test_any_plant_inside_the_bounds_is_safe_under_extreme_disturbances(penicillin, closed_loop, seed):
    values = np.random.default_rng(seed).uniform(*penicillin.parameter_bounds) if seed else (0.333, 180)
    truth = dict(zip(penicillin.parameter_names, values, strict=True))
    assert_safe(closed_loop(design_controller(penicillin, uncertainty=DISTURBED), truth, seed=seed), penicillin, truth)


def test_another_process_tracks_up_to_its_limit(mixer, closed_loop):
    batch = closed_loop(design_controller(mixer, ControllerSettings(horizon=8)), {"k": 0.43})
    assert_safe(batch, mixer, {"k": 0.43})
    assert batch.states[-1] == pytest.approx([2, 2], abs=0.005)
    assert optimum(mixer, {"k": 0.43}).score / mixer.score(batch.states) > 0.95


def test_a_plant_that_contradicts_the_model_is_reported_and_still_controlled(penicillin_design, closed_loop):
    batch = closed_loop(penicillin_design, {"Y_xs": 0.25, "S_i": 200})
    falsified = batch.column("falsified")
    assert batch.column("contradiction").any()
    assert falsified[15:].all()
    assert set(batch.column("status")[falsified]) == {"recovery"}
    assert "contradicts the model" in batch.decisions[-1].note
    assert batch.states[-1, 2] > 0.7


def test_a_plant_just_outside_its_bounds_is_falsified_too(penicillin_design, closed_loop):
    assert closed_loop(penicillin_design, {"Y_xs": 0.4, "S_i": 175}).decisions[-1].falsified


def giving_up(problem, start, duals, *_):
    return candidate_at(problem, problem.upper).solution(duals, 1, solved=False)


def test_the_last_plan_covers_the_reactor_for_as_long_as_it_lasts(penicillin, monkeypatch):
    controller = make_controller(design_controller(penicillin, uncertainty=DISTURBED))
    advance, rng, x = penicillin.integrator(), np.random.default_rng(0), penicillin.initial_state
    state, decisions = controller.start(), []
    for step in range(26):
        state, decision = controller.step(state, x)
        monkeypatch.setattr(controller._planner, "solver", giving_up)
        decisions.append(decision)
        x = np.array(advance(x, decision.input, [0.333, 180])).ravel() + 1e-4 * rng.choice([-1, 1], 4)
        assert step == 25 or ((decision.next_lo <= x) & (x <= decision.next_hi)).all()
    assert [decision.status for decision in decisions] == ["certified", *["fallback"] * 24, "recovery"]
    assert decisions[5].input[0] > decisions[0].plan.inputs[5, 0], "this plant is hungry, so feedback adds feed"


def test_recovery_names_the_constraint_and_limits_the_damage(penicillin_design):
    controller = make_controller(penicillin_design)
    advance, state = penicillin_design.process.integrator(), controller.start()
    x = unfed = np.array([3.69, 0.9, 0.5, 3])
    for _ in range(20):
        state, decision = controller.step(state, x)
        assert decision.status == "recovery"
        x, unfed = (advance(z, u, [0.4, 200]).full().ravel() for z, u in ((x, decision.input), (unfed, 0)))
        assert decision.note.startswith("X ≤ 3.7 is not assured at step") or x[0] > 3.8
    assert x[0] < unfed[0] + 0.1


@pytest.mark.parametrize("sample", [[3.8, 0.01, 0.5, 3], [1e300, -1e300, 0, 0]])
def test_a_state_outside_its_bounds_is_never_certified(penicillin_design, sample):
    controller = make_controller(penicillin_design)
    _, decision = controller.step(controller.start(), sample)
    assert decision.status == "recovery"
    assert 0 <= decision.input[0] <= 0.2


def test_a_stored_design_and_state_continue_exactly(penicillin_design, closed_loop, tmp_path):
    design = replace(penicillin_design, controller=ControllerSettings(dither=0.005))
    batch = closed_loop(design, {"Y_xs": 0.4, "S_i": 200}, steps=12, seed=3)
    design.save(tmp_path / "design.npz")
    controller = make_controller(pickle.loads(pickle.dumps(Design.load(tmp_path / "design.npz"))))
    state = controller.start(3)
    for x, expected in zip(batch.states, batch.decisions, strict=False):
        state, decision = controller.step(controller.load(json.loads(json.dumps(controller.dump(state)))), x)
        assert decision.input == expected.input


def test_only_a_known_controller_is_told_the_truth(penicillin_design):
    with pytest.raises(InputError, match="not told the true parameters"):
        make_controller(penicillin_design, {"Y_xs": 0.4})


def test_settings_that_do_not_fit_the_process_are_refused(penicillin):
    with pytest.raises(InputError, match=r"disturbance\.SS: is not a state of penicillin\. Did you mean S\?"):
        design_controller(penicillin, uncertainty=Uncertainty(disturbance={"SS": 1}))
    with pytest.raises(InputError, match="each state once"):
        design_controller(penicillin, ControllerSettings(tube=[["S"], ["X", "P"]]))


@pytest.mark.parametrize(("certificate", "first"), [("proven", 10), ("sampled", 6)])
def test_a_shorter_plan_covers_the_steps_while_theta_is_too_wide_for_the_horizon(closed_loop, certificate, first):
    """With no feedback the tube widens by 0.2 a step, so 10 steps fit. A sampled certificate goes by halves."""
    x, u, drift = ca.SX.sym("x"), ca.SX.sym("u"), ca.SX.sym("drift")
    process = Process(
        name="drifter",
        states=(State("x", 0, (-1, 1)),),
        inputs=(Input("u", (-1, 1), 0),),
        parameters=(Parameter("drift", 0, (-0.1, 0.1)),),
        rates=ca.Function("rates", [x, u, drift], [u + drift]),
        objective=Objective(track={"x": Target(0)}),
        sample_time=1,
        steps=40,
    )
    settings = ControllerSettings(
        certificate=certificate, gains={"states": {}, "inputs": {"u": 1}}, terminal={"kind": "horizon"}
    )
    batch = closed_loop(design_controller(process, settings), {"drift": 0.07}, steps=3)
    assert set(batch.column("status")) == {"certified"}
    assert batch.kept_promises()
    assert batch.column("cover").tolist() == [first, 25, 25]
    assert "covers fewer steps" in batch.decisions[0].note


@pytest.mark.parametrize(
    ("terminal", "message"),
    [({"reserve": {"V": 1}}, "its whole range"), ({"kind": "forecast", "frozen": True}, "Use `horizon`")],
)
def test_terminal_settings_that_cannot_work_are_refused(penicillin, terminal, message):
    with pytest.raises(InputError, match=message):
        design_controller(penicillin, ControllerSettings(terminal=terminal))
