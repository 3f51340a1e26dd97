"""Searches on Ray and MLflow: whatever happens to one, it tries the same variants."""

import subprocess
import sys

import pytest
from mlflow import MlflowClient

from dctmpc.io import dump_yaml
from orchestrator import open_results, run_campaign
from orchestrator.running import preparation
from orchestrator.store import Store
from orchestrator.store.trials import Trials
from tests.orchestrator.commands import PATIENCE
from tests.orchestrator.searches import FLOW, store_search, vat_search
from tests.orchestrator.written import catch_up

pytestmark = pytest.mark.slow

# The command, which kills itself when its fourth generation has records, but the manifest does not list them yet.
KILLED = """
import os, signal
from orchestrator import cli
from orchestrator.store import Store
save = Store.save_manifest
def save_or_die(store, manifest):
    if len(manifest.search["trials"]) > 12:
        os.kill(os.getpid(), signal.SIGKILL)
    save(store, manifest)
Store.save_manifest = save_or_die
cli.main()
"""


def tried(folder):
    return open_results(folder).summary.select(["run", "trial", FLOW, "plant_seed", "objective"]).to_pylist()


@pytest.fixture(scope="module")
def campaign(tmp_path_factory):
    return vat_search(tmp_path_factory.mktemp("search"), count=18) | {"disturbance": {"bound": {"level": 0.01}}}


@pytest.fixture(scope="module")
def undisturbed(campaign, tmp_path_factory):
    return store_search(tmp_path_factory.mktemp("undisturbed"), campaign)


def test_the_same_workers_serve_every_generation(cluster, campaign, undisturbed, tmp_path):
    results = run_campaign(campaign, tmp_path, workers=2)
    assert results.ok
    assert tried(tmp_path) == tried(undisturbed.folder)
    assert len(set(results.summary["worker"].to_pylist())) <= 2


def test_a_killed_search_resumes_from_its_folder(
    cluster, campaign, undisturbed, database, user_environment, tmp_path, dctmpc
):
    file, out = tmp_path / "c.yaml", tmp_path / "out"
    file.write_text(dump_yaml(campaign | {"tracking": {"report": False, "curves": "none"}}))
    command = [sys.executable, "-c", KILLED, "run", file, "--out", out, "--workers", "1", "--tracking-uri", database]
    killed = subprocess.run(
        command, env=user_environment, capture_output=True, text=True, timeout=PATIENCE, check=False
    )
    assert killed.returncode == -9, killed.stderr
    assert "[24/36]" in killed.stderr
    assert "study" not in killed.stderr
    assert not open_results(out).ok
    assert "Search: 12 of 18 trials" in dctmpc("status", out).output

    file.unlink()
    code, output, error = dctmpc("resume", out, "--workers", 2)
    trials, best = list(Trials.of(undisturbed)), Trials.of(undisturbed).best
    assert code == 0
    assert tried(out) == tried(undisturbed.folder)
    assert "24 of 36 runs are done" in error
    assert "[12/12]" in error
    assert f"The best is trial {best.number}," in output
    assert f"The best is trial {best.number}," in (ranked := dctmpc("compare", out).output)
    assert "Best:" not in ranked
    assert (out / "best.yaml").read_text().startswith(f"# Trial {best.number} ")

    client, store = MlflowClient(database), Store.open(out)
    assert catch_up(store, database)  # which must double nothing
    parent = client.get_run(store.cursor(None)["run_id"])
    assert (parent.info.status, parent.data.params["runs"]) == ("FINISHED", "36")
    history = sorted((m.step, m.value) for m in client.get_metric_history(parent.info.run_id, "search.best_score"))
    assert history == [(n, max(t.score for t in trials[:n] if t.verdict == "feasible")) for n in range(1, 19)]
    assert "best.yaml" in [artifact.path for artifact in client.list_artifacts(parent.info.run_id)]
    assert client.get_run(store.cursor("trial-018-run-002")["run_id"]).data.tags["dctmpc.trial"] == "18"


def test_a_search_stops_early_if_all_its_runs_fail_and_a_resume_goes_on(cluster, tmp_path, dctmpc):
    campaign = vat_search(tmp_path, {"derivatives": {"level": "gain * flow + 9 * level**2"}}, count=40, generation=10)
    del campaign["variants"]["grid"]
    with pytest.warns(RuntimeWarning, match="Stopped early, with 10 pending"):
        run_campaign(campaign, tmp_path / "out")
    code, output, _ = dctmpc("resume", tmp_path / "out")
    assert code == 1
    assert "40 of 40 trials: 40 failed" in output
    assert "No trial is feasible" in output


def test_a_design_that_fails_is_a_result_unless_the_machine_is_to_blame(cluster, tmp_path, dctmpc, monkeypatch):
    design, troubles = preparation.design_controller, [None, ValueError("singular"), MemoryError("full")]

    def troubled(*arguments):
        if troubles and (trouble := troubles.pop(0)):
            raise trouble
        return design(*arguments)

    monkeypatch.setattr(preparation, "design_controller", troubled)
    run_campaign(vat_search(tmp_path, count=4, generation=1, ranges={FLOW: [0, 1]}), out := tmp_path / "out")
    store = Store.open(out)
    assert [trial.verdict for trial in Trials.of(store)] == ["feasible", "failed", "unfinished"]
    assert store.manifest().status == "interrupted"
    dctmpc("resume", out)
    assert [trial.verdict for trial in Trials.of(store)] == ["feasible", "failed", "feasible", "feasible"]
