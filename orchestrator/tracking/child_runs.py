"""Log one part of one reactor's run, each value once. Any job may fail and be repeated, by any writer."""

from __future__ import annotations

import time
from dataclasses import replace

from mlflow.entities import RunTag

from orchestrator.campaign import ChosenCurves, TrackingSettings
from orchestrator.store import RunRecord, read_parquet
from orchestrator.tracking import entries
from orchestrator.tracking.bulk import BulkLog
from orchestrator.tracking.jobs import Job, Parent, Part
from orchestrator.tracking.ledger import Cursor, Ledger, final_status

TURN_SECONDS = 1.0  # after which a long run's curves make way for other jobs

_PARENT = "mlflow.parentRunId"


class ChildRuns:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._store, self._client = ledger, ledger.store, ledger.client
        settings = TrackingSettings(**ledger.manifest.execution["tracking"])
        self._every, self._chosen = settings.every, ChosenCurves(settings.curves)
        self._bulk = BulkLog(ledger.client)

    def send(self, job: Job) -> list[Part]:
        """Every job first brings the run's results up to date. Returns the parts that are due after it."""
        record, cursor = self._store.record(job.run), self._ledger.cursor(job.run)
        if cursor.run_id is not None and not job.checked:
            cursor = self._checked(job, cursor)
        if not (cursor.closed and cursor.ended == record.ended):
            cursor = self._send_results(record, cursor, job.parent)
        curves = Part.CURVES if cursor.closed else Part.LIVE
        chosen = self._chosen.includes(record.run, record.name)
        if job.part is curves and chosen and cursor.rows < record.rows:
            cursor = self._send_curves(record, cursor)
        elif job.part is Part.ARTIFACTS and cursor.closed and not cursor.attached:
            cursor = self._send_tables(record.run, cursor)
        due = {
            Part.ARTIFACTS: not cursor.attached and (cursor.closed or job.part is Part.RESULTS),  # or its design
            curves: chosen and cursor.rows < record.rows,
        }
        return [part for part, needed in due.items() if needed]

    def _checked(self, job: Job, cursor: Cursor) -> Cursor:
        """The store may be another than the cursor's, or an older backup, and someone may have deleted a run."""
        ledger = self._ledger
        if (held := ledger.held(str(cursor.run_id))) is None:
            return ledger.save(job.run, Cursor())
        orphaned = held.data.tags.get(_PARENT) != job.parent.run_id
        if orphaned or not cursor.closed or held.info.status == "RUNNING" or held.info.end_time != cursor.ended:
            cursor = ledger.save(job.run, Cursor(cursor.run_id))  # sending values again doubles none
            if orphaned:
                self._client.set_tag(held.info.run_id, _PARENT, job.parent.run_id)
            ledger.reopen(held)
            return cursor
        latest = max((metric.step for metric in held.data.to_proto().metrics), default=0)
        rows = latest + 1 if latest else 0  # the results are at step 0 too
        return ledger.save(job.run, replace(cursor, rows=rows)) if rows < cursor.rows else cursor

    def _send_results(self, record: RunRecord, cursor: Cursor, parent: Parent) -> Cursor:
        params, tags = [], entries.state_tags(record)
        if not cursor.described and (record.rows or record.final or record.worker):  # else it has no model hash yet
            params = entries.run_params(record)
            if self._store.has_design(record.design):
                tags["dctmpc.design"] = f"runs:/{parent.run_id}/designs/{self._store.design_file(record.design).name}"
        if cursor.run_id is None:
            cursor, tags = self._begin(record, parent, tags)
        elif cursor.closed:  # it has been resumed
            self._ledger.reopen(self._client.get_run(cursor.run_id))
        run_id, ended = str(cursor.run_id), record.status != "running"
        # The results of a run that may go on would be logged a second time.
        metrics = entries.result_metrics(record.results, record.ended) if record.final else []
        self._bulk.send(run_id, metrics, params)
        if tags:
            self._client.log_batch(run_id, tags=[RunTag(*tag) for tag in tags.items()], synchronous=True)
        if ended:
            self._client.set_terminated(run_id, final_status(record.status), record.ended)
        skipped = record.final and self._every > 1  # a failed run's last row is known as such only now
        rows = min(cursor.rows, max(record.rows - skipped, 0))
        after = Cursor(run_id, cursor.described or bool(params), rows, ended, record.ended)
        return cursor if after == cursor else self._ledger.save(record.run, after)

    def _begin(self, record: RunRecord, parent: Parent, tags: dict[str, str]) -> tuple[Cursor, dict[str, str]]:
        """Create the MLflow run, unless an earlier attempt did. Also returns those of `tags` that it lacks."""
        ledger, run = self._ledger, record.run
        may_exist = parent.adopted or self._store.cursor_file(run).exists()
        if may_exist and (found := ledger.find(run, parent.experiment_id)):
            ledger.reopen(found)
            return ledger.save(run, Cursor(found.info.run_id)), tags | {_PARENT: parent.run_id}
        tags = entries.identity_tags(record, self._store.process(record.process)) | {_PARENT: parent.run_id} | tags
        return ledger.save(run, Cursor(ledger.create(run, parent.experiment_id, record.name, record.started, tags))), {}

    def _send_curves(self, record: RunRecord, cursor: Cursor) -> Cursor:
        """In the order of the steps, so that MLflow's latest step shows how far they have got."""
        rows = read_parquet(self._store.trajectory_file(record.run))[cursor.rows : record.rows]
        last, deadline = record.rows - 1 if record.final else None, time.monotonic() + TURN_SECONDS
        for covered, metrics in entries.step_batches(rows, self._every, last, band=not record.exactly_measured):
            self._bulk.send(str(cursor.run_id), metrics)
            if time.monotonic() >= deadline:
                return self._ledger.save(record.run, replace(cursor, rows=cursor.rows + covered))
        return self._ledger.save(record.run, replace(cursor, rows=record.rows))

    def _send_tables(self, run: str, cursor: Cursor) -> Cursor:
        for file in (self._store.trajectory_file(run), self._store.plans_file(run)):
            if file.exists():
                self._client.log_artifact(str(cursor.run_id), str(file), file.parent.name)
        return self._ledger.save(run, replace(cursor, attached=True))
