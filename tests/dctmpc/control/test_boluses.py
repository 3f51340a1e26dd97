"""Jumps, schedules, doses that are rounded, and soft constraints, under each controller."""

import json
from dataclasses import replace
from importlib import resources

import numpy as np
import pytest

from dctmpc import (
    Assay,
    ControllerSettings,
    Process,
    Uncertainty,
    design_controller,
    load_process,
    make_controller,
    optimum,
)
from dctmpc.process.system import system_of
from dctmpc.proof.natural import step_of
from dctmpc.proof.prover import Prover, ThetaSet
from orchestrator.campaign import load_campaign
from tests.boluses import JAR, dosed, jar, sugar_at

pytestmark = pytest.mark.slow

NOISY = Uncertainty(measurement={"sugar": 0.002, "made": 0.002}, relative={"sugar": 0.01})


def peaks(batch):
    return batch.states[:-1, 0] + batch.column("input")[:, 0]


@pytest.mark.parametrize("uncertainty", [Uncertainty(), NOISY], ids=["box", "joint set"])
@pytest.mark.parametrize("uptake", [0.82, 1.17])
def test_the_peak_after_a_dose_is_taken_to_its_limit_and_no_further(tmp_path, closed_loop, uncertainty, uptake):
    batch = closed_loop(design_controller(jar(tmp_path), uncertainty=uncertainty), {"uptake": uptake})
    assert set(batch.column("status")) <= {"certified", "fallback"}
    assert 2.9 < peaks(batch)[2:].min() <= peaks(batch).max() <= 3 + 1e-6
    given = enumerate(batch.column("input")[:, 0])
    assert batch.states[:, 0] == pytest.approx(sugar_at(range(13), list(given), uptake), abs=1e-8)
    assert (batch.column("next_lo") <= batch.states[1:]).all()
    assert (batch.states[1:] <= batch.column("next_hi")).all()
    assert batch.decisions[-1].lo <= uptake <= batch.decisions[-1].hi < batch.decisions[-1].lo + 0.05


def test_the_optimum_and_nmpc_fill_the_jar_at_every_step(tmp_path, closed_loop):
    process = jar(tmp_path)
    best = optimum(process)
    assert best.score == pytest.approx(3 * (8 * (1 - np.exp(-1)) + 4 * (1 - np.exp(-0.5))), rel=1e-5)
    assert peaks(closed_loop(design_controller(process, ControllerSettings(kind="nmpc")))) == pytest.approx(3, abs=1e-4)


def test_the_first_jump_is_not_assumed_to_keep_its_limit(tmp_path):
    controller = make_controller(design_controller(jar(tmp_path)))
    assert [controller.step(controller.start(), [1, 0], applied=[u])[1].cover > 0 for u in (1.99, 2.01)] == [
        True,
        False,
    ]


def test_a_constraint_takes_the_schedule_of_its_own_step_and_at_a_sample_the_next(tmp_path, closed_loop):
    """The ceiling is 1 for the one step from time 5, so the sample of that time must be under it too."""
    schedules = JAR["schedules"] | {"ceiling": [[0, 3], [5, 1], [6, 3]]}
    process = jar(tmp_path, schedules=schedules, constraints={"low": "sugar <= ceiling"})
    batch = closed_loop(design_controller(process))
    assert set(batch.column("status")) == {"certified"}
    assert peaks(batch)[4:7] == pytest.approx([np.e, 1, 3], abs=0.01)
    assert peaks(batch)[5] <= 1 + 1e-6


@pytest.mark.parametrize("kind", ["adaptive", "nmpc", "profile"])
def test_a_need_below_the_smallest_dose_is_met_by_skipping_steps(tmp_path, closed_loop, kind):
    slow = {"parameters": {"uptake": {"bounds": [0.09, 0.11]}}, "steps": 30}
    process = jar(tmp_path, inputs=dosed(min_dose=0.7, resolution=0.25), **slow)
    settings = ControllerSettings(kind=kind, inputs={"dose": 0.25} if kind == "profile" else {})
    batch = closed_loop(design_controller(process, settings))
    doses = batch.column("input")[:, 0]
    assert set(doses[1:]) <= {0, 0.75, 1, 1.25}
    assert 7 <= np.count_nonzero(doses) <= 12
    if kind == "adaptive":
        assert batch.column("cover").all()
        assert peaks(batch).max() <= 3 + 1e-6
        assert all(set(one.plan.inputs[:, 0] % 0.25) == {0} and not one.plan.gains.any() for one in batch.decisions)
        assert batch.states[-1, 1] > 0.85 * optimum(process).score


@pytest.mark.parametrize(("price", "level"), [(0.05, 3), (20, 1.5)])
def test_a_soft_constraint_is_passed_only_where_that_pays(tmp_path, closed_loop, price, level):
    soft = {"lean": {"keep": "dose <= 1", "price": price}}
    process = jar(tmp_path, soft_constraints=soft, schedules={"warm": [[0, 1]]})
    batch, best = closed_loop(design_controller(process)), optimum(process)
    assert set(batch.column("status")) == {"certified"}
    for doses in (batch.column("input")[2:-1, 0], best.inputs[2:-1, 0]):
        assert doses == pytest.approx(3 * (1 - np.exp(-1)) if level == 3 else 1, abs=0.03)


def test_a_dose_of_unknown_fate_is_anything_up_to_it_but_a_skipped_step_may_hide_any(tmp_path):
    controller = make_controller(design_controller(jar(tmp_path), uncertainty=NOISY))
    state, decision = controller.step(controller.start(), [1, 0], applied=[[0], [0.5]])
    assert (decision.status, np.isnan(decision.input[0])) == ("recovery", True)
    _, blind = controller.step(state, [np.nan, np.nan])
    assert blind.known_lo[0] <= np.exp(-1.2) < 1.5 * np.exp(-0.8) <= blind.known_hi[0] < 0.8
    assert not controller.step(state, [1.5 / np.e, 1.5 - 1.5 / np.e])[1].contradiction
    assert controller.step(controller.skip(state, 1), [np.nan, np.nan])[1].known_hi[0] > 4 * np.exp(-0.8)


def test_an_assay_within_a_step_does_not_repeat_its_jump(tmp_path):
    uncertainty = Uncertainty(measurement={"sugar": 1e-3}, assayed=("sugar",), unmeasured=("made",))
    controller = make_controller(design_controller(jar(tmp_path), uncertainty=uncertainty))
    state, _ = controller.step(controller.start(), [np.nan] * 2, applied=[1])
    _, decision = controller.step(state, [np.nan] * 2, assays=[Assay("sugar", 0.5, 2 * np.exp(-0.5))])
    assert decision.known_lo[0] <= 2 / np.e <= decision.known_hi[0] < 2 / np.e + 0.01


def test_a_bound_that_a_jump_can_cross_is_not_natural(tmp_path):
    mixed = "sugar / (1 + dose) + (1 - 1 / (1 + dose)) * 2"
    for jump, natural in (("sugar + dose", 0), (mixed, 0), ("sugar - 0.1 + dose", -np.inf), ("2 - sugar", -np.inf)):
        assert step_of(system_of(jar(tmp_path, jumps={"sugar": jump}))).natural[0, 0] == natural


def test_a_jump_that_may_be_undefined_is_not_enclosed(tmp_path):
    prover = Prover(step_of(system_of(jar(tmp_path, jumps={"sugar": "sugar / (2 - dose)"}))))
    theta, box = ThetaSet(np.zeros(1), np.eye(1), np.array([[-1.0], [1]])), np.array([[1.0, 0]] * 2)
    assert [np.isfinite(prover.next_box(0, box, np.array([u]), theta)).all() for u in (1.0, 2.0)] == [True, False]


def test_a_stored_process_and_state_go_on_as_the_live_ones(tmp_path):
    soft = {"lean": {"keep": "dose <= 1", "price": 1}}
    process = jar(tmp_path, inputs=dosed(min_dose=0.5), soft_constraints=soft, limits="samples")
    again = Process.from_dict(json.loads(json.dumps(process.to_dict())))
    assert (again.digest, again.limits) == (process.digest, "samples")
    assert replace(process, jumps={"sugar": "sugar + 2 * dose"}).digest != process.digest
    live, stored = (make_controller(design_controller(one)) for one in (process, again))
    state, first = live.step(live.start(), [1, 0])
    sample = process.integrator()([1, 0], first.input, 1, 0).full().ravel()
    assert stored.step(stored.load(live.dump(state)), sample)[1].input == live.step(state, sample)[1].input


def test_oxygen_is_enclosed_through_a_pulse_within_twice_its_true_spread():
    """Its demand is a difference of two rates that are much alike, and the substrate runs out within the step."""
    process = load_process(resources.files("configs") / "boluses" / "processes" / "mini-ecoli.yaml")
    prover, start = Prover(step_of(system_of(process), np.array([6, 15, 1.5, 1, 80]))), process.initial_state
    theta = ThetaSet(np.zeros(3), np.eye(3), np.outer([-1.0, 1], np.ones(3)))
    low, high = prover.next_box(1, np.array([start] * 2), np.array([0.03]), theta)[:, 4]
    corners = np.stack(np.meshgrid(*process.parameter_bounds.T), axis=-1).reshape(-1, 3)
    true = [float(process.integrator()(start, 0.03, corner, 10)[4]) for corner in corners]
    assert low <= min(true) < max(true) <= high < low + 2 * np.ptp(true)


def test_the_slope_of_a_jump_is_not_taken_at_its_end(tmp_path):
    """There, slope times dose is −dose / (1 + dose), which would seem never to pass −1."""
    controller = make_controller(design_controller(jar(tmp_path, jumps={"sugar": "sugar + 1 - log(1 + dose)"})))
    decision = controller.step(controller.start(), [0.57, 0], applied=[4])[1]
    assert (decision.cover, decision.status) == (0, "recovery")


@pytest.mark.parametrize("ends", [[5, 5], [np.nan, 0]])
def test_two_equal_ends_of_an_input_do_not_get_the_box_of_the_planned_one(tmp_path, ends):
    controller = make_controller(design_controller(jar(tmp_path)))
    state, _ = controller.step(controller.start(), [1, 0], applied=np.reshape(ends, (2, 1)))
    decision = controller.step(state, [np.nan, np.nan])[1]
    assert not decision.cover or decision.known_lo[0] <= (1 + ends[1]) / np.e <= decision.known_hi[0]


def test_the_first_pulse_of_a_mini_reactor_is_proven_with_a_pause_after_it():
    run = next(load_campaign(resources.files("configs") / "boluses" / "mini-ecoli.yaml").runs())
    settings = run.reactor.settings
    controller = make_controller(
        design_controller(run.process, settings.controller, settings.model, settings.uncertainty())
    )
    decision = controller.step(controller.start(), controller.first_samples())[1]
    assert (decision.status, decision.rescue.split(", ")[-1]) == ("certified", "paused")
    assert decision.input[0] > 0
    assert not decision.plan.inputs[1:].any()


def test_with_no_certificate_the_dose_keeps_the_limits_for_as_long_as_any_can(tmp_path):
    """From the third step on, even a full jar runs below its floor."""
    states, warm = JAR["states"] | {"sugar": {"initial": 1, "bounds": [0.7, 3]}}, {"warm": [[0, 1], [2, 4]]}
    controller = make_controller(
        design_controller(jar(tmp_path, states=states, schedules=warm, inputs=dosed(resolution=0.2)))
    )
    decision = controller.step(controller.start(), [1, 0])[1]
    assert decision.status == "recovery"
    assert 0.7 * np.exp(1.2) <= 1 + decision.input[0] <= 3
