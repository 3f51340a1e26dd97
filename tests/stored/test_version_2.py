"""What commit f29b922 stored still opens and resumes. That commit made the files under `v2/`: never remake them.

Both runs were left after step 2. They sample every other step, for which that commit knew the state as a box.
"""

import json
import math
import shutil
import time
from pathlib import Path

import pytest

from dctmpc import make_controller
from orchestrator import open_results
from orchestrator.report import write_report
from orchestrator.store import RunWriter, Store
from tests.stored.test_version_1 import holds
from tests.workers.real.pumps import Pump
from workers.actor import ReactorActor
from workers.real.paced import PacedReactor
from workers.real.plant_io import PlantIO
from workers.spec import ReactorSpec

STORED = Path(__file__).with_name("v2") / "interrupted"

pytestmark = pytest.mark.slow


@pytest.fixture
def store(tmp_path):
    return Store(Path(shutil.copytree(STORED, tmp_path / "out")))


def test_a_simulation_goes_on_from_its_checkpoint_and_the_folder_has_a_report(store):
    record = store.record("simulated")
    writer, design = RunWriter(store, record, store.process(record.process)), store.design(record.design)
    writer.add(
        ReactorActor(100, math.inf).begin(
            ReactorSpec(**store.reactor_data(record)), record.design, design, writer.rewind()
        )
    )
    results = open_results(store.folder)
    for run in ("simulated", "real"):
        assert holds(results.trajectory(run), STORED / "trajectories" / f"{run}.parquet")
    assert results.trajectory("simulated")["status"].to_pylist() == ["certified"] * 8 + [None]
    assert results.summary["violations"].to_pylist() == [0, 0]
    assert "simulated" in write_report(store).read_text()


@pytest.mark.paced
def test_a_real_reactor_goes_on_from_its_journal(store):
    record, journal = store.record("real"), store.journal("real")
    spec, design, (start, *events) = (
        ReactorSpec(**store.reactor_data(record)),
        store.design(record.design),
        journal.path.read_text().splitlines(),
    )
    controller, io = make_controller(design), PlantIO(design.process, spec.settings.plant, Pump(held=0.125))
    start = json.dumps(json.loads(start) | {"origin": time.time() - 2 * spec.settings.plant.step_seconds})
    journal.path.write_text("\n".join([start, *events, ""]))
    assert PacedReactor(design.process, spec, controller, io, journal).drive(math.inf).status == "finished"
    rows = journal.rows()
    assert [row["step"] for row in rows] == list(range(9))
    assert "certified" in [row["status"] for row in rows[3:-1]]
    assert not any(row.get("contradiction") for row in rows)
