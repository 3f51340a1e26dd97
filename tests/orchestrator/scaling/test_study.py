import signal
from types import SimpleNamespace

import pyarrow as pa
import pytest
from matplotlib.image import imread
from mlflow import MlflowClient

from dctmpc.io import dump_yaml
from orchestrator import open_results
from orchestrator.scaling.measures import measure, median_rows, with_speedups
from orchestrator.scaling.points import Mode, default_counts, list_points
from orchestrator.store import read_parquet
from orchestrator.store.files import write_parquet
from tests.orchestrator.commands import assert_refused


@pytest.fixture
def campaign(tmp_path, profile):
    (tmp_path / "c.yaml").write_text(dump_yaml(profile | {"name": "scaled", "repeats": 2}))
    return tmp_path / "c.yaml"


@pytest.mark.slow
def test_a_study_is_stored_logged_and_drawn(dctmpc, cluster, campaign, database, mirrored, tmp_path, monkeypatch):
    monkeypatch.setattr("orchestrator.scaling.launch.available_cores", lambda: 1)
    out, handler = tmp_path / "out", signal.getsignal(signal.SIGTERM)
    code, output, error = dctmpc("scale", campaign, "--out", out, "--repeats", 1, "--tracking-uri", database)
    assert code == 0, error
    assert "2 workers outnumber the 1 core" in output
    assert signal.getsignal(signal.SIGTERM) == handler

    summary, trials = (read_parquet(out / f"{name}.parquet").to_pylist() for name in ("scaling", "trials"))
    assert [(row["mode"], row["workers"], row["runs"], row["steps"], row["oversubscribed"]) for row in summary] == [
        ("strong", 1, 2, 200, False),
        ("strong", 2, 2, 200, True),
        ("weak", 1, 2, 200, False),
        ("weak", 2, 4, 400, True),
    ]
    for trial in trials:
        results = open_results(out / trial["folder"]).summary
        assert trial["workers_used"] == len(set(results["worker"].to_pylist())) <= trial["workers"]
        assert trial["step_seconds_max"] == max(results["solve_seconds_max"].to_pylist())
        assert trial["tracking_seconds"] > 0
    assert mirrored(out / trials[-1]["folder"], database)[0].info.status == "FINISHED"

    client = MlflowClient(database)
    experiment = client.get_experiment_by_name("scaled").experiment_id
    (study,) = client.search_runs([experiment], "tags.`dctmpc.study` = 'scaling'")
    logged = {metric.step: metric.value for metric in client.get_metric_history(study.info.run_id, "weak.speedup")}
    assert logged == pytest.approx({row["workers"]: row["speedup"] for row in summary[2:]})
    plots = {"speedup.png", "time.png", "steps.png"}
    assert {file.path for file in client.list_artifacts(study.info.run_id)} > plots
    assert all(imread(out / plot).std() > 0 for plot in plots)


def test_time_is_split_as_the_average_worker_spent_it(tmp_path):
    """Two workers take their first steps at 102 s and 104 s. The second's clock is an hour ahead."""
    runs = {"a": ("one", 102, 106, 0), "b": ("one", 107, 111, 0), "c": ("two", 104, 108, 3600)}
    records = []
    for run, (worker, first, last, skew) in runs.items():
        stamps = [1000 * (skew + second) for second in (first, first + 2, last)]
        write_parquet(tmp_path / run, pa.table({"timestamp": stamps, "solve_seconds": [1.0, 2.0, None]}))
        records.append(SimpleNamespace(run=run, worker=worker, ended=1000 * last))
    row = measure(SimpleNamespace(records=lambda: records, trajectory_file=tmp_path.joinpath), 100, 112)
    expected = {"startup": 3, "running": 8, "solving": 4.5, "plant": 1.5, "scheduling": 2, "closing": 1}
    assert {phase: row[f"{phase}_seconds"] for phase in expected} == pytest.approx(expected)
    assert row["steps_per_second"] == 6 / 8
    assert row["workers_used"] == 2
    assert row["step_seconds_p50"] == 1.5


def test_speedup_is_relative_to_the_median_at_the_fewest_workers():
    fixed = {"mode": "strong", "runs": 8, "steps": 800, "cores": 8, "oversubscribed": False}
    rates = [(2, 90), (2, 100), (2, 170), (8, 280), (8, 300), (8, 360)]
    low, high = median_rows(with_speedups([fixed | {"workers": n, "steps_per_second": rate} for n, rate in rates]))
    assert low["speedup"] == 1
    assert low["efficiency"] == 1
    assert high["speedup_min"] == 2.8
    assert high["speedup"] == 3
    assert high["speedup_max"] == 3.6
    assert high["efficiency"] == 0.75


def test_weak_scaling_keeps_the_runs_for_each_worker(campaign):
    points = list_points(campaign, [], [2, 6], Mode.WEAK)
    assert [(p.campaign.execution.workers, len(list(p.campaign.runs()))) for p in points] == [(2, 2), (6, 6)]


def test_default_numbers_of_workers():
    assert default_counts(12, None) == [1, 2, 4, 8, 12]
    assert default_counts(64, 5) == [1, 2, 4, 5]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--workers", "1,x"], "such as 1,2,4"),
        (["--workers", "0,1"], "such as 1,2,4"),
        (["--workers", "1,4"], "--set repeats=16"),
        (["--workers", "2,3", "--mode", "weak"], "3 is no multiple of 2"),
        (["--set", "variants.grid.repeats=[1, 2]"], "Use --mode strong"),
        (["--set", "workers=2"], "Use --workers"),
        (["--set", "controller.horizn=3"], "Did you mean horizon?"),
        (["--tracking-uri", "nonsense"], "is not a tracking URI"),
        (["--address", "head"], "HOST:PORT"),
        (["--address", "ray://localhost:10001"], "Ray Client"),
    ],
)
def test_bad_input_is_refused_and_leaves_nothing(dctmpc, campaign, tmp_path, arguments, words):
    assert_refused(dctmpc("scale", campaign, "--out", tmp_path / "out", *arguments), words)
    assert not (tmp_path / "out").exists()


def test_a_folder_in_use_is_left_alone(dctmpc, campaign, tmp_path):
    assert_refused(dctmpc("scale", campaign, "--out", tmp_path), "is not empty")
    assert list(tmp_path.iterdir()) == [campaign]
