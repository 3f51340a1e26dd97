"""What commit 4b5917e stored still opens and resumes. That commit made the files under `v1/`: never remake them."""

import json
import shutil
import time
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

from dctmpc import Design, builtin_process, check_design, dc_surfaces, make_controller
from orchestrator import compare, load_results, open_results, resume_campaign
from orchestrator.campaign import load_campaign
from orchestrator.report import write_figures, write_report
from orchestrator.store import Store

STORED = Path(__file__).with_name("v1")
STATES = json.loads((STORED / "controller-states.json").read_text())  # after ten steps at Y_xs = 0.4, S_i = 200
SEEDS = [5375875856035166117, 882988340146180107, 6543210305771021327, 7578935527901993381]


@pytest.fixture
def copied(tmp_path):
    return lambda name: Path(shutil.copytree(STORED / name, tmp_path / name))


def holds(table, file):
    """Whether the table starts with every value of the stored file."""
    old = pq.read_table(file)
    return table.select(old.column_names)[: len(old)].to_pandas().equals(old.to_pandas())


@pytest.mark.slow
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
    assert design.controller.certificate == "sampled"
    assert np.isfinite(dc_surfaces(design, 5).first).all()


@pytest.mark.parametrize("kind", ["nmpc", "profile"])
@pytest.mark.slow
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
    assert results.summary["certificate"].to_pylist() == ["sampled", None]
    assert len(load_results(folder).trajectories) == 26
    ranked = json.loads((STORED / "compare.json").read_text())["variants"]
    for new, old in zip(compare(folder).to_pylist(), ranked, strict=True):
        assert {key: new[key] for key in old} == old
    assert compare(folder, optimum=True)["name"].to_pylist() == ["adaptive", "profile"]
    assert "adaptive" in write_report(Store(folder)).read_text()
    assert len(write_figures(Store(folder))) == 4


@pytest.mark.slow
def test_an_interrupted_folder_resumes_from_its_checkpoint_and_its_journal(copied, cluster, tmp_path):
    store, pump = Store(copied("interrupted")), tmp_path / "pump.txt"
    # The real reactor was left after step 4. Its pump moves here, and its clock is set to a quicker batch just now.
    record = json.loads(store.record_file("real").read_text())
    record["settings"]["plant"] |= {"options": {"file": str(pump)}, "step_seconds": 2.0}
    record["settings"]["plant"]["factory"] = "tests.workers.real.file_plant:FilePlant"  # which has moved since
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

    assert results.summary["certificate"].to_pylist() == ["sampled"] * 3
    for record in store.records():
        stored = json.loads((STORED / "interrupted" / "designs" / f"{record.design}.json").read_text())
        assert store.design(record.design).controller.certificate == "sampled"
        assert (record.settings["model"]["kind"], record.model_hash) == ("network", stored["model_hash"])
    covers = results.trajectory("simulated")["cover"].to_pylist()
    kept = len(pq.read_table(STORED / "interrupted" / "trajectories" / "simulated.parquet"))
    assert covers[:kept] == [None] * kept
    assert min(covers[kept:-1]) >= 1
    assert "simulated" in write_report(store).read_text()


@pytest.mark.slow
def test_a_folder_that_was_stopped_before_it_listed_its_runs_gets_the_same_runs(copied, cluster):
    store, stored = Store(copied("finished")), Store(STORED / "finished")
    for name in ("runs", "trajectories", "plans", "designs"):
        shutil.rmtree(store.folder / name)
    manifest = store.manifest()
    manifest.runs, manifest.status = [], "interrupted"
    store.save_manifest(manifest)  # as `sync` does, in today's format

    assert resume_campaign(store.folder).ok
    for new, old in zip(store.records(), stored.records(), strict=True):
        assert (new.name, new.seeds, new.varied, new.settings) == (old.name, old.seeds, old.varied, old.settings)
    summary = store.design(store.record("adaptive").design).summary()
    assert (summary["model"], summary["certificate"]) == ("network", "sampled")


def test_variants_keep_their_seeds():
    grid = {"model": [{}, {"hidden": [8]}], "controller": [{}, {"horizon": 9}]}
    runs = load_campaign({"process": "penicillin", "seed": 3, "variants": {"grid": grid}}).runs()
    assert [run.reactor.plant_seed for run in runs] == SEEDS
