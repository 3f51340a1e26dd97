"""What is written to a database in bulk is what MLflow's client would have written."""

import sys
from collections import Counter

import pytest
import sqlalchemy
from mlflow import MlflowClient
from mlflow.entities import Metric, Param
from mlflow.exceptions import MlflowException

from orchestrator.tracking import bulk
from orchestrator.tracking.bulk import BulkLog
from orchestrator.tracking.uri import client_uri

pytestmark = pytest.mark.slow

NOW = 1_800_000_000_000
VALUES = [0.1 + 0.2, 0.0, 2.0, -sys.float_info.max, 5e-324, 1 / 3]
CURVES = [Metric(key, value, NOW + step, step) for key in ("x.θ", "u.a b") for step, value in enumerate(VALUES)]
PARAMS = [Param("seed", "007"), Param("plant.θ", "'%s' :x ?"), Param("empty", ""), Param("long", "é" * 6000)]
BATCHES = [
    ([], PARAMS),
    (CURVES[2:4], []),
    (CURVES[:3], []),  # earlier steps, one of them again
    (CURVES[::-1], []),
    ([Metric("x.θ", 9.0, NOW, 5), Metric("u.a b", -9.0, NOW + 9, 5)], []),  # the last step at other times
    ([Metric("x.θ", 7.0, NOW + 5, 5), Metric("x.θ", 8.0, NOW + 5, 5), Metric("x.θ", 7.0, NOW + 5, 5)], []),
    ([Metric("objective", 1.5, 0, 0)], [Param("later", "1")]),
]


@pytest.fixture(params=["database", "postgresql"])
def uri(request):
    return client_uri(request.getfixturevalue(request.param))


def new_run(client):
    return client.create_run("0").info.run_id


def rows(uri, run):
    """Those of every table, with the run's id masked."""
    with sqlalchemy.create_engine(uri, poolclass=sqlalchemy.NullPool).connect() as connection:
        return Counter(
            (table, repr(row).replace(run, "RUN"))
            for table in sqlalchemy.inspect(connection).get_table_names()
            for row in connection.exec_driver_sql(f'SELECT * FROM "{table}"')
        )


def changes(uri, run, send):
    """The rows that each batch adds to the whole database, and those that it removes."""
    before = rows(uri, run)
    for metrics, params in BATCHES:
        send(run, metrics, params)
        after = rows(uri, run)
        yield after - before, before - after
        before = after


def test_the_rows_are_the_client_s_own(uri, monkeypatch):
    """It fails for a schema that `REVISIONS` lacks."""
    client = MlflowClient(uri)
    expected = list(changes(uri, new_run(client), client.log_batch))
    monkeypatch.delattr(MlflowClient, "log_batch")
    assert list(changes(uri, new_run(client), BulkLog(client).send)) == expected
    assert all(added for added, _ in expected)


def test_what_the_client_refuses_is_refused_and_leaves_nothing(uri):
    client = MlflowClient(uri)
    log, run, deleted = BulkLog(client), new_run(client), new_run(client)
    log.send(run, [], PARAMS[:1])
    client.delete_run(deleted)
    before = rows(uri, run)
    for target, params, words in [
        (run, [Param("new", "1"), Param("seed", "8")], "Changing param values"),
        (deleted, PARAMS, "must be in the 'active' state"),
        ("0" * 32, PARAMS, "not found"),
    ]:
        with pytest.raises(MlflowException, match=words):
            log.send(target, CURVES, params)
    with pytest.raises(MlflowException):  # after the parameters and some values are written
        log.send(run, [*CURVES, Metric(None, 1.0, NOW, 0)], PARAMS[1:])
    assert rows(uri, run) == before

    for _ in range(2):
        log.send(run, CURVES, PARAMS)
        assert client.get_run(run).data.params == {param.key: param.value for param in PARAMS}
        assert [metric.value for metric in client.get_metric_history(run, "x.θ")] == VALUES


def test_a_schema_that_is_not_known_is_left_to_the_client(database, monkeypatch):
    client, calls = MlflowClient(database), []
    monkeypatch.setattr(bulk, "REVISIONS", ())
    monkeypatch.setattr(MlflowClient, "log_batch", lambda _, *given, synchronous: calls.append(given))
    BulkLog(client).send(run := new_run(client), CURVES, PARAMS)
    assert calls == [(run, CURVES, PARAMS)]
    assert not client.get_run(run).data.metrics
