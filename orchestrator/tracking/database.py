"""The output folder's own MLflow database: created whole, and kept right when the folder moves."""

from __future__ import annotations

import sqlite3
from contextlib import closing

from dctmpc import InputError
from orchestrator.store import Store


def prepare_database(store: Store) -> None:
    """For the writer, whose working folder is the store's. MLflow cannot open a database that it left half made."""
    if not store.mlflow_file.exists():
        from mlflow import MlflowClient

        draft = store.mlflow_draft.name
        for name in (draft, f"{draft}-journal", f"{store.mlflow_file.name}-journal"):
            (store.folder / name).unlink(missing_ok=True)
        MlflowClient(f"sqlite:///{draft}").search_experiments()
        store.mlflow_draft.replace(store.mlflow_file)
    relocate_artifacts(store)


def relocate_artifacts(store: Store) -> None:
    """MLflow keeps absolute paths, and has no call that changes them. Point them at where the folder now is."""
    if not store.mlflow_file.exists():
        return
    here, name = store.artifacts.as_uri(), store.manifest().name
    try:
        with closing(sqlite3.connect(store.mlflow_file, timeout=60)) as database, database:
            query = "SELECT experiment_id, artifact_location FROM experiments WHERE name = ? AND artifact_location != ?"
            for experiment, before in database.execute(query, (name, here)).fetchall():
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
