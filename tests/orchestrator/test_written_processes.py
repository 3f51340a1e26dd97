"""Campaigns on processes with open bounds, expressions, constraints, schedules, limits on moves and the time."""

import json

import numpy as np
import pyarrow.parquet as pq
import pytest
from mlflow import MlflowClient

from dctmpc import builtin_process
from dctmpc.io import dump_yaml
from orchestrator import InputError, compare, open_results, run_campaign
from orchestrator.campaign import load_campaign
from tests.orchestrator.written import HEATER, SCHEDULE, VAT, catch_up, process_file, store_campaign

KINDS = ("adaptive", "robust", "known", "nmpc", "profile")


@pytest.fixture(scope="module")
def heated(cluster, database, tmp_path_factory):
    folder = tmp_path_factory.mktemp("heater")
    campaign = {
        "name": "heater",
        "process": process_file(folder, HEATER),
        "plant": {"parameters": {"loss": 0.47}},
        "disturbance": {"bound": {"T": 0.002}},
        "record": {"plan_every": 4},
        "tracking": {"report": False},
        "variants": {"list": [{"name": kind, "controller.kind": kind} for kind in KINDS]},
    }
    return run_campaign(campaign, folder / "out", workers=1, tracking_uri=database)


@pytest.mark.slow
def test_every_tube_controller_keeps_every_kind_of_limit_and_says_how_far(heated):
    assert heated.ok
    rows = {row["run"]: row for row in pq.read_table(heated.folder / "summary.parquet").to_pylist()}
    assert [rows[kind]["certificate"] for kind in KINDS] == ["proven"] * 3 + [None] * 2
    for kind in KINDS[:3]:
        steps = heated.trajectory(kind).to_pandas()
        assert rows[kind]["violations"] == 0
        assert rows[kind]["uncertified_steps"] == 0
        assert np.abs(np.diff(steps["u.heat"][:-1], prepend=0.5)).max() <= 0.6 + 3e-6
        assert (steps["x.T"] <= 2 + 0.4 * steps["time"] + 6e-6).all()
        assert 10 < steps["x.used"].iloc[-1] <= 11 + 1.1e-5
        lengths = pq.read_table(heated.folder / "plans" / f"{kind}.parquet").to_pandas().groupby("step").size()
        assert lengths.to_dict() == {step: steps["cover"][step] + 1 for step in (0, 4, 8, 12)}
        assert rows[kind]["objective"] < rows["profile"]["objective"] / 4
    assert heated.trajectory("profile")["cover"].to_pylist() == [0] * 16 + [None]


@pytest.mark.slow
def test_every_json_file_is_strict(heated):
    def refuse(constant):
        raise AssertionError(constant)

    files = list(heated.folder.glob("*/*.json"))
    assert {"runs", "designs", "processes"} <= {file.parent.name for file in files}
    assert {json.loads(file.read_text(), parse_constant=refuse)["format"] for file in files} == {5}


@pytest.mark.slow
def test_mlflow_has_the_model_the_certificate_and_the_cover(heated, database):
    client, run_id = MlflowClient(database), heated.summary["mlflow_run_id"][0].as_py()
    assert client.get_run(run_id).data.params.items() >= {"model.kind": "equations", "certificate": "proven"}.items()
    logged = sorted((metric.step, metric.value) for metric in client.get_metric_history(run_id, "cover"))
    assert [value for _, value in logged] == heated.trajectory("adaptive")["cover"].to_pylist()[:-1]


def feeds(folder, flows, **changes):
    variants = [{"name": str(flow), "controller.inputs.flow": flow} for flow in flows]
    campaign = {"name": folder.name, "process": process_file(folder, VAT, **changes), "controller": {"kind": "profile"}}
    return store_campaign(folder / "out", campaign | {"variants": {"list": variants}})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("goal", "expression", "best", "second"),
    [  # The level ends at 3 and at 2, and may reach 4.
        ("maximize", "level * t", 12 / 16, 8 / 16),
        ("minimize", "10 - load", 2 / 4, 2 / 6),
        ("maximize", "load - 10", 2 / 4, 2 / 6),
        ("minimize", "-level", 3 / 4, 2 / 4),
    ],
)
def test_any_goal_is_ranked_in_its_direction_with_its_share_of_the_optimum(tmp_path, goal, expression, best, second):
    store = feeds(tmp_path, (0.25, 0.5, 1), objective={goal: expression}, final_constraints={"full": "level <= 4"})
    rows = compare(store.folder, optimum=True).to_pylist()
    assert [(row["name"], row["rank"]) for row in rows] == [("0.5", 1), ("0.25", 2), ("1", None)]
    assert rows[0]["goal"] == f"{goal} final {expression}"
    assert [row["share"] for row in rows[:2]] == pytest.approx([best, second], rel=1e-4)


@pytest.mark.slow
def test_a_tracking_share_is_of_the_best_improvement_on_staying_put(tmp_path):
    store = feeds(tmp_path, (0, 0.5), objective={"track": {"load": {"target": SCHEDULE}}})
    moving, staying = compare(store.folder, optimum=True).to_pylist()
    assert staying["objective"] == pytest.approx(4 * 1 + 5 * 9)
    assert staying["share"] == pytest.approx(0, abs=1e-9)
    assert moving["share"] == pytest.approx((49 - moving["objective"]) / (49 - 1), rel=1e-4)  # only step 0 must miss


@pytest.mark.slow
def test_an_experiment_knows_that_its_goal_is_minimised(tmp_path, database, dctmpc):
    store = feeds(tmp_path, (0.25, 0.5), objective={"minimize": "load + t"})
    assert catch_up(store, database)
    code, output, _ = dctmpc("compare", "--experiment", tmp_path.name, "--tracking-uri", database, "--optimum")
    assert code == 0
    assert "vat, by final load + t (lower is better)" in output
    assert "share" in output
    assert "Best: 0.25." in output


@pytest.mark.parametrize(
    ("process", "settings", "kind"),
    [
        ("penicillin", {}, "network"),
        ("penicillin", {"model": {"kind": "equations"}}, "equations"),
        ("object", {}, "network"),
        ("file", {}, "equations"),
        ("file", {"model": {"seed": 0}}, "network"),
        ("file", {"model": {"kind": "auto", "hidden": [8]}}, "network"),
        ("file", {"controller": {"certificate": "sampled"}}, "network"),
    ],
)
def test_a_campaign_resolves_its_model(tmp_path, process, settings, kind):
    closed = process_file(tmp_path, VAT, states={"level": {"initial": 1, "bounds": [0, 9]}})
    process = {"object": builtin_process("chemostat"), "file": closed}.get(process, process)
    (run,) = load_campaign({"process": process, **settings}).runs()
    assert run.settings["model"]["kind"] == run.reactor.settings.model.kind == kind


def test_a_label_says_the_model_that_was_asked_for():
    grid = {"model.kind": ["auto", "network"]}
    auto, network = load_campaign({"process": "penicillin", "variants": {"grid": grid}}).runs()
    assert auto.name == "model.kind=auto"
    assert network.name == "model.kind=network"
    assert auto.design == network.design


def test_a_certificate_that_the_model_or_the_process_cannot_give_is_bad_input(tmp_path):
    sampled = {"controller": {"certificate": "sampled"}}
    with pytest.raises(InputError, match=r"model\.kind: The equations' model has no sampled bounds"):
        load_campaign({"process": "penicillin", "model": {"kind": "equations"}, **sampled})
    with pytest.raises(InputError, match=r"controller\.certificate: .*Close the bounds of level"):
        load_campaign({"process": process_file(tmp_path, VAT), **sampled})


def test_true_parameters_are_tried_on_equations_that_use_the_time(tmp_path):
    timed = process_file(tmp_path, VAT, derivatives={"level": "flow / (gain + t)"})
    with pytest.raises(InputError, match=r"plant\.parameters\.gain: the equations are undefined"):
        load_campaign({"process": timed, "plant": {"parameters": {"gain": 0}}})


@pytest.mark.slow
def test_check_names_the_model_and_the_certificate_or_what_is_in_the_way(dctmpc, tmp_path):
    (tmp_path / "c.yaml").write_text(dump_yaml({"process": process_file(tmp_path, HEATER)}))
    code, output, _ = dctmpc("check", tmp_path / "c.yaml")
    assert code == 0
    assert "the first plan is certified" in output
    assert "Model: equations. Certificate: proven." in output
    assert "Warning" not in output
    _, output, _ = dctmpc("check", tmp_path / "c.yaml", "--set", "measurement.bound.T=0.01")
    assert "Samples: T at every step, to ±0.01; used at every step, exactly." in output

    process_file(tmp_path, HEATER, constraints={"instant": "T >= 5"})
    code, output, _ = dctmpc("check", tmp_path / "c.yaml")
    assert code == 1
    assert "CANNOT be certified" in output
    assert "instant" in output

    process_file(tmp_path, HEATER, final_constraints={"budget": "used <= 0.5"})
    _, output, _ = dctmpc("check", tmp_path / "c.yaml")
    assert "Warning: expect the batch to break a limit" in output
    assert "Further ahead" not in output


def test_check_points_out_a_target_that_comes_after_the_batch(dctmpc, tmp_path):
    process = process_file(tmp_path, VAT, objective={"track": {"load": {"target": SCHEDULE}}})
    (tmp_path / "c.yaml").write_text(dump_yaml({"process": process, "controller": {"kind": "profile"}}))
    code, output, _ = dctmpc("check", tmp_path / "c.yaml")
    assert code == 0
    assert "vat ends at time 4, so the target of load for time 99 is never used" in output


@pytest.mark.slow
def test_train_tests_the_model_of_the_equations(dctmpc, tmp_path):
    code, output, _ = dctmpc("train", process_file(tmp_path, HEATER))
    assert code == 0
    assert {"T", "used"} <= {line.split()[0] for line in output.splitlines() if line.strip()}
    assert "needs no training" in output


@pytest.mark.slow
def test_the_table_of_a_run_is_headed_by_its_expression(dctmpc, cluster, tmp_path):
    process = process_file(tmp_path, VAT, objective={"minimize": "load + t"})
    campaign = {"process": process, "controller": {"kind": "profile"}, "tracking": {"enabled": False}}
    (tmp_path / "c.yaml").write_text(dump_yaml(campaign))
    code, output, _ = dctmpc("run", tmp_path / "c.yaml", "--out", tmp_path / "out")
    assert code == 0, output
    assert "final load + t" in output
    assert open_results(tmp_path / "out").summary["objective"].to_pylist() == pytest.approx([6])
