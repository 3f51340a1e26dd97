"""Late, relative and indirect samples, from the campaign file to the trajectory, the report and MLflow."""

import numpy as np
import pytest
from mlflow import MlflowClient

from dctmpc import InputError, load_process
from dctmpc.process.uncertainty import with_sensors
from orchestrator import compare, open_results
from orchestrator.campaign import load_campaign
from orchestrator.report.runs import load_run
from tests.orchestrator.written import VAT, catch_up, process_file, store_campaign
from workers.simulated import SimulatedPlant
from workers.spec import ReactorSettings

STATES = {"level": {"initial": 1, "initial_error": 0.2, "bounds": [0, 4]}}
BY_LOAD = {"relative": {"load": 0.02}, "every": {"load": 2}, "delay": {"load": 3}, "unmeasured": ["level"]}


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("late")
    variants = [
        {"name": "assayed", "measurement": {"bound": {"level": 0.05}, "delay": {"level": 1}}},
        {"name": "indirect", "measurement": BY_LOAD},
    ]
    plant = {"initial": {"level": 1.15}, "parameters": {"gain": 1.1}}
    campaign = {"process": process_file(folder, VAT, states=STATES), "plant": plant, "variants": {"list": variants}}
    return store_campaign(folder / "out", campaign | {"tracking": {"report": False}})


@pytest.mark.slow
def test_a_sample_is_stored_where_it_arrived_and_drawn_where_it_was_taken(stored):
    rows = open_results(stored.folder).trajectory("indirect").to_pandas()
    level, load = rows["x.level"].to_numpy(), rows["y.load"].to_numpy()
    assert level[0] == 1.15
    assert rows["y.level"].isna().all()
    assert np.flatnonzero(~np.isnan(load)).tolist() == [3, 5, 7]
    assert load[[3, 5, 7]] == pytest.approx(2 * level[[0, 2, 4]], rel=0.02)
    assert (rows["known_lo.level"][:-1] <= level[:-1]).all()
    assert (rows["known_hi.level"][:-1] >= level[:-1]).all()
    drawn = load_run(stored, stored.record("indirect")).columns
    assert np.flatnonzero(~np.isnan(drawn["y.load"])).tolist() == [0, 2, 4]
    assert "known_lo.level" in drawn


@pytest.mark.slow
def test_variants_with_other_sensors_rank_together_against_the_optimum_from_their_true_start(stored):
    ranking = compare(stored.folder, optimum=True).to_pydict()
    assert len({record.process for record in stored.records()}) == 1
    assert sorted(ranking["name"]) == ["assayed", "indirect"]
    assert ranking["ratio"] == pytest.approx(np.array(ranking["objective"]) / 4, abs=1e-3)


@pytest.mark.slow
def test_mlflow_gets_the_band(stored):
    uri = f"sqlite:///{stored.folder.parent / 'mlflow.db'}"
    assert catch_up(stored, uri)
    history = MlflowClient(uri).get_metric_history(stored.cursor("indirect")["run_id"], "known_hi.level")
    assert len(history) == 8
    assert min(history, key=lambda point: point.step).value == pytest.approx(1.2)


def test_samples_on_their_way_survive_a_checkpoint(tmp_path):
    settings = ReactorSettings(measurement=BY_LOAD | {"every": {}, "drop": {"load": 0.3}})
    process = with_sensors(load_process(process_file(tmp_path, VAT)), settings.uncertainty())
    whole, seen = SimulatedPlant(process, settings, 3), []
    for step in range(8):
        (copy := SimulatedPlant(process, settings, 3)).load(whole.dump())
        seen.append(whole.measure(step).measurement)
        np.testing.assert_array_equal(copy.measure(step).measurement, seen[-1])
        whole.apply(step, np.array([0.5]))
    assert 0 < np.isfinite(seen).sum() < 5


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"measurement": {"relative": {"level": 5}}}, "For 5%, write 0.05"),
        ({"measurement": {"relative": 0.05}}, "is given by state"),
        ({"measurement": {"delay": {"lod": 1}}}, "Did you mean load"),
        ({"measurement": {"unmeasured": "level", "bound": {"level": 0.1}}}, "also listed as unmeasured"),
        ({"measurement": {"lag": {"level": 1}}}, "Did you mean delay"),
        ({"measurement": {"drop": {"load": 0.1}}}, "is not measured"),
        ({"plant": {"initial": {"level": -1}}}, "is outside the bounds"),
        ({"plant": {"initial": {"levl": 1}}}, "Did you mean level"),
    ],
    ids=str,
)
def test_a_plan_that_cannot_be_meant_is_refused(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        load_campaign({"process": process_file(tmp_path, VAT)} | keys)
