"""Whole campaigns through the Python API, on the shared cluster."""

import io
import os
import signal

import pyarrow.parquet as pq
import pytest
from mlflow import MlflowClient
from rich.console import Console

from dctmpc import InputError, design_controller
from orchestrator import open_results, run_campaign
from orchestrator.campaign import load_campaign
from orchestrator.listener import Listener
from orchestrator.running import preparation
from orchestrator.running.launch import launch
from orchestrator.terminal.summary import print_summary

pytestmark = pytest.mark.slow

ADAPTIVE = {
    "name": "adaptive",
    "process": "penicillin",
    "seed": 7,
    "tracking": {"report": False},
    "controller": {"horizon": 10, "iterations": {"retries": 0}},
    "disturbance": {"bound": {"X": 1e-3, "S": 1e-3, "P": 1e-4, "V": 1e-3}},
    "variants": {
        "list": [
            {"name": "lean", "plant.parameters.Y_xs": 0.35},
            {"name": "[red]alien", "plant.parameters.Y_xs": 0.25},
            {"name": "rich", "plant.parameters.Y_xs": 0.48, "disturbance.kind": "extreme"},
        ]
    },
}


@pytest.fixture(scope="module")
def adaptive(cluster, database, tmp_path_factory):
    return run_campaign(ADAPTIVE, tmp_path_factory.mktemp("adaptive"), workers=2, tracking_uri=database)


def test_the_stored_campaign_gives_the_same_trajectories_on_one_worker_as_on_two(adaptive, tmp_path):
    again = run_campaign(adaptive.folder / "campaign.yaml", tmp_path, workers=1, overrides={"tracking.enabled": False})
    assert adaptive.ok
    assert [len(set(results.summary["worker"].to_pylist())) for results in (adaptive, again)] == [2, 1]
    for run in adaptive.summary["run"].to_pylist():
        first, second = (r.trajectory(run).drop_columns(["timestamp", "solve_seconds"]) for r in (adaptive, again))
        assert first.equals(second)


def test_a_run_is_stored_and_logged_with_all_it_takes_to_repeat_it(adaptive, database, mirrored):
    row = pq.read_table(adaptive.folder / "summary.parquet").to_pylist()[0]
    assert row["run"] == "lean"
    assert row["violations"] == 0
    assert row["uncertified_steps"] == 0
    assert row["true.Y_xs"] == 0.35
    assert row["true.S_i"] == 195
    assert row["w_bound.P"] == 1e-4
    assert row["y_bound.P"] == 0
    plans = pq.read_table(adaptive.folder / "plans/lean.parquet").to_pylist()
    assert {plan["step"] for plan in plans} == {0, 25, 50, 75}
    assert plans[0]["u.u"] == adaptive.trajectory("lean")["u.u"][0].as_py()

    parent, children = mirrored(adaptive.folder, database)
    assert parent.info.status == "FINISHED"
    assert parent.data.metrics["runs.finished"] == 3
    assert parent.data.params["version.casadi"][0].isdigit()
    logged = {"controller.horizon": "10", "plant.parameters.Y_xs": "0.35", "seed": "7", "model_hash": row["model_hash"]}
    logged["controller.iterations.first"] = "30"  # a default
    assert children["lean"].data.params.items() >= (logged | {"plant_seed": str(row["plant_seed"])}).items()
    for folder in ("trajectories", "plans"):
        (artifact,) = MlflowClient(database).list_artifacts(row["mlflow_run_id"], folder)
        assert artifact.file_size == (adaptive.folder / folder / "lean.parquet").stat().st_size


def test_a_plant_that_contradicts_the_model_finishes_and_is_reported(adaptive, database):
    rows = adaptive.summary.to_pylist()
    assert [(row["status"], row["falsified"]) for row in rows] == [("finished", flag) for flag in (False, True, False)]
    assert rows[1]["contradictions"] > 0
    runs = [MlflowClient(database).get_run(row["mlflow_run_id"]) for row in rows]
    assert [run.data.tags["falsified"] for run in runs] == ["false", "true", "false"]

    screen = io.StringIO()
    print_summary(Console(file=screen), adaptive.summary, "final P")
    (flagged,) = [line for line in screen.getvalue().splitlines() if "falsified" in line]
    assert "[red]alien" in flagged


def test_a_dead_actor_without_retries_and_a_failed_design_cost_only_their_own_runs(
    cluster, profile, database, mirrored, tmp_path, monkeypatch
):
    def design(process, controller, *others, **keywords):
        if controller.horizon == 13:
            raise InputError("no plan fits")
        return design_controller(process, controller, *others, **keywords)

    class KillFirstActor(Listener):
        killed = False

        def advanced(self, record, steps):
            if record.status == "running" and not self.killed:
                os.kill(int(record.worker.rpartition(":")[2]), signal.SIGKILL)
                self.killed = True

    monkeypatch.setattr(preparation, "design_controller", design)
    monkeypatch.setattr("orchestrator.running.scheduler.CHUNK_STEPS", 30)
    campaign = load_campaign(
        profile | {"workers": 1, "retries": 0, "variants": {"grid": {"controller.horizon": [12, 13, 14]}}}
    )
    launch(campaign, tmp_path, None, database, KillFirstActor())

    results = open_results(tmp_path)
    killed, refused, last = results.summary.to_pylist()
    assert killed["status"] == "failed"
    assert refused["status"] == "failed"
    assert last["status"] == "finished"
    assert results.ok is False
    assert "died" in killed["error"]
    assert killed["steps"] in (30, 60)
    assert "no plan fits" in refused["error"]
    assert mirrored(tmp_path, database)[0].info.status == "FAILED"


def test_settings_that_allow_no_design_are_bad_input(cluster, profile, tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise InputError("no plan fits")

    monkeypatch.setattr(preparation, "design_controller", refuse)
    (tmp_path / "notes.txt").touch()
    with pytest.raises(InputError, match="no plan fits"):
        run_campaign(profile, tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]
