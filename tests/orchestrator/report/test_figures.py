"""The paper's figures."""

import re

import numpy as np
import pyarrow.parquet as pq
import pytest

from dctmpc import InputError, dc_surfaces
from orchestrator.report import attachments
from orchestrator.report.figures import draw_figures
from orchestrator.report.runs import load_run

pytestmark = pytest.mark.slow

STEMS = ["dc-surfaces", "tube", "closed-loop", "parameter-bounds"]


def test_the_attachments_are_the_report_and_four_pictures(copied, tmp_path):
    report, *pictures = attachments(copied, tmp_path)
    assert report == copied.folder / "report.html"
    assert pictures == [tmp_path / f"{stem}.png" for stem in STEMS]
    assert all(path.read_bytes().startswith(b"\x89PNG") for path in pictures)


def test_the_figures_show_the_stored_values_with_units(campaign):
    figures = dict(draw_figures(campaign, load_run(campaign, campaign.record("lean"))))
    titles = ["X (g/L)", "S (g/L)", "P (g/L)", "V (L)", "u (L/h)"]
    for stem in ("tube", "closed-loop"):
        assert [axes.get_ylabel() for axes in figures[stem].axes[:5]] == titles
        assert {axes.get_xlabel() for axes in figures[stem].axes} == {"time (h)"}
    assert {axes.get_zlabel() for axes in figures["dc-surfaces"].axes} == {"next S (g/L)", "Δ next S (g/L)"}

    steps = pq.read_table(campaign.trajectory_file("lean"))
    plan = pq.read_table(campaign.plans_file("lean"), filters=[("step", "=", 0)])
    np.testing.assert_array_equal(figures["closed-loop"].axes[1].lines[0].get_ydata(), steps["x.S"])
    np.testing.assert_array_equal(figures["parameter-bounds"].axes[1].lines[0].get_ydata(), steps["estimate.S_i"])
    sections = np.array(figures["tube"].axes[1].collections[1].get_segments())[:, :, 1]
    np.testing.assert_array_equal(sections.T, [plan["lo.S"], plan["hi.S"]])


def test_the_surfaces_are_convex_and_their_difference_is_the_process(campaign):
    design = campaign.design(campaign.record("lean").design)
    cut, process = dc_surfaces(design), design.process
    for part in (cut.first, cut.second):
        assert min(np.diff(part, 2, axis).min() for axis in (0, 1)) > -1e-9
    point = {item.name: value for item, value in cut.held}
    point |= {item.name: grid[7, 30] for item, grid in zip(cut.variables, cut.grid, strict=True)}
    x, u = ([point[name] for name in names] for names in (process.state_names, process.input_names))
    truth = float(process.integrator()(x, u, process.nominal_parameters)[process.states.index(cut.state)])
    assert cut.exact[7, 30] == pytest.approx(truth, abs=1e-6)
    assert np.abs(cut.first - cut.second - cut.exact).max() <= design.summary()["residual_bound"][cut.state.name]
    with pytest.raises(InputError, match="has no model"):
        dc_surfaces(campaign.design(campaign.record("cold").design))


def test_a_baseline_has_only_its_closed_loop_and_dollars_stay_text(dctmpc, copied, markup, tmp_path):
    code, output, _ = dctmpc("figures", copied.folder, "--run", "cold", "--format", "svg")
    (picture,) = (copied.folder / "figures" / "cold").iterdir()
    assert code == 0
    assert picture.name == "closed-loop.svg"
    assert "the process has no uncertain parameter" in output
    assert len(re.findall('DejaVuSans-(?:7|24)"', picture.read_text())) > 4  # the glyph of $, which mathematics drops

    code, output, _ = dctmpc("figures", copied.folder, "--run", markup, "--format", "pdf", "--out", tmp_path)
    assert code == 0, output
    assert output.count("a profile controller has no model") == 3
    assert (tmp_path / "closed-loop.pdf").read_bytes().startswith(b"%PDF")


def test_a_real_reactor_is_drawn_with_its_gap_and_no_true_value(unfinished):
    figures = dict(draw_figures(unfinished, load_run(unfinished, unfinished.record("lean"))))
    (gap,) = figures["closed-loop"].axes[0].patches
    assert gap.get_label() == "gap"
    assert gap.get_x() == 12
    assert gap.get_width() == 1
    labels = [text.get_text() for text in figures["parameter-bounds"].legends[0].texts]
    assert labels == ["bounds", "estimate", "declared bounds"]
