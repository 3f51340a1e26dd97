"""Follow a folder of vats with a writer, and read back what MLflow holds of it."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from mlflow import MlflowClient

from orchestrator.tracking.mlflow_writer import keep_mirrored
from tests.orchestrator.commands import PATIENCE

WHOLE = ("FINISHED", 9, "FINISHED")


@contextmanager
def following(store, uri):
    """A writer at work in a thread. It must end with MLflow complete."""
    released = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        writer = pool.submit(keep_mirrored, store, uri, released, threading.Event())
        try:
            yield
        finally:
            released.set()
        assert writer.result(PATIENCE)


def logged(store, uri):
    """Each run's status in MLflow, its number of levels, and its parent's status."""
    client = MlflowClient(uri)
    runs = [client.get_run(store.cursor(run)["run_id"]) for run in store.manifest().runs]
    parents = [client.get_run(run.data.tags["mlflow.parentRunId"]) for run in runs]
    assert {run.info.lifecycle_stage for run in runs + parents} == {"active"}
    return [
        (run.info.status, len(client.get_metric_history(run.info.run_id, "x.level")), parent.info.status)
        for run, parent in zip(runs, parents, strict=True)
    ]
