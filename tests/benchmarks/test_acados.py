"""The comparison with acados judges and reports correctly. How fast anything runs is not tested."""

import os
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from benchmarks.acados.cases import CASES, violations
from benchmarks.acados.cli import main
from benchmarks.acados.ekf import KalmanFilter
from benchmarks.acados.model import Model
from benchmarks.acados.peer import acados_peer
from benchmarks.acados.report import RIVAL, Result, table_rows
from benchmarks.mismatch.loop import Answer, closed_loop
from dctmpc.process.sensors import Sensors

pytestmark = pytest.mark.slow

PYTHON = Path(os.environ.get("ACADOS_PYTHON") or Path(__file__).parents[2] / "build/acados/bin/python")
needs_acados = pytest.mark.skipif(
    not PYTHON.exists(), reason="needs acados's environment: make build/acados/.installed"
)


def fed(spec, inputs):
    rows = iter(np.array(inputs, float))
    return closed_loop(spec, lambda _: Answer(next(rows), "unguarded"))


def test_the_table_shows_losses_as_well_as_wins_and_a_peak_between_samples():
    spec = CASES["bolus"].runs()[0]
    outcome = fed(
        spec, [[0, 0.0055]] + [[0, 0]] * 13
    )  # Glucose passes 8 only just after that bolus, and runs out later.
    found = violations(spec, outcome)
    assert outcome.states[:, 1].max() < 8
    assert found.rows[:3].tolist() == [False, True, False]
    ours = replace(outcome, step_seconds=np.array([0.001] * 13 + [0.043]))
    theirs = replace(outcome, step_seconds=np.full(14, 0.002), filter_seconds=0.007, statuses=["unsolved"])
    kept = found._replace(amounts=np.zeros_like(found.amounts))
    first, second = table_rows("p", {"dctmpc": [Result(ours, 0.9, kept)], RIVAL: [Result(theirs, 1.0, found)]})
    assert first[2:] == ["90.00% to 90.00%", "0 of 14", "0", "4.00 ms", "1.00 ms", "43.0 ms", "2.0", "21.5", ""]
    assert second[3].startswith(f"{outcome.violations.steps + 1} of 14, by up to ")
    assert (second[4], second[-1]) == ("1", "25%")


def test_a_python_without_acados_is_reported(tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        main([str(tmp_path / "none")])
    assert "make benchmark-acados" in capsys.readouterr().err
    assert main([sys.executable, "--cases", "dompc-cstr"]) == 1
    assert "No module named 'acados'" in capsys.readouterr().err


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_the_filter_finds_the_true_parameters_from_late_and_sparse_samples(tmp_path_factory):
    specs = CASES["assayed"].runs()
    process, told = specs[0].process, specs[0].reactor.settings.uncertainty()
    model, inputs = Model(process, np.array([3.7, 0.5, 1, 5]), 3), np.tile([0.06] * 5 + [0.015] * 5, 10)[:, None]
    late, prompt = (
        KalmanFilter(model, Sensors(process, own), 1, tmp_path_factory.mktemp("filter"))
        for own in (told, told.model_copy(update={"delay": {}}))
    )

    def last_estimate(kalman, samples):
        held = np.vstack([0, inputs]) / model.input_sizes
        return [kalman.estimate(step, samples[step], held[step]) for step in range(process.steps)][-1]

    for spec in specs:
        outcome = fed(spec, inputs)
        estimate, truth = last_estimate(late, outcome.samples), spec.reactor.settings.plant.parameters
        assert model.scale.parameters(estimate[4:]) == pytest.approx(process.parameter_values(truth), rel=0.02)
        assert estimate[:4] * model.state_sizes == pytest.approx(outcome.states[-2], rel=0.02, abs=0.002)
        as_drawn = np.hstack([outcome.samples[1:, :2], outcome.samples[:-1, 2:]])
        assert last_estimate(prompt, as_drawn) == pytest.approx(estimate, abs=1e-12)


@needs_acados
@pytest.mark.parametrize(("name", "share"), [("assayed", 0.99), ("bolus", 0.98)])
def test_the_peer_is_no_straw_man_and_starts_each_batch_afresh(name, share):
    case = CASES[name]
    spec, other, _ = case.runs()
    with acados_peer(PYTHON, spec, case.setup) as peer:
        first, _, again = (peer.run(one, "SQP_RTI") for one in (spec, other, spec))
        converged = peer.run(spec, "SQP")
    assert min(first.score, converged.score) > share * case.best(spec)
    assert set(first.statuses) == {"unguarded"}
    assert violations(spec, first).largest < 0.01
    assert np.array_equal(first.inputs, again.inputs)
    assert ((first.inputs == 0) | (first.inputs >= [item.min_dose or 0 for item in spec.process.inputs])).all()
    assert 0 < first.filter_seconds < first.step_seconds.sum()
