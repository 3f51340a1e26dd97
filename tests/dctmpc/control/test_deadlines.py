"""The search for a wild sample stops when a step's time is up, certifies nothing meanwhile, and goes on later."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from dctmpc import Assay, ControllerSettings, Uncertainty, design_controller, make_controller
from dctmpc.calibration.mismatch import Explainer
from dctmpc.estimation.history import History
from dctmpc.estimation.observer import OVERDUE
from tests.dctmpc.control.test_adapting import ERROR, TANK
from tests.dctmpc.control.test_assay_limits import FEED, design_for, known, told

pytestmark = pytest.mark.slow

NOTHING, WILD = np.full(1, np.nan), Assay("level", 5.5, 1.3)
GOOD = {step: [Assay("level", step, 1.0)] for step in range(9)}


@pytest.fixture(scope="module")
def design():
    return design_for(start=0.0, steps=120)


@pytest.fixture(scope="module")
def before(design):
    """The state for step 9, of a level that has stayed at 1."""
    return told(design, GOOD)[0]


def calls_of(monkeypatch, kind, name, then=lambda count: None):
    calls, real = [], getattr(kind, name)

    def counted(*arguments, **options):
        calls.append(name)
        then(len(calls))
        return real(*arguments, **options)

    monkeypatch.setattr(kind, name, counted)
    return calls


@pytest.mark.parametrize(("options", "trials"), [({"hurry": True}, 0), ({"seconds": -1}, 1), ({"trials": 3}, 3)])
def test_no_trial_begins_once_time_is_up_and_nothing_is_claimed(design, before, monkeypatch, options, trials):
    replays = calls_of(monkeypatch, History, "through")
    (decision,) = told(design, {9: [WILD]}, before, **options)[1]
    assert (len(replays), decision.trials) == (1 + trials, trials)
    assert (decision.status, decision.contradiction, decision.set_aside) == ("recovery", True, ())
    assert decision.known_lo is None
    assert "Time ran out" in decision.note


def test_the_clock_is_read_before_each_trial(design, before, monkeypatch):
    replays = calls_of(monkeypatch, History, "through")
    monkeypatch.setattr("time.monotonic", lambda: len(replays))
    assert told(design, {9: [WILD]}, before, seconds=4.5)[1][0].trials == 4


@pytest.mark.parametrize("wild", [WILD, Assay("level", 9, 1.025)], ids=["one suspect", "several"])
def test_a_search_in_pieces_ends_as_a_whole_one_does(design, before, wild):
    results = {9: [wild, Assay("level", 8.5, 1.0)], 35: []}
    (_, whole), (state, pieces) = (told(design, results, before, seconds=seconds) for seconds in (np.inf, -1))
    ended = [decision.trials for decision in pieces].index(np.inf)
    assert ended > 3
    assert [decision.status for decision in pieces[: ended + 1]] == ["recovery"] * ended + ["certified"]
    assert wild in whole[0].set_aside
    assert [decision.set_aside for decision in pieces if decision.set_aside] == [whole[0].set_aside]
    assert known(pieces[-1]) == known(whole[-1])
    assert state.knowledge.strikes == 1


def test_a_step_that_is_taken_again_with_its_trials_knows_the_same(design, before):
    controller = make_controller(design)
    for seconds in (-1, np.inf, -1):
        first, decision = controller.step(before, NOTHING, assays=[WILD], applied=FEED, seconds=seconds)
        assert (decision.trials == np.inf) >= (seconds == np.inf)
        again, _ = told(design, {9: [WILD]}, before, hurry=True, trials=decision.trials)
        assert controller.dump(again.knowledge) == controller.dump(first.knowledge)


def test_a_hurried_call_ends_the_search_of_one_in_another_thread(design, before, monkeypatch):
    controller, searching, lock = make_controller(design), threading.Event(), threading.Lock()

    class Watched:
        """Lets the search go on once a second call waits for it."""

        asked = threading.Semaphore(0)

        def __enter__(self):
            self.asked.release()
            lock.acquire()

        def __exit__(self, *_):
            lock.release()

    def pause(count):
        if count == 3:
            searching.set()
            assert all(Watched.asked.acquire(timeout=60) for _ in range(2))

    controller._observing, replays = Watched(), calls_of(monkeypatch, History, "through", pause)
    with ThreadPoolExecutor(1) as pool:
        slow = pool.submit(controller.step, before, NOTHING, assays=[WILD])
        assert searching.wait(60)
        _, hurried = controller.step(before, NOTHING, assays=[WILD], hurry=True)
    assert (hurried.trials, slow.result()[1].trials, len(replays)) == (2, 2, 3)


def test_a_correction_ends_the_search_and_blames_nothing(design, before):
    _, (_, last) = told(design, {9: [WILD], 10: [WILD._replace(value=np.nan)]}, before, seconds=-1)
    assert (last.status, last.contradiction, last.set_aside) == ("certified", False, ())


def test_a_search_that_never_gets_time_is_given_up_and_keeps_the_truth(design, before):
    state, decisions = told(design, {9: [WILD], 2 * OVERDUE + 4: []}, before, hurry=True)
    (ended,) = [decision for decision in decisions if decision.set_aside]
    assert WILD in ended.set_aside
    assert ended.known_lo[0] <= 1 <= ended.known_hi[0]
    assert state.knowledge.inquiry is None
    assert len(state.knowledge.moments) < OVERDUE + 3


def test_adapting_puts_off_a_review_that_is_out_of_time_and_still_widens(monkeypatch):
    settings = ControllerSettings(adapt=True, estimator={"patience": 10})
    controller = make_controller(
        design_controller(TANK, settings, uncertainty=Uncertainty(measurement={"level": ERROR}))
    )
    monkeypatch.setattr("dctmpc.control.adapting._PERSISTENT", 100)
    explained = calls_of(monkeypatch, Explainer, "explain")
    state, level, cut = controller.start(), 0.5, []
    for step in range(30):
        explained.clear()
        state, decision = controller.step(state, [level], seconds=-1)
        state = controller.load(json.loads(json.dumps(controller.dump(state))))
        level += decision.input[0] - 0.1 - 0.02 * (step >= 10)
        if explained and decision.trials < np.inf:
            cut.append(decision.status)
            assert len(explained) <= 2  # the whole log, and one trial
    assert set(cut) == {"recovery"}
    assert decision.status == "adapted"


def test_a_second_wild_sample_during_a_search_does_not_clear_the_first(design):
    results = {step: [Assay("level", step, value)] for step, value in ((4, 1.3), (5, 1.0), (6, 0.1))} | {10: []}
    decisions = told(design, results, told(design, {0: []})[0], seconds=-1)[1][4:]
    assert Assay("level", 4, 1.3) in [sample for decision in decisions for sample in decision.set_aside]
    assert all(known(one)[0] <= 1 <= known(one)[1] for one in decisions if one.known_lo is not None)
