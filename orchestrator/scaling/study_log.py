"""A study in MLflow. It is written between trials, when no reactor runs, so it takes no core from one."""

from __future__ import annotations

import logging
import os
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

from orchestrator.scaling.measures import Measures
from orchestrator.store import Store, now, write_summary
from orchestrator.tracking.database import prepare_database
from orchestrator.tracking.uri import IMPATIENT, OFFLINE, client_uri, sqlite_uri, stored_uri


class StudyLog:
    """The study is one run in its campaign's experiment, and each trial is there like any other launch."""

    def __init__(self, folder: Path, uri: str | None, name: str) -> None:
        os.environ.update({**IMPATIENT, **os.environ, **OFFLINE})
        from mlflow import MlflowClient

        from orchestrator.tracking.entries import storable_name
        from orchestrator.tracking.experiments import open_experiment

        logging.getLogger("mlflow").setLevel(logging.WARNING)
        self._uri = client_uri(uri or sqlite_uri(folder.absolute() / "mlflow.db"))
        prepare_database(self._uri)
        self._client, self._title, self._started = (
            MlflowClient(self._uri),
            storable_name(f"scaling ({folder.name})"),
            now(),
        )
        self.experiment = open_experiment(self._client, self._uri, name)

    def log_trial(self, store: Store) -> float:
        """Do what a campaign's MLflow writer does, and return the seconds that it took."""
        from orchestrator.tracking.mirror import Mirror

        manifest = store.manifest()
        manifest.tracking_uri, manifest.execution["tracking"]["enabled"] = stored_uri(self._uri), True
        store.save_manifest(manifest)
        began, mirror = time.perf_counter(), Mirror(store, self._uri)
        try:
            for run in manifest.runs:
                mirror.sync(run)
            for run in manifest.runs:
                mirror.attach(run)
        except BaseException:
            mirror.close(complete=False)
            raise
        mirror.close(complete=True)
        seconds = time.perf_counter() - began
        write_summary(store)  # now with the MLflow runs' ids
        return seconds

    def log_study(self, settings: Mapping[str, object], medians: Sequence[Measures], files: Sequence[Path]) -> None:
        """Metrics are named `<mode>.<column>`, and their step is the number of workers."""
        from mlflow.entities import Metric, Param

        client, status, stamp = self._client, "FAILED", now()
        experiment = self.experiment.experiment_id
        run = client.create_run(experiment, self._started, {"dctmpc.study": "scaling"}, self._title).info.run_id
        try:
            client.log_batch(run, params=[Param(key, str(value)) for key, value in settings.items()])
            for row in medians:
                values = {key: value for key, value in row.items() if key != "mode"}
                metrics = [Metric(f"{row['mode']}.{k}", float(v), stamp, row["workers"]) for k, v in values.items()]
                client.log_batch(run, metrics)
            for file in files:
                client.log_artifact(run, str(file))
            status = "FINISHED"
        finally:
            client.set_terminated(run, status)
