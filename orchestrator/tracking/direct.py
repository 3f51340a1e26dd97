"""Log to MLflow from this process, for work that is no campaign and so has no writer of its own."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from orchestrator.store import now
from orchestrator.tracking.database import prepare_database
from orchestrator.tracking.uri import IMPATIENT, OFFLINE, client_uri, sqlite_uri


class DirectLog:
    def __init__(self, folder: Path, uri: str | None, experiment: str) -> None:
        """Without a `uri`, the store is the folder's own."""
        os.environ.update({**IMPATIENT, **os.environ, **OFFLINE})
        from mlflow import MlflowClient

        from orchestrator.tracking.experiments import open_experiment

        logging.getLogger("mlflow").setLevel(logging.WARNING)
        self.uri = client_uri(uri or sqlite_uri(folder.absolute() / "mlflow.db"))
        prepare_database(self.uri)
        self._client, self._title, self._started = MlflowClient(self.uri), folder.name, now()
        self.experiment = open_experiment(self._client, self.uri, experiment)

    def log_run(
        self,
        study: str,
        settings: Mapping[str, Any],
        steps: Iterable[tuple[int, Mapping[str, float]]],
        files: Iterable[Path],
    ) -> None:
        """One run, whose tag `dctmpc.study` says what it is. `steps` has the metrics."""
        from orchestrator.tracking.entries import params, result_metrics, storable_name

        client, status, title = self._client, "FAILED", storable_name(f"{study} ({self._title})")
        run = client.create_run(
            self.experiment.experiment_id, self._started, {"dctmpc.study": study}, title
        ).info.run_id
        try:
            client.log_batch(run, params=params(settings))
            for step, values in steps:
                client.log_batch(run, result_metrics(values, now(), step))
            for file in files:
                client.log_artifact(run, str(file))
            status = "FINISHED"
        finally:
            client.set_terminated(run, status)
