"""Nothing hides from the proof, however brief it is and however far from the centre of the enclosure."""

import casadi as ca
import numpy as np
import pytest

from dctmpc import Input, Objective, Parameter, Process, State
from dctmpc.process.system import system_of
from dctmpc.proof.natural import step_of
from dctmpc.proof.prover import Prover, ThetaSet

pytestmark = pytest.mark.slow

# Each is about 0.01 wide and 1 high, around s = 0.
PULSES = [
    "exp(-({s} / 0.005)**2)",
    "max(0, 1 - abs({s}) / 0.01)",
    "max(0, min(1 + 100 * {s}, 1 - 100 * {s}))",
    "100 * (max({s} + 0.01, 0) - 2 * max({s}, 0) + max({s} - 0.01, 0))",
    "(tanh(2000 * ({s} + 0.005)) - tanh(2000 * ({s} - 0.005))) / 2",
    "(atan(1e5 * ({s} + 0.005)) - atan(1e5 * ({s} - 0.005))) / 3",
    "(1 - tanh({s} / 0.005)**2)",
    "1 / (1 + ({s} / 0.005)**8)",
    "2**(-({s} / 0.005)**2)",
    "((cos({s})**100)**100)**8",
    "sqrt(max(0, 1 - ({s} / 0.005)**2))",
]


def check(plant, law, first=None, *, widest):
    margins = plant.margins(plant.prove(law, first), plant.paths(law, first, count=6, longest=0.002))
    assert margins.min() > -1e-9
    assert margins.max() < widest


@pytest.mark.parametrize("pulse", PULSES)
@pytest.mark.parametrize("height", ["u", "p"])
def test_a_pulse_in_time(plant, pulse, height):
    """With p as its height, it is 0 along the centre."""
    derivatives = {"x": f"100 * {height} * {pulse.format(s='(t - 0.29)')} - 0.1 * x"}
    made = plant({"x": (0, None, None)}, derivatives, parameters={"p": (-1, 1)})
    check(made, made.law([1]), widest=1)


@pytest.mark.parametrize("pulse", PULSES)
def test_a_pulse_that_a_state_runs_through(plant, pulse):
    derivatives = {"x": f"100 * {pulse.format(s='(y - 0.29)')}", "y": "p * u"}
    made = plant(dict.fromkeys("xy", (0, None, None)), derivatives, parameters={"p": (0.999, 1.001)})
    check(made, made.law([1]), widest=3)


@pytest.mark.parametrize("pulse", PULSES)
@pytest.mark.parametrize("side", [-1, 1])
def test_a_barrier_that_only_the_edge_of_the_enclosure_meets(plant, pulse, side):
    made = plant({"x": (0, None, None)}, {"x": f"u * (1 - 2 * {pulse.format(s=f'(x + {0.21 * side})')})"})
    check(made, made.law([side]), made.box(0.5), widest=0.15)


@pytest.mark.parametrize("turns", [2, 16, 200])
def test_an_oscillation_that_looks_constant(plant, turns):
    made = plant({"x": (0, None, 0.4)}, {"x": f"u * sin({turns * np.pi} * t)**2"})
    proof = made.prove(made.law([1]))
    assert proof.steps == 0
    assert proof.reach[0, 1, 0] >= 0.5


@pytest.mark.parametrize("rate", ["1e-9 / (t - 0.29)", "1e-9 * log(abs(t - 0.29) - 0.001)", "1e-9 * tan(t + 1.28)"])
def test_a_pole_in_time_is_refused(plant, rate):
    made = plant({"x": (0, None, None)}, {"x": f"u + {rate}"})
    assert made.prove(made.law([1])).steps == 0


@pytest.mark.parametrize(("opens", "closes"), [(0.29, 0.3), (0, 0.001), (0.999, 1), (0.5, 2), (1, 2)])
def test_a_switch_in_time(opens, closes):
    x, u, p, t = ca.SX.sym("x"), ca.SX.sym("u"), ca.SX.sym("p", 0), ca.SX.sym("t")
    rates = ca.Function("rates", [x, u, p, t], [ca.if_else((t >= opens) * (t < closes), u, 0)])
    process = Process("valve", (State("x", 0),), (Input("u", (0, 1), 0),), (), rates, Objective("x"), 1, 5)
    prover = Prover(step_of(system_of(process), np.ones(2)))
    theta = ThetaSet(np.zeros(0), np.zeros((0, 0)), np.zeros((2, 0)))
    low, high = prover.successor(np.zeros((2, 2)), np.ones(1), theta).enclosure.box[:, 0]
    assert low <= min(closes, 1) - opens <= high
    assert high - low < 0.01


@pytest.mark.parametrize("term", ["abs(x - y)", "sqrt(abs(x - y))", "(x - y)**2", "max(z, 0)", "abs(z)**1.5"])
def test_resting_on_a_kink_does_not_stop_the_proof(plant, term):
    derivatives = {"w": term, "x": "u - x", "y": "u - y", "z": "-40 * z"}
    made = plant({"w": (0, None, None), "x": (0.5, 0, 2), "y": (0.5, 0, 2), "z": (0.1, 0, 1)}, derivatives)
    check(made, made.law([1, 1, 0.5]), widest=0.01)


@pytest.mark.parametrize(
    "gate", ["max(y - {c}, 0)", "(abs(y - {c}) + y - {c})", "0.001 * (1 + tanh(9000 * (y - {c})))"]
)
@pytest.mark.parametrize(("peak", "poke"), [(0.25, 0.02), (0.28, 0.0005)])
@pytest.mark.parametrize("other", ["0", "-p * z / (0.01 + z)"])
def test_a_threshold_that_the_edge_of_the_enclosure_grazes(plant, gate, peak, poke, other):
    """y is a parabola in time, and its top passes the threshold only where p is lowest. z calls for the faces."""
    threshold = f"({peak**2 - poke} + 0.5 * (p - 1))"
    derivatives = {"x": f"1e3 * {gate.format(c=threshold)}", "y": f"2 * u * ({peak} - t)", "z": other}
    made = plant({"x": (0, None, None), "y": (0, None, None), "z": (0.5, 0, 1)}, derivatives, parameters={"p": (1, 2)})
    check(made, made.law([1]), widest=100)


WINDOWS = [
    "max({a}, 0) * max({b}, 0)",
    "max(0, min({a}, {b}))",
    "min(max({a}, 0), max({b}, 0))",
    "(1 + tanh(2000 * {a})) * (1 + tanh(2000 * {b})) / 400",
    "max({a}, 0) + max({b}, 0) - max(max({a}, {b}), 0)",
]


@pytest.mark.parametrize("window", WINDOWS)
@pytest.mark.parametrize(("opens", "closes"), [(0.05, 0.42), (0.13, 0.17), (0.6, 0.61), (0.77, 0.93)])
def test_two_switches_that_overlap_only_at_a_corner_of_theta(plant, window, opens, closes):
    """x rises through one uncertain threshold, and y then falls through another. The centre is near neither."""
    term = window.format(a=f"(x - {opens} - 3 * p)", b=f"(y + {closes} - 3 * q)")
    states, parameters = dict.fromkeys("zxy", (0, None, None)), {"p": (0, 1), "q": (0, 1)}
    made = plant(states, {"z": term, "x": "u", "y": "-u"}, parameters=parameters)
    proof = made.prove(made.law([1]))
    true = made.step(np.zeros((1, 3)), np.ones((1, 1)), -np.ones((1, 2)), longest=0.001)[0, 0]
    assert proof.steps == 1
    # Intervals do not see that the ramps of a sum cancel, so that one is about as wide as a ramp's own area.
    assert 1e-7 < true <= proof.reach[0, 1, 0] < (1 if " + max" in window else 2 * true + 1e-6)


def ramp(value):
    return ca.fmax(value, 0)


@pytest.mark.parametrize("width", [1e-2, 1e-3, 1e-4, 1e-5])
@pytest.mark.parametrize("centre", [2.13, 2.37, 2.61, 2.83])
@pytest.mark.parametrize(
    "shape",
    [
        lambda s: ca.exp(-(s**2)) / np.sqrt(np.pi),
        lambda s: (ca.tanh(10 * (s + 1)) - ca.tanh(10 * (s - 1))) / 4,
        lambda s: ramp(1 - ca.fabs(s)),
        lambda s: ramp(s + 1) - 2 * ramp(s) + ramp(s - 1),
        lambda s: 0.75 * ramp(1 - s**2),
    ],
)
def test_a_pulse_of_any_width_adds_its_whole_area(shape, centre, width):
    x, u, p, t = (ca.SX.sym(name) for name in "xupt")
    rates = ca.Function("rates", [x, u, p, t], [u + 1e-3 * p + shape((t - centre) / width) / width])
    variables = (State("x", 0),), (Input("u", (0, 1), 0),), (Parameter("p", 0, (-1, 1)),)
    system = system_of(Process("pulse", *variables, rates, Objective("x"), 1, 5))
    prover, theta = Prover(step_of(system, np.array([10.0, 5]))), np.array([[-1.0], [1]])
    after = prover.successor(np.array([[0, 2.0]] * 2), np.zeros(1), ThetaSet(np.zeros(1), np.eye(1), theta))
    low, high = after.enclosure.box[:, 0]
    assert -1.5 < low <= 0.999
    assert 1.001 <= high < 1.5


def test_a_power_whose_base_is_also_its_exponent(plant):
    derivatives = {"y": "max(x**x * exp(-((t - 0.44) / 0.02)**2) - 10, 0)", "x": "0 * u"}
    made = plant({"y": (0, None, None), "x": (2, None, None)}, derivatives)
    check(made, made.law([0]), made.box([0, 1]), widest=0.2)


@pytest.mark.parametrize("large", [1e6, 1e10, 1e13, 1e17])
def test_what_cancellation_loses_is_enclosed(plant, large):
    """The rate is exactly u·x, and in doubles that is rounded to a multiple of up to 16."""
    made = plant({"x": (0.3, None, None)}, {"x": f"({large} + x) * (1 + u) - {large} * u - {large} - x"})
    low, high = made.prove(made.law([0.7])).reach[0, :, 0] * [-1, 1]
    assert low <= 0.3 * np.exp(0.7) <= high
    assert high - low < 1e-5 + 1e-12 * large
