"""An OPC UA server that misbehaves under a running batch. Each test ends by looking at the pump."""

import math
import time
from datetime import UTC, datetime

import pytest
from asyncua import ua

from tests.workers.real.bench import SAFE, assert_ended_safely, column, two_basins

pytestmark = [pytest.mark.slow, pytest.mark.paced]


FAULTS = {
    "bad status": (ua.StatusCodes.Uncertain, 9.0),
    "not finite": (0, math.inf),
    "overridden": (ua.StatusCodes.GoodLocalOverride, 9.0),
    "at its high limit": (0x0600, 9.0),
}


@pytest.mark.parametrize("fault", ["frozen", *FAULTS])
def test_a_faulty_reading_is_a_missing_sample(basin, serve, drive, fault):
    bench = serve(basin(steps=8))
    (reactor,) = bench.reactors
    publish = reactor.publish

    async def faulty():
        if not 4 <= reactor.step < 7:
            await publish()
        elif fault != "frozen":
            code, value = FAULTS[fault]
            await reactor.nodes["level"].write_value(
                ua.DataValue(ua.Variant(value), ua.StatusCode(code), SourceTimestamp=datetime.now(UTC))
            )

    reactor.publish = faulty
    error, rows = drive(bench.campaign).finish()
    assert_ended_safely(bench, error)
    assert [row["step"] for row in rows if math.isnan(row["y.level"])] == [4, 5, 6]
    assert "No good reading of level" in rows[4]["note"]
    assert "recovery" not in column(rows, "status")
    assert not any(column(rows, "contradiction"))


def test_a_refused_write_records_what_the_pump_really_held(basin, serve, drive):
    bench = serve(basin())
    running, pump = drive(bench.campaign), bench.reactors[0].nodes["pump"]
    bench.until_step(3)
    bench.call(pump.set_writable(False))
    stuck = bench.pump()
    bench.until_step(8)
    bench.call(pump.set_writable(True))
    error, rows = running.finish()
    refused = [row for row in rows[:-1] if "The write failed" in row["note"]]
    assert len(refused) >= 3
    assert {row["u.pump"] for row in refused} == {stuck}
    assert refused[-1]["advice.pump"] < stuck - 0.1
    assert not any(column(rows, "contradiction"))
    assert_ended_safely(bench, error)


def test_a_write_that_a_gateway_timed_out_on_is_unknown(basin, serve, drive):
    bench = serve(basin(steps=1))
    service = bench.served.server.iserver.attribute_service
    write = service.write

    async def gateway(parameters, *user, **named):
        if any(item.Value.Value.Value == pytest.approx(2) for item in parameters.NodesToWrite if is_pump(item)):
            return [ua.StatusCode(ua.StatusCodes.BadTimeout)]
        return await write(parameters, *user, **named)

    def is_pump(item):
        return item.NodeId.Identifier == "pump"

    service.write = gateway
    error, (row, _) = drive(bench.campaign).finish()
    assert "BadTimeout" in row["note"]
    assert math.isnan(row["u.pump"])
    assert error is None
    assert row["status"] == "recovery"
    assert bench.pump() == SAFE


@pytest.mark.parametrize(("kind", "scale"), [(ua.VariantType.Float, 0.3), (ua.VariantType.Int16, 0.001)])
def test_a_write_has_the_nodes_own_type_and_unit(basin, serve, drive, kind, scale):
    bench = serve(basin(steps=8, scale={"pump": scale, "level": 0.01}, offset={"level": 1}))
    bench.retype("pump", 0.0 if kind == ua.VariantType.Float else 0, kind)
    error, rows = drive(bench.campaign).finish()
    assert error is None
    assert bench.pump() == pytest.approx(SAFE / scale)
    assert 2 - 1e-6 < max(bench.writes) * scale <= 2
    assert rows[0]["y.level"] == pytest.approx(2, abs=0.01)
    assert "recovery" not in column(rows, "status")


def test_control_carries_on_after_a_server_restart(basin, serve, drive, certificates):
    bench = serve(
        basin(steps=24, nodes={"level": "nsu=urn:plant;s=level", "pump": "nsu=urn:plant;s=pump"}, **certificates)
    )
    bench.prepare_restart()
    running = drive(bench.campaign)
    bench.until_step(3)
    bench.stop()
    time.sleep(1.2)
    bench.start()
    error, rows = running.finish()
    assert_ended_safely(bench, error)
    assert [row["step"] for row in rows] == list(range(25))
    gaps = [row for row in rows[:-1] if row["gap"]]
    assert gaps
    assert {row["status"] for row in gaps} == {"recovery"}
    assert rows[-2]["status"] in ("certified", "fallback"), column(rows, "note")
    assert rows[-2]["lo.gain"] <= 0.45 <= rows[-2]["hi.gain"] <= rows[2]["hi.gain"]


def test_a_restart_that_renumbers_the_namespaces_leaves_us_with_the_same_reactor(basin, serve, drive):
    campaign = basin(steps=16)  # by index, as ns=2
    bench = serve(two_basins(campaign))
    bench.prepare_restart()
    running = drive(campaign)
    bench.until_step(3)
    bench.stop()
    bench.start(bench.reactors[::-1])
    assert bench.reactors[0].nodes["pump"].nodeid.NamespaceIndex == 3
    error, rows = running.finish()
    assert error is None
    assert bench.pump(0) == SAFE
    assert math.isinf(bench.reactors[1].began), "nothing was ever written to B"
    assert rows[-2]["status"] == "certified"
