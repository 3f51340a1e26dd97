"""Results go to MLflow first, and artifacts and curves afterwards, wherever the writer is stopped."""

import shutil
import threading
from dataclasses import replace

import pytest
from mlflow import MlflowClient

from orchestrator.store import write_json
from orchestrator.tracking import tracking_problem
from orchestrator.tracking.child_runs import ChildRuns
from orchestrator.tracking.jobs import Part
from orchestrator.tracking.mlflow_reader import read_experiment
from orchestrator.tracking.mlflow_writer import keep_mirrored
from tests.orchestrator.commands import wait_until
from tests.orchestrator.tracking.logged import WHOLE, following, logged
from tests.orchestrator.written import catch_up, store_vats

pytestmark = pytest.mark.slow

RESULTS_ONLY = ("FINISHED", 0, "FINISHED")


def stop_when_comparable(store, uri):
    """Returns the number of runs whose curves the writer said were left."""
    released, hurried, left = threading.Event(), threading.Event(), []
    released.set()
    assert not keep_mirrored(store, uri, released, hurried, lambda count: (left.append(count), hurried.set()))
    return left


def watch_jobs(monkeypatch, after=lambda job: None):
    jobs, send = [], ChildRuns.send

    def watched(self, job):
        due = send(self, job)
        jobs.append((job.run, job.part))
        after(job)
        return due

    monkeypatch.setattr(ChildRuns, "send", watched)
    return jobs


def test_a_campaign_can_be_compared_before_any_curve_is_logged(tmp_path, database):
    store = store_vats(tmp_path, 3, plant={"parameters": {"gain": 1.1}})
    assert stop_when_comparable(store, database) == [3]
    assert logged(store, database) == [RESULTS_ONLY] * 3
    outcomes = read_experiment(tmp_path.name, database)
    assert [outcome.results["objective"] for outcome in outcomes] == [r.results["objective"] for r in store.records()]
    assert {outcome.settings["plant.parameters.gain"] for outcome in outcomes} == {1.1}
    assert "are still to be logged" in tracking_problem(store)
    assert catch_up(store, database)
    assert logged(store, database) == [WHOLE] * 3


def test_a_result_overtakes_long_curves(tmp_path, database, monkeypatch):
    store = store_vats(tmp_path, 2)
    late = store.record("run-001-r2")
    store.save_record(replace(late, status="pending"))
    for name, value in {"child_runs.TURN_SECONDS": 0, "dispatch.POLL_SECONDS": 0, "entries._MAX_BATCH": 12}.items():
        monkeypatch.setattr(f"orchestrator.tracking.{name}", value)
    piece = ("run-001-r1", Part.CURVES)
    jobs = watch_jobs(monkeypatch, lambda job: jobs.count(piece) == 1 and jobs[-1] == piece and store.save_record(late))
    assert catch_up(store, database)
    assert jobs[jobs.index(piece) + 1] == (late.run, Part.RESULTS)
    assert jobs.count(piece) > 2
    assert logged(store, database) == [WHOLE] * 2


def test_live_curves_appear_while_results_wait(tmp_path, database, monkeypatch):
    store = store_vats(tmp_path, 4)
    finished = store.record("run-001-r1")
    store.save_record(replace(finished, status="running", ended=None, rows=5))
    jobs = watch_jobs(monkeypatch)
    with following(store, database):
        wait_until(lambda: ("run-001-r4", Part.CURVES) in jobs)
        assert logged(store, database)[0] == ("RUNNING", 5, "RUNNING")
        store.save_record(finished)
    assert jobs.index((finished.run, Part.LIVE)) < jobs.index(("run-001-r4", Part.RESULTS))
    assert logged(store, database) == [WHOLE] * 4


def test_a_run_that_fails_between_two_logged_steps_gets_its_last_row(tmp_path, database):
    store = store_vats(tmp_path, 1, tracking={"every": 3, "report": False})
    running = replace(store.record("run-001"), status="running", ended=None, rows=5)
    store.save_record(running)
    with following(store, database):
        wait_until(lambda: (store.cursor("run-001") or {}).get("rows") == 5)
        store.save_record(replace(running, status="failed", ended=running.started))
    history = MlflowClient(database).get_metric_history(store.cursor("run-001")["run_id"], "x.level")
    assert sorted(metric.step for metric in history) == [0, 3, 4]


def test_a_backup_from_before_the_curves_gets_them_again(tmp_path, database):
    file, backup = tmp_path / "own.db", tmp_path / "backup.db"
    shutil.copy(database.removeprefix("sqlite:///"), file)
    store, uri = store_vats(tmp_path, 2), f"sqlite:///{file}"
    stop_when_comparable(store, uri)
    shutil.copy(file, backup)
    assert catch_up(store, uri)
    uri = f"sqlite:///{backup}"
    assert logged(store, uri) == [RESULTS_ONLY] * 2
    assert catch_up(store, uri)
    assert logged(store, uri) == [WHOLE] * 2


def test_a_folder_from_before_curves_could_be_chosen_is_complete_as_it_is(tmp_path, database, monkeypatch):
    store = store_vats(tmp_path, 1)
    assert catch_up(store, database)
    manifest, ended = store.manifest(), store.record("run-001").ended
    manifest.execution["tracking"] = {"enabled": True, "every": 1, "report": False}
    store.save_manifest(manifest)
    cursor = {"format": 3, "run_id": store.cursor("run-001")["run_id"], "described": True, "rows": 9, "closed": True}
    write_json(store.cursor_file("run-001"), cursor | {"ended": ended, "attached": True})
    jobs = watch_jobs(monkeypatch)
    assert catch_up(store, database)
    assert jobs == [("run-001", Part.RESULTS)]
    assert logged(store, database) == [WHOLE]


def test_requests_that_arrive_twice_leave_no_twin(tmp_path, database, monkeypatch):
    store, client, create = store_vats(tmp_path, 2), MlflowClient(database), MlflowClient.create_run
    monkeypatch.setattr(MlflowClient, "create_run", lambda *arguments: [create(*arguments) for _ in range(2)][1])
    assert catch_up(store, database)
    assert logged(store, database) == [WHOLE] * 2
    assert len(client.search_runs([client.get_experiment_by_name(tmp_path.name).experiment_id])) == 3
