"""What commit b418d62 stored still opens and resumes. That commit made the files under `v3/`: never remake them.

Of three adaptive runs, one had finished, one was left after step 2 by a crash, and one had not begun.
"""

import shutil
from pathlib import Path

import pyarrow.parquet as pq
import pytest

from orchestrator import open_results, resume_campaign
from orchestrator.store import Store
from tests.stored.test_version_1 import holds

STORED = Path(__file__).with_name("v3") / "crashed"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*results may differ")
def test_a_crashed_folder_opens_and_resumes(cluster, tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "out")
    assert open_results(folder).summary["status"].to_pylist() == ["finished", "interrupted", "pending"]
    results = resume_campaign(folder, workers=1)
    assert results.ok
    assert results.summary["steps"].to_pylist() == [8] * 3
    assert results.summary["violations"].to_pylist() == [0] * 3
    for run in ("finished", "running"):
        assert holds(results.trajectory(run), STORED / "trajectories" / f"{run}.parquet")
        assert holds(plans := pq.read_table(folder / "plans" / f"{run}.parquet"), STORED / "plans" / f"{run}.parquet")
        assert set(plans["step"].to_pylist()) == {0, 2, 4, 6}


def test_its_runs_and_designs_go_on_solving_at_every_step():
    record = (store := Store(STORED)).record("pending")
    assert record.reactor_settings().controller.iterations.keep == 0
    assert store.design(record.design).controller.iterations.keep == 0
