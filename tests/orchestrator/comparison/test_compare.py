"""Ranking variants, from folders and from MLflow, and loading a campaign in Python."""

import csv
import io
import json
import math

import numpy as np
import pytest
from mlflow import MlflowClient
from rich.console import Console
from scipy import stats

from dctmpc import Design, optimum
from orchestrator import InputError, compare, load_results, open_results, report
from orchestrator.comparison import Goal, Outcome, optima, rank_variants, read_folders
from orchestrator.comparison.printing import print_ranking
from orchestrator.tracking.attachments import attach_report
from tests.orchestrator.commands import assert_refused
from tests.orchestrator.written import catch_up, store_campaign

EXPERIMENT, FORMULA = "O'Neil's \"feeds\"", "=1+1 [red]\x1b[2J"
FEEDS = {FORMULA: 0.004, "steady": 0.008, "flood": 0.2, "cut": 0.009}
CAMPAIGN = {
    "name": EXPERIMENT,
    "process": "penicillin",
    "repeats": 2,
    "controller": {"kind": "profile"},
    "disturbance": {"bound": {"P": 1e-5}},
    "variants": {"list": [{"name": name, "controller.inputs.u": feed} for name, feed in FEEDS.items()]},
}


@pytest.fixture(scope="module")
def feeds(tmp_path_factory):
    return store_campaign(tmp_path_factory.mktemp("feeds"), CAMPAIGN, skip=["cut-r2"])


@pytest.fixture(scope="module")
def logged(feeds, database):
    assert catch_up(feeds, database)
    return feeds


def outcome(name, objective, status="finished", maximize="P", settings=None, **results):
    goal, results = Goal(str(maximize), "made up", maximize), {"objective": objective, **results}
    return Outcome("here", (name, 1), name, name, status, goal, settings or {}, results, load=None)


def test_no_result_makes_up_for_an_unsafe_or_incomplete_run():
    (ranking,) = rank_variants(
        [
            outcome("violated", 9, violations=1),
            outcome("violated", 9),
            outcome("failed", 8),
            outcome("failed", None, "failed"),
            outcome("running", None, "running"),
            outcome("unmeasured", math.nan),
            outcome("contradicted", 7, contradictions=1),
            outcome("unguarded", 6, uncertified_steps=1),
            outcome("low", 1),
            outcome("high", 2, fallback_steps=3),
            outcome("twin", 2),
        ]
    )
    assert [(variant.rank, variant.name) for variant in ranking.variants] == [
        *[(1, "high"), (1, "twin"), (3, "low"), (4, "contradicted"), (5, "unguarded")],
        *[(None, name) for name in ("unmeasured", "running", "failed", "violated")],
    ]
    assert rank_variants([outcome("only", 9, violations=1)])[0].winner is None


def test_processes_are_ranked_apart_and_a_cost_is_minimised():
    outcomes = [outcome(str(value), value, maximize=state) for value in (1, 2) for state in ("P", None)]
    assert [ranking.winner.name for ranking in rank_variants(outcomes)] == ["2", "1"]


def test_addresses_are_not_settings():
    reactors = [outcome(str(n), n, settings={"plant.nodes.u": n, "plant.step_seconds": n, "seed": 0}) for n in (1, 2)]
    assert rank_variants(reactors)[0].keys == ("plant.step_seconds",)


def test_repeats_give_a_t_interval_and_only_differing_settings_are_shown(feeds):
    table = compare(feeds.folder, feeds.folder)
    assert [name for name in table.column_names if "." in name] == ["controller.inputs.u"]
    rows = {row["name"]: row for row in table.to_pylist()}
    assert [(name, row["rank"], row["verdict"]) for name, row in rows.items()] == [
        ("steady", 1, "uncertified"),
        (FORMULA, 2, "uncertified"),
        ("cut", None, "unfinished"),
        ("flood", None, "violated"),
    ]
    yields = [open_results(feeds.folder).trajectory(run)["x.P"][-1].as_py() for run in rows["steady"]["runs"]]
    expected = stats.t.interval(0.95, 1, np.mean(yields), stats.sem(yields))
    assert (rows["steady"]["objective_lo"], rows["steady"]["objective_hi"]) == pytest.approx(expected, rel=1e-9)
    assert rows["cut"]["objective"] > rows["steady"]["objective"]


def test_names_stay_text(feeds, dctmpc, tmp_path):
    code, output, _ = dctmpc("compare", feeds.folder, "--csv", tmp_path / "a.csv", "--json", tmp_path / "a.json")
    assert code == 0, output
    assert "=1+1 [red]" in output
    assert "\x1b" not in output
    assert "Best: steady." in output
    with (tmp_path / "a.csv").open(newline="") as file:
        assert [row["name"] for row in csv.DictReader(file)][:2] == ["steady", f"'{FORMULA}"]
    assert json.loads((tmp_path / "a.json").read_text())["variants"] == compare(feeds.folder).to_pylist()


@pytest.mark.parametrize(("width", "line"), [(200, "steady (controller.inputs.u=0.008)"), (90, "steady: controller")])
def test_a_narrow_terminal_lists_the_settings_below_the_table(feeds, width, line):
    console = Console(file=io.StringIO(), force_terminal=True, width=width, height=24, markup=False, highlight=False)
    print_ranking(console, rank_variants(read_folders([feeds.folder]))[0])
    assert line in console.file.getvalue()


@pytest.mark.slow
def test_an_experiment_ranks_as_its_folder_does(logged, database, dctmpc, tmp_path):
    options = ["--tracking-uri", database, "--json", tmp_path / "a.json"]
    assert dctmpc("compare", "--experiment", EXPERIMENT, *options).code == 0
    found, expected = json.loads((tmp_path / "a.json").read_text())["variants"], compare(logged.folder).to_pylist()
    apart = {"campaign": None, "runs": None}  # MLflow lacks the run that never began
    assert [row | apart for row in found] == [row | apart for row in expected]
    assert_refused(dctmpc("compare", "--experiment", "O'Neil's feeds", *options), f"Did you mean {EXPERIMENT}?")


@pytest.mark.slow
def test_varied_settings_are_searchable_and_the_design_is_logged_once(logged, database, tmp_path):
    client = MlflowClient(database)
    experiment = client.get_experiment_by_name(EXPERIMENT).experiment_id
    found = client.search_runs([experiment], "params.`controller.inputs.u` = '0.008' and metrics.violations = 0")
    assert sorted(run.info.run_name for run in found) == ["steady #1", "steady #2"]
    (link,) = {run.data.tags["dctmpc.design"] for run in found}
    parent, _, path = link.removeprefix("runs:/").partition("/")
    assert parent == found[0].data.tags["mlflow.parentRunId"]
    assert isinstance(Design.load(client.download_artifacts(parent, path, str(tmp_path))), Design)
    assert [file.path for file in client.list_artifacts(found[0].info.run_id)] == ["trajectories"]


@pytest.mark.slow
def test_the_report_is_attached_once_and_only_to_a_campaign_that_ended(
    logged, database, profile, tmp_path, monkeypatch
):
    drawn = []

    def draw(store, scratch):
        drawn.append(store.folder.name)
        if len(drawn) == 1:
            raise RuntimeError("no ink")
        (scratch / "report.html").write_text("<p>")
        return [scratch / "report.html"]

    monkeypatch.setattr(report, "attachments", draw)
    ended = store_campaign(tmp_path / "on", profile | {"tracking": {}})
    declined = store_campaign(tmp_path / "off", profile)
    for store in (ended, declined):
        assert catch_up(store, database)
    for store in (logged, declined, ended, ended, ended):
        attach_report(store, database)
    assert drawn == ["on", "on"]
    assert "report.html" in {file.path for file in MlflowClient(database).list_artifacts(ended.cursor(None)["run_id"])}


@pytest.mark.slow
def test_each_distinct_optimum_is_solved_once_with_its_disturbances(tmp_path, database, dctmpc, monkeypatch):
    variants = [{"controller.inputs.u": 0.004}, {}, {"disturbance.bound.P": 1e-3}]
    campaign = {"name": "optima", "process": "penicillin", "controller": {"kind": "profile", "inputs": {"u": 0.008}}}
    store, solves = store_campaign(tmp_path / "out", campaign | {"variants": {"list": variants}}), []
    assert catch_up(store, database)
    monkeypatch.setattr(optima, "optimum", lambda *case: solves.append((case, optimum(*case))) or solves[-1][1])
    options = ["--tracking-uri", database, "--optimum", "--json", tmp_path / "a.json"]
    code, output, error = dctmpc("compare", "--experiment", "optima", *options)
    assert code == 0, error
    assert len(solves) == 2
    assert "[2/2]" in error
    assert "/ optimum" in output
    (_, _, disturbances), best = solves[1]
    assert disturbances[:, 2].tolist() == open_results(store.folder).trajectory("run-003")["w.P"].to_pylist()[:-1]
    rows = {row["runs"][0]: row for row in json.loads((tmp_path / "a.json").read_text())["variants"]}
    assert rows["run-003"]["ratio"] == pytest.approx(rows["run-003"]["objective"] / best.score)
    assert 0 < rows["run-001"]["ratio"] < rows["run-002"]["ratio"] < 1


@pytest.mark.slow
def test_bad_input_gets_a_remedy(feeds, dctmpc, tmp_path):
    (tmp_path / "junk.db").write_text("not a database" * 100)
    for arguments, expected in (
        ([], "Name either"),
        ([feeds.folder, "--experiment", "x"], "Name either"),
        ([tmp_path], "holds no campaign"),
        ([feeds.folder, "--tracking-uri", "sqlite:///x.db"], "--experiment"),
        ([feeds.folder, "--csv", tmp_path / "no/a.csv"], "folder that exists"),
        (["--experiment", "x", "--tracking-uri", f"sqlite:///{tmp_path}/no.db"], "does not exist"),
        (["--experiment", "x", "--tracking-uri", f"sqlite:///{tmp_path}/junk.db"], "Check the URI"),
    ):
        assert_refused(dctmpc("compare", *arguments), expected)
    with pytest.raises(InputError, match="nothing to compare"):
        compare()


def test_one_call_loads_an_unfinished_campaign(feeds):
    summary, steps, plans = load_results(feeds.folder)
    assert len(summary) == 8
    assert len(steps) == 7 * 101
    assert len(plans) == 0
    assert plans.column_names[0] == "run"
    frames = load_results(feeds.folder, pandas=True)
    last = frames.trajectories.groupby("run")["x.P"].last()
    assert last.to_dict() == frames.summary.set_index("run")["final.P"].dropna().to_dict()
