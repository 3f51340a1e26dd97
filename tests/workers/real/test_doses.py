"""Boluses on a real server that counts them: each is given at most once, and one of unknown fate is said to be."""

import math

import pytest

from tests.workers.real.bench import pulsed
from workers.opcua.session import Session
from workers.real.journal import Journal, Order
from workers.real.plant_io import UNKNOWN_DOSE, PlantIO

pytestmark = [pytest.mark.slow, pytest.mark.paced]


class Death(BaseException):
    """Nothing in the loop handles it."""


def doses(bench):
    return [value for value in bench.writes if value]


def given(rows):
    return [value for row in rows if (value := row.get("u.pump")) and not math.isnan(value)]


def assert_goes_on_covered(rows):
    assert [row["step"] for row in rows] == list(range(len(rows)))
    assert rows[-2]["status"] in ("certified", "fallback")
    assert rows[-2]["lo.gain"] <= 0.45 <= rows[-2]["hi.gain"]
    assert not any(row["falsified"] for row in rows[:-1])


@pytest.mark.parametrize("point", ["before the intent", "before the write", "after the write", "after the row"])
def test_a_controller_that_dies_at_any_point_doubles_no_dose(basin, serve, drive, journal, monkeypatch, point):
    bench, append, armed = serve(pulsed(basin(steps=14, step_seconds=0.6, max_gap_steps=10))), Journal.append, [True]

    def dying(self, event, **fields):
        here = armed and event == ("intent" if "before" in point else "row") and fields["row"]["step"] == 3
        if not here or point in ("before the write", "after the row"):
            append(self, event, **fields)
        if here:
            raise Death(armed.pop())

    with monkeypatch.context() as patch:
        patch.setattr(Journal, "append", dying)
        patch.setattr(PlantIO, "make_safe", lambda *_: None)
        first = drive(bench.campaign)
        with pytest.raises(Death):
            first.finish()
    first.finish = lambda: None
    error, rows = drive(bench.campaign).finish()
    assert error is None
    assert (UNKNOWN_DOSE in rows[3]["note"]) == ("write" in point)
    unrecorded = [rows[3]["advice.pump"]] if point == "after the write" else []
    assert doses(bench) == pytest.approx([*given(rows[:4]), *unrecorded, *given(rows[4:])])
    assert len(doses(bench)) > 6
    assert_goes_on_covered(rows)


@pytest.mark.parametrize("landed", [False, True])
@pytest.mark.parametrize("failure", [ConnectionResetError, OSError, ValueError])
def test_a_dose_with_no_answer_is_not_sent_again(basin, serve, drive, monkeypatch, failure, landed):
    bench, call, orders = serve(pulsed(basin(steps=8, step_seconds=0.6))), Session.call, []

    def cut(self, request, *, once=False):
        async def broken(client):
            if landed:
                await request(client)
            raise failure("the line went dead")

        orders.extend([request] * once)
        return call(self, broken if once and len(orders) == 4 else request, once=once)

    monkeypatch.setattr(Session, "call", cut)
    error, rows = drive(bench.campaign).finish()
    (lost,) = (row for row in rows[:-1] if UNKNOWN_DOSE in row["note"])
    assert error is None
    assert lost["gap"]
    assert sorted(doses(bench)) == pytest.approx(sorted(given(rows) + [lost["advice.pump"]] * landed))
    assert_goes_on_covered(rows)


def test_an_operator_s_dose_is_given_once_even_across_a_restart(basin, serve, drive, journal):
    bench = serve(pulsed(basin(steps=12, step_seconds=0.6, max_gap_steps=10)))
    journal.save_order(Order("one", {"pump": 1.25}))
    first = drive(bench.campaign)
    bench.until(lambda: len(journal.rows()) >= 2)
    first.reactor.stop.set()
    first.finish()
    second = drive(bench.campaign)
    bench.until(lambda: sum(bool(row.get("manual")) for row in journal.rows()) >= 3)
    assert doses(bench) == [1.25]
    journal.save_order(None)
    error, rows = second.finish()
    assert error is None
    assert doses(bench) == pytest.approx(given(rows))
    assert len(doses(bench)) > 2
    assert_goes_on_covered(rows)
