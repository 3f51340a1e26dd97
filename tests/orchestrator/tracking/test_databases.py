"""MLflow's stores, SQLite and PostgreSQL: creating them, and what happens when they refuse something."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
from mlflow import MlflowClient

from orchestrator.store import RunWriter
from orchestrator.tracking import Tracker, await_database, location_notes, tracking_problem
from orchestrator.tracking.mlflow_reader import read_experiment
from orchestrator.tracking.uri import client_uri
from tests.orchestrator.commands import PATIENCE, wait_until
from tests.orchestrator.tracking.logged import WHOLE, following, logged
from tests.orchestrator.written import catch_up, store_vats, texts

pytestmark = pytest.mark.slow


def write_at_once(stores, uri):
    """Each with a writer's process of its own. A collision would be retried, but not without a word in the log."""
    for tracker, store in [(Tracker(store, uri), store) for store in stores]:
        tracker.finish(hurry=lambda: False)
        assert tracker.succeeded, store.log_file.read_text()
        assert "Traceback" not in store.log_file.read_text()


def test_sqlite_survives_a_kill_and_two_campaigns_while_it_is_created(tmp_path):
    stores = [store_vats(tmp_path / name, 1, name="both") for name in ("one", "two")]
    (shared := tmp_path / "shared").mkdir()
    uri = f"sqlite:///{shared}/runs.db"
    killed = Tracker(stores[0], uri)
    try:
        wait_until(
            lambda: any(path.stat().st_size > 200_000 for path in shared.iterdir() if "journal" not in path.name)
        )
    finally:
        killed.abandon()
    assert not (shared / "runs.db").exists()
    write_at_once(stores, uri)
    assert [logged(store, uri) for store in stores] == [[WHOLE], [WHOLE]]
    assert {path.name for path in shared.iterdir()} == {"runs.db", "mlflow-artifacts"}


@pytest.mark.parametrize("released", [False, True])
def test_a_writer_that_is_killed_before_the_wait_for_it_is_replaced(tmp_path, released):
    store, uri = store_vats(tmp_path / "out", 1), f"sqlite:///{tmp_path}/runs.db"
    tracker = Tracker(store, uri)
    if released:
        tracker.release()
    tracker.abandon()
    tracker.finish(hurry=lambda: False)
    assert tracker.succeeded
    assert logged(store, uri) == [WHOLE]


def test_postgresql_takes_two_campaigns_long_names_and_any_password(tmp_path, postgresql, dctmpc, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "data"))
    long = store_vats(tmp_path / "long", 1, name="n" * 200, variants={"grid": {"seed": [1, 2]}})
    names = [f"{'key=1, ' * 30}{record.name}{', key=1' * 30}" for record in long.records()]
    for record, name in zip(long.records(), names, strict=True):
        long.save_record(replace(record, name=name))
    odd = store_vats(tmp_path / "odd", 1)
    record = odd.record("run-001")
    record.status, record.error = "failed", "The pump answered \0."
    odd.save_record(record)
    write_at_once([long, odd], postgresql)
    uri = client_uri(postgresql)
    assert logged(long, uri) == [WHOLE, WHOLE]
    assert logged(odd, uri)[0][:2] == ("FAILED", 9)
    assert [outcome.name for outcome in read_experiment("n" * 200, postgresql)] == names

    code, output, error = dctmpc("sync", long.folder, "--tracking-uri", postgresql)
    artifacts = tmp_path / "data" / "dctmpc" / "mlflow-artifacts"
    assert code == 0, error
    assert f"artifacts are in {artifacts}\n" in output
    assert len(list(artifacts.glob("*/artifacts/trajectories/*.parquet"))) == 3
    assert not (tmp_path / "mlruns").exists()
    assert long.manifest().tracking_uri == f"postgresql://{postgresql.rpartition('@')[2]}"
    assert [word for word in ("hunter2", "tiger") if word in output + error + texts(tmp_path)] == []


def test_artifacts_that_cannot_be_stored_cost_no_value_and_follow_later(tmp_path, database):
    store, client = store_vats(tmp_path, 2), MlflowClient(database)
    (obstacle := tmp_path / "root").touch()
    client.create_experiment(tmp_path.name, obstacle.as_uri())
    assert not catch_up(store, database)
    assert logged(store, database) == [WHOLE, WHOLE]
    assert "the artifacts of run-001-r1 and 1 more failed with" in tracking_problem(store)
    obstacle.unlink()
    assert catch_up(store, database)
    assert tracking_problem(store) is None
    folders = sorted(path.parent.name for path in obstacle.glob("*/artifacts/*/*"))
    assert folders == ["designs", "designs", "processes", "trajectories", "trajectories"]


def test_a_run_that_is_refused_is_closed_and_holds_up_no_other(tmp_path, database):
    store, client = store_vats(tmp_path, 2), MlflowClient(database)
    assert catch_up(store, database)
    for run in store.manifest().runs:
        client.delete_run(store.cursor(run)["run_id"])
    tags = {"dctmpc.id": f"{store.manifest().launch}/run-001-r1", "mlflow.parentRunId": store.cursor(None)["run_id"]}
    taken = client.create_run(client.get_experiment_by_name(tmp_path.name).experiment_id, tags=tags)
    client.log_param(taken.info.run_id, "seed", "another")  # MLflow never changes a parameter
    assert not catch_up(store, database)
    assert logged(store, database) == [("FINISHED", 0, "FINISHED"), WHOLE]
    assert "the results of run-001-r1 failed with" in tracking_problem(store)


@pytest.mark.parametrize("deleted", ["run", "parent", "experiment"])
def test_what_is_deleted_during_a_campaign_is_logged_anew(tmp_path, database, deleted):
    store, client = store_vats(tmp_path, 2), MlflowClient(database)
    finished = store.record("run-001-r1")
    RunWriter(store, store.record(finished.run), store.process(finished.process)).begin("here")
    with following(store, database):
        wait_until(lambda: (store.cursor("run-001-r2") or {}).get("closed"))
        if deleted == "experiment":
            client.delete_experiment(client.get_experiment_by_name(tmp_path.name).experiment_id)
        else:
            client.delete_run(store.cursor(finished.run if deleted == "run" else None)["run_id"])
        store.save_record(finished)
    assert logged(store, database) == [WHOLE, WHOLE]
    moved = [f"The experiment {tmp_path.name} was deleted in MLflow, so this campaign is in {tmp_path.name} (2)."]
    assert location_notes(store) == moved * (deleted == "experiment")


def test_ui_waits_for_a_campaign_that_is_starting(tmp_path):
    made, said = store_vats(tmp_path / "made", 1), []
    with ThreadPoolExecutor(1) as pool, made.lock.held():
        waiting = pool.submit(await_database, tmp_path / "out", said.append)
        wait_until(lambda: said or waiting.done())
        made.folder.rename(tmp_path / "out")  # with its lock held, and no database yet
        with pytest.raises(TimeoutError):
            waiting.result(0.5)
        (tmp_path / "out" / "mlflow.db").touch()
        assert waiting.result(PATIENCE).mlflow_file.exists()
    assert said == [f"Waiting for a campaign to create {tmp_path / 'out' / 'mlflow.db'}"]
