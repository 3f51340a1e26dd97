"""Under noise a plan is kept for a few steps. Its old proof must still hold the plant, and little product be lost."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from dctmpc import ControllerSettings, Uncertainty, design_controller, make_controller
from dctmpc.control.keeping import Keeper
from dctmpc.control.tube_controller import TubeController
from dctmpc.design.design import tube_planner
from dctmpc.planning.certifier import Certifier
from dctmpc.process.sensors import Sensors
from tests.dctmpc.control.test_laboratory import LABORATORY, batch

pytestmark = pytest.mark.slow

PLANT = np.array([0.45, 190])
NOISY = Uncertainty(measurement={"X": 0.01, "S": 0.002, "P": 0.005, "V": 0.005})


@pytest.fixture(scope="module", params=[NOISY, LABORATORY], ids=["box", "joint"])
def design(penicillin, request):
    return design_controller(penicillin, uncertainty=request.param)


@pytest.fixture(scope="module")
def run(design):
    return batch(design, PLANT)


def test_most_steps_solve_nothing_and_hardly_any_product_is_lost(design, run):
    solving = replace(design, controller=ControllerSettings(iterations={"keep": 0}))
    (states, decisions), (best, others) = run, batch(solving, PLANT)
    assert all(decision.rounds for decision in others)
    assert np.mean([not decision.rounds for decision in decisions]) > 0.5
    assert states[-1, 2] > 0.998 * best[-1, 2]


def test_a_kept_plan_is_certified_for_a_useful_cover_and_says_why_if_that_is_short(run):
    for step, decision in enumerate(run[1]):
        if not decision.rounds:
            assert decision.status == "certified"
            assert decision.cover >= min(4, 100 - step)
            assert bool(decision.note) == (decision.cover < min(25, 100 - step))


def test_every_kept_plan_holds_the_plant_whatever_its_samples_say(design, run):
    advance, sensors = design.process.integrator(), Sensors(design.process, design.uncertainty)
    kept = [(x, decision.plan) for x, decision in zip(*run, strict=False) if not decision.rounds]
    for (start, plan), sign in itertools.product(kept[::3], (-1, 1)):
        x = start
        for k, (u, gain) in enumerate(zip(plan.inputs, plan.gains, strict=True)):
            x = advance(x, u + gain @ (x + sign * sensors.errors(x) - plan.states[k]), PLANT).full().ravel()
            assert ((plan.lo[k + 1] <= x) & (x <= plan.hi[k + 1])).all()


def test_a_plan_is_kept_at_most_twice_as_long_as_the_last_one_served(run):
    lives = np.diff(np.flatnonzero([decision.rounds for decision in run[1]]))
    assert lives[0] <= 3
    assert (lives[1:] <= 2 * lives[:-1] + 1).all()
    assert lives.max() > 3


@pytest.fixture(scope="module")
def keeping(design, run):
    """The state before a step that keeps its plan, well into the batch."""
    controller, sensors = make_controller(design), Sensors(design.process, design.uncertainty)
    state, x, advance, past = controller.start(), design.process.initial_state, design.process.integrator(), []
    while state.step < 20 or not (state.kept and state.kept.steps and state.kept.end):
        past.append(x)
        late = [past[max(state.step - delay, 0)][n] for n, delay in enumerate(sensors.delay)]
        state, decision = controller.step(state, np.where(sensors.arriving(state.step), late, np.nan))
        x = advance(x, decision.input, PLANT).full().ravel()
    return state


def test_a_proof_in_two_parts_is_the_proof_of_the_whole(design, keeping):
    planner = tube_planner(design)
    prover, theta = planner.formulator.prover, TubeController(planner).observer.known_theta(keeping.knowledge).theta_set
    step, box, law = keeping.step - 1, keeping.knowledge.section, keeping.guess.law
    whole, head = (prover.prove(step, box, keeping.last_input, theta, law(steps)) for steps in (9, 5))
    tail = prover.extended(step + 5, head.end, law(9, first=5))
    assert (whole.steps, tail.steps) == (9, 4)
    assert np.array_equal(np.concatenate([head.reach, tail.reach]), whole.reach)


def test_samples_that_tell_much_more_than_the_plan_knew_end_it(design, keeping):
    keeper, plan = Keeper(Certifier(tube_planner(design))), keeping.backup
    known, wide = np.array([plan.lo[0], plan.hi[0]]), replace(plan, hi=plan.hi + np.array([0, 0.03, 0, 0]))
    assert keeper.continued(keeping.step, keeping.kept, plan, keeping.guess, known)
    assert not keeper.continued(keeping.step, keeping.kept, wide, keeping.guess, known)
