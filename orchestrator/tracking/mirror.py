"""Copy the store into MLflow, each value once. Any call may fail and be repeated."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from mlflow import MlflowClient
from mlflow.entities import Metric, Param, Run, RunTag
from mlflow.exceptions import MlflowException

from orchestrator.store import RunRecord, Store, now, read_table, write_json
from orchestrator.tracking import entries
from orchestrator.tracking.uri import OWN_URI

_STATUSES = {"finished": "FINISHED", "failed": "FAILED"}  # anything else was cut short: KILLED
_MAX_BATCH = 1000
_MAX_BATCH_PARAMS = 100
_MAX_TAG_LENGTH = 5000


@dataclass
class Cursor:
    """How much of one run MLflow holds. It is saved after the values that it counts."""

    run_id: str | None = None
    described: bool = False
    rows: int = 0
    closed: bool = False
    ended: int | None = None  # the end that MLflow was given, which a resume may since have undone
    uri: str | None = None  # for the campaign alone: the manifest's store, and whether it is the folder's own
    own: bool = False


class Mirror:
    """One experiment for the campaign's name, a parent run for this launch and a child run for each reactor."""

    def __init__(self, store: Store, uri: str) -> None:
        self._store, self._uri, self._client = store, uri, MlflowClient(uri)
        self._manifest = store.manifest()
        self._experiment: str | None = None
        self._parent: str | None = None
        self._adopted = False  # whether the parent was there already, so that children may be too
        self._open: set[str] = set()
        self._checked: set[str | None] = set()
        self._shared: dict[str, set[str]] = {}  # the parent's artifacts, by folder

    def sync(self, run: str) -> None:
        """Bring one run up to date with its record."""
        parent = self._parent_id()
        record, cursor = self._store.record(run), self._cursor(run)
        if cursor.closed and cursor.ended == record.ended:
            return
        known = cursor.run_id is not None
        identity = entries.identity_tags(record, self._store.process(record.process)) | {"mlflow.parentRunId": parent}
        run_id = self._run_id(run, cursor, record.name, record.started, identity)
        if known and run not in self._open:
            self._reopen(run_id)
        self._open.add(run)
        metrics = []
        first = max(cursor.rows - record.final, 0)  # a failed run's last row is known as such only now
        if record.rows > first:
            rows = read_table(self._store.trajectory_file(run))[first : record.rows]
            every = self._manifest.execution["tracking"]["every"]
            metrics = entries.step_metrics(rows, every, record.rows - 1 if record.final else None)
        ended = record.status != "running"
        if record.final:  # the results of a run that may go on would be logged a second time
            metrics += entries.result_metrics(record.results, record.ended)
        described = cursor.described or not (record.rows or record.final or record.worker)  # no model hash yet
        params, links = ([], []) if described else (entries.run_params(record), self._share_inputs(parent, record))
        self._log(run_id, metrics, params, _tags(record, ended) + links)
        if ended:
            self._attach(run_id, self._store.trajectory_file(run), "trajectories")
            self._attach(run_id, self._store.plans_file(run), "plans")
            self._client.set_terminated(run_id, _STATUSES.get(record.status, "KILLED"), record.ended)
            self._open.remove(run)
        self._save(run, Cursor(run_id, cursor.described or not described, record.rows, ended, record.ended))

    def close(self, complete: bool) -> None:
        """End whatever is still open. `complete` says that every change has been synced."""
        for run in sorted(self._open):
            self.sync(run)
            if run in self._open:  # its orchestrator died, and could not record that
                self._client.set_terminated(str(self._cursor(run).run_id), "KILLED", now())
                self._open.remove(run)
        if not complete and self._parent is None:
            return
        store, manifest, parent = self._store, self._store.manifest(), self._parent_id()
        counts, final, last = Counter[str](), True, 0
        for record in store.records():
            counts[f"runs.{record.status}"] += 1
            final, last = final and record.final, max(last, record.ended or 0)
        if final:
            self._log(parent, entries.result_metrics(counts, last), [], [])
        self._attach(parent, store.manifest_file)
        self._attach(parent, store.campaign_file)
        status = _STATUSES.get(manifest.status, "KILLED") if complete else "KILLED"
        self._client.set_terminated(parent, status, manifest.ended or now())
        own = self._uri == OWN_URI
        self._save(None, Cursor(parent, True, 0, complete, manifest.ended, self._manifest.tracking_uri, own))

    def _share_inputs(self, parent: str, record: RunRecord) -> list[RunTag]:
        """Give the parent this run's process and design, unless it has them. Returns the run's link to its design."""
        design = self._store.design_file(record.design)
        designed = self._store.has_design(record.design)
        for file in (self._store.folder / record.process, *[design, design.with_suffix(".json")] * designed):
            if (folder := file.parent.name) not in self._shared:
                self._shared[folder] = {Path(found.path).name for found in self._client.list_artifacts(parent, folder)}
            if file.name not in self._shared[folder]:
                self._attach(parent, file, folder)
                self._shared[folder].add(file.name)
        return [RunTag("dctmpc.design", f"runs:/{parent}/designs/{design.name}")] if designed else []

    def _parent_id(self) -> str:
        if self._parent is None:
            manifest = self._manifest
            name = f"{manifest.name} ({self._store.folder.name})"
            cursor = self._cursor(None)
            self._adopted = cursor.run_id is not None or self._find(None) is not None
            run_id = self._run_id(None, cursor, name, manifest.started, {})
            if self._adopted:
                self._save(None, Cursor(run_id))
                self._reopen(run_id)
            self._log(run_id, [], entries.params({"runs": len(manifest.runs), "version": manifest.versions}), [])
            self._parent = run_id
        return self._parent

    def _experiment_id(self) -> str:
        if self._experiment is None:
            name = self._manifest.name
            found = self._client.get_experiment_by_name(name)
            if found and found.lifecycle_stage != "active":
                raise RuntimeError(f"The experiment {name!r} was deleted in MLflow. Restore it, or use another name.")
            self._experiment = found.experiment_id if found else self._client.create_experiment(name, self._artifacts())
        return self._experiment

    def _artifacts(self) -> str | None:
        """Beside an SQLite database, rather than in whichever folder is current. A server chooses for itself."""
        if self._uri.startswith("sqlite:///"):
            database = Path(self._uri.removeprefix("sqlite:///").partition("?")[0]).absolute()
            return database.with_name(self._store.artifacts.name).as_uri()
        return None

    def _run_id(self, run: str | None, cursor: Cursor, name: str, started: int | None, tags: dict[str, str]) -> str:
        """Create the MLflow run, unless an earlier attempt did so and its answer was lost."""
        if cursor.run_id is None:
            found = self._find(run) if self._adopted or self._store.cursor_file(run).exists() else None
            self._save(run, cursor)
            tags = {**tags, "dctmpc.id": self._key(run), **({"dctmpc.run": run} if run else {})}
            created = found or self._client.create_run(self._experiment_id(), started, tags, name)
            cursor.run_id = str(created.info.run_id)
            self._save(run, cursor)
        return cursor.run_id

    def _key(self, run: str | None) -> str:
        return f"{self._manifest.launch}/{run or ''}"

    def _find(self, run: str | None) -> Run | None:
        found = self._client.search_runs([self._experiment_id()], f"tags.`dctmpc.id` = '{self._key(run)}'")
        return found[0] if found else None

    def _reopen(self, run_id: str) -> None:
        if "error" in self._client.get_run(run_id).data.tags:
            self._client.delete_tag(run_id, "error")
        self._client.update_run(run_id, status="RUNNING")

    def _log(self, run_id: str, metrics: Sequence[Metric], params: Sequence[Param], tags: Sequence[RunTag]) -> None:
        while metrics or params or tags:
            batch, params = params[:_MAX_BATCH_PARAMS], params[_MAX_BATCH_PARAMS:]
            room = _MAX_BATCH - len(batch) - len(tags)
            self._client.log_batch(run_id, metrics[:room], batch, tags, synchronous=True)
            metrics, tags = metrics[room:], []

    def _attach(self, run_id: str, file: Path, folder: str | None = None) -> None:
        if file.exists():
            self._client.log_artifact(run_id, str(file), folder)

    def _cursor(self, run: str | None) -> Cursor:
        """An earlier writer's cursor is checked once: the store may be another, or deleted, or an older backup."""
        cursor = Cursor(**(self._store.cursor(run) or {}))
        if cursor.run_id is not None and run not in self._checked:
            try:
                held = self._client.get_run(cursor.run_id).info
            except MlflowException as error:
                if error.error_code != "RESOURCE_DOES_NOT_EXIST":
                    raise
                held = None
            if held is None or held.lifecycle_stage != "active":
                self._save(run, cursor := Cursor())
            elif not cursor.closed or held.status == "RUNNING" or held.end_time != cursor.ended:
                self._save(run, cursor := Cursor(cursor.run_id))  # sending values again doubles none
        self._checked.add(run)
        return cursor

    def _save(self, run: str | None, cursor: Cursor) -> None:
        write_json(self._store.cursor_file(run), vars(cursor))


def _tags(record: RunRecord, ended: bool) -> list[RunTag]:
    tags = []
    if ended or record.results.get("falsified"):
        tags.append(RunTag("falsified", "true" if record.results.get("falsified") else "false"))
    if record.error:
        tags.append(RunTag("error", record.error[:_MAX_TAG_LENGTH]))
    return tags
