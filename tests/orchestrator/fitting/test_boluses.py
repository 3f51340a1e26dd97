"""Logs of doses, each at its own time."""

import numpy as np
import pytest

from dctmpc import InputError
from dctmpc.io import dump_yaml
from orchestrator import fit_process
from tests.boluses import jar_file, sugar_at
from tests.orchestrator.written import store_campaign

pytestmark = pytest.mark.slow

VAGUE = {"parameters": {"uptake": {"bounds": [0.2, 3]}}}
DOSES = {
    "at the steps": [(0, 1), (1, 1), (2, 1), (5, 2), (5, 0.5), (9, 1.5), (14, 1)],
    "a little late": [(0.02, 1), (1.03, 1), (4.01, 2), (7.02, 1)],
    "at any time": [(0.4, 1), (2.3, 1), (2.45, 1), (6.7, 2)],
}


def batches_file(folder, batches, **changes):
    keys = {"process": str(jar_file(folder, **VAGUE)), "measurement": {"bound": {"sugar": 0.01}}, "tracking": False}
    (path := folder / "batches.yaml").write_text(dump_yaml(keys | {"batches": batches} | changes))
    return path


def logged(folder, given, dose="dose"):
    rng, times, batches = np.random.default_rng(0), np.arange(17.0), []
    for n in range(3):
        samples = sugar_at(times, given, 0.7) + rng.uniform(-0.009, 0.009, len(times))
        rows = [f"{t},{value:.4f}," for t, value in zip(times, samples, strict=True)] + [f"{t},,{u}" for t, u in given]
        (folder / f"{n}.csv").write_text(
            "\n".join(["t,sugar,dose", *sorted(rows, key=lambda r: float(r.split(",")[0]))])
        )
        batches.append({"logs": [{"file": f"{n}.csv", "time": "t", "columns": {"sugar": "sugar", "dose": dose}}]})
    return batches_file(folder, batches)


@pytest.mark.parametrize("when", DOSES)
def test_the_parameter_is_recovered_and_no_dose_is_held(tmp_path, when):
    found = fit_process(logged(tmp_path, DOSES[when]), tmp_path / "out").summary
    assert found["parameters"]["uptake"]["estimate"] == pytest.approx(0.7, rel=0.005)
    assert found["rmse"]["sugar"] < 0.007
    if when == "at the steps":
        assert found["suggested"]["measurement"]["bound"]["sugar"] == 0.01
        assert [batch["replay"]["outcome"] for batch in found["batches"]] == ["agrees"] * 3


def test_a_stored_run_is_fitted_with_a_dose_for_each_of_its_steps(tmp_path):
    keys = {"controller": {"kind": "profile", "inputs": {"dose": 0.5}}, "plant": {"parameters": {"uptake": 0.7}}}
    store_campaign(tmp_path / "run", {"process": str(jar_file(tmp_path, **VAGUE)), "tracking": False} | keys)
    found = fit_process(batches_file(tmp_path, [{"folder": "run"}]), tmp_path / "out").summary
    assert found["parameters"]["uptake"]["estimate"] == pytest.approx(0.7, rel=1e-4)


def test_a_running_total_of_doses_is_refused(tmp_path):
    with pytest.raises(InputError, match="Log each dose"):
        fit_process(logged(tmp_path, [(0, 1)], {"column": "dose", "total": True}), tmp_path / "out")
