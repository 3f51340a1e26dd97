"""Constraints, schedules, moves and open bounds, in the report and the figures, with the equations' model."""

import numpy as np
import pytest

from orchestrator import open_results
from orchestrator.report import write_figures, write_report
from orchestrator.report.figures import draw_figures
from orchestrator.report.runs import load_run, objective_title
from orchestrator.store import read_parquet
from orchestrator.store.files import write_parquet
from tests.orchestrator.report.test_page import answers, data
from tests.orchestrator.written import VAT, process_file, store_campaign

pytestmark = pytest.mark.slow

TITLES = [
    "T (K)",
    "used",
    "heat (kW)",
    "move of heat (kW)",
    "felt",
    "ramp: margin",
    "draught: loss * T",
    "budget: used",
]


def test_the_page_has_each_quantity_with_its_closed_limits_and_its_schedule(heater):
    path = write_report(heater)
    panels = data(path)["overviews"][0]["variables"]
    assert [panel["title"] for panel in panels] == TITLES
    assert [panel["limits"] for panel in panels] == [[], [0], [0, 3], [-0.6, 0.6], [], [0], [0.3], [11]]
    assert [panel["title"] for panel in panels if panel["final"]] == ["budget: used"]
    assert panels[4]["target"] == [[0, 4, 8], [3, 4.5, 4.5]]
    assert "<code>T &lt;= 2 + 0.4 * t</code>" in path.read_text()
    assert '<td>T (K)</td><td class="number">none</td>' in path.read_text()
    assert answers(path)[1] == "Yes A certified plan covered every step. Each was proven from the equations."


def test_the_closed_loop_figure_draws_them_at_the_true_parameters(heater):
    figure = dict(draw_figures(heater, load_run(heater, heater.record("run-001"))))["closed-loop"]
    panels = {axes.get_ylabel(): axes for axes in figure.axes}
    assert list(panels)[:-1] == TITLES
    steps = open_results(heater.folder).trajectory("run-001").to_pandas()
    T, time = steps["x.T"], steps["time"]
    np.testing.assert_allclose(panels["ramp: margin"].lines[0].get_ydata()[1:], (2 + 0.4 * time - T)[1:], atol=1e-12)
    np.testing.assert_allclose(panels["draught: loss * T"].lines[0].get_ydata()[1:], 0.47 * T[1:])
    np.testing.assert_allclose(panels["move of heat (kW)"].lines[0].get_ydata(), np.diff(steps["u.heat"], prepend=0.5))
    felt, target = panels["felt"].lines
    np.testing.assert_allclose(felt.get_ydata(), T + 0.1 * T**2)
    assert target.get_xydata().tolist() == [[0, 3], [4, 4.5], [8, 4.5]]
    assert panels["budget: used"].lines[-1].get_xydata().tolist() == [[8, 11]]


def test_the_equations_model_has_all_four_figures(heater, tmp_path):
    pictures = write_figures(heater, out=tmp_path)
    assert [path.stem for path in pictures] == ["dc-surfaces", "tube", "closed-loop", "parameter-bounds"]
    assert all(path.read_bytes().startswith(b"\x89PNG") for path in pictures)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_an_uncovered_step_draws_no_tube_however_wide_its_interval(tmp_path):
    process = process_file(tmp_path, VAT, objective={"minimize": "load + t"})
    store = store_campaign(tmp_path / "out", {"process": process, "controller": {"kind": "profile"}})
    table = read_parquet(store.trajectory_file("run-001"))
    rows = table.to_pylist()
    for row, status, reach in zip(rows, ["certified", *["recovery"] * 3], [0.1, 1e300, np.inf, np.nan], strict=False):
        row |= {"status": status, "next_lo.level": 1 - reach, "next_hi.level": 1 + reach}
    write_parquet(store.trajectory_file("run-001"), table.from_pylist(rows, table.schema))

    run = load_run(store, store.record("run-001"))
    level, _, goal = dict(draw_figures(store, run))["closed-loop"].axes
    assert 0.8 < level.get_ylim()[0] < level.get_ylim()[1] < 1.2
    np.testing.assert_allclose(goal.lines[0].get_ydata(), 2 + run.columns["time"])
    assert data(write_report(store))["overviews"][0]["objective"] == objective_title(run.process) == "final load + t"
