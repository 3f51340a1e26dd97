"""A sample that is set aside, and lies beyond a limit, may be right."""

import json
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest

from dctmpc import (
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

pytestmark = pytest.mark.slow

x, u, p = (ca.SX.sym(name) for name in "xup")
# The level falls by at most 0.1 a step, and is to stay at 0.9, just under its limit.
TANK = Process(
    "tank",
    (State("level", 0.9, (0.3, 1)),),
    (Input("feed", (0, 0.3), 0.1),),
    (Parameter("drain", 0.1, (0.09, 0.11)),),
    ca.Function("rates", [x, u, p], [u - p]),
    Objective(track={"level": Target(0.9)}),
    sample_time=1,
    steps=20,
    definitions={"pressure": "level**2"},
)
SENSORS = {
    "exact": Uncertainty(),
    "noisy": Uncertainty(measurement={"level": 0.002}),
    "relative": Uncertainty(relative={"level": 0.002}),
    "late": Uncertainty(measurement={"level": 0.002}, delay={"level": 1}),
    "sparse": Uncertainty(measurement={"level": 0.002}, every={"level": 3}),
}


def batch(uncertainty, *, upset=0.0, wild=0.0, process=TANK):
    """At step 6 the level jumps by `upset`, and its sample is off by `wild`. Each state goes through JSON."""
    controller = make_controller(design := design_controller(process, uncertainty=uncertainty))
    delay, every = uncertainty.delay.get("level", 0), uncertainty.every.get("level", 1)
    state, levels, decisions = controller.start(), [0.9], []
    for step in range(process.steps):
        levels[-1] += upset * (step == 6)
        drawn = step - delay
        read = levels[drawn] + wild * (drawn == 6) if drawn >= 0 and drawn % every == 0 else np.nan
        samples = [np.nan, read**2] if design.process.measured else [read]
        state, decision = controller.step(controller.load(json.loads(json.dumps(controller.dump(state)))), samples)
        decisions.append(decision)
        levels.append(levels[-1] + decision.input[0] - 0.1)
    return np.array(levels), decisions, 6 + delay


@pytest.mark.parametrize("sensors", SENSORS)
def test_a_plant_that_is_upset_beyond_a_limit_is_not_certified_there(sensors):
    levels, decisions, seen = batch(SENSORS[sensors], upset=0.45)
    assert (decisions[seen].status, decisions[seen].doubted) == ("recovery", True)
    assert "level = 1.35 of step 6 was set aside, but it lies beyond level ≤ 1" in decisions[seen].note
    assert decisions[seen].input[0] < 0.01
    covered = np.array([decision.status != "recovery" for decision in decisions])
    assert (levels[1:][covered & (np.arange(20) >= seen)] <= 1).all()
    assert levels[12:].max() <= 1


@pytest.mark.parametrize("sensors", SENSORS)
@pytest.mark.parametrize("wild", [0.45, 1e9, -0.85])
def test_a_lone_wild_sample_costs_only_the_steps_until_the_next(sensors, wild):
    levels, decisions, seen = batch(SENSORS[sensors], wild=wild)
    doubted = [step for step, decision in enumerate(decisions) if decision.status == "recovery"]
    assert doubted == list(range(seen, seen + len(doubted)))
    assert 1 <= len(doubted) <= SENSORS[sensors].every.get("level", 1)
    assert all(decisions[step].doubted for step in doubted)
    assert ((levels >= 0.3) & (levels <= 1)).all()
    assert levels[-1] == pytest.approx(0.9, abs=0.01)


@pytest.mark.parametrize("sensors", ["exact", "relative"])
@pytest.mark.parametrize("kind", ["upset", "wild"])
def test_a_plan_that_is_proven_for_both_explanations_is_certified(sensors, kind):
    levels, decisions, _ = batch(SENSORS[sensors], **{kind: 0.14})
    assert (decisions[6].status, decisions[6].contradiction, decisions[6].doubted) == ("certified", True, False)
    assert "proven whether or not it was right" in decisions[6].note
    assert decisions[6].next_lo[0] <= levels[7] <= decisions[6].next_hi[0] <= 1 + 1e-7


def test_a_wild_sample_within_the_limits_is_only_set_aside():
    decisions = batch(SENSORS["exact"], wild=-0.3)[1]
    assert [decision.status for decision in decisions] == ["certified"] * 20
    assert "The certificate assumes that it was wrong" in decisions[6].note


@pytest.mark.parametrize("sensors", [Uncertainty(), Uncertainty(measurement={"pressure": 1e-3}, unmeasured=["level"])])
def test_a_sample_may_lie_beyond_a_constraint(sensors):
    process = replace(TANK, states=(State("level", 0.9, (0.3, 5)),), constraints={"safe": "pressure <= 1"})
    decision = batch(sensors, upset=0.45, process=process)[1][6]
    assert (decision.status, decision.doubted) == ("recovery", True)
    assert "lies beyond safe (pressure <= 1)" in decision.note
    assert decision.input[0] < 0.01


@pytest.mark.parametrize(("read", "status"), [(1.9, "recovery"), (-0.5, "certified")])
def test_a_wrong_plant_may_pass_a_natural_bound_unless_that_is_zero(read, status):
    rates = ca.Function("rates", [x, u, p], [u * (1 - x) - p * x])
    process = replace(TANK, states=(State("level", 0.9, (0, 1)),), rates=rates)
    controller = make_controller(design_controller(process))
    decision = controller.step(controller.step(controller.start(), [0.9])[0], [read])[1]
    assert (decision.contradiction, decision.status) == (True, status)


def test_acting_for_a_limit_does_not_give_the_product_away():
    """A whole step without feed would cost a quarter of it."""
    rates = ca.Function("rates", [both := ca.SX.sym("x", 2), u, p], [ca.vertcat(0.3 * (u - both[0]) * p, u)])
    states, speed = (State("heat", 0.9, (0, 1)), State("product", 0)), (Parameter("speed", 1, (0.9, 1.1)),)
    process = Process("still", states, (Input("feed", (0, 1), 1),), speed, rates, Objective("product"), 1, 4)
    controller = make_controller(design_controller(process))
    state, first = controller.step(controller.start(), process.initial_state)
    decision = controller.step(state, [3, first.input[0]])[1]
    assert decision.doubted
    assert 0.85 < decision.input[0] < 0.95
