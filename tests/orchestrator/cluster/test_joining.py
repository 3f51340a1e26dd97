import json
import os
import socket

import pytest
import ray

from dctmpc import InputError
from dctmpc.io import dump_yaml
from orchestrator.cluster import joining
from tests.orchestrator.commands import DCTMPC, PATIENCE, started


@pytest.mark.slow
def test_a_port_that_accepts_and_never_answers_does_not_hang(monkeypatch):
    monkeypatch.setattr(joining, "PROBE_SECONDS", 1)
    monkeypatch.setenv("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")  # keeps Ray's client on loopback
    monkeypatch.setenv("RAY_AUTH_TOKEN", "0" * 64)
    with socket.create_server(("127.0.0.1", 0)) as silent, pytest.raises(InputError, match="No Ray head answers"):
        joining.check_joinable(f"127.0.0.1:{silent.getsockname()[1]}")


@pytest.mark.slow
def test_a_submitted_job_joins_its_cluster_with_auto_and_is_told_if_it_does_not(
    cluster, profile, user_environment, tmp_path
):
    """The variables are those that `ray job submit` sets. Only the job's own cluster would have its working folder."""
    (tmp_path / "c.yaml").write_text(dump_yaml(profile | {"tracking": {"enabled": False}}))
    environment = user_environment | {name: value for name, value in os.environ.items() if name.startswith("RAY_AUTH")}
    environment |= {"RAY_ADDRESS": ray.get_runtime_context().gcs_address, "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}

    def submitted(name, runtime_env, *options):
        job = json.dumps({"runtime_env": runtime_env, "metadata": {"job_submission_id": name}})
        command = [*DCTMPC, "run", tmp_path / "c.yaml", "--out", tmp_path / name, *options]
        with started(command, environment | {"RAY_JOB_CONFIG_JSON_ENV_VAR": job}) as process:
            output, _ = process.communicate(timeout=PATIENCE)
        assert process.returncode == 0, output
        return output

    assert "Warning" not in submitted("joined", {}, "--address", "auto")
    output = submitted("private", {"working_dir": "gcs://_ray_pkg_0123456789abcdef.zip"})
    (warning,) = [line for line in output.splitlines() if "Warning" in line]
    assert warning.startswith("Warning: RAY_ADDRESS is ignored")
    assert "--address auto" in warning


@pytest.mark.parametrize("named", ["http://127.0.0.1:{}", "ray://127.0.0.1:{}", "127.0.0.1:{}", "local"])
def test_auto_checks_the_address_that_it_is_led_to(monkeypatch, named):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        monkeypatch.setenv("RAY_ADDRESS", address := named.format(unused.getsockname()[1]))
        with pytest.raises(InputError, match=rf"{address}.* took this address from RAY_ADDRESS"):
            joining.check_joinable("auto")
