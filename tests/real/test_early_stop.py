"""Simulations that keep failing, beside a real reactor."""

import pytest

from orchestrator import run_campaign
from tests.orchestrator.written import VAT, process_file


def test_an_early_stop_leaves_a_real_batch_to_its_end(cluster, tmp_path):
    basin = {
        "inputs": {"pump": {"bounds": [0, 1]}},
        "derivatives": {"level": "gain * pump + log(1 - 1e30 * t)"},
        "steps": 6,
    }
    plant = {"kind": "custom", "factory": "tests.real.file_plant:FilePlant", "step_seconds": 1, "safe": {"pump": 0}}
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
