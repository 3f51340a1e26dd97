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
from workers.real import link, paced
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
        joined = link.Link(spec.process, chosen.plant, plant)
        return (
            joined,
            paced.PacedReactor(spec.process, spec.reactor, wrap(make_controller(design)), joined, journal),
            journal,
        )

    return build


def rows(journal):
    return [event["row"] for event in journal.read()[0] if event["event"] == "row"]


def test_a_small_move_is_read_back_once_the_equipment_shows_it(rig):
    joined, *_ = rig(Pump(held=0.73, lag=2), step_seconds=60)
    assert joined.write(np.array([0.735])) == [0.735]


def test_a_refused_safe_write_is_a_failure_however_near_the_pump_is(rig, monkeypatch):
    monkeypatch.setattr(link, "SAFE_PATIENCE_SECONDS", 0)
    joined, _, journal = rig(Pump(held=SAFE + 0.0005, refusing=True))
    assert joined.make_safe(journal).startswith(link.UNSAFE)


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
