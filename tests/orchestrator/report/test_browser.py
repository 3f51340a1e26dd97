"""The report and MLflow's interface, as Chromium shows them."""

import csv
import re
import subprocess

import numpy as np
import pytest

from orchestrator import open_results
from orchestrator.report import write_report
from orchestrator.report.figures import closed_loop
from orchestrator.report.runs import load_run
from orchestrator.store.trials import Trials
from tests.boluses import jar_file, sugar_at
from tests.orchestrator.commands import DCTMPC
from tests.orchestrator.searches import FLOW, store_search, vat_search
from tests.orchestrator.written import VAT, catch_up, process_file, store_campaign

pytestmark = pytest.mark.slow

# The texts to the right of a heading. MLflow lays some of its tables out by position, without rows.
BESIDE = """heading => {
    const own = heading.getBoundingClientRect(), middle = (own.top + own.bottom) / 2;
    const beside = (box) => box.left >= own.right && box.top < middle && middle < box.bottom;
    const leaves = [...document.querySelectorAll("body *")].filter((node) => !node.children.length && node.textContent);
    return leaves.filter((node) => beside(node.getBoundingClientRect())).map((node) => node.textContent);
}"""


@pytest.fixture
def visit(page):
    """Open a folder's report. The test fails if the page logs an error or asks for anything but its own file."""
    problems, requests, opened = [], [], []
    page.on("console", lambda message: message.type in ("error", "warning") and problems.append(message.text))
    page.on("pageerror", lambda error: problems.append(str(error)))
    page.on("request", lambda request: requests.append(request.url))

    def open_report(store):
        opened.append(write_report(store).as_uri())
        page.goto(opened[-1])
        page.wait_for_selector("body[data-ready]")

    yield open_report
    assert problems == []
    assert requests == opened


def pick(page, store, run):
    page.get_by_label("Reactor").select_option(str(store.manifest().runs.index(run)))
    page.wait_for_selector(f"#reactor[data-shown='{run}']")
    return page.locator("#reactor-plots .ytitle").all_text_contents()


def curves(page, selector, panel):
    traces = page.locator(f"{selector} .plot").nth(panel).evaluate("plot => plot.data.map(t => [t.name, t.y])")
    return {name: np.array(values, float) for name, values in traces}


def test_picking_a_reactor_shows_its_plots(page, visit, campaign):
    visit(campaign)
    titles = pick(page, campaign, "lean")
    states = ["X (g/L)", "S (g/L)", "P (g/L)", "V (L)"]
    assert titles == ["status", *states, "u (L/h)", "Y_xs", "S_i (g/L)", "steps certified ahead", "step time (ms)"]
    stored = open_results(campaign.folder).trajectory("lean")
    np.testing.assert_allclose(curves(page, "#reactor", 2)["state"], stored["x.S"], rtol=1e-6)
    np.testing.assert_allclose(curves(page, "#reactor", 6)["bounds"], stored["hi.Y_xs"][:-1], rtol=1e-6)
    assert page.locator("#reactor .plot").nth(2).locator(".scatterlayer path.js-line").last.is_visible()

    assert pick(page, campaign, "cold") == ["status", "T (<i>$\\deg$)", "heat (kW)", "step time (ms)"]
    page.get_by_role("link", name="rich", exact=True).click()
    page.wait_for_selector("#reactor[data-shown='rich']")


def test_constraints_and_schedules_are_drawn_and_an_open_end_is_not(page, visit, heater):
    visit(heater)
    titles = pick(page, heater, "run-001")
    stored = open_results(heater.folder).trajectory("run-001").to_pandas()
    margin = curves(page, "#reactor", titles.index("ramp: margin"))["value"]
    np.testing.assert_allclose(margin[1:], (2 + 0.4 * stored["time"] - stored["x.T"])[1:], atol=1e-6)
    for selector, first in (("#reactor", 0), ("[data-plots=trajectories]", 1)):
        assert curves(page, selector, titles.index("felt") - first)["target"].tolist() == [3, 4.5, 4.5]
        assert curves(page, selector, titles.index("budget: used") - first)["final limit"].tolist() == [11]
    limits = page.locator("[data-plots=trajectories] .plot").evaluate_all(
        "plots => plots.map(plot => (plot.layout.shapes ?? []).map(shape => shape.y0))"
    )
    assert limits == [[], [0], [0, 3], [-0.6, 0.6], [], [0], [0.3], []]


def test_names_stay_text_in_the_page_and_its_plots(page, visit, campaign, markup):
    visit(campaign)
    assert page.locator("h1").inner_text() == "<i>trial</i>"
    assert page.get_by_role("link", name=markup, exact=True).is_visible()
    page.get_by_label("Filter").fill("violated")
    (option,) = page.locator("#picker option").all_text_contents()
    assert markup in option

    plot = page.locator("[data-plots=results] .plot").first
    plot.evaluate("plot => Plotly.Fx.hover(plot, [{curveNumber: 2, pointNumber: 0}])")
    assert markup in plot.locator(".hovertext").text_content()
    assert page.locator("svg a").count() == 0


def test_an_unfinished_campaign_shows_what_it_has(page, visit, unfinished):
    visit(unfinished)
    assert "S_i (g/L)" in pick(page, unfinished, "lean")
    assert np.flatnonzero(np.isnan(curves(page, "#reactor", 2)["measured"])).tolist() == [10, 11, 12]
    assert "true" not in curves(page, "#reactor", 6)
    assert page.locator("#reactor .strip .ytick").all_text_contents() == ["certified", "gap"]
    assert pick(page, unfinished, "rich") == []
    assert page.locator("#remark").inner_text() == "The <pump> stalled. This run has taken no step."


def test_many_runs_are_drawn_as_bands_that_hide_no_unsafe_run(page, visit, crowded):
    visit(crowded)
    drawn = curves(page, "[data-plots=trajectories]", 1)
    assert set(drawn) == {"all runs", "middle 80%", "median", "copy-1", "copy-38"}
    np.testing.assert_allclose(drawn["all runs"], np.maximum(drawn["copy-1"], drawn["copy-38"]), rtol=1e-5)
    np.testing.assert_allclose(drawn["median"], drawn["copy-1"], rtol=1e-5)


def test_two_runs_are_compared_in_mlflow(page, copied, user_environment):
    from mlflow import MlflowClient

    uri = f"sqlite:///{copied.mlflow_file}"
    assert catch_up(copied, uri)
    rows = {row["run"]: row for row in open_results(copied.folder).summary.to_pylist()}
    run = MlflowClient(uri).get_run(rows["lean"]["mlflow_run_id"])
    command = [*DCTMPC, "ui", copied.folder]
    with subprocess.Popen(command, env=user_environment, stdout=subprocess.PIPE, text=True) as server:
        try:
            url = re.search(r"http://127\.0\.0\.1:\d+", server.stdout.readline()).group()
            ids = ",".join(f'"{rows[name]["mlflow_run_id"]}"' for name in ("lean", "rich"))
            page.goto(f'{url}/#/compare-runs?runs=[{ids}]&experiments=["{run.info.experiment_id}"]')

            def compared(heading):
                return page.get_by_text(heading, exact=True).last.evaluate(BESIDE)[:2]

            page.get_by_role("link", name="final.P", exact=True).wait_for()
            assert compared("Run Name:") == ["lean", "rich"]
            assert compared("plant.parameters.Y_xs") == ["0.35", "0.48"]
            yields = [rows[name]["final.P"] for name in ("lean", "rich")]
            assert list(map(float, compared("final.P"))) == pytest.approx(yields, abs=1e-3)
        finally:
            server.terminate()


def test_what_was_broken_between_samples_is_in_the_extremes_and_the_plots(page, visit, tmp_path):
    """The level is 1 at every sample, and 1 + 1/π half way between."""
    wave = {"derivatives": {"level": "gain * flow * sin(12.566370614359172 * t)"}, "limits": "always"}
    process = process_file(tmp_path, VAT, states={"level": {"initial": 1, "bounds": [0, 1.3]}}, **wave)
    store = store_campaign(
        tmp_path / "out", {"process": process, "controller": {"kind": "profile", "inputs": {"flow": 2}}}
    )
    visit(store)
    assert "1.318" in page.content()
    pick(page, store, "run-001")
    bars = (
        page.locator("#reactor-plots .plot")
        .nth(1)
        .evaluate("plot => plot.data.find(t => t.name == 'between samples').y")
    )
    assert bars[3:5] == pytest.approx([1, 1 + 1 / np.pi], abs=1e-4)
    panel = closed_loop(load_run(store, store.record("run-001"))).axes[0]
    assert panel.dataLim.ymax == pytest.approx(1 + 1 / np.pi, abs=1e-4)


def test_doses_are_stems_the_path_shows_each_peak_and_no_toolbar_covers_a_legend(page, visit, tmp_path):
    soft = {"lean": {"keep": "sugar <= 0.8", "price": 2}}
    campaign = {"process": str(jar_file(tmp_path, soft_constraints=soft))}
    store = store_campaign(tmp_path / "out", campaign | {"controller": {"kind": "profile", "inputs": {"dose": 1}}})
    visit(store)
    pick(page, store, "run-001")
    sampled = sugar_at(range(13), [(step, 1) for step in range(12)])
    assert np.nanmax(curves(page, "#reactor", 1)["state"]) == pytest.approx(sampled[:-1].max() + 1, rel=1e-5)
    assert curves(page, "#reactor", 3)["dose"].tolist() == [1] * 12
    (plot := page.locator("#reactor .plot").nth(1)).hover()
    legend, toolbar = (plot.locator(part).bounding_box() for part in (".legend", ".modebar"))
    assert toolbar["x"] >= plot.bounding_box()["x"] + plot.bounding_box()["width"] - 32 > legend["x"] + legend["width"]
    assert closed_loop(load_run(store, store.record("run-001"))).axes[0].dataLim.ymax > 1.9
    (row,), passed = open_results(store.folder).summary.to_pylist(), np.maximum(sampled[1:] - 0.8, 0)
    assert (row["soft.lean"], row["soft_cost"], row["violations"]) == pytest.approx((passed.max(), 2 * passed.sum(), 0))


def test_the_page_of_advice_draws_each_reactor(page, dctmpc, markup, tmp_path):
    (tmp_path / "campaign.yaml").write_text(f"process: {jar_file(tmp_path)}")
    with (tmp_path / "log.csv").open("w", newline="") as file:
        csv.writer(file).writerows(
            [["reactor", "t", "sugar", "made", "dose"], [markup, 0, 1, 0, ""], ["B", 0, 1, 0, 1]]
        )
    assert dctmpc("advise", tmp_path / "campaign.yaml", tmp_path / "log.csv", "--out", tmp_path)[0] == 0
    problems = []
    page.on("pageerror", problems.append)
    page.goto((tmp_path / "advice.html").as_uri())
    page.wait_for_selector("body[data-ready]")
    assert page.locator("h2").first.text_content().startswith(markup)
    assert 1.9 < (dose := curves(page, "#reactor-0", 0)["advised"].item()) <= 2
    assert curves(page, "#reactor-1", 0)["given"].tolist() == [1]
    assert np.nanmax(curves(page, "#reactor-0", 1)["expected"][:3]) == pytest.approx(1 + dose, abs=1e-4)
    assert problems == []


def test_a_search_shows_its_best_trial_and_its_progress(page, visit, tmp_path):
    store = store_search(tmp_path / "out", vat_search(tmp_path, count=16, ranges={FLOW: [-0.1, 2.6]}), generations=3)
    trials = list(Trials.of(store))
    assert {trial.verdict for trial in trials} == {"feasible", "violated", "invalid", "unfinished"}
    visit(store)
    best, feasible, violated = page.locator("#search .plot").evaluate("plot => plot.data")
    scores = [[t.score for t in trials[:n] if t.verdict == "feasible"] for n in range(1, 17)]
    assert best["y"] == pytest.approx([max(so_far, default=None) for so_far in scores])
    for points, verdict in ((feasible, "feasible"), (violated, "violated")):
        assert points["x"] == [trial.number for trial in trials if trial.verdict == verdict]
    winner = Trials.of(store).best
    page.locator("#search").get_by_role("link", name=f"trial {winner.number}").click()
    page.wait_for_selector(f"#reactor[data-shown='{winner.runs[0]}']")
    assert FLOW in page.locator("#search details").text_content()
