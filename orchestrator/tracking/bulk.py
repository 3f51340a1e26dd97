"""Log metrics and parameters in bulk. In a database, MLflow's client takes far longer for a value than its INSERT."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from operator import itemgetter
from typing import Any

import sqlalchemy as sql
from alembic.migration import MigrationContext
from mlflow import MlflowClient
from mlflow.entities import Metric, Param
from sqlalchemy.dialects import postgresql, sqlite

REVISIONS = ("f4a9b2c7d1e6",)  # of MLflow's schema, for which the tests have found these rows to be the client's own

_DIALECTS = {"postgresql": postgresql, "sqlite": sqlite}
_RECENCY = ("step", "timestamp", "value")  # MLflow's latest value is the greatest in these
_RUNS = sql.table("runs", *map(sql.column, ("run_uuid", "lifecycle_stage")))
_PARAMS = sql.table("params", *map(sql.column, ("run_uuid", "key", "value")))
_METRICS, _LATEST = (
    sql.table(name, *map(sql.column, ("run_uuid", "key", *_RECENCY, "is_nan")))
    for name in ("metrics", "latest_metrics")
)


class BulkLog:
    """Writes the rows that the client would, in one transaction on the client's own connection.

    The client is left all else: a server, another database or schema, a deleted run, and parameters given twice.
    """

    def __init__(self, client: MlflowClient) -> None:
        self._client = client

    def send(self, run_id: str, metrics: Sequence[Metric], params: Sequence[Param] = ()) -> None:
        """For what `entries` makes, whose values are finite and whose keys are valid. Sending again adds nothing."""
        if (metrics or params) and not (self._store and self._insert(run_id, metrics, params)):
            self._client.log_batch(run_id, metrics, params, synchronous=True)

    @cached_property
    def _store(self) -> Any:
        """The client's, if it is a database that is known."""
        store: Any = getattr(getattr(self._client, "_tracking_client", None), "store", None)
        if getattr(store, "db_type", None) not in _DIALECTS or not hasattr(store, "ManagedSessionMaker"):
            return None
        with store.ManagedSessionMaker() as session:
            revision = MigrationContext.configure(session.connection()).get_current_revision()
        return store if revision in REVISIONS else None

    @cached_property
    def _metric_statements(self) -> tuple[sql.Insert, sql.Insert]:
        insert = _DIALECTS[self._store.db_type].insert
        latest = insert(_LATEST)
        given, held = (sql.tuple_(*(row[name] for name in _RECENCY)) for row in (latest.excluded, _LATEST.c))
        changes = {name: latest.excluded[name] for name in (*_RECENCY, "is_nan")}
        return (
            insert(_METRICS).on_conflict_do_nothing(),
            latest.on_conflict_do_update(index_elements=["key", "run_uuid"], set_=changes, where=given > held),
        )

    def _insert(self, run_id: str, metrics: Sequence[Metric], params: Sequence[Param]) -> bool:
        """False if it has written nothing, and the client is to decide."""
        shared = {"run_uuid": run_id, "is_nan": False}
        rows = [{"key": m.key, "step": m.step, "timestamp": m.timestamp, "value": m.value, **shared} for m in metrics]
        latest = {row["key"]: row for row in sorted(rows, key=itemgetter(*_RECENCY))}
        with self._store.ManagedSessionMaker(read_only=False) as session:
            execute = session.connection().execute
            if execute(sql.select(_RUNS.c.lifecycle_stage).where(_RUNS.c.run_uuid == run_id)).scalar() != "active":
                return False
            if params:
                try:
                    execute(_PARAMS.insert(), [{"run_uuid": run_id, "key": p.key, "value": p.value} for p in params])
                except sql.exc.IntegrityError:
                    session.rollback()
                    return False
            if rows:
                add, keep_latest = self._metric_statements
                execute(add, rows)
                execute(keep_latest, list(latest.values()))
        return True
