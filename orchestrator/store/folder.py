"""The layout of an output folder, and access to what it holds."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from dctmpc import Design, InputError, Process
from dctmpc.io.files import atomic, write_files
from orchestrator.credentials import without_credentials
from orchestrator.store.files import as_json, fold_tail, read_json, read_process, write_json
from orchestrator.store.records import Manifest, RunRecord, add_implied
from workers import json_lines
from workers.lock import Lock
from workers.real.journal import Journal
from workers.results.tables import FORMAT
from workers.spec import as_truth

_FOLDERS = ("runs", "trajectories", "plans", "designs", "processes", "tracking", "journals")
_FILES = ("campaign.json", "campaign.yaml", "summary.parquet", "changes.jsonl", "dctmpc.log", "mlflow.db")
_ARTIFACTS, _CODE = "mlflow-artifacts", "controller-code"


class Changes(NamedTuple):
    runs: list[str]  # whose records have changed, once they had begun
    offset: int  # with which to ask for the later ones


class Store:
    """No file names the folder's own path, apart from MLflow's database."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder = folder.absolute()
        self.manifest_file, self.campaign_file, self.summary_file, self._changes, self.log_file, self.mlflow_file = (
            folder / name for name in _FILES
        )
        self._runs, self._trajectories, self._plans, self._cursors = (
            folder / name for name in ("runs", "trajectories", "plans", "tracking")
        )
        self.artifacts, self.code = folder / _ARTIFACTS, folder / _CODE
        self.best_file = folder / "best.yaml"  # only a search writes it
        self.mlflow_draft = folder / ".mlflow-draft.db"  # how the names of its drafts and their lock begin
        self.lock = Lock(folder / ".orchestrator.lock", "another dctmpc")
        self.tracking_lock = Lock(folder / ".tracking.lock", "an MLflow writer")
        self.guardian_lock = Lock(folder / ".guardian.lock", "a guardian that is writing the safe inputs")
        self._processes: dict[str, Process] = {}

    @classmethod
    def create(cls, folder: Path) -> Store:
        """Claim `folder` for a new campaign. Of two claims at once, one fails."""
        taken = InputError(
            f"{folder}: already holds results, which are never overwritten. Choose another folder, "
            "or finish its campaign with `dctmpc resume`."
        )
        try:
            if any(os.path.lexists(folder / name) for name in ("campaign.json", "summary.parquet")):
                raise taken
            if clashes := [name for name in (*_FILES, *_FOLDERS, _ARTIFACTS, _CODE) if os.path.lexists(folder / name)]:
                raise InputError(f"{folder}: holds {clashes[0]}, which would be overwritten. Choose another folder.")
            folder.mkdir(parents=True, exist_ok=True)
            for name in _FOLDERS:
                (folder / name).mkdir()
        except OSError as error:
            if isinstance(error, FileExistsError) and folder.is_dir():
                raise taken from None
            raise InputError(f"{folder}: cannot be used as a folder ({error.strerror}). Choose another.") from None
        return cls(folder)

    @classmethod
    def open(cls, folder: Path) -> Store:
        store = cls(folder)
        if not store.manifest_file.is_file():
            raise InputError(f"{folder}: holds no campaign. Name the folder that `dctmpc run --out` wrote.")
        return store

    def is_unused(self) -> bool:
        """Whether the folder is missing, or holds no more than `create` makes."""
        try:
            return {path.name for path in self.folder.iterdir()} <= {*_FOLDERS, self.lock.path.name}
        except OSError as error:
            return isinstance(error, FileNotFoundError)

    def discard(self) -> None:
        """Undo `create`, for a campaign that was refused before any run began."""
        for name in (*_FOLDERS, _ARTIFACTS, _CODE):
            shutil.rmtree(self.folder / name, ignore_errors=True)
        for name in (*_FILES, self.lock.path.name, self.tracking_lock.path.name, self.guardian_lock.path.name):
            (self.folder / name).unlink(missing_ok=True)
        for suffix in ("-journal", "-wal", "-shm"):  # the writer may have been killed in mid-write
            self.mlflow_file.with_name(self.mlflow_file.name + suffix).unlink(missing_ok=True)
        for draft in self.folder.glob(f"{self.mlflow_draft.name}*"):
            draft.unlink(missing_ok=True)
        if not any(self.folder.iterdir()) and not self.folder.is_symlink() and self.folder != Path.cwd():
            with suppress(OSError):  # a mount point
                self.folder.rmdir()

    def tidy(self) -> None:
        """Clear up after a crash: drafts, a torn line, and the empty folders that a copy may have left out."""
        for name in _FOLDERS:
            (self.folder / name).mkdir(exist_ok=True)
        for name in {"", *_FOLDERS} - {"tracking"}:  # a writer may still be at work there
            for draft in (self.folder / name).glob(".*.[0-9]*.tmp"):
                if name or draft.name[1:].startswith((*_FILES, self.best_file.name)):
                    draft.unlink()
        for partial in (self.folder / "designs").glob(".partial-*"):  # the first release's drafts
            shutil.rmtree(partial)
        json_lines.drop_torn_line(self._changes)

    def record_file(self, run: str) -> Path:
        return self._runs / f"{run}.json"

    def trajectory_file(self, run: str) -> Path:
        return self._trajectories / f"{run}.parquet"

    def plans_file(self, run: str) -> Path:
        return self._plans / f"{run}.parquet"

    def fold_tails(self, run: str) -> None:
        """For a run that has been cut short: leave all its rows in its Parquet files."""
        fold_tail(self.trajectory_file(run))
        fold_tail(self.plans_file(run))

    def journal(self, run: str) -> Journal:
        return Journal(self.folder / "journals" / f"{run}.jsonl")

    def design_file(self, key: str) -> Path:
        return self.folder / "designs" / f"{key}.npz"

    def cursor_file(self, run: str | None) -> Path:
        """How far MLflow has got with a run, or with the campaign itself. No run's name starts with `@`."""
        return self._cursors / f"{run or '@campaign'}.json"

    def manifest(self) -> Manifest:
        manifest = Manifest(**read_json(self.manifest_file))
        manifest.tracking_uri = without_credentials(manifest.tracking_uri)  # format 1 kept a password that held a /
        return manifest

    def save_manifest(self, manifest: Manifest) -> None:
        write_json(self.manifest_file, vars(manifest))

    def save_campaign(self, text: str) -> None:
        with atomic(self.campaign_file) as file:
            file.write(text.encode())

    def record(self, run: str) -> RunRecord:
        record = RunRecord(**read_json(self.record_file(run)))
        add_implied(record.settings)
        return record

    def records(self) -> Iterator[RunRecord]:
        return map(self.record, self.manifest().runs)

    def observed_records(self) -> Iterator[RunRecord]:
        """The records for a reader. A run that a crash left `running` is `interrupted`, as a resume will record."""
        for record in self.records():
            if record.status != "running" or self.lock.holder():
                yield record
                continue
            latest = self.record(record.run)  # it may have ended since, and its campaign too
            yield replace(latest, status="interrupted") if latest.status == "running" else latest

    def save_record(self, *records: RunRecord) -> None:
        """Several at once cost less than each alone."""
        write_files({self.record_file(record.run): as_json(vars(record)) for record in records})
        if begun := [record for record in records if record.status != "pending"]:
            json_lines.append(self._changes, *({"format": FORMAT, "run": r.run, "status": r.status} for r in begun))

    def changes(self, offset: int = 0) -> Changes:
        tail = json_lines.tail(self._changes, offset)
        return Changes(list(dict.fromkeys(entry["run"] for entry in tail.entries)), tail.offset)

    def process(self, name: str) -> Process:
        if name not in self._processes:
            self._processes[name] = read_process(self.folder / name)
        return self._processes[name]

    def judged_process(self, record: RunRecord) -> Process:
        """The one that says what a run's limits and objective came to: for a simulation, the true one."""
        return self.process(record.process if record.real else record.plant_process or record.process)

    def reactor_data(self, record: RunRecord) -> dict[str, Any]:
        truth = record.plant_process and as_truth(self.process(record.plant_process))
        return record.reactor_data() | {"truth": truth}

    def save_process(self, name: str, process: Process) -> None:
        write_json(self.folder / name, process.to_dict())

    def has_design(self, key: str) -> bool:
        return self.design_file(key).exists() and self.design_file(key).with_suffix(".json").exists()

    def design(self, key: str) -> Design:
        return Design.load(self.design_file(key))

    def save_design(self, key: str, design: Design) -> None:
        design.save(self.design_file(key))
        about = {"model_hash": design.model_hash, "seconds": dict(design.seconds), "choices": design.summary()}
        write_json(self.design_file(key).with_suffix(".json"), about)

    def cursor(self, run: str | None) -> dict[str, Any] | None:
        return read_json(self.cursor_file(run)) if self.cursor_file(run).exists() else None
