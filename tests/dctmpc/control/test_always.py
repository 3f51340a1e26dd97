"""`limits: always` in the planner, the best batch, the settings and `check_design`."""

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
    check_design,
    design_controller,
    optimum,
)

pytestmark = pytest.mark.slow

x, u, p = ca.SX.sym("x", 3), ca.SX.sym("u"), ca.SX.sym("p")
# A rise of the feed takes oxygen at once, and the stirrer then catches up. So it is lowest early in the step.
RATES = ca.Function(
    "rates", [x, u, p], [ca.vertcat(30 * (1 - x[0] - p * (0.2 * u + 3 * (u - x[1]))), 6 * (u - x[1]), u)]
)
SAMPLED = Process(
    "dip",
    (State("oxygen", 1, (0.3, 2)), State("stirrer", 0), State("product", 0)),
    (Input("feed", (0, 2), 0),),
    (Parameter("demand", 1, (0.9, 1.1)),),
    RATES,
    Objective(maximize="product"),
    sample_time=1,
    steps=8,
)
ALWAYS = replace(SAMPLED, limits="always")
CONSTRAINED = replace(ALWAYS, states=(State("oxygen", 1), *ALWAYS.states[1:]), constraints={"air": "oxygen >= 0.3"})


def lowest_oxygen(states, inputs, demand):
    path = SAMPLED.integrator(np.linspace(0, 1, 400))
    return min(path(state, feed, demand).full()[0].min() for state, feed in zip(states, inputs, strict=False))


@pytest.mark.parametrize("process", [ALWAYS, CONSTRAINED])
@pytest.mark.parametrize("demand", [0.9, 1.1])
def test_the_plan_keeps_its_limits_inside_each_step_and_goes_up_to_them(closed_loop, process, demand):
    batch = closed_loop(design_controller(process), {"demand": demand})
    assert set(batch.column("status")) <= {"certified", "fallback"}
    assert 0.3 - 1e-6 <= lowest_oxygen(batch.states, batch.column("input"), demand) < 0.302
    best = optimum(process, {"demand": demand})
    assert lowest_oxygen(best.states, best.inputs, demand) == pytest.approx(0.3, abs=0.005)
    assert batch.states[-1, 2] > 0.92 * best.score


def test_the_nominal_baseline_keeps_them_too(closed_loop):
    batch = closed_loop(design_controller(ALWAYS, ControllerSettings(kind="nmpc")))
    assert lowest_oxygen(batch.states, batch.column("input"), 1) == pytest.approx(0.3, abs=0.03)


def test_check_says_when_the_best_batch_passes_a_limit_between_samples(closed_loop):
    batch = closed_loop(design := design_controller(SAMPLED))
    assert lowest_oxygen(batch.states, batch.column("input"), 1) < 0
    assert "passes oxygen ≥ 0.3 between steps 0 and 1" in (text := check_design(design).between)
    assert "`limits: always`" in text
    assert check_design(design_controller(ALWAYS)).between == ""
    gentle = replace(SAMPLED, inputs=(Input("feed", (0, 0.2), 0),))
    assert check_design(design_controller(gentle)).between == ""


def test_a_start_that_may_be_past_a_limit_is_named(closed_loop):
    process = replace(ALWAYS, constraints={"first": "demand * (1 - stirrer) <= 1.05"})
    design = design_controller(process)
    first = closed_loop(design, steps=1).decisions[0]
    assert first.status == "certified"
    assert "may have started beyond first" in first.note
    assert check_design(design).between in first.note


def test_the_key_is_stored_and_changes_no_other_digest(tmp_path):
    design_controller(ALWAYS).save(tmp_path / "design.npz")
    assert Design.load(tmp_path / "design.npz").process.limits == "always"
    assert "limits" not in SAMPLED.to_dict()


@pytest.mark.parametrize(
    "settings",
    [
        {"model": ModelSettings(kind="network")},
        {"controller": ControllerSettings(certificate="sampled")},
        {"controller": ControllerSettings(error_bound="global")},
    ],
)
def test_what_knows_only_the_samples_is_refused(settings):
    with pytest.raises(InputError, match="limits: always"):
        design_controller(ALWAYS, **settings)
