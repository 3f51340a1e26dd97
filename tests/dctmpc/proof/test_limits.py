"""A plan that is pushed over a limit is refused, and the same plan just inside it is proven."""

import numpy as np
import pytest

from dctmpc.process.law import Law

pytestmark = pytest.mark.slow

FREE = (0, None, None)
GAIN = {"p": (0.5, 1.5)}
OVER = pytest.mark.parametrize("over", [-1e-4, 1e-4])


@OVER
@pytest.mark.parametrize("sign", [-1, 1])
def test_a_state_bound(plant, sign, over):
    """Three steps reach 0.01 + 3 · (1.5 · 0.2 + 0.02)."""
    limit = 0.97 - over
    made = plant({"x": (0, -limit, limit)}, {"x": "p * u"}, parameters=GAIN, disturbance=0.02)
    assert made.prove(made.law([sign * 0.2] * 3), made.box(0.01)).steps == (2 if over > 0 else 3)


@OVER
def test_a_state_bound_with_a_reciprocal_parameter(plant, over):
    parameters = {"p": {"bounds": [0.5, 2], "reciprocal": True}}
    made = plant({"x": (0, None, 0.8 - over)}, {"x": "u / p"}, parameters=parameters)
    assert made.prove(made.law([0.2, 0.2])).steps == (1 if over > 0 else 2)


@OVER
@pytest.mark.parametrize("sign", [-1, 1])
def test_an_input_bound_before_clipping(plant, sign, over):
    """The second input is 0.3 + 2 · (0.1 from p + 0.05 from the noise) at most."""
    made = plant({"x": FREE}, {"x": "p * u"}, inputs={"u": (over - 0.6, 0.6 - over)}, parameters=GAIN, noise=0.05)
    law = made.law([0.2, sign * 0.3], [[0], [0.2]], [[[0]], [[-2]]])
    assert made.prove(law).steps == (1 if over > 0 else 2)


@OVER
def test_a_move_under_feedback(plant, over):
    """The planned input never moves. The feedback gives −η₁, and then η₁ − η₂, so the last move is 2·η₁ − η₂."""
    inputs = {"u": {"bounds": [-1, 1], "rest": 0, "max_move": 0.3 - over}}
    made = plant({"x": FREE}, {"x": "u"}, inputs=inputs, noise=0.1)
    assert made.prove(made.law([0, 0, 0], 0, [[[0]], [[-1]], [[-1]]])).steps == (2 if over > 0 else 3)


@OVER
def test_a_far_bound_on_an_input_does_not_soften_its_move(plant, over):
    made = plant({"x": FREE}, {"x": "u"}, inputs={"u": {"bounds": [0, 1e9], "rest": 0, "max_move": 1}})
    assert made.prove(made.law([1 + over])).steps == (over < 0)


@OVER
def test_the_first_move_starts_from_the_held_input(plant, over):
    made = plant({"x": FREE}, {"x": "u"}, inputs={"u": {"bounds": [-1, 1], "rest": 0, "max_move": 0.3}})
    assert made.prove(made.law([0.1]), held=[0.4 + over]).steps == (over < 0)


@OVER
@pytest.mark.parametrize(
    ("expression", "most"),
    [("x", 0.5), ("x + p", 2), ("x + 2 * u", 1.1), ("x * t", 0.5 * 7), ("exp(x) * max(u, 0.25)", np.exp(0.5) * 0.3)],
)
def test_a_constraint(plant, expression, most, over):
    """It sees the input that was held before the sample, every parameter in Θ, and the sample's own time."""
    constraints = {"c": f"{most - over} >= {expression}"}
    made = plant({"x": FREE}, {"x": "u"}, parameters=GAIN, constraints=constraints)
    assert made.prove(made.law([0.2, 0.3, -0.5]), step=5).steps == (1 if over > 0 else 3)


@pytest.mark.parametrize(("step", "last", "proven"), [(17, 0.3, 3), (17, 0.2999, 2), (16, 0, 3), (19, 0.3, 0)])
def test_a_final_constraint_counts_at_the_last_step_only(plant, step, last, proven):
    made = plant({"x": FREE}, {"x": "p * u"}, parameters=GAIN, final_constraints={"c": "x >= 0.25"})
    assert made.prove(made.law([0.1, 0.1, last][: 20 - step]), step=step).steps == proven


@pytest.mark.parametrize("text", ["log(x) <= 9", "1 / x <= 1e9", "min(1 / x, 1) <= 2", "x**-0.5 <= 1e9"])
def test_a_constraint_that_may_be_undefined_is_refused(plant, text):
    made = plant({"x": (1, None, None)}, {"x": "p * u"}, parameters=GAIN, constraints={"c": text})
    assert made.prove(made.law([-0.5, -0.5])).steps == 1


@pytest.mark.parametrize("rate", ["u + 0.01 * log(x)", "u - 0.01 / x", "u - 0.01 * x**-0.5"])
def test_a_plan_that_may_reach_undefined_equations_is_refused(plant, rate):
    made = plant({"x": (1, None, None)}, {"x": f"p * ({rate})"}, parameters=GAIN)
    assert made.prove(made.law([-0.4, -0.4])).steps == 1


def test_a_state_that_may_escape_to_infinity_is_refused(plant):
    made = plant({"x": (0.4, None, None)}, {"x": "p * x**2 + u"}, parameters=GAIN)
    assert made.prove(made.law([0, 0])).steps == 1


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("part", ["states", "inputs", "gains", "first", "held"])
def test_what_is_not_a_number_proves_nothing(plant, part, value):
    inputs = {"u": {"bounds": [-1, 1], "max_move": 1}}
    made = plant({"x": (0.5, 0, 1), "y": (0.5, 0, 1)}, {"x": "u * x * (1 - x)", "y": "-y"}, inputs=inputs)
    law, first, held = made.law([0.1], 0.5, 0.1), made.box(0.01), np.zeros(1)
    assert made.prove(law, first, held=held).steps == 1
    dict(zip(["states", "inputs", "gains", "first", "held"], [*law, first, held], strict=True))[part].flat[0] = value
    with np.errstate(invalid="ignore"):
        assert made.prove(law, first, held=held).steps == 0


@pytest.mark.parametrize("corner", [(-0.9, 0.8), (0.37, -0.55), (0, 0), (1, 1)])
def test_cutting_theta_into_pieces_loses_none(plant, corner):
    """Only a small spot of Θ breaks the limit. With a lower limit on the spot's height, the pieces prove the plan."""
    spot = f"max(0, 1 - 20 * abs(p - {corner[0]}) - 20 * abs(q - {corner[1]}))"
    derivatives, parameters = {"x": f"u * {spot} + p * q - q * (p + 1e-9)"}, {"p": (-1, 1), "q": (-1, 1)}
    made = plant({"x": (0, None, 0.5)}, derivatives, parameters=parameters)
    assert made.prove(made.law([0.3])).steps == 0
    assert made.prove(made.law([0.3]), budget=600).steps == 1
    refused = made.prove(made.law([0.501]), budget=600)
    assert refused.pieces > 1
    assert refused.steps == 0


def test_a_constraint_with_an_undefined_constant_is_refused(plant):
    made = plant({"x": (1, None, None)}, {"x": "u"}, constraints={"c": "x * log(-1) <= 1"})
    assert made.prove(made.law([0])).steps == 0


def test_a_final_constraint_needs_a_value_only_at_the_end(plant):
    made = plant({"x": FREE}, {"x": "u"}, constraints={"c": "x <= 2"}, final_constraints={"f": "1 / x <= 2"})
    assert made.prove(made.law([0, 1]), step=18).steps == 2
    assert made.prove(made.law([0, 0]), step=18).steps == 1


@OVER
@pytest.mark.parametrize("far", [3, 1e9, 1e300, None])
@pytest.mark.parametrize("sign", [-1, 1])
def test_a_far_bound_does_not_soften_the_near_one(plant, sign, far, over):
    made = plant({"x": (2, 1, far) if sign > 0 else (-2, far and -far, -1)}, {"x": "u"})
    assert made.prove(made.law([-0.5 * sign, -(0.5 + over) * sign])).steps == (1 if over > 0 else 2)


def test_an_input_that_uses_its_slack_is_enclosed_as_it_is_clipped(plant):
    made = plant({"x": FREE}, {"x": "1e6 * (u - 1)"})
    proof = made.prove(made.law([1 + 1e-7]))
    assert proof.steps == 1
    assert proof.reach[0, :, 0].min() >= 0


@pytest.mark.parametrize(("hopeless", "reached"), [(0.25, 5), (0.06, 4), (0, 3), ([1, 1, 1, 1, 0], 4)])
def test_no_step_is_enclosed_after_one_that_passes_a_bound_hopelessly(plant, hopeless, reached):
    """The third step passes the bound by 0.05, and each later one by as much more."""
    made = plant({"x": (0, None, 0.1)}, {"x": "u"})
    first, law = made.box(), Law(*made.law([0.05] * 5))
    proof = made.prover.prove(0, first, np.zeros(1), made.prior, law, 0, hopeless)
    assert (proof.steps, np.isfinite(proof.reach[:, 1, 0]).sum(), proof.end) == (2, reached, None)


def test_pieces_are_given_up_where_their_size_is_not_what_fails(plant):
    made = plant({"x": (0, None, 1)}, {"x": "3 * abs(x) + p"}, parameters={"p": (-0.1, 0.1)})
    proof = made.prove(made.law([0]), made.box(0.5), budget=600)
    assert proof.steps == 0
    assert 5 < proof.pieces < 20
