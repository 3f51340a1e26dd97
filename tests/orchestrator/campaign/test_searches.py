"""`variants.search`: what is refused, which trials are asked for, and how they are judged."""

import statistics
import subprocess
import sys

import pytest

from dctmpc.io import dump_yaml
from orchestrator import open_results
from orchestrator.campaign import load_campaign, parse_override
from orchestrator.listener import Listener
from orchestrator.running.searching import Generations
from orchestrator.signals import StopSignals
from orchestrator.store import RunWriter
from orchestrator.store.trials import Trials
from tests.orchestrator.commands import assert_refused
from tests.orchestrator.searches import BRIM, FLOW, finish_search, store_search, vat_search
from tests.orchestrator.test_other_plants import SIMULATOR
from tests.orchestrator.written import VAT, process_file, store_campaign
from workers.reactor import Chunk


def written(folder, campaign):
    (folder / "c.yaml").write_text(dump_yaml(campaign))
    return folder / "c.yaml"


@pytest.mark.parametrize(
    ("search", "message"),
    [
        ({"count": 0}, "variants.search.count"),
        ({"generation": 0}, "variants.search.generation"),
        ({"score": "best"}, "worst"),
        ({"ranges": {}}, "variants.search.ranges"),
        ({"ranges": {FLOW: [1, 0]}}, "the smaller first"),
        ({"ranges": {FLOW: [3, 4]}}, FLOW),
        ({"ranges": {"controller.inputs.flaw": [0, 1]}}, "flow"),
        ({"ranges": {"plant.parameters.gain": [0.8, 1]}}, "already varied"),
        ({"ranges": {"workers": [1, 2]}}, "cannot be varied"),
        ({"ranges": {"seed": [1, 9]}}, "no setting to search for"),
    ],
)
def test_a_bad_search_is_refused_before_anything_starts(tmp_path, dctmpc, search, message):
    file = written(tmp_path, vat_search(tmp_path, **search))
    assert_refused(dctmpc("run", file, "--out", tmp_path / "out"), "c.yaml, line ", message)
    assert not (tmp_path / "out").exists()


def test_what_a_search_cannot_serve_is_refused(tmp_path, dctmpc):
    campaign, out = vat_search(tmp_path), tmp_path / "out"
    file = written(tmp_path, campaign)
    assert_refused(dctmpc("scale", file, "--out", out), "variants.search", "cannot be scaled")
    assert_refused(dctmpc("advise", file, tmp_path / "log.csv", "--out", out), "variants.search", "best.yaml")
    assert_refused(dctmpc("check", file, "--set", "repeats=5000"), "limit of 100,000 runs")
    assert_refused(dctmpc("check", file, "--set", f"{FLOW}=1"), "would have no effect")
    assert_refused(dctmpc("check", file, "--set", "tracking.curves=[trial-013*]"), "names no run")
    assert dctmpc("check", file, "--set", "tracking.curves=[trial-012*]").code == 0

    other = process_file(tmp_path, VAT | {"name": "drain"}, objective={"minimize": "level"})
    both = f"variants.grid.process=[{campaign['process']}, {other}]"
    assert_refused(dctmpc("check", file, "--set", both), "different objectives")

    out.mkdir()
    (out / "best.yaml").write_text("mine")
    assert_refused(dctmpc("run", file, "--out", out), "best.yaml, which would be overwritten")

    del campaign["variants"]["grid"]
    driver = {"kind": "custom", "factory": "tests.workers.real.file_plant:FilePlant", "step_seconds": 1}
    campaign |= {"plant": driver | {"safe": {"flow": 0}}, "measurement": {"bound": {"level": 0.1}}}
    assert_refused(dctmpc("check", written(tmp_path, campaign)), "variants.search", "cannot drive real reactors")


def test_check_counts_every_trial_and_set_changes_the_search(tmp_path, dctmpc):
    changes = ["--set", "variants.search.count=5", "--set", f"variants.search.ranges.{FLOW}=[0.5, 1]"]
    code, output, _ = dctmpc("check", written(tmp_path, vat_search(tmp_path)), *changes)
    assert code == 0
    assert "trial-001-run-002  trial 1, gain=1.2, controller.inputs.flow=0.75" in output
    assert "has 10 runs" in output
    assert f"{FLOW}: from 0.5 to 1" in output


@pytest.mark.slow
def test_the_search_ends_at_the_limit_and_its_best_trial_runs_again(tmp_path):
    campaign = vat_search(tmp_path, count=40) | {"repeats": 2, "disturbance": {"bound": {"level": 1e-3}}}
    store = store_search(tmp_path / "out", campaign)
    trials, rows = Trials.of(store), open_results(store.folder).summary.to_pylist()
    assert 0.97 < trials.best.values[FLOW] < 1.002
    assert {trial.verdict for trial in trials} == {"feasible", "violated"}
    assert len({row["variant"] for row in rows}) == 80
    for trial in trials:
        own = [row for row in rows if row["trial"] == trial.number]
        assert [row[FLOW] for row in own] == [trial.values[FLOW]] * 4
        assert trial.score == min(row["objective"] for row in own)
        assert trial.excess == pytest.approx(max(4.8 * (trial.values[FLOW] - 1) / 5.8, 0), abs=2e-3)

    again = open_results(store_campaign(tmp_path / "again", store.best_file).folder).summary
    assert again["objective"].to_pylist() == [row["objective"] for row in rows if row["trial"] == trials.best.number]


@pytest.mark.parametrize(
    ("objective", "score", "pool", "choose"),
    [
        ({"maximize": "level"}, "mean", statistics.fmean, max),
        ({"minimize": "level"}, "worst", max, min),
        ({"track": {"level": {"target": 2}}}, "worst", max, min),
    ],
)
def test_a_score_follows_the_objective(tmp_path, objective, score, pool, choose):
    campaign = vat_search(tmp_path, {"objective": objective}, count=4, score=score)
    trials = Trials.of(store := store_search(tmp_path / "out", campaign))
    scores = [pool([store.record(run).results["objective"] for run in trial.runs]) for trial in trials]
    assert [trial.score for trial in trials] == scores
    assert trials.best.score == choose(scores)


@pytest.mark.slow
def test_the_size_of_a_violation_leads_to_a_narrow_feasible_region(tmp_path):
    narrow = {"final_constraints": {"full": "level >= 6.99", "brim": "level <= 7.01"}}
    campaign = vat_search(tmp_path, narrow, count=60, generation=2)
    del campaign["variants"]["grid"]
    assert Trials.of(store_search(tmp_path / "out", campaign)).best.values[FLOW] == pytest.approx(1.5, abs=0.003)


def test_invalid_trials_have_no_runs_and_whole_keys_stay_whole(tmp_path, dctmpc):
    """The flow may not pass 2, so even the middle of its range is invalid."""
    ranges = {FLOW: [0, 5], "measurement.every.level": [1, 3]}
    store = store_search(tmp_path / "out", vat_search(tmp_path, ranges=ranges, count=14, generation=3))
    trials = list(Trials.of(store))
    assert [trial.verdict == "invalid" for trial in trials] == [trial.values[FLOW] > 2 for trial in trials]
    assert [not trial.runs for trial in trials] == [trial.values[FLOW] > 2 for trial in trials]
    assert {repr(trial.values["measurement.every.level"]) for trial in trials} == {"1", "2", "3"}
    assert (len(trials), store.manifest().status) == (14, "finished")
    assert "The first invalid one is trial" in dctmpc("status", store.folder).output


def test_keys_of_the_process_can_be_searched(tmp_path):
    process = {"constants": {"leak": 0}, "derivatives": {"level": "gain * flow - leak"}}
    ranges = {"process.steps": [2, 6], "process.constants.leak": [0, 1]}
    campaign = vat_search(tmp_path, process, ranges=ranges, count=4, generation=2)
    store = store_search(tmp_path / "out", campaign | {"controller": {"kind": "profile", "inputs": {"flow": 2}}})
    for trial in Trials.of(store):
        steps, leak = (trial.values[key] for key in ranges)
        assert 0 < leak < 1
        assert trial.score == pytest.approx(1 + 0.5 * steps * (1.6 - leak))
    assert len(list(load_campaign(store.best_file).runs())) == 2


def test_a_custom_controller_is_searched_as_it_was_launched_and_paired_trials_share_their_noise(tmp_path):
    (code := tmp_path / "steady_flow.py").write_text("def make(process, flow):\n    return lambda *_: {'flow': flow}\n")
    campaign = vat_search(tmp_path, ranges={"controller.options.flow": [0.1, 1]}, count=4, generation=2)
    campaign |= {"controller": {"kind": "custom", "factory": "steady_flow:make"}, "paired": True}
    store = store_search(tmp_path / "out", written(tmp_path, campaign), generations=0)
    code.unlink()
    finish_search(store)
    for trial in Trials.of(store):
        assert trial.score == pytest.approx(1 + 3.2 * trial.values["controller.options.flow"])
    assert len({record.seeds["plant_seed"] for record in store.records()}) == 2
    again = open_results(store_campaign(tmp_path / "again", store.best_file).folder).summary
    assert min(again["objective"].to_pylist()) == Trials.of(store).best.score


def test_a_simulator_beside_the_campaign_is_found_from_the_output_folder(tmp_path, dctmpc):
    (tmp_path / "searched_vat.py").write_text(SIMULATOR)
    plant = {"kind": "simulator", "factory": "searched_vat:Vat", "options": {"gain": 1}}
    campaign = vat_search(tmp_path, count=2, generation=1)
    del campaign["variants"]["grid"]
    store = store_search(tmp_path / "out", written(tmp_path, campaign | {"plant": plant}))
    specs = load_campaign(store.best_file).runs()
    assert {run.settings["plant"]["folder"] for run in (*store.records(), *specs)} == {str(tmp_path)}
    campaign["variants"]["list"] = [{"plant": plant}]
    assert_refused(dctmpc("check", written(tmp_path, campaign)), "Set plant.kind: simulator at the top")


def test_the_seed_chooses_the_trials_and_a_larger_count_only_adds_to_them(tmp_path):
    def flows(name, *changes):
        campaign = load_campaign(vat_search(tmp_path, count=4), list(map(parse_override, changes)))
        return [trial.values[FLOW] for trial in Trials.of(store_search(tmp_path / name, campaign.document.data))]

    first, longer = flows("first"), flows("longer", "variants.search.count=8")
    assert longer[:4] == first != flows("other", "seed=1")
    assert len(set(longer)) == 8


@pytest.mark.parametrize("outside", [False, True])
def test_a_failure_is_told_unless_its_cause_lay_outside(tmp_path, dctmpc, outside):
    campaign = vat_search(tmp_path, BRIM, generation=1)
    store = store_search(tmp_path / "out", campaign, generations=0)
    for record in store.records():
        RunWriter(store, record, store.process(record.process)).add(Chunk(error="it broke"), retryable=outside)
    runs = Generations(store, Listener(), StopSignals()).next()
    assert [trial.verdict for trial in Trials.of(store)] == ["failed", "unfinished"][outside:]
    assert len(runs) == (0 if outside else 2)
    output = dctmpc("status", store.folder).output
    assert ("waits for trial 1" in output) == outside
    assert "To finish the campaign" in output
    assert not store.best_file.exists()


@pytest.mark.slow
def test_only_running_a_search_imports_optuna(tmp_path):
    program = "import sys, orchestrator.cli.program as p, orchestrator.running.api as a; a.load_campaign(sys.argv[1])"
    command = [sys.executable, "-c", f"{program}; sys.exit('optuna' in sys.modules)"]
    assert subprocess.run([*command, written(tmp_path, vat_search(tmp_path))], check=False).returncode == 0
