"""From a batches file to arrays."""

import json
import math
import shutil
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from dctmpc import InputError
from dctmpc.io import dump_yaml
from dctmpc.process.builtin import builtin_file
from orchestrator.fitting import log_files as files
from orchestrator.fitting.batches import load_batches
from orchestrator.store import Store, read_parquet
from orchestrator.store.files import write_parquet

STORED = Path(__file__).parents[2] / "stored"
PROCESS = """\
time_unit: h
sample_time: 0.5
steps: 20
states:
  X: {initial: 1, initial_error: 0.25, bounds: [0, 50]}
  S: {initial: 5, bounds: [0, 50]}
inputs:
  F: {bounds: [0, 1], rest: 0}
parameters:
  k: {nominal: 0.2, bounds: [0.1, 0.3]}
constants: {Y: 2}
definitions: {OD: 2 * X}
derivatives: {X: k * X, S: F - k * X / Y}
objective: {maximize: X}
"""
LOG = {"file": "log.csv", "time": "t", "columns": {"X": "x", "F": "f"}}


@pytest.fixture
def load(tmp_path):
    def load(batch=None, log="t,x,f\n0,1,0.5\n1,2,0.25\n", process_text=PROCESS, **keys):
        (tmp_path / "cells.yaml").write_text(process_text)
        (tmp_path / "log.csv").write_text(log)
        content = {"process": "cells.yaml", "batches": [{"logs": [LOG]} | (batch or {})]} | keys
        (tmp_path / "past.yaml").write_text(dump_yaml(content))
        return load_batches(tmp_path / "past.yaml")

    return load


def pairs(series):
    return list(zip(series.time.round(9).tolist(), series.low.tolist(), strict=True))


def test_a_batch_from_several_logs(load, tmp_path):
    (tmp_path / "lab.csv").write_text("min;x;od\n-30;1;\n30;1,5;<0,1\n500;9;9\n")
    lab = {"file": "lab.csv", "time": "min", "time_unit": "min", "columns": {"X": "x", "OD": "od"}}
    found = load(
        {"name": 7, "until": "350 min", "initial": {"X": 2}, "logs": [LOG, lab]},
        "t,x,f\n-1,,0.5\n1,2,<1\n2,,0.25\n7,3,0\n",
        measurement={"bound": {"X": 0.1}, "relative": {"S": 0.05}, "every": {"X": 2}, "kind": "extreme", "drop": 0.1},
        tracking=False,
    )
    (batch,) = found.batches
    assert (found.name, batch.name, found.tracking, found.process.measured) == ("past", "7", False, ("OD",))
    assert (found.process_file, batch.files[1]) == (tmp_path / "cells.yaml", str(tmp_path / "lab.csv"))
    assert found.uncertainty.model_dump(exclude_defaults=True) == {
        "measurement": {"X": 0.1},
        "relative": {"S": 0.05},
        "every": {"X": 2},
    }
    assert batch.start.tolist() == [[1.75, 5], [2.25, 5]]
    assert pairs(batch.inputs["F"]) == [(-1, 0.5), (2, 0.25)]
    assert np.array(batch.samples["X"]).tolist() == [[0.5, 1], [1.5, 2], [1.5, 2], [3, 3], [1, 0]]
    assert np.array(batch.samples["OD"]).ravel().tolist() == [0.5, -math.inf, 0.1, 3, 1]
    assert "log.csv, line 3: f: '<1' is a limit" in found.remarks[0]
    assert "lab.csv, line 2: is from before `start`" in found.remarks[1]


def test_a_file_that_batches_share_is_read_once(load, monkeypatch):
    opened, read_bytes = [], files.read_bytes
    monkeypatch.setattr(files, "read_bytes", lambda path, *more: opened.append(path) or read_bytes(path, *more))
    logs = [LOG | {"columns": {"X": "x"}, "select": {"column": "r", "value": value}} for value in (1, 2)]
    found = load(log="r,t,x\n1,0,1\n2,0,2\n1,1,3\n", batches=[{"logs": [log], "inputs": {"F": 0.5}} for log in logs])
    assert [pairs(batch.samples["X"]) for batch in found.batches] == [[(0, 1), (1, 3)], [(0, 2)]]
    assert (pairs(found.batches[1].inputs["F"]), found.remarks, len(opened)) == ([(0, 0.5)], [], 1)


@pytest.mark.parametrize(
    "keys",
    [
        {"start": "2031-04-03T09:00"},
        {"start": "3 April 2031 9:00 am", "until": "2:30"},
        {"start": "03.04.2031 09:00", "until": "03.04.2031 11:30"},
        {"start": "4/3/31 9:00", "until": "2,5"},
        {"start": 47941.375, "until": "2,5 h"},
        {"start": "2031-04-03 09:00+02:00"},
        {"start": "2031-04-03 07:00Z", "time_zone": "Europe/Berlin"},
    ],
    ids=str,
)
def test_start_and_until_as_people_type_them(load, keys):
    found = load({"until": 2.5} | keys, "t,x,f\n2031-04-03 09:00,1,0\n2031-04-03 11:30,2,0\n2031-04-03 11:31,3,0\n")
    assert (pairs(found.batches[0].samples["X"]), found.remarks) == ([(0, 1), (2.5, 2)], [])


def test_dates_do_not_depend_on_this_machines_zone(load, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "Europe/Berlin")
        time.tzset()
        found = load({"start": "2031-03-30 01:00"}, "t,x,f\n2031-03-30 04:00,1,0\n")
    time.tzset()
    assert pairs(found.batches[0].samples["X"]) == [(3, 1)]


def test_the_order_of_day_and_month_is_never_guessed(load):
    batch, log = {"start": "03/04/2031 09:00"}, "t,x,f\n03/04/2031 10:00,1,0\n"
    with pytest.raises(InputError, match=r"batches\[0\].start: .* Set `dates`"):
        load(batch, log)
    assert pairs(load(batch, log, dates="day-first").batches[0].samples["X"]) == [(1, 1)]
    assert pairs(load(batch | {"logs": [LOG | {"dates": "month-first"}]}, log).batches[0].samples["X"]) == [(1, 1)]
    assert load(batch).batches  # no log has a date


def test_an_input_that_looks_wrong_is_remarked_on(load):
    late, large = load(log="t,x,f\n0,1,\n4,2,50\n").remarks
    assert "line 3: F is first logged at 4 h" in late
    assert "line 3: F is 50, far outside its bounds" in large


@pytest.mark.parametrize(
    ("batch", "keys", "message"),
    [
        ({"logs": [LOG | {"columns": {"X": "x"}}]}, {}, r"no log has a value of the input F.*`inputs: \{F: 0\}`"),
        ({"logs": [LOG | {"columns": {"F": "f"}}]}, {}, "has no sample. Name a column"),
        ({"until": 1}, {"log": "t,x,f\n2,1,0\n"}, "its samples lie from 2 to 2 h. Check `start`"),
        ({"logs": [LOG | {"columns": {"od": "x"}}]}, {}, "columns.od: is not an input, .* Did you mean OD"),
        ({"logs": [LOG | {"columns": {"Y": "x"}}]}, {}, "columns.Y: depends on no state"),
        ({"logs": [LOG | {"columns": {"X": {"column": "x", "total": True}}}]}, {}, "only for an input"),
        ({"logs": [LOG | {"file": "gone.csv"}]}, {}, "gone.csv: cannot be read"),
        ({"logs": []}, {}, "has neither `logs` nor a `folder`"),
        ({"inputs": {"F": 0}}, {}, "is also a constant"),
        ({"initial": {"x": 1}}, {}, "initial.x: is not a state"),
        ({"start": "soon"}, {}, "start: 'soon' is not a date"),
        ({"until": "later"}, {}, "until: 'later' is not a time"),
        ({"until": "-1 h"}, {}, "is not after the start"),
        ({"folder": "."}, {}, "logs: is not for a batch from a `folder`"),
        ({"folder": ".", "logs": []}, {}, "folder: .* holds no campaign"),
        ({}, {"measurement": {"bound": {"Z": 1}}}, "measurement.bound.Z: is not a state"),
        ({}, {"process": "a.process.json"}, "Name its YAML file"),
        ({}, {"process": "penicilin"}, "Did you mean penicillin"),
        (
            {},
            {"process_text": PROCESS.replace("parameters:\n  k", "#").replace("Y: 2", "Y: 2, k: 1")},
            "nothing to fit",
        ),
        ({}, {"batches": [{"name": "a", "logs": [LOG]}] * 2}, "also the name of an earlier batch"),
    ],
    ids=range(20),
)
def test_a_fault_is_named_with_its_remedy(load, batch, keys, message):
    with pytest.raises(InputError, match=message):
        load(batch, **keys)


BASIN = """\
sample_time: 1
steps: 9
states: {level: {initial: 1}}
inputs: {pump: {bounds: [0, 1], rest: 0}}
parameters: {gain: {nominal: 0.5, bounds: [0.1, 1]}}
derivatives: {level: gain * pump}
objective: {maximize: level}
"""


def test_a_folder_of_format_1_with_runs_of_two_processes(load):
    found = load(process="penicillin", batches=[{"folder": str(STORED / "v1/interrupted")}])
    assert [batch.name for batch in found.batches] == ["interrupted/simulated"]
    assert (found.process_file, [*found.batches[0].samples]) == (builtin_file("penicillin"), ["X", "S", "P", "V"])
    assert "skipped, since the run real is of" in found.remarks[0]


def test_a_simulated_run_gives_its_samples_and_not_its_truth(load):
    store = Store.open(STORED / "v2/interrupted")
    found = load(process_text=BASIN, batches=[{"folder": str(store.folder)}])
    assert [batch.name for batch in found.batches] == ["interrupted/simulated", "interrupted/real"]
    assert found.uncertainty.measurement == store.record("real").settings["measurement"]["bound"]
    rows = read_parquet(store.trajectory_file("simulated")).to_pandas()[: store.record("simulated").rows]
    batch, sampled = found.batches[0], rows.dropna(subset="y.level")
    assert batch.samples["level"].low.tolist() == sampled["y.level"].tolist() != sampled["x.level"].tolist()
    assert batch.inputs["pump"].low.tolist() == rows["u.pump"].tolist()
    assert batch.start.ravel() == pytest.approx(rows["y.level"][0] + np.array([-0.01, 0.01]))


@pytest.fixture
def stored(tmp_path, load):
    """Loads a real run that has these columns and settings, and a step of 1."""
    shutil.copytree(STORED / "v2/interrupted", tmp_path / "out")
    store = Store.open(tmp_path / "out")

    def stored(columns, batch=None, plant=None, declared=None, **keys):
        record = json.loads(store.record_file("real").read_text()) | {"rows": 5, "name": "R 1"}
        record["settings"]["plant"] |= plant or {}
        record["settings"]["measurement"] |= declared or {}
        store.record_file("real").write_text(json.dumps(record))
        process = json.loads((file := store.folder / record["process"]).read_text())
        file.write_text(json.dumps(process | {"sample_time": 1.0}))
        table = {"time": np.arange(5.0), "x.level": [9.0] * 5, "u.pump": [0.5] * 4 + [None]} | columns
        write_parquet(store.trajectory_file("real"), pa.table(table))
        return load(batches=[{"folder": "out", "run": "R 1"} | (batch or {})], **{"process_text": BASIN} | keys)

    return stored


def test_a_late_sample_counts_when_it_was_drawn_and_an_unknown_input_ends_the_batch(stored):
    columns = {"y.level": [None, 0.75, 0.6, 0.7, 0.8], "u.pump": [0.5, 0.25, None, 0.5, None]}
    found = stored(columns, declared={"delay": {"level": 1}}, measurement={"bound": {"level": 0.125}})
    (batch,) = found.batches
    assert pairs(batch.samples["level"]) == [(0, 0.75), (1, 0.6), (2, 0.7)]
    assert (pairs(batch.inputs["pump"]), batch.start.tolist()) == ([(0, 0.5), (1, 0.25)], [[0.625], [0.875]])
    assert found.uncertainty.measurement == {"level": 0.125}
    assert found.remarks[0].endswith("real.parquet, step 2: the input is unknown, so the batch is cut here.")


def test_a_withdrawn_assay_is_not_used(stored):
    def results(*found):
        return [{"signal": "level", "time": time, "value": value} for time, value in found]

    assays = [None, results((0.5, 7.0), (0.25, 0.5)), None, results((0.5, math.nan), (0.5, 0.75)), None]
    found = stored(
        {"assays": assays, "y.level": [None, 7.0, None, 0.75, None]},
        plant={"assays": {"columns": {"level": "h"}}},
        process_text=BASIN.replace("initial: 1", "initial: 0.75, initial_error: 0.25"),
    )
    samples = found.batches[0].samples["level"]
    assert (pairs(samples), samples.line.tolist(), found.remarks) == ([(0.25, 0.5), (0.5, 0.75)], [1, 3], [])
    assert found.batches[0].start.tolist() == [[0.5], [1]]


@pytest.mark.parametrize(("side", "start"), [("below", [0.5, 3.01]), ("above", [2.99, 10])])
def test_a_limit_is_fitted_as_its_interval_and_gives_the_start_as_it_does_to_the_controller(stored, side, start):
    results = [{"signal": "level", "time": 0.0, "value": 3.0, "side": side}, {"signal": "level", "time": 1, "value": 2}]
    (batch,) = stored({"assays": [None, results, *[None] * 3]}, plant={"assays": {"columns": {"level": "h"}}}).batches
    low, high = ([-math.inf, 2], [3, 2]) if side == "below" else ([3, 2], [math.inf, 2])
    assert (batch.samples["level"].low.tolist(), batch.samples["level"].high.tolist()) == (low, high)
    assert batch.start.ravel() == pytest.approx(start)


@pytest.mark.parametrize(
    ("batch", "keys", "message"),
    [
        ({"run": "reel"}, {}, "'reel' is no run of this folder. Did you mean real"),
        ({}, {}, "the run real has no sample"),
        ({}, {"process_text": PROCESS}, "which has no input F"),
    ],
    ids=range(3),
)
def test_a_run_that_cannot_be_used(stored, batch, keys, message):
    with pytest.raises(InputError, match=message):
        stored({}, batch, **keys)
