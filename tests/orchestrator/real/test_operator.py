"""A campaign of boluses on Ray: an operator takes a reactor over, is told of trouble, and the power fails."""

import json
import math
import os
import signal
import subprocess
import sys

import pytest

from dctmpc.io import dump_yaml
from orchestrator import resume_campaign
from orchestrator.store import Store
from tests.orchestrator.commands import DCTMPC, started
from tests.orchestrator.real.test_campaigns import cut_the_power, rows_of
from tests.workers.real.bench import pulsed
from workers.real.plant_io import UNKNOWN_DOSE

pytestmark = [pytest.mark.slow, pytest.mark.paced]


def test_an_operator_holds_sets_and_releases_and_is_told(cluster, basin, serve, tmp_path, user_environment):
    (tmp_path / "tell.py").write_text("import sys\nprint(sys.stdin.read(), file=open(sys.argv[1], 'a'))")
    told = tmp_path / "told; it.jsonl"
    bench = serve(basin(steps=400, step_seconds=0.5, notify=[sys.executable, "tell.py", str(told)]))
    (tmp_path / "c.yaml").write_text(dump_yaml(bench.campaign))
    journal = Store(out := tmp_path / "out").journal("run-001")

    def manual(*words):
        command = [*DCTMPC, "manual", out, "run-001", *words]
        result = subprocess.run(command, env=user_environment, capture_output=True, text=True, check=False)
        seen = len(journal.rows())
        bench.until(lambda: len(journal.rows()) > seen + 1)
        return result, journal.rows()[-1]

    with started([*DCTMPC, "run", tmp_path / "c.yaml", "--out", out], user_environment) as process:
        bench.until_step(2)
        assert manual("--hold")[1]["manual"]
        writes, (refusal, _) = len(bench.writes), manual("pump=7")
        assert "from 0 to 2" in refusal.stderr
        assert len(bench.writes) == writes
        assert manual("pump=0.75")[1]["u.pump"] == bench.pump() == 0.75
        row = manual("--release")[1]
        assert not row["manual"]
        assert row["status"] in ("certified", "fallback")
        bench.spoil(math.nan)
        bench.until(lambda: told.exists() and '"fault"' in told.read_text())
        process.terminate()
        process.wait(120)
    notices = [json.loads(line) for line in told.read_text().splitlines()]
    assert {"fault", "safe"} <= {notice["event"] for notice in notices}
    assert {(notice["run"], notice["folder"]) for notice in notices} == {("run-001", str(out))}


def test_no_dose_is_doubled_when_an_actor_and_then_everything_dies(cluster, basin, serve, tmp_path, user_environment):
    bench = serve(pulsed(basin(steps=60, step_seconds=0.6, max_gap_steps=60)))
    (tmp_path / "c.yaml").write_text(dump_yaml(bench.campaign))
    store = Store(tmp_path / "out")

    def doses():
        return [value for value in bench.writes if value]

    with started([*DCTMPC, "run", tmp_path / "c.yaml", "--out", store.folder], user_environment) as process:
        bench.until(lambda: len(doses()) >= 3)
        os.kill(int(store.record("run-001").worker.rpartition(":")[2]), signal.SIGKILL)
        bench.until(lambda: len(doses()) >= 6)
        cut_the_power(process)
    (summary,) = resume_campaign(store.folder).summary.to_pylist()
    rows, left = rows_of(store.folder), doses()
    assert summary["status"] == "finished"
    assert [row["step"] for row in rows] == list(range(61))
    for row in rows[:-1]:
        unknown = UNKNOWN_DOSE in row["note"]
        if (dose := row["advice.pump"] if unknown else row["u.pump"]) and left[:1] == pytest.approx([dose]):
            left.pop(0)
        else:
            assert unknown or not dose or math.isnan(dose), "a dose is recorded that the server never got"
    assert not left, "the server got a dose that no row has"
