"""MLflow's databases: created whole and once, and kept usable when MLflow is upgraded or their output folder moves."""

from __future__ import annotations

import glob
import hashlib
import logging
import math
import os
import shutil
import sqlite3
import uuid
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from dctmpc import InputError
from orchestrator.store import Store
from orchestrator.tracking.schema import outdated_revision, refuse_outdated
from orchestrator.tracking.uri import OFFLINE, is_database, sqlite_file, sqlite_uri
from workers.lock import Lock

_CREATION_LOCK = int.from_bytes(b"dctmpc")  # PostgreSQL names an advisory lock by a number
_OUTPUTS = ("campaign.json", "fit.json", "trials.parquet")  # The mlflow.db beside any of these is a folder's own.

_log = logging.getLogger("dctmpc.tracking")


def prepare_database(uri: str) -> None:
    """Call before MLflow opens `uri`. It cannot open a database that it left half made, or that two made at once.

    Nor can it open one of an older schema. An output folder's own is upgraded, and any other is refused.
    """
    if (file := sqlite_file(uri)) and _is_blank(file):
        _create_file(file.resolve())
    elif file and _is_own(file.resolve()):
        upgrade_own(file)
    elif uri.startswith("postgresql"):
        _create_tables(uri)
    elif is_database(uri):
        refuse_outdated(uri)


def upgrade_own(file: Path) -> None:
    """Give an output folder's store the installed MLflow's schema. A copy is migrated, and the original is kept."""
    os.environ.update(OFFLINE)
    uri = sqlite_uri(file := file.resolve())
    if not _is_own(file):  # The folder only has a link to it.
        return refuse_outdated(uri)
    try:
        if outdated_revision(uri):
            with _drafting(file) as draft:
                if outdated_revision(uri):
                    _upgrade_file(file, draft)
    except InputError:
        raise
    except Exception as error:  # Each migration may fail in a way of its own.
        cause = str(error).partition("\n")[0][:200]
        raise InputError(
            f"{file}: cannot be brought up to the installed MLflow ({cause}), and is left as it is. If the folder is "
            "read-only, work on a copy. Otherwise move that file away, and rebuild a campaign's with `dctmpc sync`."
        ) from error


def _is_own(file: Path) -> bool:
    return file.name == "mlflow.db" and any(file.with_name(name).exists() for name in _OUTPUTS)


def _is_blank(file: Path) -> bool:
    return not file.exists() or not file.stat().st_size


@contextmanager
def _drafting(file: Path) -> Iterator[Path]:
    """A new name beside the file, for one process at a time. No draft outlasts this, not even one that a kill left."""
    prefix = f".{file.stem}-draft{file.suffix}"
    lock = Lock(file.with_name(f"{prefix}-lock"), "another MLflow writer")
    with lock.held(patience=math.inf):
        try:
            yield file.with_name(f"{prefix}.{uuid.uuid4().hex}")  # MLflow stays connected to each name it has used
        finally:
            for stale in file.parent.glob(f"{glob.escape(prefix)}.*"):
                stale.unlink(missing_ok=True)
        lock.path.unlink(missing_ok=True)  # whoever takes it from now on finds the work done


def _create_file(file: Path) -> None:
    from mlflow import MlflowClient

    file.parent.mkdir(parents=True, exist_ok=True)
    with _drafting(file) as draft:
        if _is_blank(file):
            for suffix in ("-journal", "-wal", "-shm"):
                file.with_name(file.name + suffix).unlink(missing_ok=True)
            MlflowClient(sqlite_uri(draft)).search_experiments()
            if file.exists():
                shutil.copymode(file, draft)
            draft.replace(file)


def _upgrade_file(file: Path, draft: Path) -> None:
    from mlflow import MlflowClient
    from mlflow.db import upgrade

    original = draft.with_name(f"{draft.name}-original")
    with closing(sqlite3.connect(file, timeout=60)) as old, closing(sqlite3.connect(draft)) as new:
        old.backup(new)
    shutil.copy2(file, original)
    upgrade.main([sqlite_uri(draft)], standalone_mode=False)
    MlflowClient(sqlite_uri(draft)).search_experiments()
    with original.open("rb") as copy:
        os.fsync(copy.fileno())
        kept = file.with_name(f"{file.name}.before-{hashlib.file_digest(copy, 'sha256').hexdigest()[:8]}")
    original.replace(kept)
    shutil.copymode(file, draft)
    draft.replace(file)
    _log.warning("%s was upgraded for the installed MLflow. The original is kept as %s.", file, kept.name)


def _create_tables(uri: str) -> None:
    """Also fails at once where MLflow would try to connect for minutes. PostgreSQL undoes a migration cut short."""
    import sqlalchemy
    from mlflow import MlflowClient

    with sqlalchemy.create_engine(uri, poolclass=sqlalchemy.NullPool).begin() as connection:
        connection.execute(sqlalchemy.select(sqlalchemy.func.pg_advisory_xact_lock(_CREATION_LOCK)))
        refuse_outdated(uri)
        MlflowClient(uri).search_experiments(max_results=1)


def relocate_artifacts(store: Store) -> None:
    """MLflow keeps absolute paths, and has no call that changes them. Point them at where the folder now is."""
    if not store.mlflow_file.exists():
        return
    here, names = store.artifacts.as_uri(), (store.manifest().name, (store.cursor(None) or {}).get("experiment"))
    query = "SELECT experiment_id, artifact_location FROM experiments WHERE name IN (?, ?) AND artifact_location != ?"
    try:
        with closing(sqlite3.connect(store.mlflow_file, timeout=60)) as database:
            if not database.execute(query, (*names, here)).fetchall():
                return
        upgrade_own(store.mlflow_file)  # first, so that the original that it keeps is unchanged
        with closing(sqlite3.connect(store.mlflow_file, timeout=60)) as database, database:
            for experiment, before in database.execute(query, (*names, here)).fetchall():
                database.execute(
                    "UPDATE experiments SET artifact_location = ? WHERE experiment_id = ?", (here, experiment)
                )
                database.execute(
                    "UPDATE runs SET artifact_uri = ? || substr(artifact_uri, ?) WHERE experiment_id = ?",
                    (here, len(before) + 1, experiment),
                )
    except sqlite3.Error as error:
        raise InputError(
            f"{store.mlflow_file}: cannot be used ({error}). If it is damaged, delete it and run `dctmpc sync`."
        ) from None
