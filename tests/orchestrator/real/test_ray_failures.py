"""Parts of Ray and of dctmpc are killed in mid-batch. Each test ends by looking at the pump."""

import signal
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest
from asyncua import ua

from dctmpc.io import dump_yaml
from orchestrator import open_results
from orchestrator.cli.commands.status import describe_status
from orchestrator.real.safety import left_running
from orchestrator.store import Store
from tests.orchestrator.commands import DCTMPC, ended, started, wait_until
from tests.workers.real.bench import SAFE

pytestmark = pytest.mark.slow

ON = 0.75


class Batch:
    def __init__(self, bench, store, command):
        self.bench, self.store, self.command = bench, store, command
        wait_until(lambda: len(bench.writes) >= 3 or command.poll() is not None)
        assert command.poll() is None, command.stdout.read()
        self.family = psutil.Process(command.pid).children(recursive=True)
        self.actor = psutil.Process(int(store.record("run-001").worker.rpartition(":")[2]))

    def member(self, word):
        """Of the processes that the command started, the first whose program or code has `word` in it."""
        return next(p for p in self.family if not ended(p) and word in " ".join(p.cmdline()[:4]).split(" --")[0])

    def assert_left_safe(self):
        wait_until(lambda: ended(self.actor))
        assert self.bench.writes[-1] == SAFE
        assert self.bench.pump() == SAFE
        assert ON not in self.bench.writes[self.bench.writes.index(SAFE) :]
        assert not left_running(self.store)


@pytest.fixture
def batch(basin, serve, tmp_path, user_environment):
    @contextmanager
    def start(steps=900, **environment):
        bench = serve(basin(steps=steps) | {"controller": {"kind": "profile", "inputs": {"pump": ON}}})
        (tmp_path / "c.yaml").write_text(dump_yaml(bench.campaign))
        arguments = [*DCTMPC, "run", tmp_path / "c.yaml", "--out", tmp_path / "out"]
        with started(arguments, user_environment | environment) as command:
            running = Batch(bench, Store(tmp_path / "out"), command)
            try:
                yield running
            finally:
                for process in running.family:
                    with suppress(psutil.NoSuchProcess):
                        process.kill()

    return start


@pytest.mark.parametrize(
    ("part", "cause"), [("raylet/raylet", "Ray node has died"), ("gcs_server", "has not answered")]
)
def test_the_loss_of_a_part_of_ray_ends_the_command_with_the_pump_safe(batch, part, cause):
    with batch(RAY_gcs_rpc_server_reconnect_timeout_s="36") as running:
        running.member(part).kill()
        output = running.command.communicate(timeout=120)[0]
        assert running.command.returncode == 1, output
        assert cause in output
        assert "dctmpc resume" in output
        running.assert_left_safe()
        wait_until(lambda: all(map(ended, running.family)))
    rows = running.store.journal("run-001").rows()
    assert open_results(running.store.folder).trajectory("run-001").num_rows == len(rows) >= 2
    assert running.store.record("run-001").status == "interrupted"


def test_the_guardian_stops_the_pump_of_a_killed_orchestrator_and_of_its_stalled_actor(batch):
    with batch() as running:
        running.bench.spoil(status=ua.StatusCodes.GoodLocalOverride)  # and meanwhile, trouble is told at once
        assert "No good reading of level" in next(line for line in running.command.stdout if "is missing" in line)
        assert "Warning: run-001: step" in "".join(describe_status(running.store, str))
        first = running.member("guardian")
        first.kill()
        wait_until(lambda: set(psutil.Process(running.command.pid).children()) - set(running.family))
        running.actor.send_signal(signal.SIGSTOP)
        running.member("raylet/raylet").send_signal(signal.SIGSTOP)  # so that Ray kills nobody
        running.command.kill()
        running.command.wait()
        wait_until(lambda: not running.store.guardian_lock.holder())
        running.assert_left_safe()
        assert "run-001: the safe inputs were written" in running.store.log_file.read_text()


def test_an_actor_that_outlives_everything_else_writes_the_safe_input_itself(batch):
    with batch() as running:
        for process in set(running.family) - {running.actor}:
            with suppress(psutil.NoSuchProcess):
                process.send_signal(signal.SIGSTOP)
        running.command.kill()
        wait_until(lambda: not left_running(running.store))
        running.actor.kill()
        running.assert_left_safe()


def test_memory_that_other_programs_use_costs_no_actor(batch):
    with batch(steps=12, RAY_memory_usage_threshold="0.001", RAY_min_memory_free_bytes="-1") as running:
        adjustment = int(Path(f"/proc/{running.actor.pid}/oom_score_adj").read_text())
        output = running.command.communicate(timeout=120)[0]
        assert running.command.returncode == 0, output
        running.assert_left_safe()
    assert running.store.record("run-001").lost_workers == 0
    assert adjustment == 0, "the kernel would pick it first"
