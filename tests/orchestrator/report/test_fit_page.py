"""`fit.html` in a real browser."""

import pytest

from orchestrator import fit_process
from tests.orchestrator.fitting.tank import write_batches

pytestmark = pytest.mark.slow


def test_the_page_draws_each_batch_offline_and_keeps_names_as_text(page, markup, tmp_path):
    fit_process(write_batches(tmp_path, name=markup, tracking=False), tmp_path / "out")
    errors, requests = [], []
    page.on("pageerror", lambda error: errors.append(error.message))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(url := (tmp_path / "out" / "fit.html").as_uri())
    page.wait_for_selector("body[data-ready]")

    def drawn(where):
        return page.evaluate(f"document.querySelector('#{where} .plot').data")

    traces = {trace["name"]: trace for trace in drawn("batch")}
    assert (len(traces["sample"]["x"]), traces["left out"]["text"]) == (19, ["99"])
    assert traces["model"]["y"][-1] == pytest.approx(1.84, abs=0.01)
    assert sum(len(trace["x"]) for trace in drawn("residuals")) == 60
    assert page.locator("#parameters .heatmaplayer image").count() == 1
    page.select_option("#picker", label=f"{markup}2")
    page.wait_for_function("document.getElementById('batch').dataset.shown.endsWith('2')")
    assert {trace["name"]: trace for trace in drawn("batch")}["model"]["y"][-1] == pytest.approx(7.22, abs=0.02)
    assert page.locator("td", has_text=f"{markup}0").count() == 2  # as left out, and for its outlier
    assert page.locator("main b, main a").count() == 0
    assert (errors, requests) == ([], [url])
