"""Which readings are fresh, on servers that stamp them in the ways that the specification allows."""

import math
import time
from datetime import UTC, datetime, timedelta

import pytest
from asyncua import ua

from dctmpc import InputError
from orchestrator.real import run
from tests.workers.real.bench import assert_ended_safely, column, inspected

pytestmark = [pytest.mark.slow, pytest.mark.paced]

HOUR, NULL, BY_SERVER = 3600, ua.get_win_epoch(), {"timestamp": {"level": "server"}}


@pytest.fixture(autouse=True)
def short_watch(monkeypatch):
    monkeypatch.setattr(run, "_SENSOR_SECONDS", 0.5)


def clock(ahead=0.0):
    return datetime.now(UTC) + timedelta(seconds=ahead)


def reading(source, server=None):
    return ua.DataValue(ua.Variant(2.5), SourceTimestamp=source, ServerTimestamp=server)


def samples(io, count, apart=0.02):
    """None for a missing one."""
    found = [time.sleep(apart) or io.signals(["level"])[0] for _ in range(count)]
    return [None if math.isnan(value) else value for value in found]


def test_a_steady_reading_is_kept_if_it_is_judged_by_its_server_timestamp(basin, serve, connect):
    bench, changed = serve(basin(step_seconds=60)), clock()
    bench.answer("level", lambda: reading(changed, clock()))
    assert samples(connect(bench.campaign), 3) == [2.5, None, None]
    assert samples(connect(bench.campaign, **BY_SERVER), 3) == [2.5] * 3
    changed = clock(-HOUR)
    assert samples(connect(bench.campaign, **BY_SERVER), 3) == [2.5] * 3


def test_a_server_timestamp_goes_stale_too_and_the_source_s_stands_in_for_a_missing_one(basin, serve, connect):
    bench, now = serve(basin(step_seconds=60, **BY_SERVER)), clock()
    for answer, expected in [
        (lambda: reading(clock(), now), [2.5, None]),
        (lambda: reading(clock(), clock(-HOUR)), [None, None]),
        (lambda: reading(clock(-HOUR), NULL), [None, None]),
        (lambda: reading(clock(), None), [2.5, 2.5]),
    ]:
        bench.answer("level", answer)
        assert samples(connect(bench.campaign), 2) == expected


def test_check_names_the_key_only_where_the_server_confirms_a_steady_reading(basin, serve):
    bench, advice = serve(basin(step_seconds=60)), "set plant.timestamp.level to `server`"
    now, long_ago = clock(), clock(-HOUR)
    bench.answer("level", lambda: reading(now, clock()))
    assert advice in inspected(bench.campaign)
    assert not inspected(bench.campaign, **BY_SERVER)
    late = {"bound": {"level": 0.01}, "delay": {"level": 2}}
    assert not inspected(bench.campaign | {"measurement": late}), "an analyser's old result is no new sample"

    bench.answer("level", lambda: reading(long_ago, clock()))
    with pytest.raises(InputError, match=f"for level, is 36.* s old.*{advice}"):
        inspected(bench.campaign)
    assert advice in inspected(bench.campaign, max_age_seconds=2 * HOUR)
    assert not inspected(bench.campaign, **BY_SERVER)

    bench.answer("level", lambda: reading(long_ago, long_ago))
    with pytest.raises(InputError, match="s old") as error:
        inspected(bench.campaign)
    assert "plant.timestamp" not in str(error.value)
    bench.answer("level", lambda: reading(datetime.fromtimestamp(time.time() // 0.3 * 0.3, UTC), clock()))
    assert not inspected(bench.campaign), "this sensor is only slower than the reads"


@pytest.mark.parametrize("keys", [{}, {"max_age_seconds": 30}, BY_SERVER], ids=str)
def test_a_frozen_sensor_whose_clock_is_ahead_is_never_fresh(basin, serve, connect, keys):
    bench, frozen = serve(basin(step_seconds=60, **keys)), clock(HOUR)
    waiting = ua.StatusCode(ua.StatusCodes.BadWaitingForInitialData)
    bench.answer("level", lambda: ua.DataValue(None, waiting, clock(), clock()))
    assert samples(io := connect(bench.campaign), 1) == [None]
    bench.answer("level", lambda: reading(frozen, frozen))
    assert samples(io, 3) == [None] * 3
    with pytest.raises(InputError, match=r"for level, is stamped 3[56]\d\d s in the future.*set its clock"):
        inspected(bench.campaign)


def test_a_sensor_whose_clock_is_ahead_counts_until_it_freezes(basin, serve, connect):
    bench = serve(basin(step_seconds=60, max_age_seconds=0.5))
    bench.answer("level", lambda: reading(clock(HOUR)))
    assert not inspected(bench.campaign)
    seldom, often = connect(bench.campaign), connect(bench.campaign)
    assert seldom.plant.verify() == often.plant.verify() == []  # as an actor does before its first step
    assert samples(seldom, 2, apart=0.6) == [2.5, 2.5]
    frozen = clock(HOUR)
    bench.answer("level", lambda: reading(frozen))
    assert samples(often, 2) == [2.5, 2.5]
    assert samples(often, 1, apart=0.6) == [None]
    assert samples(seldom, 1) == [None], "its stamp is new to this reader, but was made soon after the last"
    bench.answer("level", lambda: reading(clock()))
    assert samples(seldom, 2) == [2.5, 2.5], "its clock has been set"


def test_a_null_timestamp_is_none(basin, serve, drive):
    bench = serve(basin(steps=3))
    bench.answer("level", lambda: reading(NULL, NULL))
    assert not inspected(bench.campaign)
    error, rows = drive(bench.campaign | {"controller": {"kind": "profile", "inputs": {"pump": 1}}}).finish()
    assert_ended_safely(bench, error)
    assert column(rows, "y.level") == [2.5] * 3


@pytest.mark.parametrize(("ahead", "expected"), [(None, [None, None]), (-HOUR, [2.5, 2.5])])
def test_ages_go_by_the_server_s_clock_unless_that_is_null(basin, serve, connect, ahead, expected):
    bench = serve(basin(step_seconds=60))
    bench.answer("level", lambda: reading(clock(-HOUR)))
    service = bench.served.server.iserver.attribute_service
    read, own = service.read, ua.NodeId(ua.ObjectIds.Server_ServerStatus_CurrentTime)
    service.read = lambda asked: [
        ua.DataValue(NULL if ahead is None else clock(ahead)) if item.NodeId == own else value
        for item, value in zip(asked.NodesToRead, read(asked), strict=True)
    ]
    assert samples(connect(bench.campaign), 2) == expected
