"""Nothing is taken as fed that a running total does not show."""

import numpy as np
import pytest

from dctmpc import InputError
from dctmpc.io import dump_yaml
from orchestrator.fitting.batches import load_batches

PROCESS = """\
time_unit: h
sample_time: 1
steps: 40
states: {V: {initial: 1}}
inputs: {F: {bounds: [0, 20], rest: 0}}
parameters: {gain: {nominal: 1, bounds: [0.5, 2]}}
derivatives: {V: gain * F}
objective: {maximize: V}
"""
TIMES = np.arange(41.0)
FED = 0.5 * TIMES


@pytest.fixture
def load(tmp_path):
    def load(*totals, scale=1, last=40):
        """Each total is its readings, an hour apart from 0, or their times and the readings."""
        (tmp_path / "tank.yaml").write_text(PROCESS)
        (tmp_path / "lab.csv").write_text("t,V\n" + "".join(f"{time},1\n" for time in np.linspace(0, last, 9)))
        logs = [{"file": "lab.csv", "time": "t", "columns": {"V": "V"}}]
        for number, total in enumerate(totals):
            rows = zip(*total, strict=True) if isinstance(total, tuple) else enumerate(total)
            (tmp_path / f"{number}.csv").write_text("t,x\n" + "".join(f"{time},{value:.4f}\n" for time, value in rows))
            logs.append(
                {"file": f"{number}.csv", "time": "t", "columns": {"F": {"column": "x", "total": True, "scale": scale}}}
            )
        (tmp_path / "past.yaml").write_text(dump_yaml({"process": "tank.yaml", "batches": [{"logs": logs}]}))
        found = load_batches(tmp_path / "past.yaml")
        rates, end = found.batches[0].inputs["F"], found.batches[0].samples["V"].time[-1]
        hourly = rates.low[(np.searchsorted(rates.time, np.arange(end) + 0.5) - 1).clip(0)]
        return hourly.round(6).tolist(), "\n".join(found.remarks)

    return load


def changed(readings, start, values):
    readings = np.array(readings)
    readings[start : start + len(values)] = values
    return readings


@pytest.mark.parametrize(
    ("totals", "rates", "remark"),
    [
        ([0, 2, 2, 5], [2, 0, 3], ""),
        ([100, 110, 109.9, 120], [10, 0, 10], ""),
        ([10, 12, 14, 1, 3], [2, 2, 1, 2], "line 5: x: the total falls, so the counter is taken to have been reset"),
        ([100, 102, 104, 0, 108, 110], [2] * 5, "line 5: x: the total leaves its course"),
        ([100, 102, 104, 0, 0, 0, 112, 114], [2] * 7, "line 5: x: the total leaves its course"),
        ([100, 102, 104, 999, 108, 110], [2] * 5, "line 5: x: the total leaves its course"),
        ([100, 102, 104, 90, 93], [2, 2, 2, 3], "line 5: x: the total jumps back"),
        ([0, 0, 5, 5, 0, 0, 5, 5], [0, 5, 0, 0, 0, 5, 0], "line 6: x: the total falls"),
        ([0, 0.1, 0.2, 15.2, 15.3], [0.1, 0.1, 15, 0.1], ""),
    ],
    ids=str,
)
def test_a_counter(load, totals, rates, remark):
    found, remarks = load(totals, last=len(rates))
    assert (found, bool(remarks)) == (rates, bool(remark))
    assert remark in remarks


@pytest.mark.parametrize(
    ("weights", "hours", "remark"),
    [
        (changed(500 - FED, 20, -FED[:21]), 40, "line 22: x: the total leaps, as when a balance is tared"),
        (changed(changed(30 - FED, 10, -FED[:31] - 0.2), 25, -FED[1:17]), 40, "line 12: x: the total leaps"),
        (changed(500 - FED, 20, [0, 0.01, 0]), 40, "line 22: x: the total leaves its course"),
        (changed(500 - FED, 20, [240, 0, 0, 300]), 40, "leaves its course"),
        (changed(changed(-FED, 9, [-700] * 2), 30, [-700] * 4), 40, "line 32: x: the total leaves its course"),
        (changed(500 - FED, 20, [530, 530]), 40, "leaves its course"),
        (changed(500 - FED, 20, 900 - FED[20:]), 40, "jumps back"),
        (changed(500 - FED, 20, 100 - FED[20:]), 40, "leaps"),
        (changed(500 - FED, 21, [0] * 5 + [*(900 - FED[26:])]), 20, "after 20 h, so the batch is cut there"),
        (changed(500 - FED, 21, [0] * 20), 20, "after 20 h, so the batch is cut there"),
        (changed(-FED, 21, [-700] * 20), 20, "after 20 h, so the batch is cut there"),
    ],
    ids=range(11),
)
def test_a_balance_that_is_tared_or_loses_its_bottle(load, weights, hours, remark):
    found, remarks = load(weights, scale=-1)
    assert found == pytest.approx([0.5] * hours, abs=0.21)
    assert np.mean(found) == pytest.approx(0.5, rel=0.02)
    assert remark in remarks


def test_a_bottle_that_is_run_empty_is_feed_but_a_weight_that_falls_on_from_0_was_tared(load):
    assert load([24, 23, 20, 0], scale=-1, last=3) == ([1, 3, 20], "")
    assert load([*range(200, 119, -10), 0, -10, -20], scale=-1, last=11)[0] == [10] * 11
    assert load([40, 30, 20, 0, *range(-10, -90, -10)], scale=-1, last=11)[0] == [10] * 11


def test_a_bolus_from_a_balance_is_feed_even_if_the_bottle_is_then_refilled(load):
    found, _ = load([40, 39.9, 39.8, 29.8, 29.7, 29.6, 29.5, 45, 44.9], scale=-1, last=8)
    assert found == [0.1, 0.1, 10, *[0.1] * 5]


@pytest.mark.parametrize(
    ("totals", "rates", "remark"),
    [
        ([FED[:21]], [0.5] * 20, "0.csv, line 22: x: the total does not show what was fed after 20 h"),
        ([np.minimum(FED[:21], 5)], [0.5] * 10 + [0] * 30, "has stood still up to 20 h, where it ends"),
        ([np.floor(FED[:22])], [0, 1] * 10, "does not show what was fed after 21 h"),
        ([(TIMES[1:-1], 7 + FED[1:-1])], [0.5] * 40, ""),
        ([(TIMES[20:], FED[:21])], [0] * 20 + [0.5] * 20, "begins only at 20 h, so nothing is taken as fed before"),
        ([(TIMES[20:], FED[20:])], [0.5] * 40, ""),
        ([FED[:21], (TIMES[21:], 90 + TIMES[21:])], [0.5] * 21 + [1] * 19, ""),
        ([(TIMES[30:], 90 + FED[30:]), FED[:11]], [0.5] * 10, "1.csv, line 12: x: the total does not show"),
    ],
    ids=range(8),
)
def test_a_total_that_starts_late_or_ends_early(load, totals, rates, remark):
    found, remarks = load(*totals)
    assert (found, bool(remarks)) == (rates, bool(remark))
    assert remark in remarks


def test_a_clock_that_is_put_back_loses_none_of_the_total(load):
    found, remarks = load(([0, 1, 2, 0.5, 1.5, 3], [100, 98, 96, 94, 92, 90]), scale=-0.5, last=3)
    assert found == [1, 1, 3]
    assert "line 5: the clock goes back, from 2 to 0.5 h" in remarks


@pytest.mark.parametrize(
    ("total", "message"),
    [
        ([9, 8, 7, 6], "give it a negative `scale`"),
        ([9], "only one reading"),
        (
            (TIMES[20:], 90 + FED[20:]),
            "line 2: x: the total begins only at 20 h, and does not show what was fed before",
        ),
        ((TIMES[:9] - 20, FED[:9]), "does not show what was fed after -12 h"),
    ],
    ids=range(4),
)
def test_a_total_that_shows_too_little_is_refused(load, total, message):
    with pytest.raises(InputError, match=message):
        load(total)
