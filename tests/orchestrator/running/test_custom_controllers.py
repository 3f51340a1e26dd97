"""Campaigns with users' controllers, on Ray."""

import shutil

import pytest

from dctmpc.io import dump_yaml, read_yaml
from orchestrator import open_results, run_campaign
from orchestrator.store import Store
from tests.orchestrator.written import VAT, process_file, store_campaign

pytestmark = pytest.mark.slow

MODULE = """
import os
import time


def steady(process, flow=1.0, trouble=None, mark=None):
    total = 0.0

    def policy(now, samples):
        nonlocal total
        total += flow / 8
        if now == 2 and trouble == "raises":
            raise KeyError("my own words")
        if now == 2 and trouble == "hangs":
            time.sleep(600)
        if now == 2 and trouble == "dies" and not os.path.exists(mark):
            open(mark, "w").close()
            os._exit(1)
        return {"flow": float("nan") if now == 2 and trouble == "nan" else total}

    return policy
"""
FINAL = 1 + 0.5 * sum(range(1, 9)) / 8


def campaign_file(folder, options, **controller):
    (mine := folder / "mine").mkdir()
    (mine / "feeding.py").write_text(MODULE)
    campaign = {
        "process": process_file(mine, VAT, states={"level": {"initial": 1, "bounds": [0, 4]}}),
        "controller": {"kind": "custom", "factory": "feeding:steady"} | controller,
        "variants": [{"name": name, "controller.options": own} for name, own in options.items()],
        "tracking": False,
    }
    (file := mine / "campaign.yaml").write_text(dump_yaml(campaign))
    return file


def test_a_policy_s_failure_ends_its_own_run_alone(cluster, tmp_path):
    options = {name: {"trouble": name, "mark": str(tmp_path / "died")} for name in ("raises", "hangs", "nan", "dies")}
    results = run_campaign(campaign_file(tmp_path, options | {"sound": {}}, timeout_seconds=3), tmp_path / "out")
    rows, store = {row["name"]: row for row in results.summary.to_pylist()}, Store.open(tmp_path / "out")
    assert [row["status"] for row in rows.values()] == ["failed"] * 3 + ["finished"] * 2
    assert [rows[name]["steps"] for name in ("raises", "hangs", "nan")] == [4] * 3
    assert [rows[name]["objective"] for name in ("dies", "sound")] == pytest.approx([FINAL] * 2)
    assert rows["dies"]["lost_workers"] == 1
    assert "my own words" in rows["raises"]["error"]
    assert 'feeding.py", line 13, in policy' in store.record("raises").traceback
    assert "time.sleep(600)" in store.record("hangs").traceback
    assert "nan" in rows["nan"]["error"]
    assert len({row["source_hash"] for row in rows.values()} - {None}) == 1


def test_a_folder_resumes_and_repeats_without_the_original_code(cluster, tmp_path, dctmpc):
    file = campaign_file(tmp_path, {"first": {}, "second": {}})
    store_campaign(tmp_path / "out", file, skip=["second"])
    (file.parent / "feeding.py").unlink()
    out = shutil.move(tmp_path / "out", tmp_path / "moved")
    assert dctmpc("resume", out).code == 0
    again = run_campaign(out / "campaign.yaml", tmp_path / "again")
    for results in (open_results(out), again):
        assert results.summary["objective"].to_pylist() == pytest.approx([FINAL] * 2)


def test_the_wish_and_the_change_are_stored(tmp_path, dctmpc):
    store_campaign(tmp_path / "out", campaign_file(tmp_path, {"mild": {}, "wild": {"flow": 2}}, filter=True))
    results = open_results(tmp_path / "out")
    mild, wild = results.summary.to_pylist()
    rows = results.trajectory("wild").to_pylist()[:-1]
    assert [row["wished.flow"] for row in rows] == [n / 4 for n in range(1, 9)]
    assert all(row["u.flow"] == pytest.approx(row["wished.flow"] + row["change.flow"]) for row in rows)
    assert (mild["changed_steps"], wild["changed_steps"]) == (0, sum(row["change.flow"] < 0 for row in rows)) != (0, 0)
    assert (wild["violations"], wild["uncertified_steps"], wild["certificate"]) == (0, 0, "proven")
    assert f"changed the input at {wild['changed_steps']} of 16 steps" in dctmpc("resume", tmp_path / "out").output


def test_check_tries_the_policy(tmp_path, dctmpc):
    code, output, error = dctmpc("check", campaign_file(tmp_path, {"slip": {"flw": 1}}))
    assert code
    assert "unexpected keyword argument 'flw'" in output + error


def test_folders_with_the_same_names_keep_their_own_code_and_no_batch_leaves_a_trace(cluster, tmp_path):
    late = "from pathlib import Path\ncalls = []\ndef make(process):\n    import helper\n    calls.append(1)\n"
    late += "    weight = float(Path(__file__).with_name('w.txt').read_text())\n"
    late += "    return lambda *_: {'flow': weight * helper.Q * len(calls)}\n"
    file = campaign_file(tmp_path, {"unused": {}}, factory="law:make", files=["w.txt"])
    for name, share in (("v1", 0.25), ("v2", 0.5)):
        (folder := file.parent / name).mkdir()
        for own, text in {"law.py": late, "helper.py": f"Q = {share}", "w.txt": str(share)}.items():
            (folder / own).write_text(text)
    changes = {"variants": [{"controller.folder": name} for name in ("v1", "v2")], "repeats": 2}
    file.write_text(dump_yaml(read_yaml(file).data | changes))
    first = open_results(store_campaign(tmp_path / "out", file).folder).summary
    for name in ("v1", "v2"):
        shutil.rmtree(file.parent / name)
    again = run_campaign(tmp_path / "out" / "campaign.yaml", tmp_path / "again", workers=1).summary
    for summary in (first, again):
        assert summary["objective"].to_pylist() == pytest.approx([1.25, 1.25, 2, 2])
    assert len(set(again["source_hash"].to_pylist())) == 2
    assert first.select(["name", "plant_seed"]) == again.select(["name", "plant_seed"])


def test_check_warns_of_a_file_that_is_read_but_not_listed(tmp_path, dctmpc):
    file = campaign_file(tmp_path, {"only": {}})
    (file.parent / "w.txt").write_text("1")
    (file.parent / "feeding.py").write_text(MODULE + "open(os.path.dirname(__file__) + '/w.txt').close()")
    assert "List the files that it reads in controller.files" in dctmpc("check", file).output
    assert "Warning" not in dctmpc("check", file, "--set", "controller.files=[w.txt]").output
