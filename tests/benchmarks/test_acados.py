"""The comparison with acados judges and reports correctly. How fast anything runs is not tested."""

import os
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from benchmarks.acados.cli import RIVAL, SETUPS, main, table_rows
from benchmarks.acados.peer import PeerError, acados_peer
from benchmarks.peers.cli import PLANTS
from benchmarks.peers.closed_loop import Batch, Violations, run_batch
from dctmpc import builtin_process

pytestmark = pytest.mark.slow

PYTHON = Path(os.environ.get("ACADOS_PYTHON") or Path(__file__).parents[2] / "build/acados/bin/python")
PENICILLIN = builtin_process("penicillin")


def test_the_table_shows_losses_as_well_as_wins():
    ours = Batch(0.9, Violations(), 0, np.array([0.001, 0.001, 0.01]))
    theirs = Batch(1.0, Violations(2, "X", 0.02), 1, np.full(3, 0.002))
    first, second = table_rows("p", {"dctmpc": [(0.9, ours)], RIVAL: [(1.0, theirs)]})
    assert first[2:] == ["90.00% to 90.00%", "0 of 3", "0", "4.00 ms", "1.00 ms", "10.0 ms", "2.0"]
    assert second[3:5] == ["2 of 3", "1"]


def test_a_python_without_acados_is_reported(tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        main([str(tmp_path / "none")])
    assert "make benchmark-acados" in capsys.readouterr().err
    with (
        acados_peer(Path(sys.executable), PENICILLIN, SETUPS["penicillin"], "SQP_RTI", 25) as run,
        pytest.raises(PeerError, match="No module named 'acados'"),
    ):
        run(PLANTS["paper"])


@pytest.mark.skipif(not PYTHON.exists(), reason="needs acados's environment: make build/acados/.installed")
def test_the_peer_is_no_straw_man_and_starts_each_batch_afresh():
    with acados_peer(PYTHON, PENICILLIN, SETUPS["penicillin"], "SQP_RTI", 25) as run:
        first, _, again = (run(PLANTS[name]) for name in ("paper", "low-low", "paper"))
    assert first.score > 0.998 * 0.9422
    assert first.failed_steps == 0
    assert replace(first, step_seconds=None) == replace(again, step_seconds=None)


def test_every_controller_gets_the_same_errors_and_is_judged_by_the_true_states():
    seen, errors = [], SETUPS["noisy-penicillin"].errors
    noisy, again, exact = (
        run_batch(PENICILLIN, {}, lambda x: (seen.append(x) or np.array([0.03]), True), own)
        for own in (errors, errors, None)
    )
    first, second, truth = np.split(np.array(seen), 3)
    assert noisy.score == again.score == exact.score
    assert np.array_equal(first, second)
    assert np.abs(first - truth).max(axis=0) == pytest.approx(list(errors.values()), rel=0.1)
