"""The benchmark of `dctmpc fit` runs, and the tutorial's logs are the ones that it writes."""

import numpy as np
import pytest

from benchmarks.fitting.cli import main
from benchmarks.fitting.tutorial import write_logs
from tests.manual.pages import ROOT, save_tutorial_files


@pytest.mark.slow
def test_the_bounds_hold_the_truth_of_a_simulated_chemostat(capsys):
    assert main(["--processes", "chemostat", "--seeds", "2"]) == 0
    assert capsys.readouterr().out.splitlines()[-1].startswith("| chemostat | 100.0% | 100.0% |")


def test_the_tutorial_s_logs_come_from_its_process(tmp_path):
    save_tutorial_files(tmp_path)
    write_logs(tmp_path / "culture.yaml", tmp_path)
    shipped = list((ROOT / "configs" / "logs").glob("*.csv"))
    assert len(shipped) == 5
    for path in shipped:
        stored, fresh = (np.genfromtxt(file, delimiter=",") for file in (path, tmp_path / path.name))
        assert stored == pytest.approx(fresh, rel=1e-4, nan_ok=True)
