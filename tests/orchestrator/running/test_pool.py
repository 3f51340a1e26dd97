"""Clusters and settings that a campaign cannot run with."""

import pytest

from dctmpc.io import dump_yaml
from orchestrator import InputError, run_campaign
from tests.orchestrator.commands import assert_refused

UNTRACKED = {"tracking": {"enabled": False}, "workers": 1}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("resources", "needs"),
    [({"cpus": 3}, "3 CPU"), ({"memory": "90TB"}, "GB of memory"), ({"custom": {"licence": 1}}, "1 licence")],
)
def test_a_reactor_that_fits_no_node_is_refused(cluster, profile, tmp_path, resources, needs):
    campaign = profile | UNTRACKED | {"resources": resources, "timeout": {"cluster": 0.1}}
    with pytest.raises(InputError, match=rf"can fit a reactor, which needs .*{needs}\. The most"):
        run_campaign(campaign, tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_resources_limit_how_many_reactors_run_at_once(cluster, profile, tmp_path):
    results = run_campaign(profile | UNTRACKED | {"workers": 2, "repeats": 40, "resources": {"cpus": 2}}, tmp_path)
    assert results.ok
    assert len(set(results.summary["worker"].to_pylist())) == 1


@pytest.mark.slow
def test_a_worker_with_other_code_is_refused(cluster, profile, tmp_path, monkeypatch):
    monkeypatch.setattr("orchestrator.running.pool.code_version", lambda: "9.9 (code 0)")
    with pytest.raises(InputError, match=r"has dctmpc .* \(code \w{12}\), but this is 9\.9 .*Install the same"):
        run_campaign(profile | UNTRACKED, tmp_path)


@pytest.mark.slow
def test_a_worker_without_the_package_is_refused(cluster, profile, tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text("import sys\nsys.modules['workers'] = None\n")
    from workers.actor import spawn_actor

    def spawn(steps, seconds, environment, resources):
        return spawn_actor(steps, seconds, {**environment, "PYTHONPATH": str(tmp_path)}, resources)

    monkeypatch.setattr("orchestrator.running.pool.spawn_actor", spawn)
    with pytest.raises(InputError, match=r"cannot import dctmpc .*Install the same"):
        run_campaign(profile | UNTRACKED, tmp_path / "out")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"resources": {"cpus": 1.5}}, "whole number"),
        ({"resources": {"memory": 500}}, "Give a unit"),
        ({"resources": {"custom": {"CPU": 1}}}, "resources.cpus"),
        ({"tracking": {"every": 0}}, "tracking.every"),
        ({"variants": {"grid": {"retries": [1, 2]}}}, "cannot be varied"),
    ],
)
def test_bad_execution_keys_are_located(profile, tmp_path, dctmpc, keys, message):
    (tmp_path / "c.yaml").write_text(dump_yaml(profile | keys))
    assert_refused(dctmpc("run", tmp_path / "c.yaml", "--out", tmp_path / "out"), "c.yaml, line ", message)


@pytest.mark.parametrize("command", ["resume", "status", "sync"])
def test_a_folder_without_a_campaign_is_refused_and_left_alone(tmp_path, dctmpc, command):
    assert_refused(dctmpc(command, tmp_path), "holds no campaign")
    assert list(tmp_path.iterdir()) == []
