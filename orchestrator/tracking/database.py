"""MLflow's databases: created whole and once, and kept right when their output folder moves."""

from __future__ import annotations

import glob
import math
import shutil
import sqlite3
import uuid
from contextlib import closing
from pathlib import Path

from dctmpc import InputError
from orchestrator.store import Store
from orchestrator.tracking.uri import sqlite_file, sqlite_uri
from workers.lock import Lock

_CREATION_LOCK = int.from_bytes(b"dctmpc")  # PostgreSQL names an advisory lock by a number


def prepare_database(uri: str) -> None:
    """Call before MLflow opens `uri`. It cannot open a database that it left half made, or that two made at once."""
    if file := sqlite_file(uri):
        if _is_blank(file):
            _create_file(file.resolve())
    elif uri.startswith("postgresql"):
        _create_tables(uri)


def _is_blank(file: Path) -> bool:
    return not file.exists() or not file.stat().st_size


def _create_file(file: Path) -> None:
    from mlflow import MlflowClient

    file.parent.mkdir(parents=True, exist_ok=True)
    prefix = f".{file.stem}-draft{file.suffix}"
    lock = Lock(file.with_name(f"{prefix}-lock"), "another MLflow writer")
    with lock.held(patience=math.inf):
        if _is_blank(file):
            journals = (file.with_name(file.name + suffix) for suffix in ("-journal", "-wal", "-shm"))
            for stale in (*file.parent.glob(f"{glob.escape(prefix)}.*"), *journals):
                stale.unlink(missing_ok=True)
            draft = file.with_name(f"{prefix}.{uuid.uuid4().hex}")  # MLflow stays connected to each name it has used
            MlflowClient(sqlite_uri(draft)).search_experiments()
            if file.exists():
                shutil.copymode(file, draft)
            draft.replace(file)
        lock.path.unlink(missing_ok=True)  # whoever takes it from now on finds the database made


def _create_tables(uri: str) -> None:
    """Also fails at once where MLflow would try to connect for minutes. PostgreSQL undoes a migration cut short."""
    import sqlalchemy
    from mlflow import MlflowClient

    with sqlalchemy.create_engine(uri, poolclass=sqlalchemy.NullPool).begin() as connection:
        connection.execute(sqlalchemy.select(sqlalchemy.func.pg_advisory_xact_lock(_CREATION_LOCK)))
        MlflowClient(uri).search_experiments(max_results=1)


def relocate_artifacts(store: Store) -> None:
    """MLflow keeps absolute paths, and has no call that changes them. Point them at where the folder now is."""
    if not store.mlflow_file.exists():
        return
    here, names = store.artifacts.as_uri(), (store.manifest().name, (store.cursor(None) or {}).get("experiment"))
    try:
        with closing(sqlite3.connect(store.mlflow_file, timeout=60)) as database, database:
            query = "SELECT experiment_id, artifact_location FROM experiments WHERE name IN (?, ?)"
            for experiment, before in database.execute(
                f"{query} AND artifact_location != ?", (*names, here)
            ).fetchall():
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
