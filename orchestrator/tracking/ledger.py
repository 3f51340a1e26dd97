"""Which MLflow run belongs to each run of a folder, and how much of it MLflow holds."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from mlflow import MlflowClient
from mlflow.entities import Run
from mlflow.exceptions import MlflowException

from orchestrator.store import Store, write_json
from orchestrator.tracking import entries

_STATUSES = {"finished": "FINISHED", "failed": "FAILED"}


@dataclass(frozen=True)
class Cursor:
    """It is saved after the values that it counts."""

    run_id: str | None = None
    described: bool = False
    rows: int = 0  # whose metrics by step are logged
    closed: bool = False  # whether MLflow has the run's results and its last status
    ended: int | None = None  # the end that MLflow was given, which a resume may since have undone
    attached: bool = False  # whether a closed run has its artifacts
    # The rest is for the campaign alone.
    uri: str | None = None  # the manifest's store
    own: bool = False  # whether that is the folder's own
    experiment: str | None = None
    artifacts: str | None = None  # the experiment's location for them
    problem: str | None = None  # what MLflow refused


def final_status(status: str) -> str:
    """MLflow's word for it. Whatever has neither finished nor failed was cut short."""
    return _STATUSES.get(status, "KILLED")


class Ledger:
    """A `run` of None is the campaign itself, whose MLflow run is the parent of the others."""

    def __init__(self, store: Store, uri: str) -> None:
        self.store, self.client, self.manifest = store, MlflowClient(uri), store.manifest()

    def cursor(self, run: str | None) -> Cursor:
        return Cursor(**(self.store.cursor(run) or {}))

    def save(self, run: str | None, cursor: Cursor) -> Cursor:
        write_json(self.store.cursor_file(run), vars(cursor))
        return cursor

    def held(self, run_id: str) -> Run | None:
        """The MLflow run, unless it has been deleted, alone or with its experiment."""
        try:
            held = self.client.get_run(run_id)
        except MlflowException as error:
            if error.error_code != "RESOURCE_DOES_NOT_EXIST":
                raise
            return None
        return held if held.info.lifecycle_stage == "active" else None

    def find(self, run: str | None, experiment: str) -> Run | None:
        """An MLflow run that no cursor names, as when the answer to `create` was lost."""
        found = self.client.search_runs([experiment], f"tags.`dctmpc.id` = '{self._key(run)}'")
        return found[0] if found else None

    def create(self, run: str | None, experiment: str, name: str, started: int | None, tags: Mapping[str, str]) -> str:
        self.save(run, Cursor())  # so that the next attempt looks for it first
        tags = {**tags, "dctmpc.id": self._key(run), **({"dctmpc.run": run} if run else {})}
        return str(self.client.create_run(experiment, started, tags, entries.storable_name(name)).info.run_id)

    def reopen(self, held: Run) -> None:
        if "error" in held.data.tags:
            self.client.delete_tag(held.info.run_id, "error")
        if held.info.status != "RUNNING":
            self.client.update_run(held.info.run_id, status="RUNNING")

    def running(self, experiment: str) -> Iterator[tuple[str | None, Run]]:
        """This launch's MLflow runs that are RUNNING, each with the run that it was created for."""
        query, token = f"tags.`dctmpc.id` LIKE '{self._key(None)}%' and attributes.status = 'RUNNING'", None
        while True:
            page = self.client.search_runs([experiment], query, page_token=token)
            yield from ((held.data.tags["dctmpc.id"].removeprefix(self._key(None)) or None, held) for held in page)
            if not (token := page.token):
                return

    def _key(self, run: str | None) -> str:
        return f"{self.manifest.launch}/{run or ''}"
