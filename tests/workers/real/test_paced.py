"""The control loop on the wall clock: deadlines, the heartbeat, the journal, and the safe inputs at every end."""

import math
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.workers.real.bench import SAFE, assert_ended_safely, column
from tests.workers.real.pumps import Gateway, Pump
from workers.real import paced, plant_io

pytestmark = [pytest.mark.slow, pytest.mark.paced]


class Meddling:
    """A controller whose solving is preceded by `action`, from step 3 on."""

    def __init__(self, controller, action):
        self._controller, self._action = controller, action

    def __getattr__(self, name):
        return getattr(self._controller, name)

    def step(self, state, sample, **options):
        if state.step >= 3 and not options.get("hurry"):
            self._action()
        return self._controller.step(state, sample, **options)


@pytest.fixture
def reactor_on(basin, reactor_for):
    return lambda plant, *wrap, **settings: reactor_for(basin(**settings), plant, *wrap)


def test_steps_keep_to_the_clock_and_end_at_the_safe_input(basin, serve, drive):
    bench = serve(basin(heartbeat="ns=2;s=alive", heartbeat_seconds=1))
    running = drive(bench.campaign)
    error, rows = running.finish()
    assert_ended_safely(bench, error)
    assert [row["step"] for row in rows] == list(range(13))
    assert bench.writes == [*column(rows, "u.pump"), SAFE]
    assert "recovery" not in column(rows, "status")
    assert rows[-1]["x.level"] == pytest.approx(6, abs=0.1)
    events = running.journal.events()
    assert [event["event"] for event in events] == ["start", *["intent", "row"] * 12, "row", "safe", "released"]
    assert all(row["timestamp"] >= int(1000 * (events[0]["origin"] + 0.4 * row["step"])) for row in rows)
    assert bench.call(bench.served.server.get_node("ns=2;s=alive").read_value()) > 0


def test_late_decisions_use_the_last_plan_and_then_the_safe_input(basin, serve, drive):
    bench = serve(basin(steps=14, max_uncovered_steps=2))
    error, rows = drive(bench.campaign, lambda controller: Meddling(controller, lambda: time.sleep(0.9))).finish()
    assert_ended_safely(bench, error)
    assert "missed its deadline" in rows[3]["note"]
    assert column(rows, "status")[3:11] == ["fallback"] * 7 + ["recovery"]
    assert column(rows, "safe") == [False] * 11 + [True] * 3
    assert bench.writes[-5] != SAFE
    assert bench.writes[-4:] == [SAFE] * 4


def test_a_controller_that_raises_leaves_the_safe_input(basin, serve, drive):
    bench = serve(basin())
    error, rows = drive(bench.campaign, lambda controller: Meddling(controller, lambda: 1 / 0)).finish()
    assert error == "step 3: ZeroDivisionError: division by zero"
    assert len(rows) == 3
    assert bench.pump() == SAFE


def test_no_input_is_written_that_could_not_be_journalled(basin, serve, drive):
    bench = serve(basin())
    running = drive(bench.campaign)
    append = running.journal.append

    def full_disk(event, **fields):
        if event in ("safe", "released") or fields.get("row", {}).get("step", 0) >= 2:
            raise OSError("No space left on device")
        append(event, **fields)

    running.journal.append = full_disk
    error, rows = running.finish()
    assert "No space left" in error
    assert bench.writes == [rows[0]["u.pump"], rows[1]["u.pump"], SAFE]


def test_a_write_that_was_under_way_at_a_crash_is_never_replayed(basin, serve, drive):
    bench = serve(basin(steps=14))
    first = drive(bench.campaign)
    bench.until_step(4)
    first.reactor.stop.set()
    done = len(first.finish()[1])
    lines = first.journal.path.read_bytes().splitlines(keepends=True)
    first.journal.path.write_bytes(b"".join(lines[:-3]) + lines[-3][:40])  # the last row is torn
    bench.writes.clear()
    error, rows = drive(bench.campaign).finish()
    assert [row["step"] for row in rows] == list(range(15))
    assert "may or may not have landed" in rows[done - 1]["note"]
    assert bench.writes == [u for u in column(rows, "u.pump")[done:] if u is not None] + [SAFE]
    assert_ended_safely(bench, error)


def test_advisory_mode_writes_nothing(basin, serve, drive):
    bench = serve(basin(steps=4, advisory=True, heartbeat="ns=2;s=alive"))
    bench.call(bench.reactors[0].set("pump", 0.2))
    error, rows = drive(bench.campaign).finish()
    assert error is None
    assert bench.writes == []
    assert bench.pump() == 0.2
    assert column(rows, "u.pump") == [0.2] * 4
    assert np.min(column(rows, "advice.pump")) > 1
    assert math.isinf(bench.reactors[0].last_beat)


def test_a_safe_input_that_cannot_be_written_fails_the_run_loudly(basin, serve, drive, monkeypatch):
    monkeypatch.setattr(plant_io, "SAFE_PATIENCE_SECONDS", 0.5)
    bench = serve(basin(steps=3))
    running = drive(bench.campaign)
    bench.until_step(1)
    bench.call(bench.reactors[0].nodes["pump"].set_writable(False))
    error, rows = running.finish()
    assert error.startswith("THE SAFE INPUTS COULD NOT BE WRITTEN")
    assert bench.pump() == rows[-2]["u.pump"] != SAFE


def test_behind_a_slow_gateway_no_row_has_the_input_of_the_step_before(reactor_on, journal):
    pump = Gateway(transit=0.56)
    pump.read_states = lambda: {"level": 5.9 + 0.02 * len(journal.rows())}
    reactor = reactor_on(pump, steps=4, settle_seconds=0.8)
    assert reactor.drive(time.time() + 0.1).error is None
    first, *later, _ = journal.rows()
    assert math.isnan(first["u.pump"])
    assert first["gap"]
    assert first["status"] == "recovery"
    for row in later:  # the same input twice in a row can be confirmed
        assert row["u.pump"] == pytest.approx(math.nan if row["gap"] else row["advice.pump"], abs=2e-6, nan_ok=True)
    assert pump.read_inputs() == {"pump": SAFE}


def test_the_heartbeat_goes_on_while_a_write_settles(reactor_on, journal):
    pump, heard = Pump(), []
    read = pump.read_inputs
    pump.read_inputs = lambda: heard.append((len(journal.rows()), pump.beats)) or read()
    reactor = reactor_on(pump, steps=1, step_seconds=1, settle_seconds=0.3, heartbeat_seconds=0.05)
    reactor.drive(time.time() + 0.1)
    *_, shown, last = (beats for done, beats in heard if done == 0)
    assert last >= shown + 2


def test_the_heartbeat_goes_on_during_a_long_solve(reactor_on):
    pump, heard = Pump(), []

    def solve_until_it_beats():
        before, patience = pump.beats, time.monotonic() + 0.25
        while pump.beats == before and time.monotonic() < patience:
            time.sleep(0.005)
        heard.append(pump.beats > before)

    wrap = lambda controller: Meddling(controller, solve_until_it_beats)  # noqa: E731
    reactor = reactor_on(pump, wrap, steps=4, step_seconds=0.6, deadline_seconds=0.3, heartbeat_seconds=0.05)
    reactor.drive(time.time() + 0.1)
    assert heard[0]


def test_writes_that_keep_landing_late_lead_to_the_safe_input(reactor_on, journal):
    pump = Pump(delay=0.35)
    pump.read_states = lambda: {"level": 5.9 + 0.02 * len(journal.rows())}
    reactor = reactor_on(pump, steps=3, step_seconds=0.6, max_uncovered_steps=2)
    reactor.drive(time.time() + 0.1)
    rows = journal.rows()
    assert column(rows, "status")[:2] == ["recovery"] * 2
    assert column(rows, "safe") == [False, False, True]
    assert rows[2]["u.pump"] == SAFE


def test_one_wild_reading_beyond_a_limit_is_doubted_without_the_safe_input(reactor_on, journal):
    pump = Pump()
    pump.read_states = lambda: {"level": 99.0 if journal.rows() else 2.0}
    reactor_on(pump, steps=2, step_seconds=1.0, max_uncovered_steps=1).drive(time.time() + 0.1)
    rows = journal.rows()
    assert column(rows, "status") == ["certified", "recovery"]
    assert column(rows, "doubted") == [False, True]
    assert column(rows, "safe") == [False, False]


def test_a_reading_that_comes_far_into_its_step_is_stored_but_narrows_nothing(basin, reactor_for, journal):
    campaign, pump = basin(steps=2, step_seconds=0.8), Pump()
    campaign["measurement"] = {"bound": {"level": 0.01}, "relative": {"level": 0.001}}
    pump.read_states = lambda: time.sleep(0.5 * (len(journal.rows()) == 1)) or {"level": 2.0}
    assert reactor_for(campaign, pump).drive(time.time() + 0.2).error is None
    late = journal.rows()[1]
    assert late["y.level"] == 2
    assert late["known_hi.level"] - late["known_lo.level"] > 0.1


def test_a_move_is_limited_from_where_someone_else_left_the_pump_but_the_safe_input_is_not(reactor_on, journal):
    pump = Pump()

    def read_states():
        if len(journal.rows()) == 2:
            pump.values = [1.9]
        return {"level": 2.0 + 0.15 * len(journal.rows())}

    pump.read_states = read_states
    reactor = reactor_on(pump, steps=3, step_seconds=0.8, max_move=0.3)
    assert reactor.drive(time.time() + 0.1).error is None
    first, _, moved, _ = journal.rows()
    assert first["u.pump"] == pytest.approx(0.5, abs=0.01)
    assert 1.6 - 2e-6 <= moved["u.pump"] <= 2
    assert pump.values == [SAFE]


def test_a_machine_that_wakes_from_a_long_sleep_does_not_drive_on(reactor_on, journal, monkeypatch):
    pump, clock = Pump(), time.time
    reactor = reactor_on(pump, steps=100, step_seconds=20)
    with ThreadPoolExecutor(1) as thread:
        driving = thread.submit(reactor.drive, time.time())
        while not (pump.beats and journal.rows()) and not driving.done():
            time.sleep(0.01)
        monkeypatch.setattr(paced.time, "time", lambda: clock() + 600)
        assert "--after-gap" in driving.result().error
    assert len(journal.rows()) == 1
    assert pump.values == [SAFE]
