"""The benchmark judges and reports correctly. How fast anything runs is not tested."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.peers.cli import PLANTS, check_speedup, main
from benchmarks.peers.closed_loop import Batch, Violations, find_violations, run_batch
from benchmarks.peers.report import PlantResult, render
from dctmpc import builtin_process

pytestmark = pytest.mark.slow

PENICILLIN = builtin_process("penicillin")


@pytest.fixture
def results():
    ours = Batch(0.9, Violations(), 0, np.array([0.01, 0.03]))
    theirs = Batch(1.01, Violations(2, "X", 0.024), 1, np.array([0.4, 0.6]))
    return [PlantResult("A", 1.0, {"dctmpc": ours, "multi-stage": theirs})]


def test_an_overflowing_vessel_is_counted_from_the_step_it_overflows():
    # V rises by 0.2 L a step, and is at its limit of 5 L after 25 steps.
    roomy = [state if state.name == "V" else replace(state, bounds=(0, 100)) for state in PENICILLIN.states]
    process = replace(PENICILLIN, states=tuple(roomy), steps=30)
    batch = run_batch(process, PLANTS["paper"], lambda x: (np.array([0.2]), bool(x[3] < 5.5)))
    assert batch.violations == Violations(5, "V", pytest.approx(1.0))
    assert batch.failed_steps == 2
    assert len(batch.step_seconds) == 30


@pytest.mark.parametrize(
    ("x", "u", "expected"),
    [
        ([3.7 + 1e-8, -1e-8, 0, 0], 0.2, Violations()),
        ([3.72, -0.01, 0, 0], 0.1, Violations(1, "S", pytest.approx(0.01))),
        ([1, 0.5, 0, 0], 0.25, Violations(1, "u", pytest.approx(0.05))),
        ([1, 0.5, np.nan, 0], 0.1, Violations(1, "P", pytest.approx(np.nan, nan_ok=True))),
    ],
    ids=["rounding", "worst by share of range", "input", "not a number"],
)
def test_violations(x, u, expected):
    assert find_violations(PENICILLIN, np.array([PENICILLIN.initial_state, x]), np.array([[u]])) == expected


def test_the_tables_show_losses_as_well_as_wins(results):
    lines = render(results, "P", 25).splitlines()
    assert "| A | Adaptive DC-TMPC | 0.9000 | 90.00% | 0 | none | 0 | 20.0 ms | 30.0 ms |" in lines
    assert "| A | do-mpc multi-stage | 1.0100 | 101.00% | 2 | X by 0.024 | 1 | 500.0 ms | 600.0 ms |" in lines
    assert "| do-mpc multi-stage | 500.0 ms | 600.0 ms | 25.0 |" in lines


@pytest.mark.parametrize(("required", "code"), [(24.9, 0), (25.1, 1)])
def test_a_missed_speedup_exits_with_1(results, required, code):
    assert check_speedup(results, required) == code


@pytest.mark.parametrize("arguments", ["--require-speedup 20 --controllers nominal", "--require-speedup nan"])
def test_a_speedup_that_cannot_be_judged_is_refused(arguments, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(arguments.split())
    assert "error: --require-speedup" in capsys.readouterr().err


def test_only_the_multi_stage_peer_guards_against_a_richer_feed():
    pytest.importorskip("do_mpc")
    from benchmarks.peers.do_mpc_nmpc import start_nmpc

    # With S capped below the level of fastest growth, both ride the cap, and the plant's feed is richer than nominal.
    capped = [replace(s, initial=0.2, bounds=(0, 0.2)) if s.name == "S" else s for s in PENICILLIN.states]
    process = replace(PENICILLIN, states=tuple(capped), steps=3)
    nominal, multi_stage = (
        run_batch(process, PLANTS["high-high"], start_nmpc(process, 10, multi_stage=flag)) for flag in (False, True)
    )
    assert nominal.violations.variable == "S"
    assert multi_stage.violations.steps == multi_stage.failed_steps == 0
