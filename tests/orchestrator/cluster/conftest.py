"""Hosts made of Linux namespaces, on a bridge that leads nowhere else.

Each host has its own network, mounts, name and process ids. Its first process waits on a pipe from pytest, and the
kernel ends all of a host's processes when that one ends, so nothing outlives the tests.
"""

import os
import secrets
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest

from orchestrator.cluster.embedded import QUIET
from orchestrator.tracking.uri import OFFLINE

NAMES = ("head", "tracker", "first", "second", "laptop")
ADDRESSES = {name: f"10.77.0.{number}" for number, name in enumerate(NAMES, start=1)}
PATH = f"{os.environ.get('PATH', os.defpath)}:/usr/sbin:/sbin"
ISOLATE = ["unshare", "--net", "--mount", "--uts", "--pid", "--fork", "--kill-child", "--mount-proc"]
# A lost node is noticed in seconds, and no node starts processes that the tests do not use.
BRISK = {
    "RAY_health_check_period_ms": "500",
    "RAY_health_check_timeout_ms": "3000",
    "RAY_health_check_failure_threshold": "3",
    "RAY_enable_worker_prestart": "0",
    "RAY_prestart_worker_first_driver": "0",
}


class Host:
    def __init__(self, name, environment):
        self.name, self.ip, self._environment, self._started = name, ADDRESSES.get(name), environment, []
        self._holder = subprocess.Popen(
            [*ISOLATE, "bash", "-c", "echo up; cat; true"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            env={"PATH": PATH},
        )
        self.pid = self._holder.pid
        if (answer := self._holder.stdout.readline().strip()) != "up":
            self.switch_off()
            raise OSError(answer)

    def start(self, *command, output=subprocess.PIPE, **changes):
        """Start a command on this host. A variable that is given as None is unset."""
        enter = ["nsenter", f"--target={self.pid}", "--net", "--mount", "--uts"]
        enter.append(f"--pid=/proc/{self.pid}/ns/pid_for_children")
        environment = {name: value for name, value in (self._environment | changes).items() if value is not None}
        process = subprocess.Popen(
            [*enter, *map(str, command)],
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=subprocess.STDOUT,
            text=True,
            env=environment,
        )
        self._started.append(process)
        return process

    def run(self, *command):
        process = self.start(*command)
        output, _ = process.communicate(timeout=120)
        if process.returncode:
            raise OSError(f"{self.name}: {command}: {output}")
        return output

    def shell(self, script, *arguments):
        return self.run("sh", "-ec", script, "sh", *arguments)

    def processes(self):
        """Those whose parent has ended belong to the host's first process, and so are among them."""
        return psutil.Process(self.pid).children(recursive=True)

    def switch_off(self):
        self._holder.stdin.close()
        for process in (self._holder, *self._started):
            process.wait(60)
            if process.stdout:
                process.stdout.close()


class Network:
    def __init__(self, stack, environment):
        self._stack = stack
        self._private = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="dct", dir="/tmp")))
        self._environment = {**environment, **QUIET, **OFFLINE, **BRISK, "PATH": PATH, "HOME": str(self._private)}
        self._environment |= {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}
        self._environment = {k: v for k, v in self._environment.items() if not k.lower().endswith("_proxy")}
        self._switch = self._boot("switch")
        self._switch.shell("ip link add lan type bridge; ip link set lan up")
        self.address = f"{ADDRESSES['head']}:6379"

    def add(self, name, hidden=()):
        """A host with a home and a Ray folder that no other sees, on which the folders `hidden` are empty."""
        host = self._boot(name)
        cable = ["ip", "link", "add", f"to-{name}", "up", "master", "lan", "type", "veth", "peer", "name", "eth0"]
        enter = ["nsenter", f"--target={self._switch.pid}", "--net"]  # its network alone, to see the host's process id
        subprocess.run([*enter, *cable, "netns", str(host.pid)], env={"PATH": PATH}, check=True)
        host.shell(
            """ip address add "$2/24" dev eth0; ip link set eth0 up; ip link set lo up
            echo "$1" > /proc/sys/kernel/hostname
            mount -t tmpfs none "$HOME"
            echo '{}' > "$HOME/ray_bootstrap_config.yaml"
            echo "$3" > "$HOME/hosts"; mount --bind "$HOME/hosts" /etc/hosts
            shift 3; for folder; do mount -t tmpfs none "$folder"; done""",
            name,
            host.ip,
            "\n".join(f"{ip} {known}" for known, ip in {"localhost": "127.0.0.1", **ADDRESSES}.items()),
            *hidden,
        )
        return host

    def start_ray(self, host, cores):
        role = ["--address", self.address]
        if host.name == "head":
            role = ["--head", "--include-dashboard=false", "--disable-usage-stats", "--temp-dir", self._private / "r"]
        sizes = ["--num-cpus", cores, "--num-gpus", 0, "--object-store-memory", 100 * 2**20]
        host.run(sys.executable, "-m", "ray.scripts.scripts", "start", *role, *sizes, "--node-ip-address", host.ip)

    def _boot(self, name):
        host = Host(name, self._environment)
        self._stack.callback(host.switch_off)
        return host


@pytest.fixture(scope="module")
def network(user_environment):
    if missing := [tool for tool in ("unshare", "nsenter", "ip", "mount") if not shutil.which(tool, path=PATH)]:
        pytest.skip(f"hosts are made with Linux's {', '.join(missing)}, which this machine lacks")
    with ExitStack() as stack:
        try:
            made = Network(stack, user_environment)
        except OSError as error:
            pytest.skip(f"this user may not make namespaces and a bridge (run as root): {error}")
        yield made
