"""Variants and --set change the process's own keys."""

from pathlib import Path

import pytest

from dctmpc import InputError
from orchestrator import compare, open_results
from orchestrator.campaign import Override, load_campaign
from orchestrator.running.preparation import stored_campaign
from tests.orchestrator.written import VAT, process_file, store_campaign

PUMPED = VAT | {"constants": {"size": 1}, "derivatives": {"level": "gain * flow / size"}}


@pytest.fixture
def campaign(tmp_path):
    return {"process": process_file(tmp_path, PUMPED), "controller": {"kind": "profile", "inputs": {"flow": 1}}}


def test_constants_and_lengths_are_varied_and_ranked_together(campaign, tmp_path):
    grid = {"process.constants.size": [1, 4], "process.steps": [4, 12]}
    store = store_campaign(tmp_path / "out", campaign | {"variants": {"grid": grid}})
    rows = open_results(store.folder).summary.to_pylist()
    assert [(row["process.constants.size"], row["process.steps"], row["steps"]) for row in rows] == [
        (size, steps, steps) for size in (1, 4) for steps in (4, 12)
    ]
    assert [row["objective"] for row in rows] == pytest.approx([3, 7, 1.5, 2.5])
    ranked = compare(store.folder).to_pydict()
    assert (ranked["ranking"], ranked["process.steps"]) == ([1] * 4, [12, 4, 12, 4])


def test_variants_with_other_limits_are_ranked_apart(campaign, tmp_path):
    grid = {"process.states.level.bounds": [[0, 4], [0, 9]]}
    ranked = compare(store_campaign(tmp_path / "out", campaign | {"variants": {"grid": grid}}).folder).to_pydict()
    assert (ranked["ranking"], ranked["verdict"]) == ([1, 2], ["violated", "uncertified"])


@pytest.mark.parametrize("key", ["process.constants.size", "process.steps"])
def test_a_folder_needs_none_of_the_files(campaign, tmp_path, key):
    truth = process_file(tmp_path, PUMPED | {"name": "truth"})
    store = store_campaign(tmp_path / "out", campaign | {"plant": {"process": truth}, "variants": {"grid": {key: [2]}}})
    for file in (truth, campaign["process"]):
        Path(file).unlink()
    (spec,) = stored_campaign(store, store.manifest()).runs()
    assert spec.design == store.record(spec.run).design


def test_a_built_in_process_is_changed_by_set():
    (spec,) = load_campaign({"process": "penicillin"}, [Override.of("process.steps", 30, "--set")]).runs()
    assert (spec.process.steps, spec.reactor.settings.model.kind) == (30, "equations")


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("process.constants.sizes", 2, "Did you mean size"),
        ("process.constants.gain", 2, "Did you mean process.parameters.gain"),
        ("process.step", 2, "Did you mean steps"),
        ("process.steps", 0, "steps"),
    ],
)
def test_a_slip_is_refused_where_it_was_typed(campaign, key, value, words):
    with pytest.raises(InputError, match=f"(?s)--set.*{words}"):
        load_campaign(campaign, [Override.of(key, value, "--set")])


def test_a_change_that_spoils_an_equation_is_named(campaign):
    with pytest.raises(InputError, match=r"That is with process\.constants\.size=0\."):
        load_campaign(campaign | {"variants": {"grid": {"process.constants.size": [1, 0]}}})


def test_a_sampled_option_is_whole_only_if_both_its_ends_are(campaign):
    ranges = {"controller.options.a": [0.5, 2], "controller.options.b": [1, 9], "process.constants.size": [1, 2]}
    variants = {"sample": {"count": 3, "ranges": ranges}}
    for spec in load_campaign(campaign | {"variants": variants}).runs():
        assert [type(spec.varied[key]) for key in ranges] == [float, int, float]


def test_a_constant_that_only_a_feed_uses_is_stored_and_varied(tmp_path):
    process = process_file(tmp_path, VAT, constants={"q0": 1, "e": 7}, definitions={"half": "q0 / 2"})
    (table := tmp_path / "rows.csv").write_text("Process.Constants.q0,Process.Steps\n1,8\n-1,8\n")
    controller = {"kind": "profile", "inputs": {"flow": "half**2 + 1e-1 * q0"}}
    store = store_campaign(tmp_path / "out", {"process": process, "controller": controller, "variants": str(table)})
    assert open_results(store.folder).summary["objective"].to_pylist() == pytest.approx([2.4, 1.6])
