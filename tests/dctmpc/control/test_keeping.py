"""A settled plan is kept and its proof extended. That must cost neither a promise nor product."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest

from dctmpc import ControllerSettings, Uncertainty, make_controller
from dctmpc.control.keeping import Keeper
from dctmpc.control.tube_controller import TubeController
from dctmpc.design.design import tube_planner
from dctmpc.planning.certifier import Certifier

pytestmark = pytest.mark.slow

PLANT = {"Y_xs": 0.36, "S_i": 211}


def with_settings(design, **settings):
    return replace(design, controller=ControllerSettings(**settings))


def longest_run(flags):
    return max(map(len, "".join("k" if flag else " " for flag in flags).split()), default=0)


@pytest.fixture(scope="module")
def batch(penicillin_design, closed_loop):
    return closed_loop(penicillin_design, PLANT)


@pytest.fixture(scope="module")
def keeping(penicillin_design, batch):
    """A controller, and its state before a step that keeps the plan."""
    controller = make_controller(penicillin_design)
    state, first = controller.start(), list(batch.column("rounds")).index(0)
    for x in batch.states[: first + 1]:
        state, _ = controller.step(state, x)
    assert state.kept
    return controller, state, batch.states[state.step]


def test_most_steps_solve_nothing_and_all_have_their_whole_cover(penicillin, batch):
    assert (batch.column("rounds") == 0).mean() > 0.75
    assert set(batch.column("status")) == {"certified"}
    assert batch.column("cover").tolist() == [min(25, 100 - step) for step in range(100)]
    assert batch.within(penicillin.state_bounds)
    assert batch.kept_promises()


def test_every_kept_plan_holds_the_plant_that_follows_it(penicillin, batch):
    advance, truth = penicillin.integrator(), list(PLANT.values())
    for step in np.flatnonzero(batch.column("rounds") == 0)[::5]:
        plan, x = batch.decisions[step].plan, batch.states[step]
        for k, (u, gain) in enumerate(zip(plan.inputs, plan.gains, strict=True)):
            x = advance(x, u + gain @ (x - plan.states[k]), truth).full().ravel()
            assert ((plan.lo[k + 1] <= x) & (x <= plan.hi[k + 1])).all()


@pytest.mark.parametrize("keep", [0, 3])
def test_keeping_can_be_limited_and_costs_no_product(penicillin_design, closed_loop, batch, keep):
    other = closed_loop(with_settings(penicillin_design, iterations={"keep": keep}), PLANT)
    assert longest_run(other.column("rounds") == 0) == keep
    assert batch.states[-1, 2] > (1 - ControllerSettings().iterations.tolerance) * other.states[-1, 2]


def test_a_proof_in_two_parts_is_the_proof_of_the_whole(penicillin_design):
    planner = tube_planner(penicillin_design)
    at, guess, prover = TubeController(planner).first_situation(), planner.tuning.guess, planner.formulator.prover
    whole, head = (prover.prove(0, at.box, at.last_input, at.theta_set, guess.law(steps)) for steps in (9, 5))
    tail = prover.extended(5, head.end, guess.law(9, first=5))
    assert (whole.steps, tail.steps) == (9, 4)
    assert np.array_equal(np.concatenate([head.reach, tail.reach]), whole.reach)


def test_a_plan_is_not_kept_if_its_next_step_cannot_be_proven(penicillin_design, keeping):
    controller, state, x = keeping
    flooding = state.guess.inputs.copy()
    flooding[len(state.backup.inputs)] = 0.2
    keeper = Keeper(Certifier(tube_planner(penicillin_design)))
    assert keeper.continued(state.step, state.kept, state.backup, state.guess, np.array([x, x]))
    flooded = state.guess._replace(inputs=2 * flooding)
    assert not keeper.continued(state.step, state.kept, state.backup, flooded, np.array([x, x]))
    assert controller.step(replace(state, guess=flooded), x)[1].rounds


@pytest.mark.parametrize("news", [{"wild": 0.01}, {"applied": np.array([0.03])}])
def test_a_wild_sample_or_another_input_ends_it(keeping, news):
    controller, state, x = keeping
    assert controller.step(state, x)[1].rounds == 0
    decision = controller.step(state, x + np.array([0, news.get("wild", 0), 0, 0]), applied=news.get("applied"))[1]
    assert decision.rounds
    assert decision.contradiction == ("wild" in news)


def test_a_hurried_step_is_a_fallback_and_ends_it(keeping):
    controller, state, x = keeping
    after, decision = controller.step(state, x, hurry=True)
    assert (decision.status, after.kept) == ("fallback", None)


def test_a_stored_state_keeps_the_same_plan(keeping):
    controller, state, x = keeping
    loaded = controller.load(json.loads(json.dumps(controller.dump(state))))
    (first, decision), (second, _) = controller.step(state, x), controller.step(loaded, x)
    assert decision.rounds == 0
    assert controller.dump(first) == controller.dump(second)


def test_a_state_whose_arrays_are_read_only_keeps_it_too(keeping):
    controller, state, x = keeping
    buffers = []
    data = pickle.dumps(state, 5, buffer_callback=buffers.append)
    assert controller.step(pickle.loads(data, buffers=[bytes(part.raw()) for part in buffers]), x)[1].rounds == 0


def test_changing_a_decision_changes_no_later_one(penicillin_design, batch):
    controller = make_controller(penicillin_design)
    state = controller.start()
    for x, expected in zip(batch.states[:12], batch.decisions, strict=False):
        state, decision = controller.step(state, x)
        assert np.array_equal(decision.input, expected.input)
        for rows in vars(decision.plan).values():
            rows[:] *= 3


def test_a_proof_does_not_pass_to_another_design(penicillin, penicillin_design, keeping):
    _, state, x = keeping
    smaller = [replace(item, bounds=(0, 4.5)) if item.name == "V" else item for item in penicillin.states]
    for other in (
        replace(penicillin_design, process=replace(penicillin, states=tuple(smaller))),
        replace(penicillin_design, uncertainty=Uncertainty(disturbance={"S": 1e-6})),
        with_settings(penicillin_design, iterations={"keep": 0}),
    ):
        assert make_controller(other).step(state, x)[1].rounds


@pytest.mark.parametrize("other", [{"disturbance": {"S": 1e-6}}, {"every": {"P": 2}}, {"delay": {"P": 1}}])
def test_nor_does_it_serve_there_as_a_fallback(penicillin_design, keeping, other):
    _, state, x = keeping
    controller = make_controller(replace(penicillin_design, uncertainty=Uncertainty(**other)))
    assert controller.step(controller.load(controller.dump(state)), x, hurry=True)[1].status == "recovery"


def test_dither_gets_a_new_plan_at_every_step(penicillin_design, closed_loop):
    assert closed_loop(with_settings(penicillin_design, dither=1e-4), PLANT, steps=15).column("rounds").all()
