"""Reading back, the heartbeat and the count of uncovered steps, on equipment that is a few lines of Python."""

import json
import math
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from dctmpc import design_controller, make_controller
from orchestrator.campaign import load_campaign
from tests.real.conftest import SAFE
from tests.real.test_equipment import Meddling
from workers import RealPlant
from workers.real import paced, plant_io
from workers.real.journal import Journal


class Pump(RealPlant):
    """Shows a write after `lag` further reads, and takes `delay` seconds over it."""

    def __init__(self, held=0.2, lag=0, delay=0.0, refusing=False):
        self.values, self.lag, self.delay, self.refusing, self.beats = [held], lag, delay, refusing, 0

    def read_states(self):
        return {"level": 2.0}

    def read_inputs(self):
        return {"pump": self.values.pop(0) if len(self.values) > 1 else self.values[0]}

    def write(self, inputs):
        if self.refusing:
            raise OSError("refused")
        time.sleep(self.delay)
        self.values = [self.values[-1]] * self.lag + [inputs["pump"]]

    def beat(self, count):
        self.beats += 1


@pytest.fixture
def rig(basin, journal_file):
    def build(plant, wrap=lambda controller: controller, **settings):
        spec = next(load_campaign(basin(**settings)).runs())
        chosen, journal = spec.reactor.settings, Journal(journal_file)
        design = design_controller(spec.process, chosen.controller, chosen.model, chosen.uncertainty())
        joined = plant_io.PlantIO(spec.process, chosen.plant, plant)
        return (
            joined,
            paced.PacedReactor(spec.process, spec.reactor, wrap(make_controller(design)), joined, journal),
            journal,
        )

    return build


class Gateway(Pump):
    """Passes each write on after `transit` seconds. `then` gives what it holds, from what arrived and how long ago."""

    def __init__(self, transit=0.0, then=lambda value, age: value, error=None):
        super().__init__()
        self.transit, self.then, self.error, self.arrivals = transit, then, error, []

    def read_inputs(self):
        arrived = [(value, age) for value, moment in self.arrivals if (age := time.monotonic() - moment) >= 0]
        return {"pump": self.then(*arrived[-1]) if arrived else 0.2}

    def write(self, inputs):
        self.arrivals.append((inputs["pump"], time.monotonic() + self.transit))
        if self.error:
            raise self.error


def local_mode(value, age):
    return value if age < 0.1 else 1.75


def rows(journal):
    return [event["row"] for event in journal.read()[0] if event["event"] == "row"]


def test_a_small_move_is_read_back_once_the_equipment_shows_it(rig):
    joined, *_ = rig(Pump(held=0.73, lag=2), step_seconds=60)
    assert joined.write(np.array([0.735])).held == [0.735]


def test_a_refused_safe_write_is_a_failure_however_near_the_pump_is(rig, monkeypatch):
    monkeypatch.setattr(plant_io, "SAFE_PATIENCE_SECONDS", 0)
    joined, _, journal = rig(Pump(held=SAFE + 0.0005, refusing=True))
    assert joined.make_safe(journal).startswith(plant_io.UNSAFE)


@pytest.mark.parametrize(
    ("equipment", "longest", "held"),
    [
        ({"transit": 0.1}, math.inf, 1.234),
        ({"transit": 9}, math.inf, math.nan),
        ({"then": local_mode}, math.inf, math.nan),
        ({"then": lambda value, age: round(value, 3) + 0.0004}, 0.1, 1.2344),
        ({"then": lambda value, age: round(value, 2)}, 0.1, 1.23),
        ({"then": lambda value, age: round(value)}, 0.1, math.nan),
        ({"transit": 9, "error": TimeoutError()}, math.inf, math.nan),
        ({"error": ConnectionResetError()}, math.inf, 1.234),
        ({"transit": 9, "error": PermissionError()}, math.inf, 0.2),
    ],
    ids=["slow", "too slow", "local", "fine", "coarse", "too coarse", "timed out", "answer lost", "refused"],
)
def test_an_input_is_known_only_once_it_is_confirmed(rig, equipment, longest, held):
    joined, *_ = rig(Gateway(**equipment), settle_seconds=0.4)
    joined.inputs()
    assert joined.write(np.array([1.234]), longest).held == pytest.approx([held], nan_ok=True)
    assert joined.notes or not math.isnan(held)


def test_a_small_move_that_has_yet_to_show_is_not_taken_for_rounding(rig):
    joined, *_ = rig(Gateway(transit=0.3), settle_seconds=0.01)
    for value in (0.21, 0.2101, 0.2):
        joined.inputs()
        assert np.isnan(joined.write(np.array([value])).held).all()
        time.sleep(0.3)


def test_an_earlier_write_that_shows_late_is_not_taken_for_this_one_rounded(rig):
    joined, *_ = rig(pump := Gateway(transit=60), settle_seconds=0.01)
    joined.inputs()
    joined.write(np.array([1.0]))
    joined.inputs()
    pump.arrivals[0] = 1.0, time.monotonic()
    assert np.isnan(joined.write(np.array([1.005])).held).all()


def test_a_pump_that_rounds_to_where_it_stands_is_unknown_for_one_step_only(rig):
    joined, *_ = rig(Gateway(then=lambda value, age: round(value, 2)), settle_seconds=0.01)
    held = []
    for value in (0.204, 0.203, 0.197):
        joined.inputs()
        held += joined.write(np.array([value])).held.tolist()
    assert held == pytest.approx([math.nan, 0.2, 0.2], nan_ok=True)


def test_jitter_in_a_reading_is_not_a_late_write(rig):
    joined, *_ = rig(Gateway(then=lambda value, age: value + 1e-4 * age), settle_seconds=0.6)
    joined.inputs()
    held, shown = joined.write(np.array([1.0]))
    assert held == pytest.approx([1], abs=1e-3)
    assert shown < time.time() - 0.3


def test_an_input_that_reads_right_is_unknown_while_another_is_on_its_way(rig):
    joined, *_ = rig(Gateway(transit=5), settle_seconds=6)
    joined.write(np.array([1.0]), 0)
    assert np.isnan(joined.write(np.array([0.2]), 0).held).all()


def test_behind_a_slow_gateway_no_row_has_the_input_of_the_step_before(rig):
    pump = Gateway(transit=0.56)
    pump.read_states = lambda: {"level": 5.9 + 0.02 * len(rows(journal))}
    _, reactor, journal = rig(pump, steps=4, settle_seconds=0.8)
    assert reactor.drive(time.time() + 0.1).error is None
    first, *later, _ = rows(journal)
    assert (math.isnan(first["u.pump"]), first["gap"], first["status"]) == (True, True, "recovery")
    for row in later:  # the same input twice in a row can be confirmed
        assert row["u.pump"] == pytest.approx(math.nan if row["gap"] else row["advice.pump"], abs=2e-6, nan_ok=True)
    assert pump.read_inputs() == {"pump": SAFE}


def test_a_safe_input_that_is_overwritten_is_a_failure_by_default(rig, monkeypatch):
    monkeypatch.setattr(plant_io, "SAFE_PATIENCE_SECONDS", 0.5)
    joined, _, journal = rig(Gateway(then=local_mode), settle_seconds=None)
    journal.append("start", origin=0)
    problem = joined.make_safe(journal)
    assert problem.startswith(plant_io.UNSAFE)
    assert "overwritten" in problem
    assert journal.read()[0][-1]["event"] == "safe"


def test_a_dead_actors_write_that_is_still_on_its_way_does_not_have_the_last_word(rig):
    pump = Gateway()
    pump.read_inputs = lambda: {"pump": max((at, value) for value, at in pump.arrivals if at <= time.monotonic())[1]}
    joined, _, journal = rig(pump, settle_seconds=1)
    pump.arrivals.append((1.5, time.monotonic() + 0.3))
    assert joined.make_safe(journal) is None
    assert [value for value, _ in pump.arrivals] == [1.5, SAFE, SAFE]


def test_a_pump_that_still_reads_safe_is_watched_until_the_dose_on_its_way_has_passed(rig):
    pump = Gateway(transit=0.6)
    pump.arrivals.append((SAFE, 0))
    joined, _, journal = rig(pump, settle_seconds=0.05)
    joined.write(np.array([1.5]))
    time.sleep(0.2)
    assert joined.make_safe(journal) is None
    assert time.monotonic() > pump.arrivals[2][1], "the safe write had not arrived"


def test_the_heartbeat_goes_on_while_a_write_settles(rig):
    pump, heard = Pump(), []
    read = pump.read_inputs
    pump.read_inputs = lambda: heard.append((len(rows(journal)), pump.beats)) or read()
    _, reactor, journal = rig(pump, steps=1, step_seconds=1, settle_seconds=0.3, heartbeat_seconds=0.05)
    reactor.drive(time.time() + 0.1)
    *_, shown, last = (beats for done, beats in heard if done == 0)
    assert last >= shown + 2


def test_writes_that_keep_landing_late_lead_to_the_safe_input(rig):
    pump = Pump(delay=0.35)
    pump.read_states = lambda: {"level": 5.9 + 0.02 * len(rows(journal))}
    _, reactor, journal = rig(pump, steps=3, step_seconds=0.6, max_uncovered_steps=2)
    reactor.drive(time.time() + 0.1)
    assert [(row["status"], row["safe"]) for row in rows(journal)[:2]] == [("recovery", False)] * 2
    assert (rows(journal)[2]["safe"], rows(journal)[2]["u.pump"]) == (True, SAFE)


def test_a_move_is_limited_from_where_someone_else_left_the_pump_but_the_safe_input_is_not(rig):
    pump = Pump()

    def read_states():
        if len(rows(journal)) == 2:
            pump.values = [1.9]
        return {"level": 2.0 + 0.15 * len(rows(journal))}

    pump.read_states = read_states
    _, reactor, journal = rig(pump, steps=3, step_seconds=0.8, max_move=0.3)
    assert reactor.drive(time.time() + 0.1).error is None
    first, _, moved, _ = rows(journal)
    assert first["u.pump"] == pytest.approx(0.5, abs=0.01)
    assert 1.6 - 2e-6 <= moved["u.pump"] <= 2
    assert pump.values == [SAFE]


def test_the_journal_is_strict_json_and_gives_back_what_is_not_finite(journal_file):
    journal, row = Journal(journal_file), {"y": math.nan, "next": [-math.inf, math.inf], "note": "NaN"}
    journal.append("row", row=row)
    journal.save_state(1, row, 0)
    for file in journal_file.parent.iterdir():
        assert json.loads(file.read_text(), parse_constant=pytest.fail)["format"] == 2
    assert repr(rows(journal)[0]) == repr(journal.state()["controller"]) == repr(row)


def test_the_heartbeat_goes_on_during_a_long_solve(rig):
    pump, heard = Pump(), []

    def solve_until_it_beats():
        before, patience = pump.beats, time.monotonic() + 0.25
        while pump.beats == before and time.monotonic() < patience:
            time.sleep(0.005)
        heard.append(pump.beats > before)

    wrap = lambda controller: Meddling(controller, solve_until_it_beats)  # noqa: E731
    rig(pump, wrap, steps=4, step_seconds=0.6, deadline_seconds=0.3, heartbeat_seconds=0.05)[1].drive(time.time() + 0.1)
    assert heard[0]


def test_a_machine_that_wakes_from_a_long_sleep_does_not_drive_on(rig, monkeypatch):
    pump, clock = Pump(), time.time
    _, reactor, journal = rig(pump, steps=100, step_seconds=20)
    with ThreadPoolExecutor(1) as thread:
        driving = thread.submit(reactor.drive, time.time())
        while not (pump.beats and rows(journal)) and not driving.done():
            time.sleep(0.01)
        monkeypatch.setattr(paced.time, "time", lambda: clock() + 600)
        assert "--after-gap" in driving.result().error
    assert (len(rows(journal)), pump.values) == (1, [SAFE])
