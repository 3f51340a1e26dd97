"""The closed loop on samples that are late, sparse, relative or indirect."""

import json
from dataclasses import replace

import numpy as np
import pytest

from dctmpc import (
    ControllerSettings,
    InputError,
    Objective,
    State,
    Uncertainty,
    check_design,
    design_controller,
    make_controller,
)
from dctmpc.design import rehearsal
from dctmpc.io.cache import share_kernels
from dctmpc.process.sensors import Sensors
from tests.dctmpc.control.test_as_written import Input, Parameter, Target, process_of

pytestmark = pytest.mark.slow

LABORATORY = Uncertainty(
    measurement={"X": 0.01, "S": 0.005, "V": 0.005},
    relative={"X": 0.05, "S": 0.05},
    every={"X": 2, "S": 2},
    delay={"X": 1, "S": 1},
    unmeasured=["P"],
)
PLANT, OPTIMUM = np.array([0.4, 200]), 0.9422
# The level is what must be kept, and only the inflow's total is easy to measure.
LEAKY = process_of(
    lambda x, u, p: [u[0] - p[0], u[0]],
    [State("level", 1, (0, 2)), State("total", 0)],
    [Input("inflow", (0, 1), 0.5)],
    [Parameter("leak", 0.5, (0.4, 0.6))],
    objective=Objective(track={"level": Target(1)}),
    definitions={"head": "3 * level"},
    sample_time=1,
    steps=16,
)


def batch(design, truth, *, start=None, steps=None, tamper=lambda step, samples: samples):
    """The states and the decisions. Each step goes through JSON, and the truth is held to what it says is known."""
    process, rng, controller = design.process, np.random.default_rng(1), make_controller(design)
    sensors, advance = Sensors(process, design.uncertainty), process.integrator()
    state, states, decisions, drawn = controller.start(), [process.initial_state if start is None else start], [], []
    for step in range(steps or process.steps):
        values = sensors.truth(states[-1], decisions[-1].input if step else process.rest_input, truth, step)
        drawn.append(values + rng.uniform(-1, 1, len(values)) * sensors.errors(values))
        late = [drawn[max(step - delay, 0)][signal] for signal, delay in enumerate(sensors.delay)]
        state, decision = controller.step(state, tamper(step, np.where(sensors.arriving(step), late, np.nan)))
        state = controller.load(json.loads(json.dumps(controller.dump(state), allow_nan=False)))
        decisions.append(decision)
        states.append(advance(states[-1], decision.input, truth).full().ravel())
    return np.array(states), decisions


def assert_known(states, decisions, truth):
    for step, decision in enumerate(decisions):
        assert (decision.known_lo - 1e-9 <= states[step]).all()
        assert (states[step] <= decision.known_hi + 1e-9).all()
        assert (decision.lo <= truth).all()
        assert (truth <= decision.hi).all()


def test_late_assays_cover_a_whole_batch_in_spite_of_a_wild_one(penicillin):
    def tamper(step, samples):
        samples[0] *= 1.5 if step == 41 else 1
        return samples

    states, decisions = batch(design_controller(penicillin, uncertainty=LABORATORY), PLANT, tamper=tamper)
    assert_known(states, decisions, PLANT)
    assert [step for step, decision in enumerate(decisions) if not decision.cover] == []
    assert [step for step, decision in enumerate(decisions) if decision.contradiction] == [41]
    assert "Set aside: X of step 40." in decisions[41].note
    assert [assay[:2] for decision in decisions for assay in decision.set_aside] == [("X", 40)]
    assert (states >= penicillin.state_bounds[0]).all()
    assert (states <= penicillin.state_bounds[1]).all()
    assert states[-1, 2] > 0.96 * OPTIMUM
    assert not any(decision.plan.gains[:, :, :3].any() for decision in decisions)


def test_rare_assays_leave_enough_of_the_vessel_to_feed_the_cells_to_the_end(penicillin):
    """This plant fills the vessel, and S ≥ 0 needs feed in the last steps whatever the cells turn out to be."""
    truth, rare = np.array([0.35, 187]), LABORATORY.model_copy(update={"every": {"X": 4, "S": 4}})
    states, decisions = batch(design_controller(penicillin, uncertainty=rare), truth)
    assert all(decision.cover for decision in decisions)
    assert decisions[-10].cover == 10
    assert 4.95 < states[-1, 3] <= 5


def test_an_earlier_plan_needs_no_sample_of_a_state_that_is_known_as_well_without():
    uncertainty = Uncertainty(measurement={"level": 0.01, "total": 0.01}, relative={"level": 0.01})
    process = replace(LEAKY, states=(LEAKY.states[0], replace(LEAKY.states[1], initial_error=0.001)))
    gains = {"states": {"level": 1, "total": 1}, "inputs": {"inflow": 1}}
    controller = make_controller(design_controller(process, ControllerSettings(gains=gains), uncertainty=uncertainty))
    state, first = controller.step(controller.start(), process.initial_state)
    assert first.plan.gains[1].all()
    assert controller.step(state, [first.plan.states[1, 0], np.nan], hurry=True)[1].status == "fallback"
    assert controller.step(state, [np.nan, first.plan.states[1, 1]], hurry=True)[1].status == "recovery"


def test_a_batch_that_began_with_a_box_around_its_state_goes_on_with_one():
    """The first release kept a box for sparse samples with errors."""
    controller = make_controller(design_controller(LEAKY, uncertainty=Uncertainty(measurement={"level": 0.01})))
    stored = controller.dump(controller.step(controller.start(), LEAKY.initial_state)[0])
    sparse = Uncertainty(measurement={"level": 0.01}, every={"level": 2})
    controller = make_controller(design_controller(LEAKY, uncertainty=sparse))
    state = controller.load(stored)
    assert controller.step(state, [np.nan, state.last_input[0]])[1].status == "certified"


def test_a_definition_tells_of_a_state_that_is_never_seen_and_whose_start_is_uncertain():
    process = replace(LEAKY, states=(replace(LEAKY.states[0], initial_error=0.3), LEAKY.states[1]))
    design = design_controller(
        process, uncertainty=Uncertainty(relative={"head": 0.01}, delay={"head": 2}, unmeasured=["level"])
    )
    states, decisions = batch(design, np.array([0.58]), start=np.array([0.75, 0]))
    assert design.process.signal_names == ("level", "total", "head")
    assert_known(states, decisions, np.array([0.58]))
    assert all(decision.cover for decision in decisions)
    assert decisions[1].known_hi[0] - decisions[1].known_lo[0] > 0.6
    assert decisions[-1].known_hi[0] - decisions[-1].known_lo[0] < 0.03
    assert states[-1, 0] == pytest.approx(1, abs=0.03)


def test_check_names_the_state_that_drifts_and_the_sample_that_helps():
    blind = check_design(design_controller(LEAKY, uncertainty=Uncertainty(unmeasured=["level"], every={"total": 2})))
    assert blind.certified
    assert blind.finishes is False
    assert "level drifts" in blind.shortage
    assert "sample level every 8 steps, at most a step late and to ±0.02. That covers that whole" in blind.shortage
    for assayed in ([], ["level"]):
        enough = Uncertainty(every={"level": 3}, delay={"level": 1}, assayed=assayed)
        assert check_design(design_controller(LEAKY, uncertainty=enough)).finishes


def test_check_says_what_sparse_samples_cost():
    """The level may end at 2. Unseen, it is known only to ±0.1 a step, and its middle must stay that far below."""
    process = replace(LEAKY, objective=Objective(maximize="level"), steps=6)
    verdict = check_design(design_controller(process, uncertainty=Uncertainty(unmeasured=["level"])))
    assert verdict.finishes
    assert verdict.share == pytest.approx((2 - 0.6) / 2, abs=0.01)


def test_with_no_certificate_the_input_keeps_all_that_is_possible_as_near_the_limits_as_it_can():
    """The target is at a limit, where the best guess alone would be content to sit."""
    process = replace(LEAKY, objective=Objective(track={"level": Target(2)}), steps=14)
    _, decisions = batch(design_controller(process, uncertainty=Uncertainty(unmeasured=["level"])), np.array([0.5]))
    uncovered = [decision for decision in decisions[:-1] if not decision.cover]
    assert len(uncovered) >= 2
    for decision in uncovered:
        assert decision.next_lo[0] < 0.2
        assert decision.next_hi[0] - 2 <= np.ptp([decision.next_lo[0], decision.next_hi[0]]) - 2 + 1e-3
        assert -decision.next_lo[0] <= np.ptp([decision.next_lo[0], decision.next_hi[0]]) - 2 + 1e-3


def test_a_plant_outside_its_bounds_is_falsified_and_still_controlled():
    uncertainty = Uncertainty(measurement={"level": 0.005}, delay={"level": 1})
    states, decisions = batch(design_controller(LEAKY, uncertainty=uncertainty), np.array([0.7]))
    assert decisions[-1].falsified
    assert decisions[-1].status == "recovery"
    assert states[-1, 0] > 0.3


@pytest.mark.parametrize(
    ("uncertainty", "message"),
    [
        ({"unmeasured": ["levl"]}, "Did you mean level"),
        ({"unmeasured": ["level"], "delay": {"level": 1}}, "also listed as unmeasured"),
        ({"every": {"head": 2}}, "has no error bound"),
        ({"relative": {"inflow": 0.1}}, "is not a state or definition"),
    ],
)
def test_sensors_that_make_no_sense_are_refused(uncertainty, message):
    with pytest.raises(InputError, match=message):
        design_controller(LEAKY, uncertainty=Uncertainty(**uncertainty))


def test_a_sampled_certificate_is_refused_what_it_cannot_allow_for(penicillin):
    with pytest.raises(InputError, match="Use `proven`"):
        design_controller(penicillin, ControllerSettings(certificate="sampled"), uncertainty=LABORATORY)


def test_check_says_what_it_is_trying_and_how_far_a_slow_batch_has_got(monkeypatch):
    design, said = design_controller(LEAKY, uncertainty=Uncertainty(unmeasured=["level"], every={"total": 2})), []
    verdict = check_design(design)
    monkeypatch.setattr("dctmpc.design.rehearsal._SILENCE", 0)
    monkeypatch.setattr("dctmpc.design.rehearsal.cached_arrays", lambda kind, key, compute: compute())
    assert check_design(design, said.append) == verdict
    assert said[0] == "Trying the measurements on simulated batch 1 of 3"
    assert said[1].startswith(f"  Step 1 of {LEAKY.steps}: about ")
    assert any(line.endswith("is not covered. Trying level sampled every step") for line in said)


def test_check_repeats_no_batch_that_tuning_has_simulated(monkeypatch, tmp_path):
    share_kernels(tmp_path)
    monkeypatch.setenv("DCTMPC_CACHE", str(tmp_path))
    corners, real = [], rehearsal._judged
    monkeypatch.setattr(rehearsal, "_judged", lambda *arguments: corners.append(arguments[1]) or real(*arguments))
    late = Uncertainty(measurement={"level": 0.01}, every={"level": 2})
    design = design_controller(LEAKY, ControllerSettings(adapt=True), uncertainty=late)
    assert check_design(design).finishes
    assert corners == [-1, 1, 0]
    check_design(replace(design, controller=ControllerSettings(dither=0.01)))
    assert corners == [-1, 1, 0] * 2
