"""Writing and reading back, on equipment that is slow, rounds, or is overridden."""

import math
import time

import numpy as np
import pytest

from tests.workers.real.bench import SAFE, first_run
from tests.workers.real.pumps import Gateway, Pump
from workers.real import plant_io


@pytest.fixture
def connect(basin):
    def build(plant, **settings):
        spec = first_run(basin(**settings))
        return plant_io.PlantIO(spec.process, spec.reactor.settings.plant, plant)

    return build


def local_mode(value, age):
    return value if age < 0.1 else 1.75


@pytest.mark.slow
@pytest.mark.paced
def test_a_small_move_is_read_back_once_the_equipment_shows_it(connect):
    io = connect(Pump(held=0.73, lag=2), step_seconds=60)
    assert io.write(np.array([0.735])).held == [0.735]


def test_a_refused_safe_write_is_a_failure_however_near_the_pump_is(connect, journal, monkeypatch):
    monkeypatch.setattr(plant_io, "SAFE_PATIENCE_SECONDS", 0)
    io = connect(Pump(held=SAFE + 0.0005, refusing=True))
    assert io.make_safe(journal).startswith(plant_io.UNSAFE)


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
@pytest.mark.slow
@pytest.mark.paced
def test_an_input_is_known_only_once_it_is_confirmed(connect, equipment, longest, held):
    io = connect(Gateway(**equipment), settle_seconds=0.4)
    io.inputs()
    assert io.write(np.array([1.234]), longest).held == pytest.approx([held], nan_ok=True)
    assert io.notes or not math.isnan(held)


@pytest.mark.slow
@pytest.mark.paced
def test_a_small_move_that_has_yet_to_show_is_not_taken_for_rounding(connect):
    io = connect(Gateway(transit=0.3), settle_seconds=0.01)
    for value in (0.21, 0.2101, 0.2):
        io.inputs()
        assert np.isnan(io.write(np.array([value])).held).all()
        time.sleep(0.3)


def test_an_earlier_write_that_shows_late_is_not_taken_for_this_one_rounded(connect):
    io = connect(pump := Gateway(transit=60), settle_seconds=0.01)
    io.inputs()
    io.write(np.array([1.0]))
    io.inputs()
    pump.arrivals[0] = 1.0, time.monotonic()
    assert np.isnan(io.write(np.array([1.005])).held).all()


def test_a_pump_that_rounds_to_where_it_stands_is_unknown_for_one_step_only(connect):
    io = connect(Gateway(then=lambda value, age: round(value, 2)), settle_seconds=0.01)
    held = []
    for value in (0.204, 0.203, 0.197):
        io.inputs()
        held += io.write(np.array([value])).held.tolist()
    assert held == pytest.approx([math.nan, 0.2, 0.2], nan_ok=True)


@pytest.mark.slow
@pytest.mark.paced
def test_jitter_in_a_reading_is_not_a_late_write(connect):
    io = connect(Gateway(then=lambda value, age: value + 1e-4 * age), settle_seconds=0.6)
    io.inputs()
    held, shown = io.write(np.array([1.0]))
    assert held == pytest.approx([1], abs=1e-3)
    assert shown < time.time() - 0.3


def test_an_input_that_reads_right_is_unknown_while_another_is_on_its_way(connect):
    io = connect(Gateway(transit=5), settle_seconds=6)
    io.write(np.array([1.0]), 0)
    assert np.isnan(io.write(np.array([0.2]), 0).held).all()


@pytest.mark.slow
@pytest.mark.paced
def test_a_safe_input_that_is_overwritten_is_a_failure_by_default(connect, journal, monkeypatch):
    monkeypatch.setattr(plant_io, "SAFE_PATIENCE_SECONDS", 0.5)
    io = connect(Gateway(then=local_mode), settle_seconds=None)
    journal.append("start", origin=0)
    problem = io.make_safe(journal)
    assert problem.startswith(plant_io.UNSAFE)
    assert "overwritten" in problem
    assert journal.events()[-1]["event"] == "safe"


@pytest.mark.slow
@pytest.mark.paced
def test_a_dead_actors_write_that_is_still_on_its_way_does_not_have_the_last_word(connect, journal):
    pump = Gateway()
    pump.read_inputs = lambda: {"pump": max((at, value) for value, at in pump.arrivals if at <= time.monotonic())[1]}
    io = connect(pump, settle_seconds=1)
    pump.arrivals.append((1.5, time.monotonic() + 0.3))
    assert io.make_safe(journal) is None
    assert [value for value, _ in pump.arrivals] == [1.5, SAFE, SAFE]


@pytest.mark.slow
@pytest.mark.paced
def test_a_pump_that_still_reads_safe_is_watched_until_the_dose_on_its_way_has_passed(connect, journal):
    pump = Gateway(transit=0.6)
    pump.arrivals.append((SAFE, 0))
    io = connect(pump, settle_seconds=0.05)
    io.write(np.array([1.5]))
    time.sleep(0.2)
    assert io.make_safe(journal) is None
    assert time.monotonic() > pump.arrivals[2][1], "the safe write had not arrived"
