"""The published processes that `dctmpc init` writes, run as they are."""

import pytest

from benchmarks.peers.closed_loop import run_batch
from benchmarks.published.cases import CEILINGS, load_case
from dctmpc import design_controller, load_process, make_controller, optimum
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
@pytest.mark.parametrize("name", CEILINGS)
def test_each_plant_of_each_process_is_covered_and_near_its_ceiling_within_the_budget(name):
    case = load_case(name)
    controller = make_controller(design_controller(case.process))
    for plant, parameters in case.plants.items():
        state = controller.start()

        def policy(x):
            nonlocal state
            state, decision = controller.step(state, x)
            assert decision.rounds <= 30
            return decision.input, decision.cover > 0

        batch = run_batch(case.process, parameters, policy)
        assert (batch.violations.steps, batch.failed_steps) == (0, 0)
        assert case.share(plant, batch.score) > 0.992


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pcgym-cstr"])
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
