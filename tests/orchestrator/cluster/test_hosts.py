"""Campaigns on a cluster made with `ray start`, whose hosts share a network and no files."""

import os
import shutil
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from dctmpc.io import dump_yaml
from dctmpc.io.cache import KERNELS
from orchestrator import load_results, open_results, run_campaign
from tests.orchestrator.commands import DCTMPC

pytestmark = pytest.mark.slow

PATIENCE = 180
RUNS = 24
ADAPTIVE = {  # a design that other tests have made
    "controller": {"horizon": 10, "iterations": {"retries": 0}},
    "disturbance": {"bound": {"X": 1e-3, "S": 1e-3, "P": 1e-4, "V": 1e-3}},
}
NOISE = {"disturbance": {"bound": {"S": 0.001}}, "measurement": {"bound": {"X": 0.01}}}
DRAFTS = shutil.ignore_patterns("*.tmp*")  # of a test that is compiling meanwhile

SET_RAY_VERSION = """
import json, sys, ray
client = ray._raylet.GcsClient(address=sys.argv[1])
metadata = json.loads(client.internal_kv_get(b"CLUSTER_METADATA", b"cluster"))
metadata["ray_version"] = sys.argv[2] or ray.__version__
client.internal_kv_put(b"CLUSTER_METADATA", json.dumps(metadata).encode(), True, b"cluster")
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("head")


@pytest.fixture(scope="module")
def campaign(folder, profile):
    (folder / "c.yaml").write_text(dump_yaml(profile))
    return folder / "c.yaml"


@pytest.fixture(scope="module")
def server(network, tmp_path_factory):
    """A real MLflow server on a host of its own: its URL, and the folder that it writes."""
    store, host = tmp_path_factory.mktemp("tracker"), network.add("tracker")
    arguments = ["--backend-store-uri", f"sqlite:///{store}/server.db", "--artifacts-destination", store / "artifacts"]
    with (store / "log").open("w") as log:
        host.start(sys.executable, "-m", "mlflow", "server", *arguments, "--host", host.ip, "--workers", 1, output=log)
    return f"http://{host.ip}:5000", store


@pytest.fixture(scope="module")
def head(network, server):
    """It has no cores, so all work is done on other hosts."""
    host = network.add("head", hidden=[server[1]])
    network.start_ray(host, cores=0)
    return host


def wait_for(condition, process):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert process.poll() is None, process.stdout.read()
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return found


def refusal(process, out):
    output, _ = process.communicate(timeout=PATIENCE)
    assert process.returncode == 2, output
    assert "Traceback" not in output
    assert not out.exists()
    return output


def test_a_cluster_that_cannot_be_joined_says_why(network, head, campaign, tmp_path):
    laptop = network.add("laptop")
    cases = {
        "refused the authentication token": (head, network.address, {"RAY_AUTH_TOKEN": "0" * 64}),
        "no authentication token was found": (head, network.address, {"RAY_AUTH_TOKEN": None}),
        "Set RAY_AUTH_MODE=token": (head, network.address, {"RAY_AUTH_MODE": "disabled"}),
        "No Ray cluster answers": (head, f"{laptop.ip}:6379", {}),
        "has no node on this machine": (laptop, network.address, {}),
    }
    started = {
        message: host.start(*DCTMPC, "run", campaign, "--out", tmp_path / message, "--address", address, **changes)
        for message, (host, address, changes) in cases.items()
    }
    for message, process in started.items():
        assert message in refusal(process, tmp_path / message)


def test_another_version_of_ray_is_named(network, head, campaign, tmp_path):
    head.run(sys.executable, "-c", SET_RAY_VERSION, network.address, "2.9.0")
    try:
        process = head.start(*DCTMPC, "run", campaign, "--out", tmp_path / "out", "--address", network.address)
        assert "runs Ray 2.9.0 on Python" in refusal(process, tmp_path / "out")
    finally:
        head.run(sys.executable, "-c", SET_RAY_VERSION, network.address, "")


def test_a_worker_joins_and_another_is_lost(network, head, server, profile, folder, mirrored, cluster):
    (url, store), out, campaign = server, folder / "out", folder / "mixed.yaml"
    variants = [{"name": "adaptive", "repeats": 6, **ADAPTIVE}]
    variants += [{"name": "profile", "repeats": RUNS - 6, "controller": profile["controller"], **NOISE}]
    campaign.write_text(dump_yaml(profile | {"controller": {}, "variants": {"list": variants}}))
    embedded = run_campaign(campaign, folder / "embedded", overrides={"tracking.enabled": False})

    cache = Path(os.environ["DCTMPC_CACHE"])
    first, second = (network.add(name, hidden=[folder, store, cache]) for name in ("first", "second"))
    for host in (first, second):  # Each gets a copy of the machine code, which takes minutes to compile, and no model.
        shutil.copytree(cache / KERNELS, f"/proc/{host.pid}/root/{cache / KERNELS}", ignore=DRAFTS)
    network.start_ray(first, cores=1)
    process = head.start(*DCTMPC, "run", campaign, "--out", out, "--address", network.address, "--tracking-uri", url)

    def actors():
        with suppress(psutil.Error):
            return [found for found in first.processes() if "ray::ReactorActor" in " ".join(found.cmdline())]

    def finished_on():
        rows = open_results(out).summary.to_pylist()
        return [row["worker"].partition(":")[0] for row in rows if row["status"] == "finished"]

    # Freezing the only actor holds the campaign open, with a run in its hands, for as long as the test needs.
    (actor,), changes = wait_for(lambda: time.sleep(0.1) or actors(), process), out / "changes.jsonl"
    wait_for(lambda: changes.exists() and "finished" in changes.read_text(), process)
    actor.suspend()
    assert first.run("ls", "-A", folder) == ""
    network.start_ray(second, cores=1)
    wait_for(lambda: time.sleep(0.3) or "second" in finished_on(), process)
    wait_for(lambda: time.sleep(0.3) or "Uvicorn running" in (store / "log").read_text(), process)
    rows = open_results(out).summary.to_pylist()
    held = {row["run"] for row in rows if row["status"] == "running" and row["worker"].startswith("first:")}
    assert held
    first.switch_off()
    output, _ = process.communicate(timeout=PATIENCE)

    assert process.returncode == 0, output
    assert "Warning" not in output
    assert len(finished_on()) == RUNS
    assert set(finished_on()) == {"first", "second"}
    results = open_results(out)
    assert all(row["worker"].startswith("second:") for row in results.summary.to_pylist() if row["run"] in held)
    assert mirrored(out, f"sqlite:///{store}/server.db")[0].info.status == "FINISHED"
    assert len(list((store / "artifacts").glob("**/trajectories/*.parquet"))) == RUNS

    adaptive = [row for row in results.summary.to_pylist() if row["run"].startswith("adaptive")]
    assert {row["worker"].partition(":")[0] for row in adaptive} == {"first", "second"}
    assert {(row["certificate"], row["uncertified_steps"], row["violations"]) for row in adaptive} == {("proven", 0, 0)}
    assert load_results(out).plans.equals(load_results(embedded.folder).plans)
    for run in embedded.summary["run"].to_pylist():
        ours, theirs = (r.trajectory(run).drop_columns(["timestamp", "solve_seconds"]) for r in (results, embedded))
        assert ours.equals(theirs), run
