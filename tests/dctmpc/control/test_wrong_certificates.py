"""Whole steps of the controller, on plants that a proof at chosen moments or a tolerance of the width gets wrong."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from dctmpc import Input, Objective, Parameter, Process, State, Target, Uncertainty, design_controller, make_controller

pytestmark = pytest.mark.slow


def culture(growth, uptake, by_product, parameters, most):
    x, u, p = ca.SX.sym("x", 3), ca.SX.sym("u"), ca.SX.sym("p", len(parameters))
    rates = ca.Function(
        "rates", [x, u, p], [ca.vertcat(growth(p) * x[0], u - uptake * x[0], by_product(x[0], x[1], p))]
    )
    states = State("X", 2, (0, 10)), State("S", 5, (0, 10)), State("P", 0, (0, most))
    return Process(
        "gates", states, (Input("F", (0, 0.01), 0),), parameters, rates, Objective(track={"S": Target(1)}), 1, 3
    )


def true_step(process, state, feed, parameters):
    def rates(_, x):
        return process.rates(x, feed, parameters).full().ravel()

    return solve_ivp(rates, (0, 1), state, rtol=1e-11, atol=1e-13, max_step=1e-3).y[:, -1]


@pytest.mark.parametrize(("most", "status"), [(0.01, "recovery"), (1, "certified")])
def test_a_by_product_of_two_uncertain_thresholds(most, status):
    thresholds = Parameter("Xc", 2.5, (2.003, 3)), Parameter("Sc", 5.2, (4.55, 6.5))
    process = culture(
        lambda p: 0.03, 0.5, lambda X, S, p: 500 * ca.fmax(X - p[0], 0) * ca.fmax(S - p[1], 0), thresholds, most
    )
    controller, state = make_controller(design_controller(process)), process.initial_state
    memory = controller.start()
    for _ in range(3):
        memory, decision = controller.step(memory, state)
        state = true_step(process, state, decision.input, [2.004, 4.56])
        assert (decision.status, decision.contradiction) == (status, False)
        assert 0.25 < state[2] <= decision.next_hi[2] < 0.4


@pytest.mark.parametrize(("most", "status"), [(0.01, "recovery"), (1, "certified")])
def test_a_by_product_that_only_noisy_samples_hide(most, status):
    growth = (Parameter("mu", 0.03, (0.029, 0.031)),)
    process = culture(
        lambda p: p, 0.1, lambda X, S, p: 5000 * ca.fmax(X - 2.1, 0) * ca.fmax(S - 5.145, 0), growth, most
    )
    controller = make_controller(
        design_controller(process, uncertainty=Uncertainty(measurement={"X": 0.095, "S": 0.19}))
    )
    decision = controller.step(controller.start(), process.initial_state)[1]
    assert decision.status == status
    assert 0.016 < true_step(process, [2.094, 5.189, 0], decision.input, 0.03)[2] <= decision.next_hi[2] < 0.1


@pytest.mark.parametrize("top", [1e9, None])
def test_a_far_bound_is_as_good_as_an_open_one(top):
    x, u, p = (ca.SX.sym(name) for name in "xup")
    variables = (State("S", 3, (1, top)),), (Input("F", (0, 2), 1),), (Parameter("q", 1, (0.9, 1.1)),)
    process = Process(
        "far", *variables, ca.Function("rates", [x, u, p], [u - p]), Objective(track={"S": Target(2)}), 1, 6
    )
    controller, statuses = make_controller(design_controller(process)), []
    memory = controller.start()
    for level in (3.0, 2.0, 1.0, 0.0):
        memory, decision = controller.step(memory, np.array([level]), applied=np.zeros(1))
        statuses.append(decision.status)
    assert statuses[0] == "certified"
    assert statuses[2:] == ["recovery"] * 2
    assert decision.next_hi - decision.next_lo < 1e-5
