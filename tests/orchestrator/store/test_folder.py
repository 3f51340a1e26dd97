"""What an output folder keeps, and what it refuses."""

import json
import subprocess
import sys
from unittest.mock import Mock

import pytest

from orchestrator import InputError, open_results
from orchestrator.campaign import load_campaign
from orchestrator.listener import Listener
from orchestrator.running.preparation import record_campaign
from orchestrator.store import Store, run_writer
from tests.orchestrator.written import store_campaign, store_vats
from workers.reactor import Chunk


def test_rows_whose_write_failed_are_written_with_the_next_chunk(profile, tmp_path, monkeypatch):
    store = store_campaign(tmp_path / "out", profile)
    record, rows = store.record("run-001"), open_results(store.folder).trajectory("run-001").to_pylist()
    store.trajectory_file(record.run).unlink()
    writer = run_writer.RunWriter(store, record, store.process(record.process))
    with monkeypatch.context() as patch:
        patch.setattr(run_writer, "write_pieces", Mock(side_effect=OSError("No space left on device")))
        with pytest.raises(OSError, match="No space"):
            writer.add(Chunk(rows=[{key: value for key, value in row.items() if value is not None} for row in rows]))
    writer.add(Chunk())
    assert open_results(store.folder).trajectory("run-001").to_pylist() == rows


def test_a_refused_campaign_leaves_no_half_made_database(tmp_path):
    store = Store.create(tmp_path / "out")
    for file in (store.mlflow_draft, store.folder / f"{store.mlflow_draft.name}-journal"):
        file.touch()
    store.discard()
    assert not store.folder.exists()


def test_varied_keys_keep_their_types(tmp_path, profile):
    grid = {
        "controller.horizon": [5],
        "controller.dither": [0, 0.001],
        "model.hidden": [[4, 4]],
        "controller.tube": ["box", [["S"], ["X", "P", "V"]]],
    }
    record_campaign(Store.create(tmp_path), load_campaign(profile | {"variants": {"grid": grid}}), None, Listener())
    row = open_results(tmp_path).summary.select(list(grid)).to_pylist()[-1]
    assert list(row.values()) == [5, 0.001, [4, 4], '[["S"], ["X", "P", "V"]]']
    assert type(row["controller.horizon"]) is int


def test_a_newer_format_is_refused(tmp_path, profile):
    store = store_campaign(tmp_path, profile)
    store.manifest_file.write_text(json.dumps(json.loads(store.manifest_file.read_text()) | {"format": 99}))
    with pytest.raises(InputError, match=r"format 99.*Upgrade"):
        open_results(tmp_path).trajectory("run-001")


def test_reading_a_table_starts_no_thread(tmp_path):
    program = (
        "import os, pathlib, sys; from orchestrator.store import read_parquet; before = os.listdir('/proc/self/task');"
        "read_parquet(pathlib.Path(sys.argv[1])); sys.exit(len(os.listdir('/proc/self/task')) - len(before))"
    )
    table = store_vats(tmp_path, 1).trajectory_file("run-001")
    assert subprocess.run([sys.executable, "-c", program, table], check=False).returncode == 0
