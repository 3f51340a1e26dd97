"""A user's own controller on a real reactor."""

import pytest

from tests.workers.real.bench import SAFE, assert_ended_safely, column

pytestmark = [pytest.mark.slow, pytest.mark.paced]

MODULE = """
import time

def flooding(process, trouble=None):
    def policy(now, samples):
        if now >= 3 and trouble == "hangs":
            time.sleep(30)
        return {"pump": {"raises": None, "nan": float("nan")}[trouble] + 1 if now >= 3 and trouble else 2}
    return policy
"""


@pytest.fixture
def flooded(basin, tmp_path):
    def campaign(steps, **keys):
        (tmp_path / "flood.py").write_text(MODULE)
        own = {"kind": "custom", "factory": "flood:flooding", "folder": str(tmp_path)} | keys
        return basin(steps) | {"controller": own}

    return campaign


@pytest.mark.parametrize(("trouble", "words"), [("raises", "TypeError"), ("nan", "nan"), ("hangs", "no answer")])
def test_a_policy_that_fails_leaves_the_safe_input(flooded, serve, drive, trouble, words):
    bench = serve(flooded(12, options={"trouble": trouble}, timeout_seconds=1))
    error, rows = drive(bench.campaign).finish()
    assert words in error
    assert bench.writes[:3] == [2] * 3
    assert set(bench.writes) == {2, SAFE}
    assert bench.pump() == SAFE
    assert len(rows) < 10


def test_the_filter_keeps_a_real_reactor_from_overflowing(flooded, serve, drive):
    bench = serve(flooded(18, filter=True, horizon=8))
    error, rows = drive(bench.campaign).finish()
    assert_ended_safely(bench, error)
    assert 9.5 < max(row["x.level"] for row in rows) <= 10 + bench.campaign["measurement"]["bound"]["level"]
    assert set(column(rows, "status")) <= {"certified", "fallback"}
    assert column(rows, "change.pump")[0] == 0
    assert column(rows, "u.pump")[-1] < 1.9
