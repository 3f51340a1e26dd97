"""Samples that are noisy, missing or wild."""

from dataclasses import replace

import numpy as np
import pytest

from dctmpc import ControllerSettings, Uncertainty, check_design, design_controller, make_controller

pytestmark = pytest.mark.slow

NOISE = {"X": 0.01, "S": 0.002, "P": 0.005, "V": 0.005}
PLANT = {"Y_xs": 0.38, "S_i": 195}


def assert_sound(batch, process, since=0):
    truth = np.array(list(PLANT.values()))
    assert batch.within(process.state_bounds)
    assert ((batch.column("lo") <= truth) & (truth <= batch.column("hi")))[since:].all()
    assert not batch.column("falsified").any()


def test_extreme_measurement_errors_are_carried_soundly(penicillin, closed_loop):
    batch = closed_loop(design_controller(penicillin, uncertainty=Uncertainty(measurement=NOISE)), PLANT)
    assert_sound(batch, penicillin)
    assert batch.kept_promises()
    assert "recovery" not in batch.column("status")
    assert not batch.column("contradiction").any()


def test_a_controller_that_is_out_of_time_certifies_the_first_plan_that_fits(penicillin):
    controller = make_controller(design_controller(penicillin, uncertainty=Uncertainty(measurement=NOISE)))
    state, first = controller.step(controller.start(), penicillin.initial_state)
    sample = np.array(penicillin.integrator()(penicillin.initial_state, first.input, [0.35, 188])).ravel()
    leisurely, pressed = (controller.step(state, sample, seconds=seconds)[1] for seconds in (np.inf, 0))
    assert pressed.status == "certified"
    assert pressed.rounds < leisurely.rounds


@pytest.mark.parametrize("missing", [np.nan, np.inf])
def test_the_tube_is_carried_over_missing_samples(penicillin_design, closed_loop, missing):
    rng = np.random.default_rng(0)
    batch = closed_loop(penicillin_design, PLANT, tamper=lambda _, y: np.where(rng.random(4) < 0.4, missing, y))
    assert_sound(batch, penicillin_design.process)
    assert batch.kept_promises()
    assert (batch.column("status") == "certified").mean() > 0.9


def test_a_long_silence_ends_the_cover_and_says_so(penicillin, closed_loop):
    design = design_controller(penicillin, uncertainty=Uncertainty(disturbance={"S": 0.02}))
    batch = closed_loop(design, PLANT, steps=40, tamper=lambda step, y: y * np.nan if 0 < step < 35 else y)
    assert batch.kept_promises()
    assert batch.within(penicillin.state_bounds)
    assert batch.column("status")[[2, 34, 39]].tolist() == ["certified", "recovery", "certified"]


def test_no_gain_acts_on_a_state_that_is_not_due(penicillin, closed_loop):
    design = design_controller(penicillin, uncertainty=Uncertainty(every={"X": 6, "S": 2}))
    batch = closed_loop(design, PLANT, tamper=lambda step, y: np.where(step % np.array([6, 2, 1, 1]), np.nan, y))
    assert_sound(batch, penicillin)
    assert batch.kept_promises()
    assert "recovery" not in batch.column("status")
    gains = batch.decisions[3].plan.gains[:, 0]
    assert (gains[:, 1] != 0).tolist() == [k % 2 == 1 for k in range(25)]
    assert np.flatnonzero(gains[:, 0]).tolist() == [3, 9, 15, 21]


@pytest.mark.parametrize(("step", "error"), [(0, -0.3), (1, 0.008), (1, 0.3), (30, -5.0), (30, 1e9), (90, 0.05)])
def test_one_wild_sample_does_not_ruin_theta(penicillin_design, closed_loop, step, error):
    wild = np.array([0, error, 0, 0])
    batch = closed_loop(penicillin_design, PLANT, tamper=lambda now, y: y + wild * (now == step))
    flagged, lo, hi = (batch.column(name) for name in ("contradiction", "lo", "hi"))
    assert flagged.any()
    assert_sound(batch, penicillin_design.process, since=np.flatnonzero(flagged)[-1])
    assert not (((lo[1:] < lo[:-1]) | (hi[1:] > hi[:-1])).any(axis=1) & ~flagged[1:]).any()
    assert hi[-1, 0] - lo[-1, 0] < 0.01
    assert batch.states[-1, 2] > 0.925


def test_a_step_on_a_doubted_sample_says_so(penicillin_design):
    controller = make_controller(penicillin_design)
    state, _ = controller.step(controller.start(), penicillin_design.process.initial_state)
    _, decision = controller.step(state, [1, 0.95, 0, 0])
    assert decision.contradiction
    assert "Set aside: X of step 1, S of step 1" in decision.note


def test_the_other_signals_of_a_wild_sample_still_count(penicillin):
    """A disturbance leaves P uncertain by 0.01, so only its sample can say where it is."""
    controller = make_controller(design_controller(penicillin, uncertainty=Uncertainty(disturbance={"P": 0.01})))
    state, decision = controller.step(controller.start(), penicillin.initial_state)
    x = penicillin.integrator()(penicillin.initial_state, decision.input, penicillin.nominal_parameters).full().ravel()
    decision = controller.step(state, x + np.array([0.5, 0, 0.005, 0]))[1]
    assert decision.contradiction
    assert decision.known_lo[0] <= x[0] <= decision.known_hi[0]
    assert [decision.known_lo[2], decision.known_hi[2]] == pytest.approx([x[2] + 0.005] * 2, abs=1e-6)
    both = controller.step(state, x + np.array([0.5, 0, 0.005, 1]))[1]
    assert both.known_hi[2] - both.known_lo[2] > 0.01


@pytest.mark.parametrize(
    ("settings", "uncertainty", "source"),
    [
        ({}, {"disturbance": {"X": 1}}, "the disturbance of X"),
        ({"certificate": "sampled"}, {"disturbance": {"P": 0.01}}, "the disturbance of P"),
        ({"certificate": "sampled", "min_horizon": 25}, {"measurement": {"S": 0.3}}, "the measurement error of S"),
        ({"min_horizon": 25}, {"measurement": {"S": 0.45}}, "the measurement error of S"),
        ({"gains": {"states": {}, "inputs": {"u": 1}}, "horizon": 70, "min_horizon": 70}, {}, "the parameter Y_xs"),
    ],
)
def test_a_failed_check_names_the_largest_source(penicillin, settings, uncertainty, source):
    design = design_controller(penicillin, ControllerSettings(**settings), uncertainty=Uncertainty(**uncertainty))
    verdict = check_design(design)
    assert not verdict.certified
    assert verdict.source.startswith(source)
    assert "step" in verdict.problem


def test_check_says_when_no_controller_could_keep_the_limits(mixer):
    flooded = replace(mixer, inputs=(replace(mixer.inputs[0], bounds=(1.0, 1.5), rest=1.0), mixer.inputs[1]))
    verdict = check_design(design_controller(flooded, ControllerSettings(horizon=2)))
    assert "breaks a ≤ 2 at step" in verdict.problem
    assert "horizon" not in verdict.remedy
