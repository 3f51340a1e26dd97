"""A model that the samples refute is widened, and one that they do not is left alone."""

import json
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest

from dctmpc import (
    ControllerSettings,
    Input,
    Objective,
    Parameter,
    Process,
    State,
    Target,
    Uncertainty,
    design_controller,
    make_controller,
)
from dctmpc.io import parse_yaml

pytestmark = pytest.mark.slow

x, u, p = (ca.SX.sym(name) for name in "xup")
ERROR = 0.002
TANK = Process(
    "tank",
    (State("level", 0.5, (0, 1)),),
    (Input("feed", (0, 0.3), 0.1),),
    (Parameter("drain", 0.1, (0.09, 0.11)),),
    ca.Function("rates", [x, u, p], [u - p]),
    Objective(track={"level": Target(1.1)}),  # so that it runs against its limit
    sample_time=1,
    steps=40,
)


def batch(*, adapt=True, inflow=0.0, read=lambda step, samples: samples[-1], process=TANK, stored=True):
    """From step 10 on, an `inflow` that the model lacks is added. Each state goes through JSON if it is `stored`."""
    design = design_controller(
        process, ControllerSettings(adapt=adapt), uncertainty=Uncertainty(measurement={"level": ERROR})
    )
    controller, rng = make_controller(design), np.random.default_rng(0)
    state, levels, samples, decisions = controller.start(), [0.5], [], []
    for step in range(process.steps):
        samples.append(levels[-1] + rng.uniform(-ERROR, ERROR))
        state = controller.load(json.loads(json.dumps(controller.dump(state)))) if stored else state
        state, decision = controller.step(state, [read(step, samples)])
        decisions.append(decision)
        levels.append(levels[-1] + decision.input[0] - 0.1 + inflow * (step >= 10))
    return np.array(levels), decisions


def statuses(decisions):
    return [decision.status for decision in decisions]


@pytest.mark.parametrize("wild", [0, -0.2, -0.01])
def test_a_plant_that_obeys_its_model_is_run_as_without_adapting_even_with_one_wild_sample(wild):
    def read(step, samples):
        return samples[-1] + wild * (step == 15)

    (levels, decisions), (plain, others) = batch(read=read), batch(read=read, adapt=False)
    assert levels.tolist() == plain.tolist()
    assert statuses(decisions) == statuses(others)
    assert "adapted" not in statuses(decisions)
    assert any(decision.contradiction for decision in decisions) == bool(wild)


@pytest.mark.parametrize(("inflow", "side"), [(-0.04, "below"), (0.04, "above")])
def test_a_missing_term_is_found_and_the_batch_keeps_a_tube(inflow, side):
    levels, decisions = batch(inflow=inflow)
    first = statuses(decisions).index("adapted")
    assert 10 < first <= 16
    assert set(statuses(decisions[first:])) == {"adapted"}
    for decision, reached in zip(decisions[first:], levels[first + 1 :], strict=True):
        assert decision.next_lo[0] <= reached <= min(decision.next_hi[0], 1)
    assert levels[-1] > 0.85
    last = decisions[-1]
    assert 0.25 < last.off[0] / inflow <= 1
    assert f"{side} its balance" in last.note
    pasted = parse_yaml(last.note.partition("To declare that: ")[2], "note").data
    assert pasted == {"disturbance": {"bound": {"level": pytest.approx(last.widened[0])}, "kind": "none"}}


def test_a_stored_state_goes_on_as_the_live_one_does():
    assert batch(inflow=-0.04)[0].tolist() == batch(inflow=-0.04, stored=False)[0].tolist()


def test_without_the_key_the_model_is_given_up_and_the_note_names_it():
    last = batch(inflow=-0.04, adapt=False)[1][-1]
    assert (last.status, last.falsified) == ("recovery", True)
    assert "controller.adapt" in last.note


def test_past_the_cap_it_is_recovery():
    last = batch(inflow=-0.15)[1][-1]
    assert (last.status, last.falsified) == ("recovery", True)
    assert "No widening of up to 10%" in last.note


def test_a_stuck_sensor_is_not_learned_as_the_truth():
    slow = replace(TANK, inputs=(Input("feed", (0, 0.14), 0.1),))
    levels, decisions = batch(read=lambda step, samples: samples[min(step, 3)], process=slow)
    assert "taken to be stuck" in decisions[-1].note
    assert decisions[-1].stuck == {"level": 3}
    assert levels.max() <= 1
    assert not decisions[-1].off.any()


def test_a_growth_that_slows_does_not_pass_the_limit_on_the_side_that_seems_right():
    """The least mismatch lowers the rate and has S below its balance, though it is too much S that threatens."""
    x, u, p = ca.SX.sym("x", 3), ca.SX.sym("u"), ca.SX.sym("p")
    growth = p * x[1] / (0.8 + x[1]) * x[0]
    rates = ca.vertcat(growth, -growth / 0.45, 0) + u / x[2] * ca.vertcat(-x[0], 200 - x[1], x[2])
    process = Process(
        "slowing",
        (State("X", 5, (0, 60)), State("S", 1, (0, 3)), State("V", 1, (0.5, 1.6))),
        (Input("F", (0, 0.1), 0.005),),
        (Parameter("mu", 0.18, (0.15, 0.21)),),
        ca.Function("rates", [x, u, p], [rates]),
        Objective("X * V"),
        sample_time=0.5,
        steps=24,
    )
    errors, advance, rng = {"X": 0.05, "S": 0.02, "V": 0.002}, process.integrator(), np.random.default_rng(0)
    design = design_controller(process, ControllerSettings(adapt=True), uncertainty=Uncertainty(measurement=errors))
    controller, adapted = make_controller(design), []
    for _ in range(3):
        state, now = controller.start(), process.initial_state
        for _ in range(process.steps):
            state, decision = controller.step(state, now + rng.uniform(-1, 1, 3) * list(errors.values()))
            now = advance(now, decision.input, 0.2 / (1 + (now[0] - 5) / 27)).full().ravel()
            adapted += [now[1]] * (decision.status == "adapted")
    assert len(adapted) > 30
    assert np.mean(np.array(adapted) > 3) < 0.1
