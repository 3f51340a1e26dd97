"""What commit c63834d stored still opens and resumes. That commit made the files under `v4/`: never remake them.

A crash left two adaptive runs after step 6. One was keeping its plan, and the other had the joint set.
"""

import shutil
from pathlib import Path

import pyarrow.parquet as pq
import pytest

from dctmpc import make_controller
from dctmpc.estimation.filtering import Boxed
from dctmpc.estimation.joint import Joint
from dctmpc.process.scale import ParameterScale
from orchestrator import open_results, resume_campaign
from orchestrator.store import Store
from tests.stored.test_version_1 import holds

STORED = Path(__file__).with_name("v4") / "crashed"

pytestmark = pytest.mark.slow


@pytest.mark.filterwarnings("ignore:.*results may differ")
def test_a_crashed_folder_opens_and_resumes(cluster, tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "out")
    assert open_results(folder).summary["steps"].to_pylist() == [7, 7]
    results = resume_campaign(folder, workers=1)
    assert results.ok
    assert results.summary["violations"].to_pylist() == results.summary["uncertified_steps"].to_pylist() == [0, 0]
    for run in ("keeping", "late"):
        assert holds(table := results.trajectory(run), STORED / "trajectories" / f"{run}.parquet")
        assert table["doubted"].to_pylist() == [None] * 7 + [False] * 5 + [None]


def test_no_step_relies_on_a_plan_that_its_proof_passed():
    record = (store := Store(STORED)).record("keeping")
    stored = record.checkpoint["controller"]
    assert all(stored["state"]["fields"][name] for name in ("backup", "kept"))
    state = make_controller(store.design(record.design)).load(stored)
    assert (state.step, state.backup, state.kept) == (7, None, None)


@pytest.mark.parametrize(("run", "kind"), [("keeping", Boxed), ("late", Joint)])
def test_either_observer_goes_on_from_all_that_it_knew(run, kind):
    record = (store := Store(STORED)).record(run)
    design, last = (
        store.design(record.design),
        pq.read_table(STORED / "trajectories" / f"{run}.parquet").to_pylist()[-1],
    )
    known = make_controller(design).load(record.checkpoint["controller"]).knowledge
    process = design.process
    assert isinstance(known.now, kind)
    assert (known.inside, known.moments[-1].step) == (True, 6)
    for n, side in enumerate(("lo", "hi")):
        assert known.section[n].tolist() == [last[f"known_{side}.{name}"] for name in process.state_names]
        parameters = ParameterScale(process).parameters(known.theta_box[n])
        assert parameters.tolist() == [last[f"{side}.{name}"] for name in process.parameter_names]
