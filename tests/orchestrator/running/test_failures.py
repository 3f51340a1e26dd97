"""Each failure is injected into real processes, and the outcome is compared with an undisturbed campaign's."""

import math
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing, suppress
from functools import cache
from importlib import resources
from pathlib import Path

import psutil
import pyarrow.parquet as pq
import pytest
import ray
from mlflow import MlflowClient

from dctmpc import load_process
from dctmpc.io import dump_yaml
from orchestrator import open_results, resume_campaign, run_campaign
from orchestrator.campaign import load_campaign
from orchestrator.listener import Listener
from orchestrator.running.launch import launch
from orchestrator.store import Store
from tests.orchestrator.commands import PATIENCE, assert_refused, ended, started, wait_until

pytestmark = pytest.mark.slow

TROUBLED = [sys.executable, "-P", Path(__file__).with_name("troubled.py")]
UNTRACKED = {"tracking": {"enabled": False}}
CAMPAIGN = {  # the estimator, the dither's random state and the plant's noise all have to survive
    "name": "troubled",
    "process": "penicillin",
    "workers": 1,
    "tracking": {"report": False},
    "controller": {"dither": 0.001, "horizon": 10, "iterations": {"retries": 0}},
    "disturbance": {"bound": {"X": 1e-3, "S": 1e-3, "P": 1e-4, "V": 1e-3}},
    "variants": {"grid": {"plant.parameters.Y_xs": [0.35, 0.4, 0.48]}},
}
# Where the controller's state is not the subject, fixed inputs save the model, the kernels and the solving.
PROFILED = CAMPAIGN | {"controller": {"kind": "profile", "inputs": {"u": 0.02}}}
CAMPAIGNS = {"adaptive": CAMPAIGN, "profile": PROFILED}


def outcome(folder):
    """All that must not depend on how a campaign was run."""
    summary = pq.read_table(folder / "summary.parquet")
    tables = {"summary": summary.select(["run", "status", "objective", "steps", "violations", "model_hash"])}
    for file in (*folder.glob("trajectories/*"), *folder.glob("plans/*")):
        table = pq.read_table(file)
        timed = {"timestamp", "solve_seconds"} & set(table.column_names)
        tables[str(file.relative_to(folder))] = table.drop_columns(list(timed))
    return {name: table.to_pydict() for name, table in tables.items()}


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.suffix != ".lock"}


@pytest.fixture(scope="module")
def undisturbed(cluster, tmp_path_factory):
    """The folder of one of `CAMPAIGNS`, which is run once."""

    @cache
    def folder(controller):
        results = run_campaign(CAMPAIGNS[controller] | UNTRACKED, tmp_path_factory.mktemp("undisturbed"))
        assert results.ok
        return results.folder

    return folder


@pytest.fixture
def joining(cluster, user_environment):
    """The arguments and the environment with which a command joins the shared cluster."""
    environment = {name: value for name, value in os.environ.items() if name.startswith("RAY_AUTH")}
    environment["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"  # the cluster is on loopback
    return ["--address", ray.get_runtime_context().gcs_address], user_environment | environment


@pytest.mark.parametrize(
    ("stop", "controller"),
    [("SIGINT", "adaptive"), ("SIGTERM", "profile"), ("SIGKILL", "profile"), ("SIGKILL of everything", "adaptive")],
)
def test_a_stopped_campaign_leaves_nothing_running_and_resumes(
    tmp_path, undisturbed, database, mirrored, user_environment, joining, dctmpc, stop, controller
):
    (tmp_path / "c.yaml").write_text(dump_yaml(CAMPAIGNS[controller]))
    out, gate, number = tmp_path / "out", tmp_path / "gate", signal.Signals[stop.split()[0]]
    address, environment = ([], user_environment) if stop in ("SIGINT", "SIGKILL") else joining
    command = [*TROUBLED, "pause", gate, "run", tmp_path / "c.yaml", "--out", out, "--tracking-uri", database, *address]
    store, everything = Store(out), stop.endswith("everything")
    with started(command, environment) as process:
        wait_until(lambda: process.poll() is not None or (store.cursor("run-002") or {}).get("rows") == 40)
        assert process.poll() is None, process.stdout.read()
        assert f"running (process {process.pid} " in dctmpc("status", out).output
        for rival in ("resume", "sync"):
            assert_refused(dctmpc(rival, out), f"in use by another dctmpc (process {process.pid} ")
        children = psutil.Process(process.pid).children(recursive=True)
        assert int(store.tracking_lock.holder().split()[1]) in {child.pid for child in children}
        if everything:
            for pid in (*(child.pid for child in children), int(store.record("run-002").worker.rpartition(":")[2])):
                os.kill(pid, signal.SIGKILL)
        os.killpg(process.pid, number)
        gate.unlink()
        output, _ = process.communicate(timeout=PATIENCE)
    wait_until(lambda: all(map(ended, children)))

    report = dctmpc("status", out).output
    assert f"troubled: {'crashed' if number == signal.SIGKILL else 'interrupted'}\n" in report
    assert "1 finished, 1 interrupted, 1 pending" in report
    assert f"dctmpc resume {out}" in report
    if not everything:
        assert mirrored(out, database)[0].info.status == "KILLED"
    if number != signal.SIGKILL:
        assert process.returncode == 128 + number, output
        assert "Traceback" not in output
        assert pq.read_table(out / "summary.parquet")["status"].to_pylist() == ["finished", "interrupted", "pending"]

    before = open_results(out)
    ids, first, begun = before.summary["mlflow_run_id"][:2], store.record("run-001"), before.trajectory("run-002")[:40]
    (tmp_path / "c.yaml").unlink()
    with (out / "changes.jsonl").open("a") as changes:
        changes.write('{"format": 1, "ru')
    results = resume_campaign(out.rename(tmp_path / "moved"))
    assert outcome(results.folder) == outcome(undisturbed(controller))
    assert Store(results.folder).record("run-001") == first
    assert results.trajectory("run-002")[:40].equals(begun)  # with their timestamps, so they were not taken again
    assert results.summary["mlflow_run_id"][:2] == ids
    parent, _ = mirrored(results.folder, database)
    assert parent.info.status == "FINISHED"
    assert parent.data.metrics == {"runs.finished": 3}


def test_a_full_disk_stops_cleanly_and_the_moved_folder_resumes(tmp_path, undisturbed, joining, mirrored, dctmpc):
    (tmp_path / "c.yaml").write_text(dump_yaml(CAMPAIGN))
    (disk := tmp_path / "disk").mkdir()
    mount = "mount -t tmpfs -o size=8m tmpfs disk"
    probe = subprocess.run(f"unshare --mount {mount}", shell=True, cwd=tmp_path, capture_output=True, check=False)
    script = '"$@"; code=$?; cp -a disk/out copy; exit $code'
    shell = ["sh", "-c", script] if probe.returncode else ["unshare", "--mount", "sh", "-c", f"{mount}; {script}"]
    trouble = ["limit" if probe.returncode else "fill", disk / "filler"]
    command = [*shell, "sh", *TROUBLED, *trouble, "run", "c.yaml", "--out", disk / "out", *joining[0]]
    done = subprocess.run(
        command, cwd=tmp_path, env=joining[1], capture_output=True, text=True, timeout=PATIENCE, check=False
    )
    assert done.returncode == 1, done.stderr
    assert f"no room to write in {disk / 'out'}" in done.stderr
    assert "dctmpc resume" in done.stderr
    assert "Traceback" not in done.stderr

    copy = tmp_path / "copy"
    assert Store(copy).record("run-002").rows == 40
    assert dctmpc("resume", copy, "--workers", 2).code == 0
    assert outcome(copy) == outcome(undisturbed("adaptive"))
    mirrored(copy)
    finished = contents(copy)
    assert dctmpc("resume", copy).code == 0
    assert "Nothing is left to do" in dctmpc("status", copy).output
    assert contents(copy) == finished

    moved = copy.rename(tmp_path / "moved again")
    assert dctmpc("sync", moved).code == 0
    run_id, client = Store(moved).cursor("run-002")["run_id"], MlflowClient(f"sqlite:///{moved}/mlflow.db")
    artifact = client.download_artifacts(run_id, "trajectories/run-002.parquet", str(tmp_path))
    assert Path(artifact).read_bytes() == (moved / "trajectories/run-002.parquet").read_bytes()

    rebuilt = moved.rename(tmp_path / "rebuilt")
    (rebuilt / "mlflow.db").unlink()
    shutil.rmtree(rebuilt / "mlflow-artifacts")
    assert f"dctmpc sync {rebuilt}" in dctmpc("status", rebuilt).output
    assert dctmpc("sync", rebuilt).code == 0
    assert mirrored(rebuilt)[0].info.status == "FINISHED"


@pytest.mark.parametrize("phase", ["listing", "training"])
def test_a_campaign_killed_before_any_design_needs_none_of_its_files(tmp_path, profile, joining, phase):
    (source := tmp_path / "source").mkdir()
    (source / "own.yaml").write_text((resources.files("dctmpc.process") / "library/penicillin.yaml").read_text())
    (source / "wells.csv").write_text("name,Y_xs\nA1,0.38\nA2,0.42\n")
    campaign = profile | UNTRACKED | {"workers": 1, "disturbance": CAMPAIGN["disturbance"]}
    (source / "c.yaml").write_text(dump_yaml(campaign | {"process": "own.yaml", "variants": {"table": "wells.csv"}}))
    as_object = {"process": load_process(source / "own.yaml"), "variants": {"table": source / "wells.csv"}}
    expected = run_campaign(campaign | as_object, tmp_path / "expected")

    command = [*TROUBLED, phase, "-", "run", source / "c.yaml", "--out", tmp_path / "out", *joining[0]]
    assert subprocess.run(command, env=joining[1], timeout=PATIENCE, check=False).returncode == -signal.SIGKILL
    assert not list(tmp_path.glob("out/designs/*"))
    shutil.rmtree(source)
    assert resume_campaign(tmp_path / "out").ok
    assert outcome(tmp_path / "out") == outcome(expected.folder)
    repeated = load_campaign(expected.folder / "campaign.yaml")
    assert [spec.design for spec in repeated.runs()] == expected.summary["design"].to_pylist()


def test_a_shared_cluster_is_not_told_the_tracking_password(tmp_path, joining):
    script = (
        "import pathlib, sys; from orchestrator.cluster import open_cluster\n"
        "with open_cluster(sys.argv[2], 1, pathlib.Path('log')) as cluster: cluster.connect(lambda: None)"
    )
    command = [sys.executable, "-c", script, *joining[0], "--tracking-uri=postgresql://me:hunter2/x@db/listed"]
    subprocess.run(command, cwd=tmp_path, env=joining[1], timeout=PATIENCE, check=True)
    (listed,) = (job["Entrypoint"] for job in ray._private.state.jobs() if "db/listed" in job["Entrypoint"])
    assert listed.endswith(" --tracking-uri=postgresql://db/listed")


class Saboteur(Listener):
    """Sends each signal in turn to the second run's worker, once a worker has stored a chunk."""

    def __init__(self, *signals):
        self.signals, self.victims, self.messages = list(signals), [], []

    def message(self, text):
        self.messages.append(text)

    def advanced(self, record, steps):
        if self.signals and (record.variant, record.status) == (2, "running"):
            pid = int(record.worker.rpartition(":")[2])
            if pid not in [victim.pid for victim in self.victims]:  # a victim's last chunk may arrive after its death
                self.victims.append(victim := psutil.Process(pid))
                victim.send_signal(self.signals.pop(0))


@pytest.fixture
def short_chunks(monkeypatch):
    monkeypatch.setattr("orchestrator.running.scheduler.CHUNK_STEPS", 10)


@pytest.mark.usefixtures("short_chunks")
def test_a_run_outlives_a_hung_worker_and_a_dead_one(tmp_path, undisturbed):
    saboteur = Saboteur(signal.SIGSTOP, signal.SIGKILL)
    try:
        launch(load_campaign(CAMPAIGN | UNTRACKED | {"timeout": {"step": 8}}), tmp_path, None, None, saboteur)
        wait_until(lambda: all(map(ended, saboteur.victims)))
    finally:
        for victim in saboteur.victims:
            with suppress(psutil.NoSuchProcess):
                victim.kill()
    assert outcome(tmp_path) == outcome(undisturbed("adaptive"))
    assert open_results(tmp_path).summary["lost_workers"].to_pylist() == [0, 2, 0]
    hung, dead = (text for text in saboteur.messages if text.startswith("run-002"))
    assert "timed out after 8 s" in hung
    assert "died" in dead
    assert "from step 0 " not in hung + dead


@pytest.mark.usefixtures("short_chunks")
def test_retries_are_bounded_and_a_resume_tries_again(tmp_path, undisturbed, database, mirrored):
    campaign = load_campaign(PROFILED | {"retries": 1})
    store = launch(campaign, tmp_path, None, database, Saboteur(signal.SIGKILL, signal.SIGKILL))
    assert [record.status for record in store.records()] == ["finished", "failed", "finished"]
    assert "no retry left" in mirrored(tmp_path, database)[1]["run-002"].data.tags["error"]
    assert resume_campaign(tmp_path).ok
    assert outcome(tmp_path) == outcome(undisturbed("profile"))
    assert "error" not in mirrored(tmp_path, database)[1]["run-002"].data.tags


def test_a_hung_mlflow_store_delays_no_run_and_catches_up(tmp_path, undisturbed, database):
    class Release(Listener):
        def message(self, text):
            if text == "Finishing the MLflow log":
                assert open_results(tmp_path).ok
                assert Store(tmp_path).cursor("run-001") is None
                blocker.rollback()

    with closing(sqlite3.connect(database.removeprefix("sqlite:///"))) as blocker:
        blocker.execute("BEGIN EXCLUSIVE")
        store = launch(
            load_campaign(PROFILED | {"tracking": {"every": 30, "report": False}}), tmp_path, None, database, Release()
        )
    assert outcome(tmp_path) == outcome(undisturbed("profile"))
    for record in store.records():
        logged = MlflowClient(database).get_metric_history(store.cursor(record.run)["run_id"], "x.P")
        assert sorted(metric.step for metric in logged) == [0, 30, 60, 90, 100]
        assert 0 < record.busy_seconds < math.inf
    seconds = store.manifest().seconds
    assert seconds["total"] > seconds["startup"] + seconds["runs"] + seconds["tracking_tail"]
    assert min(seconds[phase] for phase in ("startup", "runs", "tracking_tail", "tracking_cpu")) > 0


def test_without_tracking_there_is_no_mlflow_store(undisturbed, dctmpc):
    folder = undisturbed("adaptive")
    assert not list(folder.glob("mlflow*"))
    assert dctmpc("status", folder).output == "troubled: finished\nRuns: 3 finished.\nNothing is left to do.\n"
