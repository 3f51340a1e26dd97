"""The benchmark of published processes is fair to do-mpc, and reports what happened."""

import json
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.peers.closed_loop import Violations, find_violations, run_batch
from benchmarks.published.cases import CAMPAIGNS, CEILINGS, load_case
from benchmarks.published.cli import main
from benchmarks.published.measure import PEER, Outcome, impatient, judge
from benchmarks.published.report import as_markdown
from dctmpc import Objective, Target

pytestmark = pytest.mark.slow


@pytest.fixture
def peer_batch():
    pytest.importorskip("do_mpc")
    from benchmarks.peers.do_mpc_nmpc import start_nmpc

    return lambda process: run_batch(process, {}, start_nmpc(process, 12, multi_stage=False, tailored=True))


def test_every_shipped_plant_has_a_ceiling():
    shipped = {path.stem: list(load_case(path.stem).plants) for path in CAMPAIGNS.glob("*.yaml")}
    assert shipped == {name: list(ceilings) for name, ceilings in CEILINGS.items()}


def test_shares_of_a_final_objective_and_of_tracking():
    assert load_case("ethanol").share("low-high", 0.9 * 23196.9) == pytest.approx(0.9)
    staying = 51 * (0.5 - 0.6) ** 2
    shares = [load_case("dompc-cstr").share("nominal", score) for score in (staying, 0.0134608)]
    assert shares == pytest.approx([0, 1])


@pytest.mark.parametrize(
    ("middle", "last", "expected"),
    [
        ([1, 200, 0.011], [1, 150, 0.011], Violations()),
        ([1, 200, 0.012], [1, 150, 0.011], Violations(1, "ratio", pytest.approx(0.001))),
        ([1, 200, 0.011], [1, 160, 0.011], Violations(1, "nitrate", pytest.approx(10))),
        ([1, 200, -0.001], [1, 150, 0.011], Violations(1, "q", pytest.approx(0.001))),
    ],
    ids=["kept", "throughout", "at the end", "half-open bounds"],
)
def test_constraints_count_as_violations(middle, last, expected):
    process = replace(load_case("phycocyanin").process, steps=2)
    states, inputs = np.array([process.initial_state, middle, last]), np.array([process.rest_input] * 2)
    assert find_violations(process, states, inputs) == expected


def test_the_first_move_counts_from_rest():
    process = load_case("pcgym-cstr").process
    found = find_violations(process, np.array([process.initial_state] * 3), np.array([[302.0], [300.0]]))
    assert found == Violations(1, "move of Tc", pytest.approx(1))


def test_the_peer_keeps_max_move_and_sees_a_schedule_coming(peer_batch):
    process = load_case("pcgym-cstr").process
    slow = replace(process, inputs=(replace(process.inputs[0], max_move=0.5),), steps=30)
    scheduled = peer_batch(slow)
    assert scheduled.violations.steps == 0
    assert scheduled.failed_steps == 0
    # Ignoring the second set point would cost 1000 × 0.05² in each of ten steps.
    first_only = peer_batch(replace(slow, objective=Objective(track={"Ca": Target(0.85, 1000)})))
    assert scheduled.score < first_only.score + 5


def test_the_peer_keeps_a_final_constraint_at_the_end_of_the_batch(peer_batch):
    process = replace(load_case("phycocyanin").process, steps=10)
    kept, free = peer_batch(process), peer_batch(replace(process, final_constraints={}))
    assert kept.failed_steps == 0
    assert kept.violations.excess < 0.01  # mg/L, which collocation's error explains
    assert kept.score < free.score


def test_a_solver_that_keeps_failing_is_reported_as_a_failure():
    case, answers = load_case("pcgym-cstr"), iter([True, True, False])
    outcome = judge(case, "nominal", PEER, 0.0, impatient(lambda x: (case.process.rest_input, next(answers)), 0))
    assert outcome.failure == "stopped after 1 of its first 3 solves failed"
    assert outcome.share is None


def test_the_table_shows_violations_and_failures():
    outcomes = [
        Outcome("A", "first", PEER, 1, 0.5, None, 1.01, 1.01, Violations(2, "X", 0.024), 1, 0.02, 0.1),
        Outcome("A", "second", PEER, 1, 0.5, None, 0.9, 0.9, Violations(3, "X", 0.001), 4, 0.04, 0.1),
        Outcome("A", "third", PEER, 1, 0.5, "stuck"),
        Outcome("B", "first", PEER, 1, 0.7, "stuck"),
    ]
    lines = as_markdown(outcomes, 25).splitlines()
    assert "| A | do-mpc nominal | 101.0%, 90.0%, fails | 5 (X by 0.024) | 5 | 0.5 s | 30.0 ms |" in lines
    assert "| B | do-mpc nominal | fails |  |  | 0.7 s |  |" in lines
    assert "- do-mpc nominal fails on A. third: stuck." in lines


def test_the_command_prints_and_stores_both_controllers(tmp_path, capsys):
    pytest.importorskip("do_mpc")
    assert main(["--processes", "pcgym-cstr", "--plants", "nominal", "--out", str(tmp_path / "out")]) == 0
    assert capsys.readouterr().out == (tmp_path / "out/published.md").read_text("utf-8")
    batches = json.loads((tmp_path / "out/published.json").read_text("utf-8"))["batches"]
    assert [(batch["controller"], batch["failed_steps"]) for batch in batches] == [("dctmpc", 0), (PEER, 0)]
    assert [batch["share"] for batch in batches] == pytest.approx([1, 1], abs=0.02)
