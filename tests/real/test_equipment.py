"""Equipment that misbehaves. Each test ends by looking at the pump."""

import math
import time
from datetime import UTC, datetime

import numpy as np
import pytest
from asyncua import ua

from tests.real.conftest import SAFE, two_basins
from workers.real import plant_io


def column(rows, name):
    return [row.get(name) for row in rows[:-1]]


def test_steps_keep_to_the_clock_and_end_at_the_safe_input(basin, serve, drive):
    bench = serve(basin(heartbeat="ns=2;s=alive", heartbeat_seconds=1))
    running = drive(bench.campaign)
    error, rows = running.finish()
    assert (error, bench.pump()) == (None, SAFE)
    assert [row["step"] for row in rows] == list(range(13))
    assert bench.writes == [*column(rows, "u.pump"), SAFE]
    assert "recovery" not in column(rows, "status")
    assert rows[-1]["x.level"] == pytest.approx(6, abs=0.1)
    events = running.journal.read()[0]
    assert [event["event"] for event in events] == ["start", *["intent", "row"] * 12, "row", "safe", "released"]
    assert all(row["timestamp"] >= int(1000 * (events[0]["origin"] + 0.4 * row["step"])) for row in rows)
    assert bench.call(bench.served.server.get_node("ns=2;s=alive").read_value()) > 0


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
    assert (error, bench.pump()) == (None, SAFE)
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
    assert (error, bench.pump()) == (None, SAFE)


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
    assert (error, row["status"], bench.pump()) == (None, "recovery", SAFE)


def test_a_safe_input_that_cannot_be_written_fails_the_run_loudly(basin, serve, drive, monkeypatch):
    monkeypatch.setattr(plant_io, "SAFE_PATIENCE_SECONDS", 0.5)
    bench = serve(basin(steps=3))
    running = drive(bench.campaign)
    bench.until_step(1)
    bench.call(bench.reactors[0].nodes["pump"].set_writable(False))
    error, rows = running.finish()
    assert error.startswith("THE SAFE INPUTS COULD NOT BE WRITTEN")
    assert bench.pump() == rows[-2]["u.pump"] != SAFE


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
    assert (error, bench.pump()) == (None, SAFE)
    assert [row["step"] for row in rows] == list(range(25))
    gaps = [row for row in rows[:-1] if row["gap"]]
    assert gaps
    assert {row["status"] for row in gaps} == {"recovery"}
    assert rows[-2]["status"] in ("certified", "fallback")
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
    assert (error, bench.pump(0)) == (None, SAFE)
    assert math.isinf(bench.reactors[1].began), "nothing was ever written to B"
    assert rows[-2]["status"] == "certified"


def test_a_served_reactor_follows_stiff_equations_that_use_the_time(basin, serve, tmp_path):
    campaign, file = basin(step_seconds=0.1), tmp_path / "basin.yaml"
    file.write_text(file.read_text().replace("gain * pump - 0.05 * level", "1e7 * gain * (2 + pump * t - level)"))
    bench = serve(campaign)
    (reactor,) = bench.reactors
    reactor.began = time.monotonic()
    bench.until_step(4)
    bench.stop()
    assert reactor.plant.measure(reactor.step).state == pytest.approx([2 + SAFE * reactor.step], abs=1e-6)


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


def test_late_decisions_use_the_last_plan_and_then_the_safe_input(basin, serve, drive):
    bench = serve(basin(steps=14, max_uncovered_steps=2))
    error, rows = drive(bench.campaign, lambda controller: Meddling(controller, lambda: time.sleep(0.9))).finish()
    assert (error, bench.pump()) == (None, SAFE)
    assert "missed its deadline" in rows[3]["note"]
    assert column(rows, "status")[3:11] == ["fallback"] * 7 + ["recovery"]
    assert column(rows, "safe") == [False] * 11 + [True] * 3
    assert bench.writes[-5] != SAFE
    assert bench.writes[-4:] == [SAFE] * 4


def test_a_controller_that_raises_leaves_the_safe_input(basin, serve, drive):
    bench = serve(basin())
    error, rows = drive(bench.campaign, lambda controller: Meddling(controller, lambda: 1 / 0)).finish()
    assert (error, len(rows), bench.pump()) == ("step 3: ZeroDivisionError: division by zero", 3, SAFE)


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
    assert (error, bench.pump()) == (None, SAFE)


def test_advisory_mode_writes_nothing(basin, serve, drive):
    bench = serve(basin(steps=4, advisory=True, heartbeat="ns=2;s=alive"))
    bench.call(bench.reactors[0].set("pump", 0.2))
    error, rows = drive(bench.campaign).finish()
    assert (error, bench.writes, bench.pump()) == (None, [], 0.2)
    assert column(rows, "u.pump") == [0.2] * 4
    assert np.min(column(rows, "advice.pump")) > 1
    assert math.isinf(bench.reactors[0].last_beat)
