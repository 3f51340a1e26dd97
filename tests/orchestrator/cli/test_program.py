"""The command as a process of its own: what it connects to, prints and serves."""

import ipaddress
import re
import shutil
import signal
import subprocess
import sys
import urllib.request

import psutil
import pyarrow.parquet as pq
import pytest

from dctmpc.io import dump_yaml
from tests.orchestrator.commands import DCTMPC, PATIENCE, ended, started, wait_until

pytestmark = pytest.mark.slow

LOOPBACK_UP = (
    "import fcntl, os, socket, struct, sys;"
    "fcntl.ioctl(socket.socket(), 0x8914, struct.pack('16sH22x', b'lo', 0x41));"  # SIOCSIFFLAGS: up and running
    "os.execvp(sys.argv[1], sys.argv[1:])"
)


def tracer(trace):
    """A prefix that traces a command's connections in a network with only loopback, or None if that is not allowed."""
    strace = ["strace", "-f", "--seccomp-bpf", "-e", "trace=connect", "-o", str(trace)]
    if shutil.which("strace") and shutil.which("unshare"):
        for unshare in (["unshare", "--net"], ["unshare", "--net", "--map-root-user"]):
            prefix = [*unshare, sys.executable, "-c", LOOPBACK_UP, *strace]
            if subprocess.run([*prefix, "true"], capture_output=True, check=False).returncode == 0:
                return prefix
    return None


@pytest.fixture(scope="module")
def launched(tmp_path_factory, profile, user_environment):
    """Three runs on an embedded cluster. The second's plant runs into a pole, and cannot be integrated."""
    folder = tmp_path_factory.mktemp("launched")
    variants = {"grid": {"plant.parameters.S_i": [200, -1e5, 1000]}}
    (folder / "c.yaml").write_text(dump_yaml(profile | {"variants": variants}))
    prefix = tracer(folder / "trace")
    command = [*(prefix or []), *DCTMPC, "run", "c.yaml", "--out", "my results"]
    done = subprocess.run(
        command, cwd=folder, env=user_environment, capture_output=True, text=True, timeout=PATIENCE, check=False
    )
    return folder / "my results", done, prefix and (folder / "trace").read_text()


def test_a_campaign_connects_to_loopback_only(launched):
    _, done, trace = launched
    if trace is None:
        pytest.skip("needs strace, and permission to create a network namespace")
    assert "2 finished" in done.stdout
    found = re.findall(r'inet_addr\("([^"]+)"\)|inet_pton\(AF_INET6, "([^"]+)"', trace)
    addresses = {ipaddress.ip_address((v4 or v6).removeprefix("::ffff:")) for v4, v6 in found}
    assert addresses
    assert {address for address in addresses if not address.is_loopback} == set()


def test_a_failed_run_is_recorded_and_the_others_finish(launched, mirrored):
    out, done, _ = launched
    assert done.returncode == 1, done.stderr
    rows = pq.read_table(out / "summary.parquet").to_pylist()
    assert [row["status"] for row in rows] == ["finished", "failed", "finished"]
    assert "cannot be integrated" in rows[1]["error"]
    assert rows[1]["final.P"] is None
    steps = pq.read_table(out / "trajectories/run-003.parquet").to_pylist()
    assert rows[0]["violations"] == 0
    assert rows[0]["uncertified_steps"] == 100
    assert rows[2]["violations"] == sum(step["x.S"] > 1 or step["x.X"] > 3.7 for step in steps) > 0

    parent, children = mirrored(out)
    assert parent.info.status == "FAILED"
    assert children["run-002"].data.tags["error"] == rows[1]["error"]
    assert not list(out.rglob("*.tmp"))


def test_the_terminal_shows_progress_and_a_table_but_no_chatter(launched):
    out, done, _ = launched
    objective = pq.read_table(out / "summary.parquet")["objective"][0].as_py()
    assert re.search(rf"S_i=200 +finished +{objective:#.5g}", done.stdout)
    assert "dctmpc ui 'my results'" in done.stdout
    assert re.search(r"Violations: \S*S_i=1000 first broke S ≤ 1 at step \d+, with 1\.", done.stdout)
    assert "[3/3]" in done.stderr
    assert not re.search("INFO|WARNING|Warning|Traceback", done.stdout + done.stderr)
    assert "INFO" in (out / "dctmpc.log").read_text()


def test_ui_serves_the_results_on_loopback_until_stopped(launched, user_environment):
    out = launched[0]
    run_id = pq.read_table(out / "summary.parquet")["mlflow_run_id"][0].as_py()
    with started([*DCTMPC, "ui", out], user_environment) as process:
        url = re.search(r"http://127\.0\.0\.1:\d+", process.stdout.readline()).group()
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"{url}/get-artifact?run_uuid={run_id}&path=trajectories/run-001.parquet") as answer:
            assert answer.read() == (out / "trajectories/run-001.parquet").read_bytes()
        servers = psutil.Process(process.pid).children(recursive=True)
        assert {c.laddr.ip for server in servers for c in server.net_connections()} == {"127.0.0.1"}
        process.send_signal(signal.SIGINT)
        assert process.wait(PATIENCE) == 0
    wait_until(lambda: all(map(ended, servers)))
