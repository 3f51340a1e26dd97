"""Copy the store into MLflow, each value once. Any call may fail and be repeated."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from mlflow import MlflowClient
from mlflow.entities import Experiment, Metric, Param, Run, RunTag
from mlflow.exceptions import MlflowException

from orchestrator.credentials import mask_secrets, without_credentials
from orchestrator.store import RunRecord, Store, now, read_parquet, write_json
from orchestrator.tracking import entries
from orchestrator.tracking.experiments import open_experiment
from orchestrator.tracking.uri import OWN_URI

_STATUSES = {"finished": "FINISHED", "failed": "FAILED"}  # anything else was cut short: KILLED
_MAX_BATCH = 1000
_MAX_BATCH_PARAMS = 100
_MAX_PROBLEM_LENGTH = 300
_PARENT = "mlflow.parentRunId"

_log = logging.getLogger("dctmpc.tracking")


@dataclass
class Cursor:
    """How much of one run MLflow holds. It is saved after the values that it counts."""

    run_id: str | None = None
    described: bool = False
    rows: int = 0
    closed: bool = False
    ended: int | None = None  # the end that MLflow was given, which a resume may since have undone
    attached: bool = False  # whether a closed run has its artifacts
    # The rest is for the campaign alone.
    uri: str | None = None  # the manifest's store
    own: bool = False  # whether that is the folder's own
    experiment: str | None = None
    artifacts: str | None = None  # the experiment's location for them
    problem: str | None = None  # what MLflow refused


class Mirror:
    """One experiment for the campaign's name, a parent run for this launch and a child run for each reactor."""

    def __init__(self, store: Store, uri: str) -> None:
        self._store, self._uri, self._client = store, uri, MlflowClient(uri)
        self._manifest = store.manifest()
        self._found: Experiment | None = None
        self._parent: str | None = None
        self._adopted = False  # whether the parent was there already, so that children may be too
        self._open: set[str] = set()
        self._checked: set[str | None] = set()
        self._shared: dict[str, set[str]] = {}  # the parent's artifacts, by folder

    def renew(self) -> bool:
        """Raises unless MLflow answers. True if someone has deleted the parent run: every run is then due again."""
        if self._held(self._parent_id()):
            return False
        self._found, self._parent, self._checked, self._shared = None, None, set(), {}
        return True

    def sync(self, run: str) -> None:
        """Bring one run's values and status up to date with its record."""
        try:
            self._sync(run)
        except Exception:
            self._checked.discard(run)  # someone may have deleted it
            raise

    def attach(self, run: str) -> None:
        """Send the artifacts that belong to what has been synced."""
        cursor = Cursor(**(self._store.cursor(run) or {}))
        if cursor.run_id is None or cursor.attached:
            return
        if cursor.closed:
            self._attach(cursor.run_id, self._store.trajectory_file(run), "trajectories")
            self._attach(cursor.run_id, self._store.plans_file(run), "plans")
        self._share_inputs(self._store.record(run))
        if cursor.closed:
            self._save(run, replace(cursor, attached=True))

    def close(self, complete: bool, problem: str | None = None) -> bool:
        """End whatever is still open, and return whether MLflow holds everything.

        `complete` says that every change has been tried, and `problem` which of them failed.
        """
        for run in sorted(self._open):
            with suppress(MlflowException):  # it is logged by the outbox, or else raised by the parent's calls
                self.sync(run)
            if run in self._open:  # its values were refused, or its orchestrator died and could not record that
                record, run_id = self._store.record(run), (self._store.cursor(run) or {}).get("run_id")
                with suppress(MlflowException):
                    self._client.set_terminated(str(run_id), _STATUSES.get(record.status, "KILLED"), now())
        if not complete and self._parent is None:
            return False
        store, manifest, parent = self._store, self._store.manifest(), self._parent_id()
        counts, final, last = Counter[str](), True, 0
        for record in store.records():
            counts[f"runs.{record.status}"] += 1
            final, last = final and record.final, max(last, record.ended or 0)
        if final:
            self._log(parent, entries.result_metrics(counts, last), [], [])
        status = _STATUSES.get(manifest.status, "KILLED") if complete else "KILLED"
        self._client.set_terminated(parent, status, manifest.ended or now())
        cursor = Cursor(parent, True, ended=manifest.ended, uri=self._manifest.tracking_uri, own=self._uri == OWN_URI)
        cursor.experiment = self._experiment().name
        cursor.artifacts = without_credentials(self._experiment().artifact_location)
        try:
            self._attach(parent, store.manifest_file)
            self._attach(parent, store.campaign_file)
        except Exception as error:
            _log.exception("MLflow did not take the campaign's own artifacts")
            problem = problem or f"the campaign's artifacts failed with {type(error).__name__}: {error}"
        cursor.closed = complete and problem is None
        cursor.problem = problem and mask_secrets(problem, self._uri).splitlines()[0][:_MAX_PROBLEM_LENGTH]
        self._save(None, cursor)
        return cursor.closed

    def _sync(self, run: str) -> None:
        parent = self._parent_id()
        record, cursor = self._store.record(run), self._cursor(run)
        if cursor.closed and cursor.ended == record.ended:
            return
        known = cursor.run_id is not None
        identity = entries.identity_tags(record, self._store.process(record.process)) | {_PARENT: parent}
        run_id = self._run_id(run, cursor, record.name, record.started, identity)
        if known and run not in self._open:
            self._reopen(run_id)
        self._open.add(run)
        metrics = []
        first = max(cursor.rows - record.final, 0)  # a failed run's last row is known as such only now
        if record.rows > first:
            rows = read_parquet(self._store.trajectory_file(run))[first : record.rows]
            every = self._manifest.execution["tracking"]["every"]
            metrics = entries.step_metrics(
                rows, every, record.rows - 1 if record.final else None, band=not record.exactly_measured
            )
        if record.final:  # the results of a run that may go on would be logged a second time
            metrics += entries.result_metrics(record.results, record.ended)
        params, tags = [], entries.state_tags(record)
        if not cursor.described and (record.rows or record.final or record.worker):  # else it has no model hash yet
            params = entries.run_params(record)
            if self._store.has_design(record.design):
                design = self._store.design_file(record.design).name
                tags.append(RunTag("dctmpc.design", f"runs:/{parent}/designs/{design}"))
        self._log(run_id, metrics, params, tags)
        if ended := record.status != "running":
            self._client.set_terminated(run_id, _STATUSES.get(record.status, "KILLED"), record.ended)
            self._open.remove(run)
        self._save(run, Cursor(run_id, cursor.described or bool(params), record.rows, ended, record.ended))

    def _share_inputs(self, record: RunRecord) -> None:
        """Give the parent this run's process and design, unless it has them."""
        parent, design = self._parent_id(), self._store.design_file(record.design)
        designed = self._store.has_design(record.design)
        for file in (self._store.folder / record.process, *[design, design.with_suffix(".json")] * designed):
            if (folder := file.parent.name) not in self._shared:
                self._shared[folder] = {Path(found.path).name for found in self._client.list_artifacts(parent, folder)}
            if file.name not in self._shared[folder]:
                self._attach(parent, file, folder)
                self._shared[folder].add(file.name)

    def _parent_id(self) -> str:
        if self._parent is None:
            manifest = self._manifest
            name = f"{manifest.name} ({self._store.folder.name})"
            cursor = self._cursor(None)
            self._adopted = cursor.run_id is not None or self._find(None) is not None
            run_id = self._run_id(None, cursor, name, manifest.started, {})
            if self._adopted:
                self._found = self._client.get_experiment(self._client.get_run(run_id).info.experiment_id)
                self._save(None, Cursor(run_id, experiment=self._found.name))
                self._reopen(run_id)
            self._log(run_id, [], entries.params({"runs": len(manifest.runs), "version": manifest.versions}), [])
            self._parent = run_id
        return self._parent

    def _experiment(self) -> Experiment:
        self._found = self._found or open_experiment(self._client, self._uri, self._manifest.name)
        return self._found

    def _run_id(self, run: str | None, cursor: Cursor, name: str, started: int | None, tags: dict[str, str]) -> str:
        """Create the MLflow run, unless an earlier attempt did so and its answer was lost."""
        if cursor.run_id is None:
            found = self._find(run) if self._adopted or self._store.cursor_file(run).exists() else None
            self._save(run, cursor)
            tags = {**tags, "dctmpc.id": self._key(run), **({"dctmpc.run": run} if run else {})}
            experiment = self._experiment().experiment_id
            created = found or self._client.create_run(experiment, started, tags, entries.storable_name(name))
            cursor.run_id = str(created.info.run_id)
            self._save(run, cursor)
        return cursor.run_id

    def _key(self, run: str | None) -> str:
        return f"{self._manifest.launch}/{run or ''}"

    def _find(self, run: str | None) -> Run | None:
        found = self._client.search_runs([self._experiment().experiment_id], f"tags.`dctmpc.id` = '{self._key(run)}'")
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
            if (held := self._held(cursor.run_id)) is None:
                self._save(run, cursor := Cursor())
            elif run is not None and held.data.tags.get(_PARENT) != self._parent:  # its parent was deleted
                self._save(run, cursor := Cursor(cursor.run_id))
                self._client.set_tag(held.info.run_id, _PARENT, self._parent)
            elif not cursor.closed or held.info.status == "RUNNING" or held.info.end_time != cursor.ended:
                self._save(run, cursor := Cursor(cursor.run_id))  # sending values again doubles none
        self._checked.add(run)
        return cursor

    def _held(self, run_id: str) -> Run | None:
        """The run, unless it has been deleted, alone or with its experiment."""
        try:
            held = self._client.get_run(run_id)
        except MlflowException as error:
            if error.error_code != "RESOURCE_DOES_NOT_EXIST":
                raise
            return None
        return held if held.info.lifecycle_stage == "active" else None

    def _save(self, run: str | None, cursor: Cursor) -> None:
        write_json(self._store.cursor_file(run), vars(cursor))
