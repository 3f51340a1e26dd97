"""What a controller says when it is hurried, overruled or absent."""

import numpy as np
import pytest

from dctmpc import ControllerSettings, design_controller, make_controller

pytestmark = pytest.mark.slow

TRUTH = [0.4, 200]


@pytest.fixture
def under_way(penicillin_design):
    """The controller, its state, the plant's state and the plant, after ten steps."""
    controller, process = make_controller(penicillin_design), penicillin_design.process
    integrator = process.integrator()

    def advance(x, u):
        return integrator(x, u, TRUTH).full().ravel()

    state, x = controller.start(), process.initial_state
    for _ in range(10):
        state, decision = controller.step(state, x)
        x = advance(x, decision.input)
    return controller, state, x, advance


def test_a_hurried_step_follows_the_last_plan(under_way):
    controller, state, x, advance = under_way
    _, decision = controller.step(state, x, hurry=True)
    assert decision.status == "fallback"
    assert decision.rounds == 0
    assert ((decision.next_lo <= advance(x, decision.input)) & (advance(x, decision.input) <= decision.next_hi)).all()
    assert controller.step(controller.start(), x, hurry=True)[1].status == "recovery"


def test_an_input_from_elsewhere_is_certified_only_while_it_is_safe(under_way):
    controller, state, x, advance = under_way
    statuses = []
    for _ in range(2):
        state, decision = controller.step(state, x, applied=np.array([0.2]))
        x = advance(x, 0.2)
        assert decision.input == pytest.approx(0.2)
        assert ((decision.next_lo <= x) & (x <= decision.next_hi)).all()
        statuses.append((decision.status, bool(x[1] <= 1)))
    assert statuses == [("certified", True), ("recovery", False)]


@pytest.mark.parametrize("skipped", [0, 3])
def test_theta_survives_unknown_inputs(under_way, skipped):
    controller, state, x, advance = under_way
    state, before = controller.step(state, x, applied=np.array([np.nan]))
    assert before.status == "recovery"
    assert before.next_lo is None
    for _ in range(1 + skipped):
        x = advance(x, 0.06)
    state, after = controller.step(controller.skip(state, skipped), x)
    assert state.step == 12 + skipped
    assert after.status == "certified"
    assert not after.contradiction
    assert np.array_equal([before.lo, before.hi], [after.lo, after.hi])


@pytest.mark.parametrize("kind", ["profile", "nmpc"])
def test_baselines_can_be_overruled_too(mixer, kind):
    controller = make_controller(design_controller(mixer, ControllerSettings(kind=kind, horizon=3)))
    state, decision = controller.step(controller.skip(controller.start(), 2), mixer.initial_state, applied=np.ones(2))
    assert decision.input.tolist() == [1, 1]
    assert np.isfinite(controller.step(state, mixer.initial_state, hurry=True)[1].input).all()
