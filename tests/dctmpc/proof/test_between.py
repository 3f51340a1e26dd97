"""With `limits: always`, the bounds and the constraints are proven at every instant."""

import numpy as np
import pytest

pytestmark = pytest.mark.slow

FREE = (0, None, None)
OVER = pytest.mark.parametrize("over", [-1e-4, 1e-4])


@OVER
@pytest.mark.parametrize("as_constraint", [False, True])
def test_a_peak_between_the_samples(plant, as_constraint, over):
    """x is t − 2t² at most, so it reaches 0.125 at t = 0.25, and ends at −1."""
    limit = {"constraints": {"c": f"exp(x) <= {np.exp(0.125 - over)}"}} if as_constraint else {}
    states = {"x": FREE if as_constraint else (0, None, 0.125 - over), "v": (1, None, None)}
    made = [
        plant(states, {"x": "v", "v": "u - 4 - p"}, parameters={"p": (0, 1e-3)}, limits=limits, **limit)
        for limits in ("samples", "always")
    ]
    assert [one.prove(one.law([0])).steps for one in made] == [1, over < 0]


@OVER
def test_a_dip_that_is_over_within_a_hundredth_of_the_step(plant, over):
    """x is exp(−2000t) − exp(−1000t), whose least is −1/4."""
    states = {"x": (0, over - 0.25, None), "y": (1, None, None)}
    made = plant(states, {"x": "-1000 * (x + y * u)", "y": "-2000 * y"}, limits="always")
    assert made.prove(made.law([1])).steps == (over < 0)


@pytest.mark.parametrize(("rate", "proven"), [(-0.1, 3), (-0.001, 3), (0.01, 0)])
@pytest.mark.parametrize("limit", [{}, {"constraints": {"c": "x**2 <= 1"}}])
@pytest.mark.parametrize("step", [0, 5])
def test_a_state_may_start_on_its_limit_if_it_moves_inwards(plant, limit, rate, proven, step):
    """Whatever its first rate, it is well inside at the next sample."""
    states = {"x": (1, None, None if limit else 1), "v": (rate, None, None)}
    made = plant(
        states, {"x": "p * v * x", "v": "-0.1 + 0.1 * u"}, parameters={"p": (0.5, 1.5)}, limits="always", **limit
    )
    assert made.prove(made.law([0, 0, 0]), step=step).steps == proven


@pytest.mark.parametrize(("inputs", "proven"), [([0.5, 0.5, -0.3], 3), ([1, 0, 0], 3), ([0.5, 0.501, -0.3], 1)])
def test_a_state_may_end_a_step_on_its_limit_and_stay_there(plant, inputs, proven):
    made = plant({"x": (0, 0, 1)}, {"x": "u"}, limits="always")
    assert made.prove(made.law(inputs)).steps == proven


@OVER
@pytest.mark.parametrize("step", [0, 5])
def test_a_constraint_holds_as_soon_as_the_new_input_acts(plant, step, over):
    made = plant({"x": (1, None, None)}, {"x": "-x"}, constraints={"c": f"x * u <= {0.5 - over}"}, limits="always")
    assert made.prove(made.law([0.5]), step=step).steps == (over < 0)


def test_a_constraint_must_have_a_value_throughout(plant):
    made = plant({"x": (-0.5, None, None)}, {"x": "u"}, constraints={"c": "1e-9 / x <= 1"}, limits="always")
    assert [made.prove(made.law([feed])).steps for feed in (0.4, 1)] == [1, 0]


@pytest.mark.parametrize(("step", "start", "proven"), [(0, 1, 1), (3, 1, 0), (0, 1.2, 0)])
def test_only_a_batch_is_assumed_to_start_within_its_limits_and_only_if_it_may(plant, step, start, proven):
    parameters, constraints = {"p": (0.9, 1.05)}, {"c": "p * x <= 1"}
    made = plant(
        {"x": (start, None, None)}, {"x": "u"}, parameters=parameters, constraints=constraints, limits="always"
    )
    assert made.prove(made.law([-0.5]), step=step).steps == proven


def test_a_start_that_may_be_past_a_limit_must_not_go_further(plant):
    states = {"x": (1, None, 1), "v": (0.01, None, None)}
    made = plant(states, {"x": "v", "v": "u"}, limits="always")
    assert made.prove(made.law([-1]), made.box([0.01, 0])).steps == 0
