import math
import sys

import pytest

from orchestrator import cli, open_results
from tests.orchestrator.commands import Exit

STATES, PARAMETERS = ("X", "S", "P", "V"), ("Y_xs", "S_i")
BY_STEP = [
    *(f"x.{state}" for state in STATES),
    "u.u",
    *(f"{kind}.{name}" for kind in ("estimate", "lo", "hi") for name in PARAMETERS),
    "cover",
    "solve_seconds",
]


@pytest.fixture(scope="session")
def profile():
    """A campaign that needs no model, and draws no report."""
    controller = {"kind": "profile", "inputs": {"u": 0.02}}
    return {"name": "feed", "process": "penicillin", "controller": controller, "tracking": {"report": False}}


@pytest.fixture(scope="session")
def database(tmp_path_factory):
    """The URI of an MLflow store for tests to share, since creating one takes seconds."""
    from mlflow import MlflowClient

    uri = f"sqlite:///{tmp_path_factory.mktemp('mlflow') / 'shared.db'}"
    MlflowClient(uri).search_experiments()
    return uri


@pytest.fixture
def dctmpc(monkeypatch, capsys):
    """Run the command in this process, and return its exit code, output and error output."""

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["dctmpc", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        return Exit(stop.value.code or 0, *capsys.readouterr())

    return call


@pytest.fixture(scope="session")
def mirrored():
    """Assert that MLflow holds each of a folder's values once and no RUNNING run. Returns the parent and children."""
    from mlflow import MlflowClient

    def check(folder, uri=None):
        client, results = MlflowClient(uri or f"sqlite:///{folder}/mlflow.db"), open_results(folder)
        rows = [row for row in results.summary.to_pylist() if row["status"] != "pending"]
        children = {row["run"]: client.get_run(row["mlflow_run_id"]) for row in rows}
        (parent_id,) = {child.data.tags["mlflow.parentRunId"] for child in children.values()}
        parent = client.get_run(parent_id)
        assert parent.info.status != "RUNNING"
        siblings = client.search_runs([parent.info.experiment_id], f"tags.`mlflow.parentRunId` = '{parent_id}'")
        assert len(siblings) == len(rows)
        for row in rows:
            expected = {"finished": "FINISHED", "failed": "FAILED"}.get(row["status"], "KILLED")
            assert children[row["run"]].info.status == expected
            steps = results.trajectory(row["run"]).to_pylist() if row["steps"] else []
            for key in BY_STEP:
                stored = [(s["step"], s["timestamp"], s[key]) for s in steps if s[key] is not None]
                logged = client.get_metric_history(row["mlflow_run_id"], key)
                assert sorted((m.step, m.timestamp, m.value) for m in logged) == stored, key
            if row["status"] == "finished":
                (logged,) = client.get_metric_history(row["mlflow_run_id"], "final.P")
                assert math.isclose(logged.value, steps[-1]["x.P"])
        return parent, children

    return check
