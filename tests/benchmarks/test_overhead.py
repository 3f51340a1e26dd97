import pytest

from benchmarks.overhead import cli
from benchmarks.overhead.campaigns import Cost, marginal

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


def test_sizes_that_give_no_slope_are_refused(capsys):
    with pytest.raises(SystemExit, match="2"):
        cli.main(["--runs", "50", "50"])
    assert "two rising positive numbers" in capsys.readouterr().err
