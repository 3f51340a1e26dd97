"""What the report says, read from its HTML."""

import base64
import html
import json
import re
import zlib

import numpy as np
import pytest

from orchestrator.report import attachments, write_report
from orchestrator.report.answers import what_was_learned
from orchestrator.report.packing import pack_runs
from orchestrator.report.runs import load_run
from tests.orchestrator.commands import assert_refused

pytestmark = pytest.mark.slow


def answers(path):
    """The text of each answer: three for each process."""
    articles = re.findall(r"<article.*?</h3>(.*?)</article>", path.read_text(), re.DOTALL)
    return [" ".join(html.unescape(re.sub("<.*?>", " ", article)).split()) for article in articles]


def data(path):
    return json.loads(re.search(r'id="data">(.*?)</script>', path.read_text()).group(1))


def test_the_report_opens_with_the_three_answers(dctmpc, copied):
    unsafe = copied.record(copied.manifest().runs[2])
    unsafe.results["objective"] = 2.0  # as if breaking the limits had paid
    copied.save_record(unsafe)
    code, output, _ = dctmpc("report", copied.folder)
    assert code == 0, output
    assert output == f"Wrote {copied.folder / 'report.html'}\n"
    won, safe, learned, room_won, room_safe, room_learned = answers(copied.folder / "report.html")
    lean, rich, greedy, *_ = (record.results for record in copied.records())
    assert rich["objective"] > lean["objective"]
    assert won.startswith(f"rich Its final P (g/L) is {rich['objective']:.5g}. 1 variant scored better, but broke")
    assert safe.startswith("No: 1 of 3 reactors broke a limit")
    assert f"at {greedy['violations']} steps" in safe
    assert learned.count("The true value is inside in 2 of 2 runs") == 2
    assert room_won.startswith("warm Its tracking cost")
    assert "20 uncertified steps in 2 runs" in room_safe
    assert room_learned.startswith("Nothing to learn")


def test_bounds_that_miss_the_true_value_are_not_called_learning(copied):
    record = copied.record("lean")
    record.given["true.Y_xs"] = 0.45
    copied.save_record(record)
    learned = answers(write_report(copied))[2]
    assert learned.startswith("Some bounds exclude the true value")
    assert "inside in 1 of 2 runs" in learned


def test_bounds_that_stayed_as_declared_are_not_called_known(copied):
    run = load_run(copied, copied.record("lean"))
    for item in run.process.parameters:
        run.columns[f"lo.{item.name}"][:], run.columns[f"hi.{item.name}"][:] = item.bounds[0], np.mean(item.bounds)
    run.record.given.clear()
    assert what_was_learned([run]).headline == "Each range has shrunk to 50% of its declared width, or less"
    run.columns[f"hi.{item.name}"][:] = item.bounds[1]
    assert what_was_learned([run]).headline == f"The bounds narrowed, but hardly for {item.name}"


def test_an_unfinished_campaign_claims_no_more_than_was_seen(unfinished):
    won, safe, learned, _, room_safe, _ = answers(write_report(unfinished))
    assert won.startswith("None yet")
    assert safe.startswith("Yes, as far as was seen")
    assert "3 steps at which a state was not measured" in safe
    assert "true value" not in learned
    assert room_safe == "No reactor has taken a step"


def test_a_campaign_that_has_only_just_begun_has_a_report_and_no_figures(copied, tmp_path):
    manifest = copied.manifest()
    manifest.runs = []
    copied.save_manifest(manifest)
    (report,) = attachments(copied, tmp_path)
    assert "This campaign has not finished" in report.read_text()


def test_a_capped_report_keeps_the_winner_and_the_unsafe_run_and_says_what_it_left_out(crowded):
    path = write_report(crowded, most=5)
    read = [run["run"] for run in data(path)["runs"] if run["series"]]
    assert len(read) == 5
    assert {"copy-1", "copy-38"} < set(read)
    assert "leave out 55 runs" in path.read_text()
    assert answers(path)[1].startswith("No: 1 of 60 reactors")


def test_thinning_meets_the_budget_and_keeps_the_extremes(campaign):
    run = load_run(campaign, campaign.record("lean"))
    (whole,) = pack_runs([run])
    (thinned,) = pack_runs([run], budget := len(whole["data"]) // 3)
    assert whole["stride"] == 1
    assert len(thinned["data"]) <= budget
    planes = np.frombuffer(zlib.decompress(base64.b64decode(thinned["data"])), np.uint8).reshape(4, -1)
    names = thinned["names"].split()
    columns = dict(zip(names, planes.T.copy().view("<f4").reshape(len(names), -1), strict=True))
    for name in ("x.S", "u.u"):
        assert np.nanmax(columns[name]) == pytest.approx(np.nanmax(run.columns[name]))


def test_bad_input_is_refused_with_its_remedy(dctmpc, unfinished, tmp_path):
    folder = unfinished.folder
    for arguments, message in [
        (("report", tmp_path), "holds no campaign"),
        (("report", folder, "--out", folder / "campaign.json"), "must name an HTML file"),
        (("report", folder, "--out", folder / "campaign.json" / "report.html"), "Choose another place"),
        (("figures", folder, "--run", "leen"), "Did you mean lean"),
        (("figures", folder, "--run", "rich"), "has taken no step"),
        (("figures", folder, "--format", "gif"), "'png', 'svg', 'pdf'"),
    ]:
        assert_refused(dctmpc(*arguments), message)
