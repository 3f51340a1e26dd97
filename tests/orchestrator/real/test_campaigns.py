"""Whole campaigns of real reactors, on Ray."""

import math
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from importlib import resources
from pathlib import Path

import psutil
import pytest
import typer

from dctmpc import InputError
from dctmpc.io import dump_yaml
from orchestrator import open_results, resume_campaign, run_campaign
from orchestrator.cli.commands.safe import safe
from orchestrator.cli.commands.status import describe_status
from orchestrator.store import Store
from tests.orchestrator.commands import DCTMPC, ended, started, wait_until
from tests.orchestrator.written import VAT, process_file
from tests.workers.real.bench import SAFE, assayed, free_port

pytestmark = [pytest.mark.slow, pytest.mark.paced]


def cut_the_power(command):
    """End a command and all that it started, so that none of them can react."""
    family = [parent := psutil.Process(command.pid), *parent.children(recursive=True)]
    for number in (signal.SIGSTOP, signal.SIGKILL):
        for process in family:
            with suppress(psutil.NoSuchProcess):
                process.send_signal(number)
    wait_until(lambda: all(map(ended, family)))


def rows_of(folder, run="run-001"):
    return open_results(folder).trajectory(run).to_pylist()


def written(rows):
    return [row["u.pump"] for row in rows if row["u.pump"] is not None and not math.isnan(row["u.pump"])]


def test_eight_penicillin_reactors_finish_over_encrypted_opc_ua(cluster, tmp_path, user_environment, monkeypatch):
    for name in ("opcua.yaml", "reactors.csv"):
        (tmp_path / name).write_bytes((resources.files("configs") / name).read_bytes())
    monkeypatch.setenv("PLANT_PASSWORD", secret := "s3cr3t-0f-the-plant")
    changes = {"url": f"opc.tcp://127.0.0.1:{free_port()}", "step_seconds": 0.75, "username": "me"}
    changes = {f"plant.{key}": value for key, value in changes.items()} | {"plant.password_env": "PLANT_PASSWORD"}
    options = [f"--set={key}={value}" for key, value in changes.items()]
    with started(
        [*DCTMPC, "serve", tmp_path / "opcua.yaml", *options], user_environment | {"PLANT_PASSWORD": secret}
    ) as server:
        assert "Serving 8" in server.stdout.readline()
        results = run_campaign(tmp_path / "opcua.yaml", tmp_path / "out", overrides=changes)
    summary = results.summary.to_pylist()
    assert [row["status"] for row in summary] == ["finished"] * 8
    assert [row["violations"] for row in summary] == [0] * 8
    assert min(row["final.P"] for row in summary) > 0.85
    assert len({Store(results.folder).journal(row["run"]).position().origin for row in summary}) == 1
    assert not [path for path in results.folder.rglob("*") if path.is_file() and secret.encode() in path.read_bytes()]


@pytest.mark.parametrize(("step_seconds", "steps"), [(0.4, 40), (15, 1)], ids=["slow restart", "quick restart"])
def test_a_killed_actor_is_replaced(cluster, basin, serve, tmp_path, step_seconds, steps):
    bench = serve(basin(steps=steps, step_seconds=step_seconds))
    store = Store(tmp_path / "out")
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(run_campaign, bench.campaign, store.folder)
        journal = store.journal("run-001")
        bench.until(lambda: running.done() or ((saved := journal.state()) and saved.step >= min(steps, 4)))
        os.kill(int(store.record("run-001").worker.rpartition(":")[2]), signal.SIGKILL)
        (summary,) = running.result().summary.to_pylist()
    rows = rows_of(store.folder)
    assert summary["status"] == "finished"
    assert summary["lost_workers"] == 1
    assert bench.pump() == SAFE
    assert [row["step"] for row in rows] == list(range(steps + 1))
    if steps == 1:
        assert bench.writes == [rows[0]["u.pump"], SAFE], "the pump was left alone until the batch ended"
    else:
        gap = [row["step"] for row in rows if row["gap"]]
        assert bench.writes[-len(written(rows[gap[-1] :])) - 2] == SAFE
        assert bench.writes[-len(written(rows[gap[-1] :])) - 1 :] == [*written(rows[gap[-1] :]), SAFE]
        assert rows[-2]["status"] in ("certified", "fallback")
        assert rows[gap[-1] + 1]["hi.gain"] <= rows[3]["hi.gain"] < 0.5, "it kept what it had learned"


def test_a_reactor_that_springs_a_leak_adapts_and_stays_adapted_when_its_actor_is_killed(
    cluster, basin, serve, tmp_path
):
    campaign = basin(steps=60, step_seconds=0.5)
    text = Path(campaign["process"]).read_text().replace("0.05 * level", "0.05 * level - 0.003 * t")
    (leaking := tmp_path / "leaking.yaml").write_text(text)
    campaign["plant"]["process"] = str(leaking)
    bench = serve(campaign | {"controller": {"adapt": True}, "measurement": {"bound": {"level": 0.002}}})
    store = Store(tmp_path / "out")
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(run_campaign, bench.campaign, store.folder)
        journal = store.journal("run-001")
        bench.until(lambda: running.done() or ((saved := journal.state()) and saved.step >= 16))
        os.kill(int(store.record("run-001").worker.rpartition(":")[2]), signal.SIGKILL)
        (summary,) = running.result().summary.to_pylist()
    rows = rows_of(store.folder)
    statuses = [row["status"] for row in rows[:-1]]
    assert (summary["status"], summary["lost_workers"], summary["violations"]) == ("finished", 1, 0)
    assert statuses.index("adapted") < 16
    assert not {"certified", "fallback"} & set(statuses[statuses.index("adapted") :])
    assert statuses[-5:] == ["adapted"] * 5
    assert summary["off.level"] < 0
    assert summary["final.level"] == pytest.approx(6, abs=0.5)


@pytest.mark.parametrize("everything", [False, True], ids=["SIGTERM", "power cut"])
def test_a_stopped_batch_resumes_where_the_clock_is(cluster, basin, serve, tmp_path, user_environment, everything):
    bench = serve(basin(steps=52, max_gap_steps=2, heartbeat="ns=2;s=alive", heartbeat_seconds=0.6))
    (tmp_path / "c.yaml").write_text(dump_yaml(bench.campaign))
    out = tmp_path / "out"
    with started([*DCTMPC, "run", tmp_path / "c.yaml", "--out", out], user_environment) as process:
        bench.until_step(3)
        if everything:
            cut_the_power(process)
        else:
            process.terminate()
        process.wait(120)
    if not everything:
        assert process.returncode == 143
        assert bench.writes[-1] == SAFE
        assert bench.pump() == SAFE
    else:
        bench.until(lambda: bench.pump() == SAFE)
        assert SAFE not in bench.writes, "the equipment's watchdog did it"
        assert "MAY STILL BE ON at run-001" in "".join(describe_status(Store(out), str))
        with pytest.raises(typer.Exit) as done:
            safe(out)
        assert done.value.exit_code == 0
        assert bench.writes[-1] == SAFE
    assert "MAY STILL BE ON" not in "".join(describe_status(Store(out), str))
    time.sleep(1.6)
    before = len(bench.writes)
    with pytest.raises(InputError, match="--after-gap"):
        resume_campaign(out)
    assert len(bench.writes) == before

    assert resume_campaign(out, after_gap=True).ok
    rows = rows_of(out)
    resumed = 1 + max(row["step"] for row in rows if row["gap"])
    assert [row["step"] for row in rows] == list(range(53))
    assert bench.writes[before:] == [*written(rows[resumed:]), SAFE]
    assert rows[resumed]["hi.gain"] <= rows[2]["hi.gain"] < 0.5
    assert rows[-2]["status"] == "certified"
    assert bench.pump() == SAFE


def test_late_and_unordered_assays_each_count_once_across_a_power_cut(
    cluster, basin, serve, tmp_path, user_environment
):
    file, store = tmp_path / "lab.csv", Store(tmp_path / "out")
    bench = serve(assayed(basin(steps=45, max_gap_steps=45), file.name))
    (tmp_path / "c.yaml").write_text(dump_yaml(bench.campaign))
    plant, courses, reported = bench.reactors[0].plant, [], {}
    apply, journal = plant.apply, store.journal("run-001")
    plant.apply = lambda step, value: courses.append((plant.measure(step).state[0], value[0])) or apply(step, value)

    def level(time):
        start, pump = courses[int(time)]
        return 9 * pump + (start - 9 * pump) * math.exp(-0.05 * (time % 1))

    def report(*times):
        bench.until(lambda: len(courses) > max(times) + 1)
        reported.update({time: round(level(time), 4) for time in times})
        with file.open("a") as lab:
            lab.write("drawn;level\n" * (not lab.tell()))
            lab.writelines(f"{time};{reported[time]}\n".replace(".", ",") for time in times)

    def used():
        return sum(len(row.get("assays", ())) for row in journal.rows())

    with started([*DCTMPC, "run", tmp_path / "c.yaml", "--out", store.folder], user_environment) as process:
        report(1.5, 0)
        report(3, 0.25)
        bench.until(lambda: used() == 4)
        cut_the_power(process)
    with pytest.raises(typer.Exit):
        safe(store.folder)
    report(4.5, 2)  # while nothing runs
    with file.open("a") as lab:
        lab.write("5;high\n")
    with ThreadPoolExecutor(1) as thread:
        resuming = thread.submit(resume_campaign, store.folder)
        bench.until(lambda: resuming.done() or used() == 6)
        assert "line 8: level: 'high'" in "".join(describe_status(store, str))
        report(len(courses) - 0.5, 3.75)
        report(38, 35)  # which find the level again if a busy machine has made an input late
        (summary,) = resuming.result().summary.to_pylist()

    rows = rows_of(store.folder)
    arrivals = [(row["time"], assay) for row in rows for assay in row["assays"] or ()]
    assert sorted((assay["time"], assay["value"]) for _, assay in arrivals) == sorted(reported.items())
    assert all(assay["time"] < arrived for arrived, assay in arrivals)
    assert sum("'high'" in (row["note"] or "") for row in rows) == 1
    assert any("The safe inputs held" in row["note"] for row in rows if row["gap"])
    known = [row for row in rows if row["known_lo.level"] is not None]
    assert all(row["known_lo.level"] <= level(row["time"]) <= row["known_hi.level"] for row in known)
    assert (rows[-2]["status"], known[-1]["step"]) == ("certified", 44)
    assert 0.43 < rows[-2]["lo.gain"] <= 0.45 <= rows[-2]["hi.gain"] < 0.47
    assert (summary["status"], summary["violations"], summary["contradictions"]) == ("finished", 0, 0)
    assert summary["final.level"] == pytest.approx(level(44.999), rel=0.03)
    assert bench.pump() == SAFE


def test_a_plug_in_runs_beside_a_simulation(cluster, basin, tmp_path):
    plant = {
        "kind": "custom",
        "factory": "tests.workers.real.file_plant:FilePlant",
        "step_seconds": 0.3,
        "safe": {"pump": SAFE},
    }
    campaign = basin(steps=4) | {"plant": plant | {"options": {"file": str(tmp_path / "pump")}}}
    variants = [{"name": "real"}, {"name": "twin", "plant.kind": "simulated"}]
    results = run_campaign(campaign | {"variants": {"list": variants}}, tmp_path / "out")
    assert results.ok
    assert results.summary["true.gain"].to_pylist() == [None, 0.5]
    sent = [float(line) for line in Path(tmp_path / "pump").read_text().split()]
    assert sent == [*written(rows_of(results.folder, "real")), SAFE]


def test_an_early_stop_leaves_a_real_batch_to_its_end(cluster, tmp_path):
    basin = {
        "inputs": {"pump": {"bounds": [0, 1]}},
        "derivatives": {"level": "gain * pump + log(1 - 1e30 * t)"},
        "steps": 6,
    }
    plant = {
        "kind": "custom",
        "factory": "tests.workers.real.file_plant:FilePlant",
        "step_seconds": 1,
        "safe": {"pump": 0},
    }
    campaign = {
        "process": process_file(tmp_path, VAT, **basin),
        "controller": {"kind": "profile", "inputs": {"pump": 0.25}},
        "plant": plant | {"options": {"file": str(tmp_path / "pump")}, "settle_seconds": 0.1},
        "variants": {"list": [{"name": "real"}, {"name": "twin", "plant.kind": "simulated", "repeats": 8}]},
        "measurement": {"bound": {"level": 0.1}},
        "workers": 1,
        "tracking": {"enabled": False},
    }
    with pytest.warns(RuntimeWarning, match="Stopped early, with 3 pending: .* 5 failed .* cannot be integrated"):
        results = run_campaign(campaign, tmp_path / "out")
    assert results.summary["status"].to_pylist() == ["finished", *["failed"] * 5, *["pending"] * 3]
    assert [float(line) for line in (tmp_path / "pump").read_text().split()] == [0.25] * 6 + [0]
