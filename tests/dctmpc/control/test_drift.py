"""What is known of a parameter that drifts holds for one moment only."""

import casadi as ca
import numpy as np
import pytest

from dctmpc import (
    Assay,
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


def controller_for(drift, uncertainty):
    process = Process(
        "slide",
        (State("x", 0, (-20, 10)),),
        (Input("u", (-1, 1), 0),),
        (Parameter("p", 0, (-1, 1), drift=drift),),
        ca.Function("rates", [x, u, p], [p + u]),
        Objective(track={"x": Target(0)}),
        sample_time=1,
        steps=8,
        definitions={"g": "p"},
    )
    return make_controller(design_controller(process, uncertainty=uncertainty))


@pytest.mark.parametrize(("drift", "gained"), [("any", 0.1), (100, 0.08), (1, -0.095)])
def test_the_end_of_a_step_allows_for_all_the_drift_since_an_assay_within_it(drift, gained):
    """p is −1 until t = 0.9, and then rises as fast as it may."""
    controller = controller_for(drift, Uncertainty(measurement={"x": 1e-3}, assayed=("x",)))
    state, _ = controller.step(controller.start(), [np.nan], applied=[0])
    _, decision = controller.step(state, [np.nan], assays=[Assay("x", 0.8, -0.8), Assay("x", 0.9, -0.9)])
    assert not decision.contradiction
    assert decision.known_lo[0] <= -1 < -0.9 + gained <= decision.known_hi[0] < -0.7


def test_a_late_doubt_is_carried_with_the_parameters_of_its_own_time():
    """p falls at its declared rate, and x is upset past its limit in the first step, which shows four steps late."""
    controller = controller_for(0.2, Uncertainty(measurement={"x": 1e-3, "g": 1e-3}, delay={"x": 4}))
    state, xs = controller.start(), [0.0]
    for step in range(6):
        state, _ = controller.step(state, [xs[step - 4] if step >= 4 else np.nan, 1 - 0.2 * step], applied=[-1])
        xs.append(xs[-1] - 0.2 * (step + 0.5) + 10.5 * (step == 0))
    (doubt,) = state.doubts
    assert doubt.enclosed
    assert doubt.box[0, 0] <= xs[5] <= doubt.box[1, 0]
