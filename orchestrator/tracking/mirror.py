"""A campaign in MLflow: an experiment for its name, a parent run for this launch and a child run for each reactor."""

from __future__ import annotations

import logging
from collections import Counter
from contextlib import suppress
from pathlib import Path

from mlflow.entities import Experiment, Run
from mlflow.exceptions import MlflowException

from orchestrator.credentials import mask_secrets, without_credentials
from orchestrator.store import Store, now
from orchestrator.store.trials import Trials, unasked
from orchestrator.tracking import entries
from orchestrator.tracking.child_runs import ChildRuns
from orchestrator.tracking.experiments import open_experiment
from orchestrator.tracking.jobs import Job, Parent, Part
from orchestrator.tracking.ledger import Cursor, Ledger, final_status
from orchestrator.tracking.search_log import SearchLog
from orchestrator.tracking.uri import OWN_URI

_MAX_PROBLEM_LENGTH = 300

_log = logging.getLogger("dctmpc.tracking")


class Mirror:
    """Any call may fail and be repeated. However many writers take its jobs, only this writes to the parent."""

    def __init__(self, store: Store, uri: str) -> None:
        self._ledger = ledger = Ledger(store, uri)
        self._store, self._uri, self._client, self._manifest = store, uri, ledger.client, ledger.manifest
        self.children = ChildRuns(ledger)
        self._search = SearchLog(ledger, trials) if (trials := Trials.of(store)) else None
        self._found: Experiment | None = None
        self._parent: Parent | None = None
        self._checked: set[str] = set()
        self._shared: dict[str, set[str]] = {}  # the parent's artifacts, by folder

    def renew(self) -> bool:
        """Raises unless MLflow answers. True if someone has deleted the parent run: every run is then due again."""
        if self._ledger.held(self.parent().run_id):
            return False
        self._found, self._parent, self._checked, self._shared = None, None, set(), {}
        return True

    def job(self, run: str, part: Part) -> Job:
        """Until `confirm` is called, the run's cursor is in doubt, as is one that an earlier writer left."""
        job = Job(run, part, self.parent(), run in self._checked)
        if part is Part.ARTIFACTS:
            self._share_inputs(run)
        self._checked.discard(run)
        return job

    def confirm(self, run: str) -> None:
        """The run's latest job has been done."""
        self._checked.add(run)

    def sync(self, run: str) -> None:
        """Bring one run's results, status and curves up to date with its record, in this process."""
        due = self._send(run, Part.RESULTS)
        while curves := {Part.LIVE, Part.CURVES}.intersection(due):
            due = self._send(run, curves.pop())

    def attach(self, run: str) -> None:
        """Send the artifacts of a run that has begun, in this process."""
        if self._ledger.cursor(run).run_id is not None:
            self._send(run, Part.ARTIFACTS)

    def log_search(self) -> None:
        """Bring a search's progress up to date, once there is a parent run."""
        if self._search and self._parent:
            self._search.send(self._parent.run_id)

    def close(self, complete: bool, problem: str | None = None) -> bool:
        """End whatever is still open, and return whether MLflow holds everything.

        `complete` says that every run's results have been tried, and `problem` what is missing all the same.
        """
        if not complete and self._parent is None:
            return False
        store, manifest, parent = self._store, self._store.manifest(), self.parent()
        runs = {None, *manifest.runs}
        for run, held in [pair for pair in self._ledger.running(parent.experiment_id) if pair[0] in runs]:
            with suppress(MlflowException):  # it is logged by the outbox, or else raised by the parent's calls
                self._end_leftover(run, held)
        counts, final, last = Counter[str](), True, 0
        for record in store.records():
            counts[f"runs.{record.status}"] += 1
            final, last = final and record.final, max(last, record.ended or 0)
        self.log_search()
        if final and not any(unasked(manifest)):
            self._client.log_batch(parent.run_id, entries.result_metrics(counts, last), synchronous=True)
        status = final_status(manifest.status) if complete else "KILLED"
        self._client.set_terminated(parent.run_id, status, manifest.ended or now())
        try:
            self._attach(store.manifest_file)
            self._attach(store.campaign_file)
            if manifest.search:
                self._attach(store.best_file)
        except Exception as error:
            _log.exception("MLflow did not take the campaign's own artifacts")
            problem = problem or f"the campaign's artifacts failed with {type(error).__name__}: {error}"
        cursor = Cursor(
            parent.run_id,
            described=True,
            closed=complete and problem is None,
            ended=manifest.ended,
            uri=self._manifest.tracking_uri,
            own=self._uri == OWN_URI,
            experiment=self._experiment().name,
            artifacts=without_credentials(self._experiment().artifact_location),
            problem=problem and mask_secrets(problem, self._uri).splitlines()[0][:_MAX_PROBLEM_LENGTH],
        )
        return self._ledger.save(None, cursor).closed

    def parent(self) -> Parent:
        """The parent run, which is created or reopened if need be."""
        if self._parent is None:
            ledger, manifest = self._ledger, self._manifest
            known = ledger.cursor(None).run_id
            held = (ledger.held(known) if known else None) or ledger.find(None, self._experiment().experiment_id)
            if held:
                run_id, self._found = held.info.run_id, self._client.get_experiment(held.info.experiment_id)
            else:
                name = f"{manifest.name} ({self._store.folder.name})"
                run_id = ledger.create(None, self._experiment().experiment_id, name, manifest.started, {})
            ledger.save(None, Cursor(run_id, experiment=self._experiment().name))
            if held:
                ledger.reopen(held)
            search = manifest.search  # its runs are given as planned, since a parameter cannot change
            runs = search["count"] * search["trial_runs"] if search else len(manifest.runs)
            params = entries.params({"runs": runs, "version": manifest.versions})
            self._client.log_batch(run_id, params=params, synchronous=True)
            self._parent = Parent(run_id, self._experiment().experiment_id, adopted=held is not None)
        return self._parent

    def _send(self, run: str, part: Part) -> list[Part]:
        due = self.children.send(self.job(run, part))
        self.confirm(run)
        return due

    def _end_leftover(self, run: str | None, held: Run) -> None:
        """Its results were refused or not yet due, or its orchestrator died and could not record that.

        Or it is an empty twin, made by a request that MLflow's client repeated or had given up.
        """
        run_id = held.info.run_id
        if run is not None:
            with suppress(MlflowException):
                self._send(run, Part.RESULTS)
        cursor = self._ledger.cursor(run)
        if cursor.run_id != run_id:
            if not held.data.params:
                self._client.delete_run(run_id)
        elif run is not None and not cursor.closed:
            self._client.set_terminated(run_id, final_status(self._store.record(run).status), now())

    def _share_inputs(self, run: str) -> None:
        """Give the parent this run's process and design, unless it has them."""
        record = self._store.record(run)
        design, designed = self._store.design_file(record.design), self._store.has_design(record.design)
        processes = (self._store.folder / name for name in (record.process, record.plant_process) if name)
        for file in (*processes, *[design, design.with_suffix(".json")] * designed):
            if (folder := file.parent.name) not in self._shared:
                listed = self._client.list_artifacts(self.parent().run_id, folder)
                self._shared[folder] = {Path(found.path).name for found in listed}
            if file.name not in self._shared[folder]:
                self._attach(file, folder)
                self._shared[folder].add(file.name)

    def _experiment(self) -> Experiment:
        self._found = self._found or open_experiment(self._client, self._uri, self._manifest.name)
        return self._found

    def _attach(self, file: Path, folder: str | None = None) -> None:
        if file.exists():
            self._client.log_artifact(self.parent().run_id, str(file), folder)
