"""The paper's variants of the controller, and the baselines."""

import numpy as np
import pytest

from dctmpc import ControllerSettings, ModelSettings, assess_model, design_controller
from dctmpc.control.tube_controller import TubeController
from dctmpc.design.design import tube_planner
from dctmpc.planning.situation import Budget

pytestmark = pytest.mark.slow

PLANT, OPTIMUM = {"Y_xs": 0.4, "S_i": 200}, 0.9422


@pytest.fixture
def batch(penicillin, closed_loop):
    def run(model=None, steps=None, **settings):
        design = design_controller(penicillin, ControllerSettings(**settings), ModelSettings(**model or {}))
        return closed_loop(design, PLANT, steps=steps)

    return run


@pytest.mark.parametrize(
    ("settings", "ratio"),
    [
        ({"kind": "known"}, 0.995),
        ({"kind": "known", "terminal": {"kind": "batch"}}, 0.995),
        ({"kind": "robust"}, 0.95),
        ({"dither": 0.01}, 0.96),
        ({"tube": [["S"], ["X", "P", "V"]]}, 0.97),
        ({"tube": "simplex", "horizon": 6}, 0.95),
        ({"error_bound": "global"}, 0.985),
        ({"model": {"activation": "relu", "hidden": [32, 32]}}, 0.9),
        ({"estimator": {"facets": "box", "window": 1}}, 0.985),
        ({"iterations": {"later": 1, "rounds": 3}}, 0.985),
        ({"terminal": {"bounds": {"S": [0, 0.1]}, "reserve": {"V": 0.02}}}, 0.985),
    ],
    ids=str,
)
def test_each_variant_is_covered_at_every_step_and_productive(batch, penicillin, settings, ratio):
    result = batch(**settings)
    assert "recovery" not in result.column("status")
    assert result.within(penicillin.state_bounds)
    assert result.kept_promises()
    assert result.states[-1, 2] > ratio * OPTIMUM


@pytest.mark.parametrize("plant", [{"Y_xs": 0.5, "S_i": 180}, {"Y_xs": 0.333, "S_i": 180}], ids=str)
def test_robust_finishes_a_batch_far_from_its_estimate(penicillin, closed_loop, plant):
    result = closed_loop(design_controller(penicillin, ControllerSettings(kind="robust")), plant)
    assert "recovery" not in result.column("status")
    assert result.within(penicillin.state_bounds)


def test_robust_keeps_the_prior_and_known_has_the_truth(batch, penicillin):
    robust, known = batch(kind="robust", steps=5).decisions[-1], batch(kind="known", steps=1).decisions[0]
    assert np.array([robust.lo, robust.hi]) == pytest.approx(penicillin.parameter_bounds)
    assert np.array([known.lo, known.estimate, known.hi]) == pytest.approx(np.tile([0.4, 200], (3, 1)))


def test_dither_is_applied_and_sharpens_the_estimate(batch):
    # A feed that is steady from the start excites nothing, so the dither's effect stands out.
    steady = {"steps": 15, "terminal": {"kind": "horizon"}}
    plain, dithered = batch(**steady), batch(dither=0.01, **steady)
    assert not plain.column("dither").any()
    assert 0.005 < np.abs(dithered.column("dither")).max() <= 0.01
    assert set(dithered.column("status")) == {"certified"}
    plain, dithered = ((result.column("hi") - result.column("lo"))[-1] for result in (plain, dithered))
    assert (dithered < plain).all()


def test_terminal_bounds_and_the_reserve_hold_in_the_plan(batch):
    terminal = {"bounds": {"S": [0, 0.1]}, "reserve": {"V": 0.06}}
    sampled = batch(terminal=terminal, certificate="sampled", steps=1).decisions[0].plan
    # This plan runs along S = 0, where the last bits of a network's weights decide how many steps the proof passes.
    proven = batch(model={"kind": "equations"}, terminal=terminal, steps=1).decisions[0].plan
    for plan in (sampled, proven):
        assert len(plan.inputs) == 25
        assert plan.hi[-6:, 1].max() <= 0.1 < plan.hi[:-6, 1].max()
    assert sampled.hi[-1, 3] == pytest.approx(5 - 0.06 * 75, abs=1e-3)
    assert proven.hi[-1, 3] <= 5 - 0.06 * 75  # The proof's enclosure is narrower than the tube that was planned.


def test_the_frozen_tail_has_no_moves(penicillin):
    planner = tube_planner(design_controller(penicillin, ControllerSettings(terminal={"frozen": True})))
    situation = TubeController(planner).first_situation()._replace(estimate=np.array([-1.0, -1.0]))
    moves = planner.descend(situation, planner.tuning.guess, 1, Budget(2)).solution.corrections
    assert moves[:-6].all()
    assert not moves[-6:].any()


def test_nmpc_is_productive_but_unguarded(batch):
    result = batch(kind="nmpc")
    assert set(result.column("status")) == {"unguarded"}
    assert result.states[-1, 2] > 0.99 * OPTIMUM


def test_a_tabulated_profile_holds_each_row_until_the_next(batch):
    result = batch(kind="profile", inputs={"u": [[0, 0.02], [2, 0.05], [3.5, 0]]}, steps=6)
    assert result.column("input").ravel().tolist() == [0.02, 0.02, 0.05, 0.05, 0, 0]


@pytest.mark.parametrize(
    "model",
    [{"kind": "network"}, {"activation": "relu", "hidden": [8, 8], "paired": True, "parameter_hidden": [4, 4]}],
    ids=str,
)
def test_an_assessed_model_is_convex_and_within_its_bounds(mixer, model):
    for fit in assess_model(mixer, ModelSettings(**model)):
        assert fit.sound
        assert 0 < fit.mean_residual < fit.worst_residual < 0.05
        assert fit.curvature > 0
