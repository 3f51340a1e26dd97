"""Exponential growth with overflow: kinks, a by-product that is used up, and a feed far below its bound."""

import casadi as ca
import numpy as np
import pytest

from dctmpc import design_controller, load_process, optimum
from dctmpc.process.program import rebuilt

pytestmark = pytest.mark.slow

CULTURE = """
sample_time: 0.5
steps: 24
states:
  X: {initial: 1, bounds: [0, null]}
  S: {initial: 0.5, bounds: [0, null]}
  A: {initial: 0, bounds: [0, 1]}
  V: {initial: 3, bounds: [0, 4]}
inputs:
  F: {bounds: [0, 0.3], rest: 0, max_move: 0.05}
parameters:
  q_max: {nominal: 1.25, bounds: [1.1, 1.4]}
  q_crit: {nominal: 0.6, bounds: [0.52, 0.68]}
definitions:
  q: q_max * S / (S + 0.05) / (1 + A / 5)
  spilt: max(q - q_crit, 0)
  regained: min(0.2 * A / (A + 0.05), max(q_crit - q, 0))
  mu: 0.5 * max(q - spilt - 0.04, 0) + 0.15 * spilt + 0.4 * regained
derivatives:
  X: (mu - F / V) * X
  S: F / V * (500 - S) - q * X
  A: (0.6 * spilt - regained) * X - F / V * A
  V: F
objective: {maximize: X * V}
"""
SLOW, FAST = {"q_max": 1.12, "q_crit": 0.53}, {"q_max": 1.38, "q_crit": 0.67}


@pytest.fixture(scope="module")
def culture(tmp_path_factory):
    path = tmp_path_factory.mktemp("overflow") / "culture.yaml"
    path.write_text(CULTURE)
    return load_process(path)


def without_overflow(plant):
    """The biomass of cells that take up just `q_crit` throughout. Some overflow does better still."""
    return 3 * np.exp(0.5 * (plant["q_crit"] - 0.04) * 12)


@pytest.mark.parametrize("plant", [SLOW, FAST], ids=["slow", "fast"])
def test_a_feed_planned_for_other_cells_is_refitted(culture, closed_loop, plant):
    batch = closed_loop(design_controller(culture), plant)
    assert batch.column("cover").all()
    assert batch.states[:, 2].max() <= 1 + 1e-6
    assert culture.score(batch.states) > without_overflow(plant)


def test_the_optimum_is_a_real_batch_even_where_the_solver_never_settles(culture):
    best, advance, states = optimum(culture, SLOW), culture.integrator(), [culture.initial_state]
    for feed in best.inputs:
        states.append(advance(states[-1], feed, list(SLOW.values())).full().ravel())
    assert np.max(states, axis=0)[2] <= 1.002
    assert best.score == pytest.approx(culture.score(np.array(states)), rel=1e-3)
    assert best.score > without_overflow(SLOW)


@pytest.mark.parametrize(
    ("formula", "rounded"),
    [
        (lambda q: ca.fmax(q, 2) - 2, True),
        (lambda q: ca.fmax(q - 2, 0), True),
        (lambda q: ca.fmax(0, -(2 - q) * 3) / 3, True),
        (lambda q: -ca.fmin((1 - q / 2) / 5, 0) * 10, True),
        (lambda q: (ca.fabs(q - 2) + q - 2) / 2, True),
        (lambda q: ca.fmax(ca.log(q / 2), 0), False),
    ],
)
def test_a_kink_is_rounded_alike_however_it_is_written(formula, rounded):
    q = ca.SX.sym("q")
    exact = ca.Function("exact", [q], [formula(q)])
    blunt = rebuilt(exact, guard_roots=True, rounding=0.01)
    assert float(blunt(2)) == pytest.approx(rounded * 0.01 * 2**0.5 / 2, rel=1e-6, abs=1e-12)
    assert [float(blunt(v)) for v in (1, 4)] == pytest.approx([float(exact(v)) for v in (1, 4)], abs=1e-4)
