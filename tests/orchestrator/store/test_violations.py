"""The summary's `violations` and `objective`, from rows that are given."""

import io

import numpy as np
import pytest
from rich.console import Console

from orchestrator.campaign import load_campaign
from orchestrator.listener import Listener
from orchestrator.running.preparation import record_campaign
from orchestrator.store import RunWriter, Store, build_summary
from orchestrator.terminal.summary import print_violations
from tests.orchestrator.written import SCHEDULE, VAT, process_file
from workers.reactor import Chunk

REAL = {
    "plant": {"kind": "custom", "factory": "lab:Vat", "step_seconds": 1, "safe": {"flow": -1}},
    "measurement": {"bound": {"level": 0.1}},
}
LIMITED = {"flow": {"bounds": [-1, 2], "rest": 0, "max_move": 0.5}}


@pytest.fixture
def stored(tmp_path_factory):
    """The store of a vat with these levels and flows. It has four steps, of half an hour."""

    def assess(levels, flows=(0, 0, 0, 0), campaign=None, columns=None, **changes):
        folder = tmp_path_factory.mktemp("vat")
        loaded = load_campaign({"process": process_file(folder, VAT, steps=4, **changes), **(campaign or {})})
        record_campaign(store := Store.create(folder / "out"), loaded, None, Listener())
        rows = [{"step": step, "x.level": level} for step, level in enumerate(levels)]
        for name, values in {"u.flow": flows, **(columns or {})}.items():
            for row, value in zip(rows, values, strict=False):
                row[name] = value
        record = store.record("run-001")
        RunWriter(store, record, store.process(record.process)).add(Chunk(rows))
        return store

    return assess


@pytest.fixture
def results(stored):
    return lambda *rows, **changes: stored(*rows, **changes).record("run-001").results


def test_an_open_range_is_as_wide_as_the_largest_magnitude(results):
    assert results([1, 1000, -0.0009, -0.0011, 1])["violations"] == 1
    assert results([1, 1, -0.0009, -0.0011, 1])["violations"] == 2
    assert results([1, -1e9, 1e9, 0, 1], states={"level": {"initial": 1}})["violations"] == 0


@pytest.mark.parametrize(("top", "count"), [(2, 2), (1e9, 1)])
def test_a_closed_range_is_at_most_ten_times_that_magnitude(results, top, count):
    states = {"level": {"initial": 1, "bounds": [0, top]}}
    assert results([1, -1e-6, -9e-6, -11e-6, 1], states=states)["violations"] == count


@pytest.mark.parametrize(
    ("changes", "first"),
    [
        ({"states": {"level": {"initial": 1, "bounds": [0, 1.3]}}}, "level ≤ 1.3 between steps 2 and 3, with 1.318"),
        ({"constraints": {"full": "load <= 2.6"}}, "full (load <= 2.6) between steps 2 and 3"),
    ],
)
def test_a_limit_that_holds_always_is_broken_by_a_wave_between_two_samples(stored, changes, first):
    """The level is back at 1 at every sample. Half way through a step it is higher by flow/2π."""
    rows, wave = ([1] * 5, [0, 1, 2, 0]), {"derivatives": {"level": "gain * flow * sin(12.566370614359172 * t)"}}
    assert stored(*rows, **wave, **changes).record("run-001").results["violations"] == 0
    assert stored(*rows, REAL, limits="always", **wave, **changes).record("run-001").results["violations"] == 0
    store, screen = stored(*rows, limits="always", **wave, **changes), io.StringIO()
    assert store.record("run-001").results["violations"] == 1
    print_violations(Console(file=screen, width=200), store, build_summary(store))
    assert f"first broke {first}" in screen.getvalue()


def test_the_terminal_says_why_a_doubted_step_was_not_certified(stored):
    flags = {"status": ["certified", "recovery"], "contradiction": [False, True], "falsified": [False] * 2}
    store = stored([1] * 5, columns=flags | {"doubted": [False, True], "note": ["", "It may be right."]})
    print_violations(Console(file=(screen := io.StringIO()), width=200), store, build_summary(store))
    assert screen.getvalue() == f"Not certified: {store.record('run-001').name} at step 1. It may be right.\n"


def test_a_constraint_holds_after_the_start_to_a_share_of_its_larger_side(results):
    assert results([9, 2, 2 + 1.5e-6, 2 + 2.5e-6, 1], constraints={"full": "load <= 4"})["violations"] == 1
    assert results([1, 2, 0.4, 0.3, 1], constraints={"dry": "level >= 0.5"})["violations"] == 2


def test_a_constraint_takes_the_time_the_true_parameters_and_the_input_held_before(results):
    assert results([1, 1.5, 2.1, 2.5, 3.1], constraints={"ramp": "level <= 1 + t"})["violations"] == 2
    heavy = {"plant": {"parameters": {"gain": 1.2}}}
    assert results([1] * 5, constraints={"weight": "gain * level <= 1.1"})["violations"] == 0
    assert results([1] * 5, campaign=heavy, constraints={"weight": "gain * level <= 1.1"})["violations"] == 4
    splash = {"splash": "level + flow <= 3"}
    assert results([1, 2, 1, 1, 1], [0, 2, 0, 0], constraints=splash)["violations"] == 0
    assert results([1, 1, 2, 1, 1], [0, 2, 0, 0], constraints=splash)["violations"] == 1


def test_a_final_constraint_counts_at_the_last_step_alone(results):
    drained = {"drained": "level <= 2"}
    assert results([1, 5, 5, 5, 2], final_constraints=drained)["violations"] == 0
    assert results([1, 5, 5, 5, 3], final_constraints=drained)["violations"] == 1
    assert results([1, 5, 5], final_constraints=drained)["violations"] == 0


def test_a_constraint_without_a_value_is_broken_unless_a_sample_is_missing(results):
    acid = {"acid": "log(level - 0.5) <= 3"}
    assert results([1, 1, 0.2, 1, 1], constraints=acid)["violations"] == 1
    assert results([1, 1, np.nan, 1, 1], campaign=REAL, constraints=acid)["violations"] == 0


def test_moves_start_from_rest_and_only_safe_inputs_may_jump(results):
    assert results([1] * 5, [0.5, 1, 0.5, 0], inputs=LIMITED)["violations"] == 0
    assert results([1] * 5, [0.6, 1, 0.4, 0], inputs=LIMITED)["violations"] == 2
    safe = {"safe": [False, True, False, False]}
    assert results([1] * 5, [0.5, -1, -0.5, 0], REAL, safe, inputs=LIMITED)["violations"] == 0
    assert results([1] * 5, [0.5, -1, 0.5, 0], REAL, safe, inputs=LIMITED)["violations"] == 1
    assert results([1] * 5, [0.5, np.nan, 2, 2], REAL, inputs=LIMITED)["violations"] == 0


def test_a_row_counts_once_however_many_limits_it_breaks(results):
    found = results([1, -1, 1, 1, 1], [0, 3, 2, 2], inputs=LIMITED, constraints={"dry": "level >= 0.5"})
    assert found["violations"] == 2


def test_a_reading_that_was_set_aside_is_judged_apart_on_hardware_alone(results):
    wild = {"set_aside": [None, None, [{"signal": "level", "time": 0.5, "value": 30}]]}
    found = results([1, 30, 1, 1, 1], campaign=REAL, columns=wild, constraints={"full": "load <= 4"})
    assert (found["violations"], found["doubted_violations"]) == (0, 1)
    assert results([1, 30, 1, 1, 1], columns=wild, constraints={"full": "load <= 4"})["violations"] == 1


def test_on_hardware_only_what_the_sensors_and_parameters_cannot_explain_is_a_violation(results):
    assert results([1, -0.09, -0.11, 1, 1], campaign=REAL)["violations"] == 1
    levels, weight = [1, 2.05, 2.15, 2.55, 2.65], {"weight": "gain * level <= 2"}
    assert results(levels, campaign=REAL, constraints=weight)["violations"] == 1  # 0.8 · (2.65 − 0.1) > 2
    learned = {"lo.gain": [0.8, 0.9, 1, 1], "hi.gain": [1.2] * 4}
    assert results(levels, campaign=REAL, columns=learned, constraints=weight)["violations"] == 3


@pytest.mark.parametrize(
    ("levels", "flows", "changes", "first"),
    [
        ([1, 1, -0.5, -1, 1], [0] * 4, {}, "level ≥ 0 at step 2, with -0.5"),
        ([1, 1, -0.5, -1, 1], [0, 2.5, 0, 0], {}, "flow ≤ 2 at step 1, with 2.5"),
        ([1] * 5, [0, 0, 0, -0.75], {"inputs": LIMITED}, "the move of flow ≥ -0.5 at step 3, with -0.75"),
        ([9, 1, 3, -1, 1], [0] * 4, {"constraints": {"full": "load <= 4"}}, "full (load <= 4) at step 2"),
        ([1, 5, 5, 5, 3], [0] * 4, {"final_constraints": {"low": "level <= 2"}}, "low (level <= 2) at step 4"),
    ],
)
def test_the_first_broken_limit_is_named(stored, levels, flows, changes, first):
    store, screen = stored(levels, flows, **changes), io.StringIO()
    print_violations(Console(file=screen, width=200), store, build_summary(store))
    assert screen.getvalue() == f"Violations: {store.record('run-001').name} first broke {first}.\n"


def test_the_objective_takes_the_last_input_the_parameters_and_the_time(results):
    goal, levels, flows = {"minimize": "gain * load + flow + 10 * t"}, [1, 1, 1, 1, 3], [0, 0, 0, 0.25]
    heavy, estimated = {"plant": {"parameters": {"gain": 1.2}}}, {"estimate.gain": [1, 1, 0.95, 0.9]}
    assert results(levels, flows, heavy, objective=goal)["objective"] == pytest.approx(7.2 + 0.25 + 20)
    assert results(levels, flows, REAL, estimated, objective=goal)["objective"] == pytest.approx(5.4 + 0.25 + 20)


def test_a_tracking_cost_follows_its_schedule(results):
    goal = {"track": {"load": {"target": SCHEDULE, "weight": 2}}}
    assert results([1] * 5, objective=goal)["objective"] == pytest.approx(2 * (4 * 1**2 + 3**2))
