import pytest

from benchmarks.overhead import actors, cli, steps
from benchmarks.overhead.campaigns import CAMPAIGN, Cost, marginal
from orchestrator import open_results
from tests.orchestrator.written import store_campaign

pytestmark = pytest.mark.slow


def test_what_a_campaign_pays_once_is_not_charged_to_its_runs():
    small, large = Cost(10 + 50 * 0.2, 1 + 50 * 0.01, 3 + 50 * 0.1), Cost(10 + 500 * 0.2, 1 + 500 * 0.01, 3 + 500 * 0.1)
    cost = marginal(small, large, 450)
    assert (cost.wall, cost.orchestrator, cost.writer) == pytest.approx((0.2, 0.01, 0.1))


@pytest.mark.parametrize(("seconds", "code", "words"), [(0.2, 0, "100 times"), (0.4, 1, "OVER the limit")])
def test_the_exit_code_follows_the_limit(monkeypatch, capsys, seconds, code, words):
    costs = {cli.DEFAULT: Cost(seconds, 0.01, 0.1), cli.PEER: Cost(20, 18, 0)}
    monkeypatch.setattr(cli, "measure", lambda *_: costs)
    monkeypatch.setattr(cli, "OFFLINE", {})
    assert cli.main([]) == code
    assert words in capsys.readouterr().out


def test_the_projection_rests_on_the_saturated_scheduler():
    waiting = actors.Load(32, 600, 10, 1.5, 2, 0.002, 0.01)
    flood = actors.Load(32, 4000, 10, 8, 10, 0.05, 0.1)
    report = actors.render([waiting, flood], 0.5)
    assert "| 32 | 60.0 | 2.0 ms | 10.0 ms | 15% | 2.5 ms | 20% |" in report
    assert "at most 200 cores" in report
    assert "1,000 cores need 8 campaigns" in report


def test_waiting_actors_and_long_runs_are_measured(cluster, tmp_path, monkeypatch):
    waiting, flood = actors.measure(tmp_path, [1], run_seconds=0.05, seconds=0.2)
    assert (waiting.runs, flood.runs) == (4, 4 * actors.FLOOD)
    assert waiting.wall > 4 * 0.05
    assert set(open_results(tmp_path / "flood").summary["busy_seconds"].to_pylist()) == {0.05}
    assert 0 < waiting.delay_median <= waiting.delay_p99 < waiting.wall

    def clocked(folder, changes):
        """Stored without Ray, at 1 s a campaign and 10 µs a step."""
        store = store_campaign(folder, CAMPAIGN | changes)
        return Cost(0, 1 + 1e-5 * sum(record.rows for record in store.records()), 0)

    monkeypatch.setattr(steps, "STEPS_IN_ALL", 400)
    monkeypatch.setattr(steps, "time_campaign", clocked)
    assert "| 200 | 10 µs |" in steps.render(steps.measure(tmp_path / "steps", [200]))


def test_sizes_that_give_no_slope_are_refused(capsys):
    with pytest.raises(SystemExit, match="2"):
        cli.main(["--runs", "50", "50"])
    assert "two rising positive numbers" in capsys.readouterr().err
