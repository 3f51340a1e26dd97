"""The published processes that `dctmpc init` writes, run as they are."""

import pytest

from dctmpc import load_process, optimum
from orchestrator import run_campaign
from orchestrator.campaign import load_campaign
from orchestrator.cli.commands.init import write_examples


@pytest.fixture
def published(tmp_path):
    write_examples(tmp_path)
    return tmp_path / "published"


def test_each_of_ten_processes_loads_credits_its_source_and_has_a_campaign(published):
    files = sorted((published / "processes").glob("*.yaml"))
    assert len(files) == 10
    assert [path.name for path in files] == sorted(path.name for path in published.glob("*.yaml"))
    for path in files:
        runs = list(load_campaign(published / path.name).runs())
        assert [run.name for run in runs] == ["nominal", "low-high", "high-low"]
        assert {run.process.digest for run in runs} == {load_process(path).digest}
        assert "\n# Source" in path.read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["phycocyanin", "pcgym-cstr"])
def test_an_untuned_campaign_is_proven_safe_and_near_the_optimum(name, published, cluster):
    results = run_campaign(published / f"{name}.yaml", published / "out", overrides={"tracking.enabled": False})
    process = load_process(published / "processes" / f"{name}.yaml")
    rows = results.summary.to_pylist()
    assert [(row["status"], row["certificate"], row["violations"]) for row in rows] == [("finished", "proven", 0)] * 3
    for row in rows:
        steps = results.trajectory(row["run"]).to_pandas()
        assert (steps["cover"][:-1] >= 1).all()
        states = steps[[f"x.{state}" for state in process.state_names]].to_numpy()
        best = optimum(process, {parameter: row[f"true.{parameter}"] for parameter in process.parameter_names})
        idle = process.score(states[[0] * len(states)])  # of staying at the initial state
        assert 0.98 <= (process.score(states) - idle) / (best.score - idle) <= 1.001
