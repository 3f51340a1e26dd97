"""The MLflow experiment that a campaign is logged to, and where its artifacts go."""

from __future__ import annotations

import itertools
import os
from pathlib import Path

from mlflow import MlflowClient
from mlflow.entities import Experiment
from mlflow.exceptions import MlflowException

from orchestrator.tracking.entries import storable_name
from orchestrator.tracking.uri import is_database, sqlite_file

_ARTIFACTS = "mlflow-artifacts"


def open_experiment(client: MlflowClient, uri: str, name: str) -> Experiment:
    """MLflow keeps the name of a deleted experiment taken, so its successors are `name (2)`, `name (3)` and on."""
    names = (storable_name(name if number == 1 else f"{name} ({number})") for number in itertools.count(1))
    experiments = (_find_or_create(client, uri, candidate) for candidate in names)
    return next(experiment for experiment in experiments if experiment.lifecycle_stage == "active")


def _find_or_create(client: MlflowClient, uri: str, name: str) -> Experiment:
    if found := client.get_experiment_by_name(name):
        return found
    try:
        return client.get_experiment(client.create_experiment(name, _artifact_location(uri)))
    except MlflowException:
        if found := client.get_experiment_by_name(name):  # another campaign was quicker
            return found
        raise


def _artifact_location(uri: str) -> str | None:
    """A server chooses for itself. For a database, MLflow would choose whichever folder is current.

    Later launches share the experiment, so one launch's output folder is no place for the artifacts of all.
    """
    if file := sqlite_file(uri):
        return file.absolute().with_name(_ARTIFACTS).as_uri()
    if is_database(uri):
        data = Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local" / "share")
        return (data.absolute() / "dctmpc" / _ARTIFACTS).as_uri()
    return None
