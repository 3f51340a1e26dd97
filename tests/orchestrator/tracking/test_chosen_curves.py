"""`tracking.curves`, `dctmpc sync --curves`, and the warning that offers them."""

import re

import pytest

from dctmpc import InputError
from orchestrator.campaign import ChosenCurves, load_campaign, parse_override
from orchestrator.listener import Listener
from orchestrator.running.launch import launch
from orchestrator.running.preparation import record_campaign
from orchestrator.store import Store
from orchestrator.tracking import forecast, slow_curves, tracking_problem
from tests.orchestrator.commands import assert_refused
from tests.orchestrator.tracking.logged import logged
from tests.orchestrator.written import VAT, catch_up, process_file, store_vats

CAMPAIGN = """\
process: penicillin
variants:
  list:
    - {name: lean, repeats: 2}
    - {name: "lean [b]?"}
    - {name: 007}
    - {seed: 3, repeats: 2}
tracking:
"""
RUNS = ["lean-r1", "lean-r2", "lean-b", "007", "run-004-r1", "run-004-r2"]


def load(folder, line, *overrides):
    (folder / "c.yaml").write_text(f"{CAMPAIGN}  {line}\n")
    return load_campaign(folder / "c.yaml", list(map(parse_override, overrides)))


def chosen_runs(campaign):
    chosen = ChosenCurves(campaign.execution.tracking.curves)
    return [spec.run for spec in campaign.runs() if chosen.includes(spec.run, spec.name)]


@pytest.mark.parametrize(
    ("line", "runs"),
    [
        *((line, RUNS) for line in ("every: 1", "curves: all", "curves: true", "curves: '*'")),
        *((line, []) for line in ("curves: none", "curves: None", "curves: false", "curves: []")),
        ("curves: lean", RUNS[:2]),
        ("curves: ['lean #2', run-004]", ["lean-r2", *RUNS[4:]]),
        ("curves: ['*-r1']", ["lean-r1", "run-004-r1"]),
        ("curves: ['lean [b]?']", ["lean-b"]),
        ("curves: ['* [b]?']", ["lean-b"]),
        ("curves: [007]", ["007"]),
    ],
)
def test_runs_are_chosen_by_either_name(tmp_path, line, runs):
    assert chosen_runs(load(tmp_path, line)) == runs


def test_the_choice_can_be_set_on_the_command_line(tmp_path):
    assert chosen_runs(load(tmp_path, "curves: lean", "tracking.curves=[007, lean-b]")) == ["lean-b", "007"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("curves: [lean, lean-r11]", "'lean-r11' names no run. Did you mean lean-r1?"),
        ("curves: ['le?n*']", "'le?n*' names no run."),
        ("curves: [none]", "'none' names no run. Write none alone, with no brackets."),
        ("curves: 10", "expected all, none, or the names of runs"),
        ("curves: [{lean: 1}]", "expected all, none, or the names of runs"),
        ("curves:", "expected all, none, or the names of runs"),
        ("writers: 0", "greater than 0"),
    ],
)
def test_a_bad_value_is_refused_with_its_place(tmp_path, line, message):
    place = f"c.yaml, line 9: tracking.{line.partition(':')[0]}: "
    with pytest.raises(InputError, match=f"{re.escape(place)}.*{re.escape(message)}"):
        load(tmp_path, line)


@pytest.mark.parametrize("typed", ["run-7", "run-07", "run-0007", "rnu-007"])
def test_a_misspelt_variant_is_offered_with_all_its_repeats(typed):
    runs = [(f"run-{n:03}-r{repeat}", f"seed={n} #{repeat}") for n in range(1, 80) for repeat in (1, 2)]
    assert ChosenCurves([typed]).mistakes(runs) == [f"{typed!r} names no run. Did you mean run-007?"]


@pytest.mark.slow
def test_other_curves_can_be_added_later(tmp_path, database, dctmpc):
    store = store_vats(tmp_path, 3, tracking={"curves": ["*-r2"], "report": False})

    def levels():
        return [count for _, count, _ in logged(store, database)]

    assert catch_up(store, database)
    assert levels() == [0, 9, 0]
    assert tracking_problem(store) is None
    before = store.manifest()
    assert_refused(dctmpc("sync", store.folder, "--curves", "run-001-r4"), "--curves: ", "'run-001-r4' names no run")
    assert store.manifest() == before

    code, output, error = dctmpc("sync", store.folder, "--tracking-uri", database, "--curves", "run-001-r3")
    assert code == 0, error
    assert f"some runs only. To add a run's: dctmpc sync {store.folder} --curves RUN" in output
    assert store.manifest().execution["tracking"]["curves"] == ["*-r2", "run-001-r3"]
    assert levels() == [0, 9, 9]
    assert catch_up(store, database)
    assert levels() == [0, 9, 9]


@pytest.mark.parametrize(
    ("changes", "cores", "uri", "warned"),
    [
        ({}, 100, None, True),
        ({}, 1, None, False),
        ({"workers": 1}, 100, None, False),
        ({"tracking": {"enabled": False}}, 100, None, False),
        ({"tracking": {"curves": "none"}}, 100, None, False),
        ({"tracking": {"curves": "*-r1"}}, 100, None, False),
        ({"tracking": {"every": 10}}, 100, None, False),
        ({"tracking": {"writers": 16}}, 100, None, True),
        ({"tracking": {"writers": 16}}, 100, "postgresql://host/name", False),
        ({"repeats": 40}, 100, None, False),
        ({"repeats": 40, "tracking": {"writers": 1}}, 100, "http://host", True),
    ],
)
def test_slow_curves_are_foreseen(tmp_path, changes, cores, uri, warned):
    campaign = load_campaign({"process": process_file(tmp_path, VAT, steps=10_000), "repeats": 160} | changes)
    store = Store.create(tmp_path / "out")
    runs = record_campaign(store, campaign, uri, Listener()).runs
    assert bool(slow_curves(store, runs, campaign.execution, cores)) == warned


@pytest.mark.slow
def test_the_warning_comes_before_the_first_run_and_its_advice_works(tmp_path, cluster, profile, monkeypatch):
    class Warned(Listener):
        def warn(self, text):
            assert {record.status for record in Store(tmp_path).records()} == {"pending"}
            raise InputError(text)  # which ends the launch

    monkeypatch.setattr(forecast, "WORTH_SAYING_SECONDS", 0)
    monkeypatch.setattr(forecast, "_BULK_VALUE_SECONDS", 1e-4)
    with pytest.raises(InputError, match="far longer than the runs") as warning:
        launch(load_campaign(profile | {"repeats": 2}), tmp_path, None, None, Warned())
    advice = parse_override(re.search("--set '(.*?)'", str(warning.value))[1])
    assert chosen_runs(load_campaign(profile | {"repeats": 2}, [advice])) == ["run-001-r1"]


@pytest.mark.parametrize("value", ["lean #2", "[lean #2]"])
def test_a_repeat_s_number_is_not_taken_for_a_comment(value):
    with pytest.raises(InputError, match="Put the name in quotes"):
        parse_override(f"tracking.curves={value}")
    assert parse_override('tracking.curves=["lean #2"]').value.data == ["lean #2"]
