"""What commit 4b5917e stored still opens and resumes. The files under `v1/` came from that commit: never remake them."""

import json
import shutil
import time
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

from dctmpc import Design, builtin_process, check_design, dc_surfaces, make_controller
from orchestrator import compare, load_results, open_results, resume_campaign
from orchestrator.report import write_figures, write_report
from orchestrator.store import Store

STORED = Path(__file__).with_name("v1")
STATES = json.loads((STORED / "controller-states.json").read_text())  # after ten steps at Y_xs = 0.4, S_i = 200


@pytest.fixture
def copied(tmp_path):
    return lambda name: Path(shutil.copytree(STORED / name, tmp_path / name))


def holds(table, file):
    """Whether the table starts with every value of the stored file."""
    old = pq.read_table(file)
    return table.select(old.column_names)[: len(old)].to_pandas().equals(old.to_pandas())


def test_a_design_controls_a_batch_from_a_stored_state():
    design, stored = Design.load(STORED / "design.npz"), STATES["adaptive"]
    controller, plant, (low, high) = make_controller(design), design.process.integrator(), design.process.state_bounds
    state, x = controller.load(stored["state"]), np.array(stored["measurement"])
    for _ in range(90):
        state, decision = controller.step(state, x)
        x = plant(x, decision.input, [0.4, 200]).full().ravel()
        assert decision.status == "certified"
        assert ((decision.next_lo <= x) & (x <= decision.next_hi) & (low <= x) & (x <= high)).all()
        assert ((decision.lo <= [0.4, 200]) & (decision.hi >= [0.4, 200])).all()
    assert x[2] > 0.92
    assert check_design(design).steps == 25
    assert np.isfinite(dc_surfaces(design, 5).first).all()


@pytest.mark.parametrize("kind", ["nmpc", "profile"])
def test_a_baseline_goes_on_from_its_stored_state(kind):
    controller, stored = make_controller(Design.load(STORED / f"design-{kind}.npz")), STATES[kind]
    _, decision = controller.step(controller.load(stored["state"]), stored["measurement"])
    assert decision.input == pytest.approx(stored["next_input"], abs=1e-4)


def test_a_process_keeps_its_digest_so_that_old_and_new_runs_are_ranked_together():
    assert (STORED / "interrupted" / "processes" / f"{builtin_process('penicillin').digest}.process.json").exists()


def test_a_finished_folder_opens_whole(copied):
    folder = copied("finished")
    results = open_results(folder)
    assert results.ok
    assert holds(results.summary, STORED / "finished" / "summary.parquet")
    assert holds(results.trajectory("adaptive"), STORED / "finished" / "trajectories" / "adaptive.parquet")
    assert len(load_results(folder).trajectories) == 26
    ranked = json.loads((STORED / "compare.json").read_text())["variants"]
    for new, old in zip(compare(folder).to_pylist(), ranked, strict=True):
        assert {key: new[key] for key in old} == old
    assert compare(folder, optimum=True)["name"].to_pylist() == ["adaptive", "profile"]
    assert "adaptive" in write_report(Store(folder)).read_text()
    assert len(write_figures(Store(folder))) == 4


def test_an_interrupted_folder_resumes_from_its_checkpoint_and_its_journal(copied, cluster, tmp_path):
    store, pump = Store(copied("interrupted")), tmp_path / "pump.txt"
    # The real reactor was left after step 4. Its pump moves here, and its clock is set to a quicker batch just now.
    record = json.loads(store.record_file("real").read_text())
    record["settings"]["plant"] |= {"options": {"file": str(pump)}, "step_seconds": 2.0}
    store.record_file("real").write_text(json.dumps(record))
    start, *events = store.journal("real").path.read_text().splitlines()
    start = json.dumps(json.loads(start) | {"origin": time.time() + 10})
    store.journal("real").path.write_text("\n".join([start, *events, ""]))

    results = resume_campaign(store.folder)
    assert results.ok
    assert results.summary["violations"].to_pylist() == [0, 0, 0]
    assert results.summary["uncertified_steps"].to_pylist()[:2] == [0, 0]
    assert results.summary["final.P"][0].as_py() > 0.995 * 0.9422
    for run, steps in (("simulated", 100), ("real", 12)):
        assert results.trajectory(run)["step"].to_pylist() == list(range(steps + 1))
        assert holds(results.trajectory(run), STORED / "interrupted" / "trajectories" / f"{run}.parquet")
    assert "certified" in results.trajectory("real")["status"].to_pylist()[5:]
    assert float(pump.read_text().split()[-1]) == 0.125
