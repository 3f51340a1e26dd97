"""Each part of the search earns its place: a batch that is good with it is not good without it."""

import time
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.published.cases import load_case
from dctmpc import ControllerSettings, Objective, State, design_controller, load_process, make_controller
from dctmpc.design.design import tube_planner
from dctmpc.planning import planner, search
from dctmpc.planning.situation import Budget
from dctmpc.planning.solvers import fast
from tests.dctmpc.control.test_as_written import Input, Parameter, Target, process_of
from tests.dctmpc.control.test_overflow import CULTURE, SLOW, without_overflow

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def culture(tmp_path_factory):
    (path := tmp_path_factory.mktemp("search") / "culture.yaml").write_text(CULTURE)
    return design_controller(load_process(path))


@pytest.fixture
def switch_off(monkeypatch):
    others = {
        "damping": (planner, "REGION", planner.TrustRegion(most_dampings=0)),
        "going past": (planner, "bold_corrections", lambda _, solution, __: solution.corrections),
        "backtracking": (fast, "_BACKTRACKS", (1,)),
    }

    def off(name):
        rescues = tuple(rescue for rescue in search.RESCUES if rescue.name != name)
        assert name in others or rescues != search.RESCUES
        monkeypatch.setattr(*others.get(name, (search, "RESCUES", rescues)))

    return off


def published(name, plant, closed_loop, steps=None):
    case = load_case(name)
    batch = closed_loop(design_controller(case.process), case.plants[plant], steps=steps)
    return batch, case.share(plant, case.process.score(batch.states))


@pytest.mark.parametrize(
    ("part", "name", "plant", "share"),
    [
        ("backtracking", "ethanol", "low-high", 0.995),
        ("going past", "ethanol", "high-low", 1.005),
        ("damping", "yeast-sonnleitner", "nominal", 0.99),
    ],
)
def test_the_trust_region_needs_each_of_its_parts(closed_loop, switch_off, part, name, plant, share):
    assert published(name, plant, closed_loop)[1] > share
    switch_off(part)
    assert published(name, plant, closed_loop)[1] < share


def test_a_feed_for_other_cells_has_to_be_reshaped(culture, closed_loop, switch_off):
    """Without it, where a batch ends turns on rounding. So several plants are tried."""
    plants = [SLOW | {"q_crit": SLOW["q_crit"] + change} for change in (0, -0.01, 0.005, 0.01)]
    plants += [{"q_max": 1.11, "q_crit": 0.54}, SLOW | {"q_max": 1.15}]

    def worst():
        return min(culture.process.score(closed_loop(culture, one).states) / without_overflow(one) for one in plants)

    assert "reshaped" in closed_loop(culture, SLOW, steps=2).decisions[1].rescue
    assert worst() > 1
    switch_off("reshaped")
    assert worst() < 1


@pytest.mark.parametrize("rescue", ["pieces", "tightened"])
def test_the_first_step_of_a_kinked_culture_is_proven_only_in_pieces_and_tightened(
    culture, closed_loop, switch_off, rescue
):
    (first,) = closed_loop(culture, steps=1).decisions
    assert (first.status, first.rescue) == ("certified", "pieces, tightened")
    switch_off(rescue)
    assert closed_loop(culture, steps=1).decisions[0].status == "recovery"


def test_a_reaction_that_runs_away_from_its_plan_gets_a_new_one_at_once(closed_loop, switch_off):
    second = published("pcgym-cstr", "high-low", closed_loop, steps=2)[0].decisions[1]
    assert (second.status, second.rescue) == ("certified", "further")
    switch_off("further")
    assert published("pcgym-cstr", "high-low", closed_loop, steps=2)[0].decisions[1].cover < second.cover


def test_a_polymerisation_that_no_long_tube_fits_gets_a_shorter_one(closed_loop, switch_off):
    batch = published("dompc-polymer", "high-low", closed_loop, steps=6)[0]
    assert any("shorter" in decision.rescue for decision in batch.decisions)
    assert batch.column("cover").min() >= 4
    switch_off("shorter")
    assert published("dompc-polymer", "high-low", closed_loop, steps=6)[0].column("cover").min() < 4


def test_an_upset_culture_is_restarted_from_a_steady_feed(penicillin_design, switch_off):
    """Whatever is fed, the substrate that is there takes the biomass past its bound. Each drop more adds to that."""

    def biomass():
        controller, advance = make_controller(penicillin_design), penicillin_design.process.integrator()
        state, x = controller.start(), np.array([3.69, 0.9, 0.5, 3])
        for _ in range(20):
            state, decision = controller.step(state, x)
            x = advance(x, decision.input, [0.4, 200]).full().ravel()
        return x[0]

    assert biomass() < 4.05
    switch_off("restarted")
    assert biomass() > 4.05


def test_retries_follow_a_large_change(closed_loop):
    case = load_case("ecoli-anane")
    design = design_controller(case.process)
    for retries, more in ((4, True), (0, False)):
        settings = ControllerSettings(iterations={"retries": retries})
        batch = closed_loop(replace(design, controller=settings), case.plants["low-high"], steps=3)
        assert (batch.column("iterations")[1:].max() > 2) == more


def test_the_rounds_are_all_the_quadratic_programs_that_were_solved(culture, monkeypatch):
    controller, solve, solved = make_controller(culture), fast.solve_qp, []
    monkeypatch.setattr(fast, "solve_qp", lambda *args, **named: solved.append(1) or solve(*args, **named))
    state, x, advance = controller.start(), culture.process.initial_state, culture.process.integrator()
    for _ in range(4):
        state, decision = controller.step(state, x)
        assert 0 < len(solved) == decision.rounds <= 30
        x = advance(x, decision.input, list(SLOW.values())).full().ravel()
        solved.clear()


def test_a_step_that_nothing_covers_may_spend_more(culture, closed_loop, monkeypatch):
    monkeypatch.setattr(search, "_QPS", 2)
    batch = closed_loop(culture, steps=6)
    assert 2 < batch.decisions[0].rounds <= 8
    assert batch.column("rounds")[3:].min() <= 2
    assert batch.column("cover").all()
    monkeypatch.setattr(Budget, "extend", lambda *_, **__: False)
    assert not closed_loop(culture, steps=1).decisions[0].cover


def test_the_budget_grows_with_what_a_user_allows_and_ends_with_the_clock(culture):
    patient = tube_planner(culture, ControllerSettings(iterations={"later": 6, "rounds": 24}))
    assert [search.budget_for(patient, step).left for step in (0, 1)] == [60, 180]
    timely = Budget(30, until=(until := time.monotonic() + 1000))
    assert (timely.extend(backed=True), timely.until) == (True, until)
    late = Budget(30, until=-np.inf)
    assert (late.left, late.extend(backed=True), late.left) == (0, False, 0)
    assert (late.extend(backed=False), late.left) == (True, 60)


@pytest.mark.parametrize("start", [0.6, 0.7, 0.8, 0.85, 0.9])
def test_a_rollout_that_ends_within_a_few_steps_is_a_recovery(start):
    """The level falls ever faster, into a pole."""
    process = process_of(
        lambda x, u, p: [u[0] - p[0] / x[0]],
        [State("level", 2, (0, 5))],
        [Input("inflow", (0, 1), 0.5)],
        [Parameter("k", 1, (0.99, 1.01))],
        objective=Objective(track={"level": Target(2)}),
        sample_time=0.5,
        steps=20,
    )
    controller = make_controller(design_controller(process))
    assert controller.step(controller.start(), [start])[1].status == "recovery"
