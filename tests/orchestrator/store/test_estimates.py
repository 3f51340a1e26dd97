"""A real run whose state is assayed or unmeasured: its summary, its ranking and its report."""

import io
import math

import pyarrow as pa
import pytest
from rich.console import Console

from dctmpc import Assay, AssayLimit
from orchestrator import compare, load_results
from orchestrator.campaign import load_campaign
from orchestrator.cli.commands.status import describe_status
from orchestrator.listener import Listener
from orchestrator.report.answers import was_it_safe
from orchestrator.report.figures import closed_loop
from orchestrator.report.page import render_page
from orchestrator.report.runs import load_run
from orchestrator.results import _stacked
from orchestrator.running.preparation import record_campaign
from orchestrator.store import RunWriter, Store, build_summary, read_parquet
from orchestrator.store.batch import mismatch_of
from orchestrator.store.files import write_parquet
from orchestrator.terminal.summary import print_summary, print_violations
from tests.orchestrator.written import VAT, process_file
from workers.reactor import Chunk
from workers.rows import arrival_row

PLANT = {"kind": "custom", "factory": "lab:Vat", "step_seconds": 1, "safe": {"flow": 0}}
ASSAYS = {"file": "lab.csv", "time": "t", "columns": {"level": "level"}}
DECIDED = {"u.flow": 1, "status": "certified", "cover": 1, "contradiction": False, "falsified": False}
SET_ASIDE = {"contradiction": True, "set_aside": [{"signal": "level", "time": 0.9 + 1e-13, "value": 19}]}


@pytest.fixture
def stored(tmp_path):
    """A vat of at most 4 m that was known to be within 0.1 of 1 + t. `arrivals` has its results, by step."""

    def store_run(arrivals, changes=None):
        process = process_file(tmp_path, VAT, steps=4, states={"level": {"initial": 1, "bounds": [0, 4]}})
        campaign = {
            "process": process,
            "plant": PLANT | {"assays": ASSAYS},
            "measurement": {"relative": {"level": 0.1}},
        }
        record_campaign(store := Store.create(tmp_path / "out"), load_campaign(campaign), None, Listener())
        record, rows = store.record("run-001"), []
        for step in range(5):
            assays, level = (
                [(AssayLimit if a[2:] else Assay)("level", *a) for a in arrivals.get(step, ())],
                1 + step / 2,
            )
            row = {"step": step, "time": step / 2, "x.level": math.nan, "y.level": math.nan}
            rows.append(row | arrival_row(store.process(record.process), [math.nan], [step], assays))
            if step < 4:
                rows[-1] |= DECIDED | {"known_lo.level": level - 0.1, "known_hi.level": level + 0.1}
                rows[-1] |= {"next_lo.level": level + 0.3, "next_hi.level": level + 0.7}
            rows[-1] |= (changes or {}).get(step, {})
        RunWriter(store, record, store.process(record.process)).add(Chunk(rows))
        return store

    return store_run


def test_an_objective_with_no_sample_is_an_estimate_and_is_marked_as_one(stored):
    store = stored({})
    (summary,), (ranked,) = build_summary(store).to_pylist(), compare(store.folder).to_pylist()
    assert (summary["objective"], summary["final.level"], summary["estimated"]) == (3, 3, True)
    assert (ranked["rank"], ranked["verdict"], ranked["estimated"]) == (1, "certified", True)
    print_summary(Console(file=(printed := io.StringIO())), build_summary(store), "final level")
    assert "~3.0000" in printed.getvalue()
    assert "~ marks an estimate" in printed.getvalue()


@pytest.mark.parametrize(
    ("arrivals", "violations"),
    [({3: [(0.9, 4.3)]}, 0), ({3: [(0.9, 4.5)]}, 1), ({3: [(0.9, 4.5)], 4: [(0.9, math.nan), (0.9, 1.9)]}, 0)],
    ids=["within its error", "beyond", "corrected"],
)
def test_an_assay_beyond_a_limit_is_a_violation(stored, arrivals, violations):
    assert stored(arrivals).record("run-001").results["violations"] == violations


@pytest.mark.parametrize(
    ("limit", "doubted", "counts"),
    [
        ((9, "below"), False, (0, 0)),
        ((4.3, "above"), False, (0, 0)),
        ((4.5, "above"), False, (1, 0)),
        ((4.5, "above"), True, (0, 1)),
        ((9, "below"), True, (0, 0)),
    ],
)
def test_a_limit_is_a_violation_only_if_all_that_it_allows_is(stored, limit, doubted, counts):
    aside = {"set_aside": [AssayLimit("level", 0.9 + 1e-13, *limit)._asdict()]} if doubted else {}
    results = stored({3: [(0.9, *limit)]}, {3: aside}).record("run-001").results
    assert (results["violations"], results["doubted_violations"]) == counts


@pytest.mark.slow
def test_a_limit_is_stored_and_drawn_as_one_and_never_as_a_value(stored):
    arrivals = {2: [(0.2, 1.2), (0.8, 3, "below")], 3: [(0.4, 1, "above"), (1, 1, "above")], 4: [(1, math.nan)]}
    rows = load_results((store := stored(arrivals)).folder).trajectories.to_pydict()
    assert [assay["side"] for assay in rows["assays"][2]] == [None, "below"]
    assert rows["y.level"][2] == 1.2
    assert math.isnan(rows["y.level"][3])
    lines = {line.get_label(): line for line in closed_loop(load_run(store, store.record("run-001"))).axes[0].lines}
    drawn = [lines[label].get_xydata().tolist() for label in ("assay", "assay: below", "assay: above")]
    assert drawn == [[[0.2, 1.2]], [[0.8, 3]], [[0.4, 1]]]
    assert '"assayLimits":[["level",-1,[0.8],[3.0]],["level",1,[0.4],[1.0]]]' in render_page(store)


def test_a_run_that_was_stored_with_no_sides_stacks_with_one_that_has_them(stored):
    table = read_parquet((store := stored({2: [(0.2, 1.2)]})).trajectory_file("run-001"))
    old = pa.list_(pa.struct({"signal": pa.string(), "time": pa.float64(), "value": pa.float64()}))
    column = pa.array(table["assays"].to_pylist(), old)
    write_parquet(store.trajectory_file("old"), table.drop_columns("assays").append_column("assays", column))
    stacked = _stacked(["old", "run-001"], store.trajectory_file)["assays"].drop_null().to_pylist()
    assert stacked == [[{"signal": "level", "time": 0.2, "value": 1.2, "side": None}]] * 2


def closing_lines(store):
    print_violations(Console(file=(printed := io.StringIO()), width=300), store, build_summary(store))
    return printed.getvalue()


@pytest.mark.parametrize(
    ("arrivals", "changes", "counts"),
    [
        ({2: [(0.9, 19), (0.9, 1.9)]}, {}, (0, 1)),
        ({2: [(0.9, 19), (0.9, 4.5)]}, {}, (1, 1)),
        ({2: [(0.9, 19)], 4: [(0.9, math.nan), (0.9, 1.9)]}, {}, (0, 0)),
        ({2: [(0.9, 19)]}, {"falsified": True}, (1, 0)),
    ],
    ids=["beside a good one", "beside a trusted one beyond", "corrected", "falsified"],
)
def test_an_assay_that_was_set_aside_is_judged_apart(stored, arrivals, changes, counts):
    results = stored(arrivals, {3: SET_ASIDE | changes}).record("run-001").results
    assert (results["violations"], results["doubted_violations"]) == counts


def test_a_doubted_sample_beyond_a_limit_costs_no_rank_and_is_not_hidden(stored):
    store = stored({2: [(0.9, 19)]}, {3: SET_ASIDE})
    (ranked,), run = compare(store.folder).to_pylist(), load_run(store, store.record("run-001"))
    assert (ranked["rank"], ranked["verdict"]) == (1, "uncertified")
    assert "was set aside lay beyond level ≤ 4 at step 2" in closing_lines(store)
    assert "set aside lay beyond a limit" in " ".join(was_it_safe([run]).details)
    assert (run.assays, run.set_aside) == ([], [Assay("level", 0.9, 19)])


def test_the_faults_of_the_assay_file_outlast_the_batch(stored):
    journal = (store := stored({})).journal("run-001")
    journal.path.parent.mkdir(exist_ok=True)
    journal.append("start", origin=1_932_211_800)
    journal.append("row", row={"step": 3, "status": "certified", "late_seconds": 0}, faults=["Put right.", "A typo."])
    journal.append("row", row={"step": 4}, faults=["A typo."])
    began, warning = list(describe_status(store, str))[2:4]
    assert began.startswith("Step 0 of run-001 was at 2031-03-2")
    assert warning == "Warning: run-001: A typo."
    assert closing_lines(store) == "Left uncorrected in campaign: A typo.\n"


@pytest.mark.slow
def test_a_sample_that_was_set_aside_is_drawn_apart(stored):
    store = stored({2: [(0.8, 1.8), (0.9, 19)]}, {3: SET_ASIDE})
    lines = {line.get_label(): line for line in closed_loop(load_run(store, store.record("run-001"))).axes[0].lines}
    assert [lines[label].get_xydata().tolist() for label in ("assay", "set aside")] == [[[0.8, 1.8]], [[0.9, 19]]]
    assert '"setAside":[[0,"level",[0.9],[19.0]]]' in render_page(store)


@pytest.mark.slow
def test_every_result_is_stored_where_it_arrived_and_drawn_where_it_was_taken(stored):
    store = stored({2: [(0.8, 1.8), (0.2, 12)], 3: [(0.2, math.nan), (0.2, 1.2), (0.2, 1.25)]})
    rows = load_results(store.folder, pandas=True).trajectories
    assert rows.loc[2, ["y.level", "drawn.level"]].tolist() == [1.8, 0.8]
    assert [assay["value"] for assay in rows["assays"][2]] == [1.8, 12]
    lines = {line.get_label(): line for line in closed_loop(load_run(store, store.record("run-001"))).axes[0].lines}
    assert lines["assay"].get_xydata().tolist() == [[0.2, 1.2], [0.2, 1.25], [0.8, 1.8]]
    assert lines["estimated state"].get_ydata() == pytest.approx([1, 1.5, 2, 2.5, 3])
    page = render_page(store)
    assert '"assays":[["level",[0.2,0.2,0.8],[1.2,1.25,1.8]]]' in page
    assert "That is an estimate" in page
    assert "A certified plan covered every step." in page


def test_a_stuck_sensor_gives_no_objective_and_is_named(stored):
    changes = {step: {"x.level": min(1 + step / 2, 1.5)} for step in range(5)}
    changes[3] |= {"status": "adapted", "stuck.level": 1.0}
    store = stored({}, changes)
    (summary,), record = build_summary(store).to_pylist(), store.record("run-001")
    assert (summary["objective"], summary["estimated"], summary["stuck.level"]) == (pytest.approx(3), True, 1)
    assert "level stuck at step 1" in mismatch_of(store.process(record.process), record)
