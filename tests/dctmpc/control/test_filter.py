"""Another controller behind the proof: it gets what is safe, and no more."""

import json

import numpy as np
import pytest

from benchmarks.filtering.policies import filter_design, filtered, random_policy, replaying
from benchmarks.mismatch.loop import closed_loop, own_controller
from benchmarks.published.cases import CAMPAIGNS
from dctmpc import make_controller
from dctmpc.control.doubts import Doubter
from orchestrator.campaign import load_campaign
from tests.orchestrator.written import HEATER, VAT, process_file

pytestmark = pytest.mark.slow

TANK = VAT | {"states": {"level": {"initial": 1, "bounds": [0, 4]}}}
# The pump cannot stop, so the room that is used early is missing at the end, long after the horizon.
DRIP = TANK | {"steps": 40, "sample_time": 0.25, "inputs": {"flow": {"bounds": [0.1, 2], "rest": 0.1}}}


def run_of(folder, process, **keys):
    return next(load_campaign({"process": process_file(folder, process)} | keys).runs())


def assert_safe(outcome):
    assert (outcome.violations.steps, outcome.missed) == (0, [])
    assert set(outcome.statuses) <= {"certified", "fallback"}


def test_a_safe_input_is_applied_to_the_last_digit_and_another_is_cut_no_more_than_needed(tmp_path):
    spec = run_of(tmp_path, TANK)
    outcome, changed = filtered(spec, filter_design(spec), lambda *_: {"flow": 1.2345678901})
    assert_safe(outcome)
    assert outcome.inputs[:4, 0].tolist() == [1.2345678901] * 4
    assert changed == 0.5
    assert 3.9 < outcome.states[5:].min() <= outcome.states.max() < 4


def test_a_greedy_policy_is_stopped_while_there_is_still_a_way_to_the_end(tmp_path):
    spec = run_of(tmp_path, DRIP, controller={"horizon": 5}, plant={"parameters": {"gain": 1.2}})
    outcome, _ = filtered(spec, filter_design(spec), lambda *_: {"flow": 1e9})
    assert_safe(outcome)
    assert outcome.inputs[0] == pytest.approx(2, abs=1e-3)
    assert outcome.states[-1] > 3.9


@pytest.mark.parametrize("seed", range(4))
def test_random_policies_keep_moves_constraints_and_a_final_budget_under_noise(tmp_path, seed):
    noise = {"measurement": {"bound": {"T": 0.01}}, "disturbance": {"bound": {"T": 0.005}}}
    spec = run_of(tmp_path, HEATER, seed=seed, plant={"parameters": {"loss": 0.45 + 0.03 * seed}}, **noise)
    outcome, changed = filtered(spec, filter_design(spec), random_policy(spec.process, seed))
    assert_safe(outcome)
    assert changed > 0


def test_our_own_inputs_are_seldom_changed_on_a_published_process():
    spec = next(load_campaign(CAMPAIGNS / "ethanol.yaml").runs())
    own = closed_loop(spec, own_controller(spec))
    outcome, changed = filtered(spec, filter_design(spec), replaying(spec.process, own.inputs))
    assert_safe(outcome)
    assert changed < 0.1


@pytest.mark.parametrize("controller", [{"kind": "profile", "inputs": {"flow": 2}}, {"kind": "nmpc"}])
def test_a_baseline_that_breaks_a_limit_keeps_it_behind_the_filter(tmp_path, controller):
    plant = {"parameters": {"gain": 1.2}}
    tank = TANK | {"objective": {"track": {"level": {"target": 5}}}}
    alone, guarded = (
        run_of(tmp_path, tank, controller=controller | {"filter": on}, plant=plant) for on in (False, True)
    )
    assert closed_loop(alone, own_controller(alone)).violations.steps
    assert_safe(closed_loop(guarded, own_controller(guarded)))


def test_the_policy_hears_what_the_filter_applied_also_after_a_resume(tmp_path):
    class Pushing:
        def __init__(self):
            self.applied = []

        def observe(self, inputs):
            self.applied.append(inputs["flow"])

        def __call__(self, *_):
            return {"flow": 2 - 0.01 * sum(self.applied)}

    def batch(resumes):
        controller, level, inputs = make_controller(design, policy=(policy := Pushing())), np.ones(1), []
        state = controller.start()
        for step in range(8):
            if step in resumes:
                stored = json.loads(json.dumps(controller.dump(state)))
                controller = make_controller(design, policy=(policy := Pushing()))
                state = controller.load(stored)
            state, decision = controller.step(state, level)
            level = level + 0.5 * decision.input
            inputs.append(decision.input.item())
        assert policy.applied == inputs[:-1]
        return inputs

    design = filter_design(run_of(tmp_path, TANK))
    assert batch([2, 5]) == batch([])
    assert batch([])[-1] < 1


def test_the_filter_s_own_searches_leave_a_doubt_its_budget(tmp_path, monkeypatch):
    spec, answer, left = run_of(tmp_path, DRIP, measurement={"bound": {"level": 0.01}}), Doubter.answer, []

    def watched(doubter, doubts, situation, guess, own, budget):
        left.append(budget.left / budget.total)
        return answer(doubter, doubts, situation, guess, own, budget)

    monkeypatch.setattr(Doubter, "answer", watched)
    controller = make_controller(filter_design(spec), policy=lambda *_: {"flow": 2})
    state, level = controller.start(), np.ones(1)
    for step in range(12):
        state, decision = controller.step(state, level + 3 * (step == 9))
        level = level + 0.25 * decision.input
    assert min(left) >= 1
