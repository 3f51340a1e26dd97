"""A real MLflow server that goes away, and several writers on PostgreSQL that are killed."""

import re
import shutil
import time

import psutil
import pytest
from mlflow import MlflowClient

from benchmarks.tracking.stores import MlflowServer
from orchestrator.campaign import load_campaign
from orchestrator.listener import Listener
from orchestrator.running.launch import launch
from orchestrator.store import Store
from orchestrator.tracking import Tracker, tracking_problem
from orchestrator.tracking.dispatch import BACKLOG_JOBS
from orchestrator.tracking.uri import client_uri
from tests.orchestrator.commands import ended, wait_until
from tests.orchestrator.tracking.logged import WHOLE, logged
from tests.orchestrator.written import store_vats

pytestmark = pytest.mark.slow


def count_closed(store):
    return sum(bool((store.cursor(run) or {}).get("closed")) for run in store.manifest().runs)


def test_a_server_that_goes_away_and_returns_gets_everything_once(tmp_path, cluster, profile, database, mirrored):
    store, backend = Store(tmp_path / "out"), f"sqlite:///{tmp_path / 'server.db'}"
    shutil.copy(database.removeprefix("sqlite:///"), tmp_path / "server.db")
    server, finished = MlflowServer(backend, tmp_path, workers=1), {}
    campaign = load_campaign(profile | {"name": "outage", "repeats": 16, "workers": 1})

    class Outage(Listener):
        """The server is killed while the first runs are being logged, and started once the writer has missed it."""

        def advanced(self, record, steps):
            count = sum(record.final for record in store.records())
            if count and not finished:
                wait_until(lambda: count_closed(store))
                server.kill()
                finished["at the kill"] = count
            elif len(finished) == 1 and count > finished["at the kill"]:
                wait_until(lambda: "Logging to MLflow failed" in store.log_file.read_text())
                server.start()
                finished["at the return"] = count

    try:
        server.start()
        launch(campaign, store.folder, None, server.uri, Outage())
    finally:
        server.kill()
    assert finished["at the return"] < 16
    assert tracking_problem(store) is None
    parent, children = mirrored(store.folder, backend)
    assert parent.data.metrics == {"runs.finished": 16}
    assert len(MlflowClient(backend).search_runs([parent.info.experiment_id])) == 17
    for run, child in children.items():
        (attached,) = tmp_path.glob(f"mlartifacts/*/{child.info.run_id}/artifacts/trajectories/*")
        assert attached.read_bytes() == store.trajectory_file(run).read_bytes()


def is_waiting_for_a_job(writer):
    before = writer.cpu_times()
    time.sleep(0.2)
    return writer.net_connections("tcp") and writer.cpu_times() == before and writer.status() == psutil.STATUS_SLEEPING


def test_several_writers_share_postgresql_and_may_be_killed(tmp_path, postgresql, monkeypatch):
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "data"))
    store, said = store_vats(tmp_path, BACKLOG_JOBS, tracking={"writers": 2, "report": False}), []
    tracker = Tracker(store, postgresql)

    def pool():
        return [child for child in main.children() if "orchestrator.tracking.pool_writer" in child.cmdline()]

    try:
        wait_until(lambda: re.match(r"process \d+ ", store.tracking_lock.holder() or ""))
        main = psutil.Process(int(store.tracking_lock.holder().split()[1]))
        wait_until(lambda: len(pool()) == 2)
        main.suspend()  # or it might do all the work before they are ready
        hung, other = pool()
        wait_until(lambda: is_waiting_for_a_job(hung) and is_waiting_for_a_job(other))
        hung.suspend()
        try:
            before, written = count_closed(store), other.cpu_times()
            main.resume()
            wait_until(lambda: count_closed(store) >= before + 20)
            assert other.cpu_times() != written
        finally:
            hung.kill()
        wait_until(lambda: "its process ended with code -9" in store.log_file.read_text())  # so it had a job too

        survivors = pool()
        main.kill()
        wait_until(lambda: all(map(ended, [main, *survivors])))
        wait_until(lambda: store.tracking_lock.holder() is None)
        tracker.finish(lambda: False, said.append)
    finally:
        tracker.abandon()
    assert tracker.succeeded, store.log_file.read_text()
    assert ["has every run's parameters, results and status" in text for text in said] == [True]
    client = MlflowClient(uri := client_uri(postgresql))
    assert logged(store, uri) == [WHOLE] * BACKLOG_JOBS
    runs = client.search_runs([client.get_experiment_by_name(tmp_path.name).experiment_id])
    objectives = sorted(len(client.get_metric_history(run.info.run_id, "objective")) for run in runs)
    assert objectives == [0] + [1] * BACKLOG_JOBS  # the parent has none
    assert len(list((tmp_path / "data").rglob("trajectories/*.parquet"))) == BACKLOG_JOBS
