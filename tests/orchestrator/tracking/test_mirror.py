"""The store and its mirror in MLflow, driven chunk by chunk without Ray."""

import math
import socket

import pytest
from mlflow import MlflowClient

from orchestrator.campaign import load_campaign
from orchestrator.listener import Listener
from orchestrator.running.preparation import make_designs, record_campaign
from orchestrator.store import RunWriter, Store
from orchestrator.tracking import tracking_problem
from orchestrator.tracking.bulk import BulkLog
from orchestrator.tracking.mirror import Mirror
from tests.orchestrator.written import catch_up
from workers.actor import ReactorActor

pytestmark = pytest.mark.slow


def begin(folder, campaign):
    """A new store, and a function that stores 40 more steps of its first run."""
    campaign, store = load_campaign(campaign), Store.create(folder)
    record_campaign(store, campaign, None, Listener())
    spec, actor = next(campaign.runs()), ReactorActor(40, math.inf)
    assert not make_designs(store, campaign, Listener())
    writer = RunWriter(store, store.record(spec.run), spec.process)
    writer.begin("here")
    writer.add(actor.begin(spec.reactor, spec.design, store.design(spec.design)))
    return store, lambda: writer.add(actor.advance())


def test_values_are_logged_while_the_run_goes_on(tmp_path, profile, database, mirrored):
    store, advance = begin(tmp_path, profile)
    mirror, client = Mirror(store, database), MlflowClient(database)
    for expected, status in ((40, "RUNNING"), (80, "RUNNING"), (101, "FINISHED")):
        mirror.sync("run-001")
        run_id = store.cursor("run-001")["run_id"]
        assert len(client.get_metric_history(run_id, "x.P")) == expected
        assert client.get_run(run_id).info.status == status
        if status == "RUNNING":
            advance()
    mirror.close(complete=True)
    mirrored(tmp_path, database)


@pytest.mark.parametrize(
    ("owner", "call", "lost"),
    [
        *((MlflowClient, call, 2) for call in ("create_run", "log_batch", "set_terminated")),
        (BulkLog, "send", 1),  # the results
        (BulkLog, "send", 2),  # the curves
    ],
)
def test_a_lost_answer_doubles_nothing(tmp_path, profile, database, mirrored, monkeypatch, owner, call, lost):
    store, advance = begin(tmp_path, profile)
    advance()
    advance()
    real, calls = getattr(owner, call), []

    def lose_one_answer(*arguments, **keywords):
        calls.append(real(*arguments, **keywords))
        if len(calls) == lost:
            raise ConnectionError("the answer was lost")
        return calls[-1]

    monkeypatch.setattr(owner, call, lose_one_answer)
    assert catch_up(store, database)
    assert len(calls) >= 2
    mirrored(tmp_path, database)


def test_runs_are_closed_when_the_orchestrator_dies_without_a_word(tmp_path, profile, database, mirrored):
    store, _ = begin(tmp_path, profile)
    catch_up(store, database)
    parent, children = mirrored(tmp_path, database)
    assert parent.info.status == "KILLED"
    assert children["run-001"].info.status == "KILLED"


def test_a_dead_server_is_reported_and_the_log_can_catch_up(tmp_path, profile, database, mirrored, monkeypatch):
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    store, _ = begin(tmp_path, profile)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        assert not catch_up(store, f"http://127.0.0.1:{unused.getsockname()[1]}")
    assert "incomplete" in tracking_problem(store)
    assert catch_up(store, database)
    assert tracking_problem(store) is None
    mirrored(tmp_path, database)
