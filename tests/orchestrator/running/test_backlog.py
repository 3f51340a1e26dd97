"""Campaigns whose runs keep failing."""

import pytest

from dctmpc.io import dump_yaml
from orchestrator import open_results
from orchestrator.campaign import load_campaign
from orchestrator.listener import Listener
from orchestrator.running.backlog import FAILURES, TRIALS, Backlog
from orchestrator.running.preparation import record_campaign
from orchestrator.store import Store
from tests.orchestrator.written import VAT, process_file

UNSOLVABLE = "step {0}: SimulationError: the equations cannot be integrated from level = {0}.5e-03."


@pytest.fixture
def tried(tmp_path):
    """The variant of each run that is begun, one at a time, if `outcome` gives each record's error."""

    def work_off(outcome, variants=1, repeats=1):
        campaign = {"process": process_file(tmp_path, VAT), "repeats": repeats}
        loaded = load_campaign(campaign | {"variants": {"grid": {"seed": list(range(variants))}}})
        runs = record_campaign(store := Store.create(tmp_path / "out"), loaded, None, Listener()).runs
        backlog, begun = Backlog(store, runs), []
        while backlog:
            begun.append(record := backlog.take())
            backlog.note_end(outcome(record))
        assert len({record.run for record in begun}) == len(begun)
        return [record.variant for record in begun]

    return work_off


def test_each_other_variant_is_tried_once_before_the_rest_are_held_back(tried):
    assert tried(lambda record: UNSOLVABLE.format(record.repeat), variants=3, repeats=8) == [1] * FAILURES + [2, 3]


def test_of_many_variants_some_are_tried_from_all_over(tried):
    trials = tried(lambda record: UNSOLVABLE.format(record.variant), variants=60)[FAILURES:]
    assert len(trials) == TRIALS
    assert max(trials) == 60
    assert min(trials) < 20
    assert {n % 2 for n in trials} == {0, 1}


@pytest.mark.parametrize("sound", [1, 2, 3])
def test_one_sound_variant_lets_every_run_begin(tried, sound):
    begun = tried(lambda record: None if record.variant == sound else UNSOLVABLE.format(1), variants=3, repeats=8)
    assert len(begun) == 24


def test_different_causes_stop_nothing(tried):
    assert len(tried(lambda record: f"cause {'abcd'[record.repeat % 4]}", repeats=12)) == 12


@pytest.mark.slow
def test_a_campaign_stops_early_names_the_cause_and_resumes(cluster, dctmpc, tmp_path):
    campaign = {
        "process": process_file(tmp_path, VAT, derivatives={"level": "gain * flow + log(1 - 1e30 * t)"}),
        "controller": {"kind": "profile", "inputs": {"flow": 0}},
        "tracking": {"enabled": False},
    }
    (tmp_path / "c.yaml").write_text(dump_yaml(campaign | {"repeats": 12, "workers": 1}))
    code, output, _ = dctmpc("run", tmp_path / "c.yaml", "--out", out := tmp_path / "out")
    assert code == 1, output
    assert "Runs: 5 failed, 7 pending." in output
    assert f"dctmpc resume {out}" in output
    (line,) = [line for line in output.splitlines() if line.startswith("Stopped early")]
    assert "5 failed for one cause: step 0: SimulationError: the plant's equations cannot be integrated" in line

    code, output, _ = dctmpc("resume", out)
    assert code == 1, output
    assert "Stopped early" not in output
    assert open_results(out).summary["status"].to_pylist() == ["failed"] * 12
