"""`dctmpc fit`, from files to files."""

import json
from dataclasses import replace

import numpy as np
import pytest

from dctmpc import InputError, load_process
from dctmpc.errors import SetupWarning
from dctmpc.io import dump_yaml, read_yaml
from orchestrator import fit_process, open_results
from orchestrator.fitting.process_text import with_parameters
from orchestrator.tracking import await_database
from orchestrator.tracking.direct import DirectLog
from tests.orchestrator.fitting.tank import TANK, write_batches
from tests.orchestrator.written import store_campaign


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (
            "  gain: {bounds: [0.2, '5'], unit: é}  # µ\n  leak: {nominal: 1 ,  bounds: [0.05,2]}\n",
            "  gain: {nominal: 1.5, bounds: [1, 2], unit: é}  # µ\n  leak: {nominal: 0.1 ,  bounds: [1.0e-05,0.25]}\n",
        ),
        (
            "  gain:\n    bounds:\n    - 0.2 # low\n    - 5\n  leak:\n    bounds: [0, 2]\n    nominal: 1\n",
            (
                "  gain:\n    nominal: 1.5\n    bounds:\n    - 1 # low\n    - 2\n  leak:\n    bounds: [1.0e-05, 0.25]\n"
                "    nominal: 0.1\n"
            ),
        ),
        ("  gain: &both {bounds: [0.2, 5]}\n  leak: *both\n", None),
    ],
)
def test_only_the_fitted_values_of_a_process_file_change(tmp_path, before, after):
    head, path = TANK[: TANK.index("  gain:")], tmp_path / "tank.yaml"
    path.write_text(head + before)
    process = load_process(path)
    gain, leak = process.parameters
    fitted = replace(gain, nominal=1.5, bounds=(1, 2)), replace(leak, nominal=0.1, bounds=(1e-5, 0.25))
    path.write_text(with_parameters(head + before, replace(process, parameters=fitted)))
    assert load_process(path).parameters == fitted
    assert after is None or path.read_text() == head + after


@pytest.mark.slow
def test_a_fit_writes_its_files_and_logs_them(dctmpc, tmp_path):
    code, output, _ = dctmpc("fit", write_batches(tmp_path), "--out", out := tmp_path / "out")
    found = json.loads((out / "fit.json").read_text())
    assert code == 0
    assert (found["format"], found["values"]) == (2, 59)
    assert 0.008 < found["rmse"]["x"] < 0.014
    for item, truth in zip(load_process(out / "process.yaml").parameters, (1.5, 0.4), strict=True):
        one = found["parameters"][item.name]
        assert (one["estimate"], one["lo"], one["hi"]) == (item.nominal, *item.bounds)
        assert one["lo"] < truth < one["hi"]
    assert (out / "process.yaml").read_text().count("#") == TANK.count("#")
    assert "0.csv, line 7: x is 99" in output
    assert "It was left out" in output
    assert "measurement:\n  bound: {x: 0.02}\n" in output

    assert await_database(out, print).mlflow_file.exists()
    log = DirectLog(out, None, "batches")
    (run,) = log._client.search_runs([log.experiment.experiment_id])
    assert (run.info.status, run.data.metrics["hi.leak"]) == ("FINISHED", found["parameters"]["leak"]["hi"])
    assert {file.path for file in log._client.list_artifacts(run.info.run_id)} == {
        "fit.json",
        "fit.html",
        "process.yaml",
        "campaign.yaml",
    }

    with pytest.raises(InputError, match=r"already holds fit\.json, and nothing is overwritten"):
        fit_process(tmp_path / "batches.yaml", out)


@pytest.mark.slow
def test_a_model_that_cannot_explain_the_logs_is_called_that(dctmpc, tmp_path):
    batches = write_batches(tmp_path, lambda times, u: 3 + 2.5 * np.sin(2 * times - 0.9), tracking=False)
    code, output, _ = dctmpc("fit", batches, "--out", tmp_path / "out")
    assert code == 1
    assert "No sensible error bounds cover them" in output
    assert json.loads((tmp_path / "out" / "fit.json").read_text())["suggested"] is None
    assert not (tmp_path / "out" / "mlflow.db").exists()
    assert "# Warning: this model did not explain the logs" in (tmp_path / "out" / "process.yaml").read_text()


@pytest.mark.slow
def test_a_trend_and_a_feed_log_from_before_the_start_are_pointed_out(dctmpc, tmp_path):
    batches = write_batches(tmp_path, lambda times, u: 1 + u * times + 0.1 * np.sin(times), tracking=False)
    (tmp_path / "feed.csv").write_text("t,u\n-50,1\n-40,0.5\n")
    file = read_yaml(batches).data
    file["batches"][0] |= {"inputs": {}}
    file["batches"][0]["logs"].append({"file": "feed.csv", "time": "t", "columns": {"u": "u"}})
    batches.write_text(dump_yaml(file))
    output = dctmpc("fit", batches, "--out", tmp_path / "out")[1]
    assert "feed.csv, line 3: u is logged only before the start" in output
    assert "The residuals of x follow a trend" in output


@pytest.mark.slow
def test_a_store_that_cannot_be_used_costs_only_a_warning(tmp_path):
    (tmp_path / "broken.db").write_text("This is no database, and is long enough for SQLite to say so." * 3)
    with pytest.warns(SetupWarning, match="MLflow did not get the fit"):
        found = fit_process(write_batches(tmp_path), tmp_path / "out", tracking_uri=f"sqlite:///{tmp_path}/broken.db")
    assert found.process.nominal_parameters == pytest.approx([1.5, 0.4], rel=0.01)
    assert found.suggestion.startswith("measurement:")


@pytest.mark.slow
def test_a_fit_is_judged_by_batches_that_it_did_not_see_and_writes_a_campaign_that_runs(tmp_path):
    found = fit_process(write_batches(tmp_path, tracking=False), out := tmp_path / "out").summary
    assert [one["samples"] for one in found["left_out"].values()] == [20] * 3
    assert [one["covered"] for one in found["left_out"].values()] == [0.95, 1, 1]  # but for the mistyped line
    assert all(0 < one["widths"]["x"] < 0.2 for one in found["left_out"].values())
    assert not any(one["drift"] for one in found["parameters"].values())
    (run,) = open_results(store_campaign(tmp_path / "run", out / "campaign.yaml").folder).summary.to_pylist()
    assert (run["status"], run["violations"], run["uncertified_steps"]) == ("finished", 0, 0)
