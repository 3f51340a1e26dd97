"""The set with wider errors is carried only once a contradiction may need it, and then is what it would have been."""

import json

import numpy as np
import pytest

from dctmpc import Uncertainty, design_controller, make_controller
from dctmpc.estimation.history import History
from tests.dctmpc.control.test_assay_limits import FEED, design_for, known
from tests.dctmpc.control.test_deadlines import calls_of

pytestmark = pytest.mark.slow

ERROR, FIRST, SECOND = 0.01, 40, 42


@pytest.fixture(scope="module")
def design():
    late = Uncertainty(measurement={"level": ERROR}, delay={"level": 1})
    return design_controller(design_for(steps=120).process, uncertainty=late)


def read(design, wild, steps, **options):
    """The last state and the decisions, for a level that stays at 1. All go through JSON."""
    controller, decisions = make_controller(design), []
    state = controller.start()
    for step in range(steps):
        limited = options if step >= SECOND else {}
        state, decision = controller.step(state, [1 + wild.get(step, 0)], applied=FEED, **limited)
        state = controller.load(json.loads(json.dumps(controller.dump(state), allow_nan=False)))
        decisions.append(decision)
    return state, decisions


def carried(calls):
    return sum(len(passed) for passed in calls)


@pytest.fixture
def passed(monkeypatch):
    calls, real = [], History.cautious_after
    monkeypatch.setattr(History, "cautious_after", lambda *args: calls.append(args[2]) or real(*args))
    return calls


def test_without_a_contradiction_it_costs_nothing_until_it_lags_too_far(design, passed, monkeypatch):
    monkeypatch.setattr("dctmpc.estimation.observer._MOST_BEHIND", 20)
    assert len(read(design, {}, 20)[0].knowledge.behind) > 10
    assert not carried(passed)
    assert len(read(design, {}, 40)[0].knowledge.behind) == 20
    assert carried(passed)


def test_after_one_contradiction_it_catches_up(design):
    lags = [len(read(design, {FIRST: 0.3}, steps)[0].knowledge.behind) for steps in (FIRST, FIRST + 4, FIRST + 14)]
    assert lags[0] > lags[1] > lags[2] == 0


def test_a_second_contradiction_finds_the_set_that_was_always_carried(design, monkeypatch):
    wild = {FIRST: 0.3, SECOND: -0.3}
    lazy = read(design, wild, SECOND + 1)[1]
    monkeypatch.setattr("dctmpc.estimation.observer._MOST_BEHIND", 0)
    eager = read(design, wild, SECOND + 1)[1]
    assert (known(lazy[-1]), lazy[-1].lo, lazy[-1].hi) == (known(eager[-1]), eager[-1].lo, eager[-1].hi)
    assert (lazy[-1].hi - lazy[-1].lo) > 1.3 * (lazy[-2].hi - lazy[-2].lo)


def test_an_old_sample_that_was_slightly_wild_is_spared(design):
    """It passes, and with later ones that err the other way it rules out the true leak."""
    wild = {1: 1.9 * ERROR} | dict.fromkeys(range(30, 50), -0.9 * ERROR) | {FIRST: 0.3, SECOND: -0.3}
    decisions = read(design, wild, SECOND + 1)[1]
    assert not decisions[FIRST - 1].lo <= 0.5 <= decisions[FIRST - 1].hi
    assert decisions[-1].lo <= 0.5 <= decisions[-1].hi


def test_catching_up_stops_when_time_is_up_and_claims_nothing_meanwhile(design, monkeypatch):
    wild = {FIRST: 0.3, SECOND: -0.3}
    whole, calls = read(design, wild, 70)[1], calls_of(monkeypatch, History, "cautious_after")
    pieces = read(design, wild, 70, seconds=-1)[1]
    cut = [decision for decision in pieces if decision.trials < np.inf]
    assert {(decision.status, decision.trials, decision.known_lo) for decision in cut} == {("recovery", 1, None)}
    assert calls
    assert [one.set_aside for one in pieces if one.set_aside] == [one.set_aside for one in whole if one.set_aside]
    assert known(pieces[-1]) == pytest.approx(known(whole[-1]))


def test_with_no_time_ever_it_is_given_up_and_keeps_the_truth(design):
    state, decisions = read(design, {FIRST: 0.3, SECOND: -0.3}, 100, hurry=True)
    (ended,) = [decision for decision in decisions[SECOND:] if decision.set_aside]
    assert ended.lo <= 0.5 <= ended.hi
    assert known(ended)[0] <= 1 <= known(ended)[1]
    assert state.knowledge.inquiry is None
