"""Copy the store into MLflow, each value once. Any call may fail and be repeated."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from mlflow import MlflowClient
from mlflow.entities import Metric, Param, RunTag, ViewType

from orchestrator.store import RunRecord, Store, now, read_table, write_json
from orchestrator.tracking import entries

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


class Mirror:
    """One experiment for the campaign's name, a parent run for this launch and a child run for each reactor."""

    def __init__(self, store: Store, uri: str) -> None:
        self._store, self._uri, self._client = store, uri, MlflowClient(uri)
        self._manifest = store.manifest()
        self._experiment: str | None = None
        self._parent: str | None = None
        self._open: set[str] = set()

    def sync(self, run: str) -> None:
        """Bring one run up to date with its record."""
        record, cursor = self._store.record(run), self._cursor(run)
        if cursor.closed:
            return
        tags = {"mlflow.parentRunId": self._parent_id()}
        run_id = self._run_id(run, cursor, record.name, record.started, tags)
        self._open.add(run)
        metrics = []
        if record.rows > cursor.rows:
            metrics = entries.step_metrics(read_table(self._store.trajectory_file(run))[cursor.rows : record.rows])
        ended = record.status != "running"
        if ended:
            metrics += entries.result_metrics(record.results, record.ended)
        self._log(run_id, metrics, [] if cursor.described else entries.run_params(record), _tags(record, ended))
        if ended:
            self._attach(run_id, self._store.trajectory_file(run), "trajectories")
            self._attach(run_id, self._store.plans_file(run), "plans")
            self._client.set_terminated(run_id, _STATUSES.get(record.status, "KILLED"), record.ended)
            self._open.remove(run)
        self._save(run, Cursor(run_id, described=True, rows=record.rows, closed=ended))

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
        if manifest.ended:
            counts = Counter(f"runs.{record.status}" for record in store.records())
            self._log(parent, entries.result_metrics(counts, manifest.ended), [], [])
        self._attach(parent, store.manifest_file)
        self._attach(parent, store.campaign_file)
        status = _STATUSES.get(manifest.status, "KILLED") if complete else "KILLED"
        self._client.set_terminated(parent, status, manifest.ended or now())
        self._save(None, Cursor(parent, described=True, closed=complete))

    def _parent_id(self) -> str:
        if self._parent is None:
            manifest = self._manifest
            name = f"{manifest.name} ({self._store.folder.name})"
            run_id = self._run_id(None, self._cursor(None), name, manifest.started, {})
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
            experiment, key, found = self._experiment_id(), f"{self._manifest.launch}/{run or ''}", []
            if self._store.cursor_file(run).exists():
                found = list(self._client.search_runs([experiment], f"tags.`dctmpc.id` = '{key}'", ViewType.ALL))
            else:
                self._save(run, cursor)
            tags = {**tags, "dctmpc.id": key, **({"dctmpc.run": run} if run else {})}
            created = found[0] if found else self._client.create_run(experiment, started, tags, name)
            cursor.run_id = str(created.info.run_id)
            self._save(run, cursor)
        return cursor.run_id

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
        return Cursor(**(self._store.cursor(run) or {}))

    def _save(self, run: str | None, cursor: Cursor) -> None:
        write_json(self._store.cursor_file(run), vars(cursor))


def _tags(record: RunRecord, ended: bool) -> list[RunTag]:
    tags = []
    if ended or record.results.get("falsified"):
        tags.append(RunTag("falsified", "true" if record.results.get("falsified") else "false"))
    if record.error:
        tags.append(RunTag("error", record.error[:_MAX_TAG_LENGTH]))
    return tags
