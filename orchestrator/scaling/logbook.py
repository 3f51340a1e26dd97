"""A study in MLflow. It is written between trials, when no reactor runs, so it takes no core from one."""

from __future__ import annotations

import logging
import os
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

from orchestrator.scaling.measures import Row
from orchestrator.store import Store, now, write_summary
from orchestrator.tracking.uri import OFFLINE, stored_uri

_IMPATIENT = {"MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1", "MLFLOW_HTTP_REQUEST_TIMEOUT": "20"}


class Logbook:
    """The study is one run in its campaign's experiment, and each trial is there like any other launch."""

    def __init__(self, folder: Path, uri: str | None, name: str) -> None:
        os.environ.update({**_IMPATIENT, **os.environ, **OFFLINE})
        from mlflow import MlflowClient

        logging.getLogger("mlflow").setLevel(logging.WARNING)
        escaped = str(folder.absolute()).replace("%", "%25").replace("?", "%3F")
        self._uri = uri or f"sqlite:///{escaped}/mlflow.db"
        self._client, self._title, self._started = MlflowClient(self._uri), f"scaling ({folder.name})", now()
        artifacts = None
        if self._uri.startswith("sqlite:///"):
            beside = Path(uri.removeprefix("sqlite:///").partition("?")[0]).parent if uri else folder
            artifacts = (beside.absolute() / "mlflow-artifacts").as_uri()
        found = self._client.get_experiment_by_name(name)
        if found and found.lifecycle_stage != "active":
            raise RuntimeError(f"its experiment {name!r} was deleted")
        self._experiment = found.experiment_id if found else self._client.create_experiment(name, artifacts)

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
        except KeyboardInterrupt:
            mirror.close(complete=False)
            raise
        mirror.close(complete=True)
        seconds = time.perf_counter() - began
        write_summary(store)  # now with the MLflow runs' ids
        return seconds

    def log_study(self, settings: Mapping[str, object], summary: Sequence[Row], files: Sequence[Path]) -> None:
        """Metrics are named `<mode>.<column>`, and their step is the number of workers."""
        from mlflow.entities import Metric, Param

        client, status, stamp = self._client, "FAILED", now()
        run = client.create_run(self._experiment, self._started, {"dctmpc.study": "scaling"}, self._title).info.run_id
        try:
            client.log_batch(run, params=[Param(key, str(value)) for key, value in settings.items()])
            for row in summary:
                values = {key: value for key, value in row.items() if key != "mode"}
                metrics = [Metric(f"{row['mode']}.{k}", float(v), stamp, row["workers"]) for k, v in values.items()]
                client.log_batch(run, metrics)
            for file in files:
                client.log_artifact(run, str(file))
            status = "FINISHED"
        finally:
            client.set_terminated(run, status)
