import json
import pickle
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest

from dctmpc import ControllerSettings, Input, InputError, Objective, Process, State, design_controller, optimum
from dctmpc.model.learned import integration_error
from dctmpc.model.region import whole_box
from dctmpc.process.machine import assemble, evaluate
from dctmpc.process.scale import ParameterScale
from dctmpc.process.stepmap import FINE, StepMap


def test_a_process_survives_json_and_pickle(penicillin):
    point = ([2, 0.3, 0.1, 1], 0.05, [0.4, 200])
    for copy in (
        Process.from_dict(json.loads(json.dumps(penicillin.to_dict()))),
        pickle.loads(pickle.dumps(penicillin)),
    ):
        assert copy.digest == penicillin.digest
        assert np.array_equal(copy.rates(*point).full(), penicillin.rates(*point).full())


def test_theta_spans_the_bounds_through_the_reciprocal(penicillin):
    scale = ParameterScale(penicillin)
    assert scale.theta(penicillin.parameter_bounds[0]) == pytest.approx([-1, -1])
    assert scale.parameters(np.zeros(2)) == pytest.approx([2 / (1 / 0.333 + 1 / 0.5), 200])


@pytest.mark.slow
def test_the_integration_error_bound_holds_against_cvodes(penicillin, exact_map):
    region, step_map = whole_box(exact_map.rows), StepMap(exact_map.step, FINE)
    floor = integration_error(step_map, region, np.ptp(penicillin.state_bounds, axis=0))
    points, scale = region.draw(np.random.default_rng(7), 500), ParameterScale(penicillin)
    advance = penicillin.integrator()
    exact = np.hstack([advance(z[:4], z[4], scale.parameters(z[5:])).full() for z in points]).T
    assert (np.abs(step_map.values(points) - exact) <= floor).all()
    assert floor.max() < 1e-4


@pytest.mark.slow
def test_the_jacobian_is_that_of_cvodes(penicillin, exact_map):
    """Differences would not do here: they show the integrator's choice of substeps."""
    points = whole_box(exact_map.rows).draw(np.random.default_rng(1), 200)
    points[:, :4] += 1e-4  # off the natural bounds, which the map does not pass
    z, theta = ca.MX.sym("z", 7), ca.SX.sym("theta", 2)
    parameters = ca.Function("parameters", [theta], [ParameterScale(penicillin).expression(theta)])
    slopes = ca.Function("slopes", [z], [ca.jacobian(penicillin.integrator()(z[:4], z[4], parameters(z[5:])), z)])
    jacobians = StepMap(exact_map.step, 1e-12).tangents(points).jacobians
    assert jacobians == pytest.approx(np.array([slopes(point).full() for point in points]), abs=1e-7)
    assert np.array_equal(exact_map.rows.dependence, (jacobians != 0).any(axis=0))


def test_the_interpreter_agrees_with_casadi():
    a, b = ca.vertsplit(z := ca.SX.sym("z", 2))
    parts = [a * b - a / b, -(a**2) + 2 * b, 1 / a, ca.exp(a), ca.log(b), ca.sqrt(a), a**b, a**1.7, ca.tanh(a - b)]
    parts += [ca.sin(a), ca.cos(a), ca.tan(a / 3), ca.atan(b), ca.fabs(a - b), ca.fmin(a, b), ca.fmax(a, 1), ca.SX(3)]
    values = ca.vertcat(*parts, ca.if_else(a < b, a, 2 * b))
    result = ca.densify(ca.vertcat(values, ca.vec(ca.jacobian(values, z))))
    code, points = assemble(z, result), np.random.default_rng(0).uniform(0.2, 2, (2, 40))
    expected = np.array(ca.Function("f", [z], [result])(points))
    for count in (0, 1, 3, 4, 39):  # none, and whole and partial vectors
        assert evaluate(code, points.T[:count]) == pytest.approx(expected.T[:count])


@pytest.mark.slow
def test_the_optimum_is_the_published_one(penicillin):
    assert optimum(penicillin, {"Y_xs": 0.333, "S_i": 180}).score == pytest.approx(0.9002, abs=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"states": (State("a", 5, (0.1, 2)), State("b", 1, (0, 3)))}, "states.a.initial: 5 lies outside"),
        ({"states": (State("a", 1, (2, 0.1)), State("b", 1, (0, 3)))}, "states.a.bounds"),
        ({"states": (State("a", 1, (0, 2)), State("feed", 1, (0, 3)))}, "used twice"),
        ({"objective": Objective(maximize="c")}, "`c` is not defined"),
        ({"objective": Objective()}, "one of `maximize`, `minimize` and `track`"),
        ({"parameters": ()}, "must map vectors"),
        ({"sample_time": 0}, "positive"),
    ],
)
def test_a_faulty_definition_is_refused(mixer, change, message):
    with pytest.raises(InputError, match=message):
        replace(mixer, **change)


@pytest.mark.parametrize("rate", [lambda x: ca.log(x[1]), lambda x: 9 * x[0] ** 3 - 9], ids=["undefined", "blows up"])
@pytest.mark.slow
def test_a_sampled_certificate_needs_equations_that_hold_everywhere_inside_the_bounds(mixer, rate):
    x, u, p = ca.SX.sym("x", 2), ca.SX.sym("u", 2), ca.SX.sym("p")
    process = replace(mixer, rates=ca.Function("f", [x, u, p], [ca.vertcat(rate(x), u[0])]))
    with pytest.raises(InputError, match="undefined or their solution blows up"):
        design_controller(process, ControllerSettings(certificate="sampled"))


def test_the_far_tail_of_a_pulse_does_not_stop_the_integrator():
    x, u, p = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.SX.sym("p", 0)
    rates = ca.Function(
        "rates", [x, u, p], [ca.vertcat(u - 0.1 * x[0], ca.exp(-(((x[0] - 1) / 0.005) ** 2)) - 0.1 * x[1])]
    )
    states = State("a", 1), State("b", 1)
    step = Process("pulse", states, (Input("u", (0, 1), 0),), (), rates, Objective("b"), 1, 2).integrator()
    assert all(np.isfinite(step([start, 0.1], 0.3, []).full()).all() for start in np.linspace(0.6, 1.3, 200))
