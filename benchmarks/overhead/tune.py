"""The peer: Ray Tune with its MLflow callback, reporting the values that dctmpc logs for the same run."""

import sys
import time
from collections.abc import Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import pyarrow as pa
from mlflow import MlflowClient

from benchmarks.overhead.campaigns import Cost

_LOGGED = ("x.", "u.", "solve_seconds")


def step_reports(trajectory: pa.Table) -> list[dict[str, float]]:
    """One report for each step. The last row holds only the final state."""
    return trajectory.select([name for name in trajectory.column_names if name.startswith(_LOGGED)]).to_pylist()[:-1]


def time_tune(folder: Path, runs: int, reports: Sequence[dict[str, float]], uri: str) -> Cost:
    """The cost of a run, on the connected cluster. Its trials replay `reports`, and so simulate nothing."""
    from ray import tune
    from ray.air.integrations.mlflow import MLflowLoggerCallback

    def replay(_: dict[str, Any]) -> None:
        for report in reports:
            tune.report(dict(report))

    client = MlflowClient(uri)
    experiment = client.create_experiment("tune", (folder / "artifacts").as_uri())
    callback = MLflowLoggerCallback(tracking_uri=uri, experiment_name="tune")
    tuner = tune.Tuner(
        replay,
        tune_config=tune.TuneConfig(num_samples=runs, reuse_actors=True),
        run_config=tune.RunConfig(storage_path=str(folder), callbacks=[callback], verbose=0),
    )
    wall, cpu = time.perf_counter(), time.process_time()
    with redirect_stdout(sys.stderr):  # standard output is for the report
        tuner.fit()
    cost = Cost((time.perf_counter() - wall) / runs, (time.process_time() - cpu) / runs, 0.0)
    key = next(iter(reports[0]))
    logged = [len(client.get_metric_history(run.info.run_id, key)) for run in client.search_runs([experiment])]
    if logged != [len(reports)] * runs:
        raise RuntimeError(f"Ray Tune logged {logged} steps, and not {len(reports)} for each of {runs} runs.")
    return cost
