"""Variants on the same plants with the same noise, and their differences."""

import numpy as np
import pytest
from scipy import stats

from dctmpc import InputError
from orchestrator import compare, open_results
from orchestrator.campaign import load_campaign
from tests.orchestrator.written import VAT, process_file, store_campaign

FLOW = "controller.inputs.flow"


@pytest.fixture
def campaign(tmp_path):
    return {
        "process": process_file(tmp_path, VAT),
        "controller": "profile",
        "disturbance": {"bound": {"level": 0.2}},
        "actuation": {"relative": {"flow": 0.1}},
        "repeats": 4,
        "variants": [{"name": "slow", FLOW: 1}, {"name": "fast", FLOW: 1.05}],
    }


def test_only_variants_that_differ_in_their_controller_alone_share_a_plant_s_seed(campaign):
    grid = {"variants": {"grid": {"plant.parameters.gain": [0.9, 1.1], "controller.kind": ["profile", "nmpc"]}}}
    apart, paired = (
        [spec.reactor.plant_seed for spec in load_campaign(campaign | grid | keys).runs()]
        for keys in ({}, {"paired": True})
    )
    assert (len(set(apart)), len(set(paired))) == (16, 8)
    assert paired == paired[:4] * 2 + paired[8:12] * 2


def test_a_paired_difference_shows_what_the_noise_hides(campaign, tmp_path, dctmpc):
    out = store_campaign(tmp_path / "out", campaign | {"paired": True}).folder
    slow, fast = np.reshape(open_results(out).summary["objective"], (2, 4))
    rows = {row["name"]: row for row in compare(out, against="slow").to_pylist()}
    interval = stats.ttest_rel(fast, slow).confidence_interval()
    assert [rows["fast"][f"difference{end}"] for end in ("_lo", "", "_hi")] == pytest.approx(
        [interval.low, np.mean(fast - slow), interval.high]
    )
    assert (rows["fast"]["pairs"], rows["slow"]["difference"]) == (4, None)
    assert rows["fast"]["difference_lo"] > 0.15
    assert rows["fast"]["objective_lo"] < rows["slow"]["objective_hi"]
    assert "difference" in dctmpc("compare", out, "--against", "slow").output
    with pytest.raises(InputError, match="Did you mean slow"):
        compare(out, against="slwo")


def test_runs_that_met_other_noise_are_not_paired(campaign, tmp_path):
    with pytest.raises(InputError, match="paired: true"):
        compare(store_campaign(tmp_path / "out", campaign).folder, against="slow")


def test_labels_have_the_digits_that_tell_variants_apart(campaign):
    grid = {FLOW: [0.015, 0.0150001], "plant.parameters.gain": [1.0123456]}
    runs = load_campaign(campaign | {"variants": {"grid": grid}, "repeats": 1}).runs()
    assert [spec.name for spec in runs] == [f"{FLOW}={flow}, gain=1.012" for flow in grid[FLOW]]


def test_a_default_that_is_varied_is_named_by_its_value(campaign):
    runs = load_campaign(campaign | {"variants": {"grid": {"controller.filter": [False, True]}}, "repeats": 1}).runs()
    assert [spec.name for spec in runs] == ["controller.filter=false", "controller.filter=true"]
