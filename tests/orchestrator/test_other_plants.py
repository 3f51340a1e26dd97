"""Plants that are not the controller's model: other equations, a simulator, a pump that errs, Gaussian noise."""

import json
import math
import re
from statistics import NormalDist

import numpy as np
import pytest
from mlflow import MlflowClient

from dctmpc.process.sensors import Sensors
from orchestrator import InputError, compare, open_results, resume_campaign, run_campaign
from orchestrator.campaign import load_campaign
from orchestrator.report import write_report
from orchestrator.store import RunWriter, Store
from tests.orchestrator.written import VAT, process_file, store_campaign
from workers.actor import ReactorActor
from workers.simulated import simulated_plant

CAPPED = VAT | {"steps": 20, "states": {"level": {"initial": 1, "bounds": [0, 8], "unit": "m"}}}
# A hole that grows. With the flow held at f, the level is 1 + f · t − t² / 40.
LEAKING = {
    "name": "leaking",
    "states": {"hole": {"initial": 0}, "level": {"initial": 1}},
    "parameters": {"wear": {"nominal": 0.05, "bounds": [0, 1]}},
    "derivatives": {"hole": "wear", "level": "flow - hole"},
}
SIMULATOR = """
import random

class Vat:
    def __init__(self, process, gain):
        self.gain = gain * process.sample_time

    def reset(self, seed):
        self.level, self.random = 1.0, random.Random(seed)
        return {"level": self.level}

    def step(self, inputs):
        self.level += self.gain * self.random.uniform(0.999, 1.001) * inputs["flow"]
        return {"level": self.level, "foam": 3}

class Saving(Vat):
    def dump(self):
        return [self.level, self.random.getstate()[1]]

    def load(self, data):
        self.level = data[0]
        self.random.setstate((3, tuple(data[1]), None))

class Unseeded(Vat):
    def reset(self, seed):
        return super().reset(None)
"""


def campaign_for(folder, **keys):
    return {"process": process_file(folder, CAPPED), "tracking": {"report": False}} | keys


def simulator(folder, name):
    (folder / "own_vats.py").write_text(SIMULATOR)
    return {"kind": "simulator", "factory": f"own_vats:{name}", "folder": str(folder), "options": {"gain": 1.1}}


def first_run(campaign):
    return next(load_campaign(campaign).runs())


@pytest.fixture(scope="module")
def mismatched(cluster, database, tmp_path_factory):
    folder = tmp_path_factory.mktemp("plants")
    leaking = {"process": process_file(folder, CAPPED | LEAKING)}
    variants = [
        {"name": "held", "plant": leaking, "controller": {"kind": "profile", "inputs": {"flow": 0.5}}},
        {"name": "adapting", "plant": leaking | {"parameters": {"wear": 0.1}}, "controller.adapt": True},
        {"name": "simulator", "plant": simulator(folder, "Vat"), "disturbance.bound.level": 0.002},
        {"name": "pump", "actuation": {"relative": {"flow": 0.1}, "kind": "extreme"}},
    ]
    campaign = campaign_for(folder, name="plants", measurement={"bound": {"level": 0.002}}, variants=variants)
    return run_campaign(campaign, folder / "out", workers=1, tracking_uri=database)


def summary(results, run):
    return next(row for row in results.summary.to_pylist() if row["run"] == run)


@pytest.mark.slow
def test_other_equations_are_simulated_with_their_hidden_states(mismatched):
    assert mismatched.ok
    steps = mismatched.trajectory("held").to_pandas()
    assert steps["x.hole"].to_numpy() == pytest.approx(0.05 * steps["time"], abs=1e-7)
    assert steps["x.level"].to_numpy() == pytest.approx(1 + 0.5 * steps["time"] - steps["time"] ** 2 / 40, abs=1e-6)
    assert "y.hole" not in steps


@pytest.mark.slow
def test_adapted_steps_are_counted_logged_and_never_ranked_as_certified(mismatched, database):
    row, steps = summary(mismatched, "adapting"), mismatched.trajectory("adapting").to_pandas()
    assert row["uncertified_steps"] >= row["adapted_steps"] == (steps["status"] == "adapted").sum() > 5
    assert row["off.level"] < 0 < row["widened.level"]
    assert MlflowClient(database).get_run(row["mlflow_run_id"]).data.metrics["adapted_steps"] == row["adapted_steps"]
    ranked = {row["name"]: row for row in compare(mismatched.folder).to_pylist()}
    assert ranked["adapting"]["adapted_steps"] == row["adapted_steps"]
    assert ranked["adapting"]["verdict"] != "certified"


@pytest.mark.slow
def test_the_report_gives_the_keys_to_paste(mismatched, tmp_path):
    write_report(Store(mismatched.folder), page := tmp_path / "report.html")
    assert re.search(r"adapting: [^<]*level[^<]*disturbance", page.read_text())


@pytest.mark.slow
def test_a_run_that_has_adapted_resumes_as_if_it_had_never_stopped(cluster, tmp_path):
    plant = {"process": process_file(tmp_path, CAPPED | LEAKING), "parameters": {"wear": 0.1}}
    keys = {"measurement": {"bound": {"level": 0.002}}, "actuation": {"relative": {"flow": 0.001}}, "tracking": False}
    campaign = campaign_for(tmp_path, plant=plant, controller={"adapt": True}, **keys)
    store_campaign(tmp_path / "whole", campaign)
    store, spec = store_campaign(tmp_path / "cut", campaign, skip=["run-001"]), first_run(campaign)
    writer = RunWriter(store, store.record(spec.run), spec.process)
    writer.begin("here")
    writer.add(ReactorActor(15, math.inf).begin(spec.reactor, spec.design, store.design(spec.design)))
    assert open_results(store.folder).trajectory(spec.run)["status"].to_pylist()[-2:] == ["adapted"] * 2
    assert resume_campaign(store.folder, workers=1).ok
    whole, cut = (open_results(tmp_path / name).trajectory(spec.run).to_pandas() for name in ("whole", "cut"))
    columns = ["status", "u.flow", "x.level", "x.hole", "off.level", "widened.level"]
    assert cut[columns].equals(whole[columns])


@pytest.mark.slow
@pytest.mark.parametrize("run", ["simulator", "pump"])
def test_declared_mismatch_stays_within_every_certified_interval(mismatched, run):
    steps = mismatched.trajectory(run).to_pandas()
    assert set(steps["status"][:-1]) <= {"certified", "fallback"}
    reached = steps["x.level"].to_numpy()[1:]
    assert ((steps["next_lo.level"][:-1] <= reached) & (reached <= steps["next_hi.level"][:-1])).all()
    assert 7.8 < reached[-1] <= reached.max() <= 8
    gains = (np.diff(steps["x.level"]) / (0.5 * steps["u.flow"][:-1]))[steps["u.flow"][:-1].abs() > 0.01]
    assert (gains - 1).abs().to_numpy() == pytest.approx(0.1, abs=0.002)


@pytest.mark.slow
def test_the_optimum_is_the_true_plants(tmp_path):
    """At full flow the model would fill the vat, but this plant gains only 2 · 10 − 0.3 · 10² / 2."""
    plant = {"process": process_file(tmp_path, CAPPED | LEAKING), "parameters": {"wear": 0.3}}
    held = {"kind": "profile", "inputs": {"flow": 1.8}}
    store_campaign(tmp_path / "out", campaign_for(tmp_path, plant=plant, controller=held, tracking=False))
    (row,) = compare(tmp_path / "out", optimum=True).to_pylist()
    assert row["objective"] / row["ratio"] == pytest.approx(6, rel=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"states": {"hole": {"initial": 0}}, "derivatives": {"hole": "flow"}, "definitions": {}}, "no state level"),
        ({"sample_time": 1}, "sample_time: 1"),
        ({"states": {"hole": {"initial": 0}, "level": {"initial": 9}}}, "starts level at 9"),
    ],
)
def test_a_plant_that_cannot_stand_in_is_refused(tmp_path, changes, message):
    plant = process_file(tmp_path, CAPPED | LEAKING | {"objective": {"maximize": "hole"}} | changes)
    with pytest.raises(InputError, match=message):
        load_campaign(campaign_for(tmp_path, plant={"process": plant}))


@pytest.mark.parametrize("name", ["Vat", "Saving", "Unseeded"])
def test_a_simulator_goes_on_from_its_checkpoint_or_says_that_it_cannot(tmp_path, name):
    spec = first_run(campaign_for(tmp_path, plant=simulator(tmp_path, name)))
    live, resumed = (simulated_plant(spec.process, spec.reactor) for _ in range(2))
    for step in range(5):
        live.apply(step, np.ones(1))
    saved = json.loads(json.dumps(live.dump()))
    if name == "Unseeded":
        with pytest.raises(InputError, match="did not repeat its steps"):
            resumed.load(saved)
        return
    resumed.load(saved)
    for plant in (live, resumed):
        plant.apply(5, np.ones(1))
    assert resumed.measure(6).state == live.measure(6).state == pytest.approx(1 + 6 * 0.55, rel=1e-3)


@pytest.mark.parametrize("every", [1, 10])
def test_the_risk_is_shared_by_all_steps_since_a_reading_may_come_at_any(tmp_path, every):
    measurement = {"sd": {"level": 0.1}, "every": {"level": every}}
    spec = first_run(campaign_for(tmp_path, measurement=measurement, controller={"risk": 0.05}))
    (bound,) = Sensors(spec.process, spec.reactor.settings.uncertainty()).bound
    assert 21 * 2 * NormalDist(0, 0.1).cdf(-bound) == pytest.approx(0.05, rel=1e-6)


@pytest.mark.slow
def test_gaussian_batches_leave_their_intervals_no_more_often_than_the_risk(tmp_path):
    keys = {"measurement": {"sd": {"level": 0.05}}, "controller": {"risk": 0.2}, "repeats": 40, "tracking": False}
    store_campaign(tmp_path / "out", campaign_for(tmp_path, **keys))
    results, errors, left = open_results(tmp_path / "out"), [], 0
    for row in results.summary.to_pylist():
        steps = results.trajectory(row["run"]).to_pandas()
        before, reached = steps[:-1], steps["x.level"].to_numpy()[1:]
        outside = (reached < before["next_lo.level"]) | (reached > before["next_hi.level"])
        left += (outside & (before["status"] == "certified")).any()
        errors += list(steps["y.level"] - steps["x.level"])
        assert row["risk"] == 0.2
    assert left <= 8
    assert np.std(errors) == pytest.approx(0.05, rel=0.1)
    assert np.abs(errors).max() > 2.5 * 0.05  # which uniform noise of that deviation never is
