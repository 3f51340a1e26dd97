"""What readers see in a folder whose campaign did not end in order, and what a resume notices."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import orchestrator
from orchestrator import load_results, open_results, resume_campaign
from orchestrator.comparison import read_outcomes
from orchestrator.report import write_report
from tests.orchestrator.commands import PATIENCE
from tests.orchestrator.written import store_vats

UNTRACKED = {"enabled": False}


def test_a_run_is_running_only_while_its_campaign_is(tmp_path):
    store = store_vats(tmp_path, 2)
    record = store.record("run-001-r2")
    record.status = "running"
    store.save_record(record)
    with store.lock.held():
        assert open_results(store.folder).summary["status"].to_pylist() == ["finished", "running"]
    for summary in (open_results(store.folder).summary, load_results(store.folder).summary):
        assert summary["status"].to_pylist() == ["finished", "interrupted"]
    assert [outcome.status for outcome in read_outcomes(store)] == ["finished", "interrupted"]
    page = write_report(store).read_text()
    assert "1 finished, 1 interrupted" in page
    assert '"status":"running"' not in page


def test_ok_needs_no_folder_once_the_summary_is_read(tmp_path):
    results = open_results(store_vats(tmp_path, 1).folder)
    assert len(results.summary)
    shutil.rmtree(results.folder)
    assert results.ok


def test_a_folder_with_no_runs_yet_is_not_ok(tmp_path):
    store = store_vats(tmp_path, 1)
    manifest = store.manifest()
    manifest.runs = []
    store.save_manifest(manifest)
    results = open_results(store.folder)
    assert results.ok is False
    assert results.summary.select(["run", "status", "objective"]).to_pylist() == []


@pytest.mark.slow
def test_a_resume_notices_code_that_changed_under_the_same_version(tmp_path, dctmpc):
    """A copy of the code launches the campaign, with one comment added."""
    store = store_vats(tmp_path, 1, tracking=UNTRACKED)
    code, _, error = dctmpc("resume", store.folder)
    assert code == 0, error
    assert "may differ" not in error

    for package in ("dctmpc", "workers", "orchestrator"):
        source = Path(orchestrator.__file__).parents[1] / package
        shutil.copytree(source, tmp_path / "code" / package, ignore=shutil.ignore_patterns("__pycache__"))
    with (tmp_path / "code" / "workers" / "simulated.py").open("a") as file:
        file.write("# edited\n")
    script = (
        "import sys; from orchestrator.running import launch; from orchestrator.campaign import load_campaign;"
        "launch.record_campaign(launch.Store.create(launch.Path('out')), load_campaign(sys.argv[1]), None,"
        "launch.Listener())"
    )
    command = [sys.executable, "-c", script, store.campaign_file]
    subprocess.run(command, cwd=tmp_path / "code", timeout=PATIENCE, check=True)
    shutil.copytree(store.folder / "runs", tmp_path / "code" / "out" / "runs", dirs_exist_ok=True)
    with pytest.warns(RuntimeWarning, match="since dctmpc's code has changed$"):
        assert resume_campaign(tmp_path / "code" / "out").ok
