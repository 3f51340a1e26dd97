"""A wild sample may pass at first. Whenever it shows, no step that is then covered may lose the truth."""

import numpy as np
import pytest

from dctmpc import Input, Objective, Parameter, State, Target, design_controller, make_controller
from dctmpc.control.snapshot import _encode
from tests.dctmpc.control.test_as_written import process_of

pytestmark = pytest.mark.slow

DRAIN = 0.08
TANKS = process_of(
    lambda x, u, p: [u[0] - p[0], -0.01 * x[1]],
    [State("level", 0.9, (-20, 1)), State("other", 1, (0, 2))],
    [Input("feed", (0, 0.3), 0.1)],
    [Parameter("drain", 0.1, (0.07, 0.13))],
    objective=Objective(track={"level": Target(1)}),
    sample_time=1,
    steps=60,
)


def flagged_and_true(wild, *, at=1, missing=(), skipped=None, start=0.9, stored=lambda step, state: state):
    """From the first contradiction on, each covered step is checked. Returns the steps that had one."""
    controller = make_controller(design_controller(TANKS))
    state, x, flagged = controller.start(), np.array([start, 1.0]), []
    for step in range(58):
        if step == skipped:
            state, feed = controller.skip(state, 1), 0.0
        else:
            sample = x + np.array(wild) * (step == at)
            sample[[signal for when, signal in missing if when == step]] = np.nan
            state, decision = controller.step(state, sample)
            state, feed = controller.load(stored(step, controller.dump(state))), decision.input[0]
            flagged += [step] * decision.contradiction
        x = np.array([x[0] + feed - DRAIN, x[1] * np.exp(-0.01)])
        if flagged and step != skipped and decision.cover:
            assert (decision.next_lo - 1e-7 <= x).all()
            assert (x <= decision.next_hi + 1e-7).all()
            assert decision.lo[0] - 1e-7 <= DRAIN <= decision.hi[0] + 1e-7
    assert decision.status == "certified"
    return flagged


def test_the_sample_that_follows_a_skipped_step_tests_none_before_it():
    assert flagged_and_true([-0.04, 0], skipped=2) == [4]


def test_a_sample_of_one_signal_tests_no_other():
    assert flagged_and_true([0, 0.3], at=0, missing=[(1, 1), (2, 1)]) == [3]


@pytest.mark.parametrize("silence", [20, 52])
def test_a_sample_may_wait_longer_for_its_test_than_it_is_kept(silence):
    assert flagged_and_true([-0.002, 0], missing=[(step, 0) for step in range(2, silence)]) == [silence]


@pytest.mark.parametrize(("after", "wild", "start"), [(1, -0.04, 0.9), (0, -0.3, 0.97)])
def test_a_box_from_an_earlier_release_has_no_sample_to_blame(after, wild, start):
    def as_released(step, data):
        if step == after:
            known = make_controller(design_controller(TANKS)).load(data).knowledge
            fields = {"section": known.section, "inside": True, "belief": known.now.belief, "likely": known.section[0]}
            data["state"]["fields"]["knowledge"] = {
                "type": "Knowledge",
                "fields": {name: _encode(value) for name, value in fields.items()},
            }
        return data | {"version": 4} if step == after else data

    assert flagged_and_true([wild, 0], start=start, stored=as_released) == [after + 1]
