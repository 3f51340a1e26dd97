"""A server's limits on requests and sessions, writes that half succeed, and nodes of abstract types."""

import math

import numpy as np
import pytest
from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.server.internal_session import InternalSession

from dctmpc import InputError
from tests.workers.real.bench import SAFE, inspected, with_doses
from workers.real.plant_io import UNKNOWN_DOSE

pytestmark = pytest.mark.slow

Codes, Ids, Type = ua.StatusCodes, ua.ObjectIds, ua.VariantType
ORDER = np.array([0.25, 0.5, 1.5])  # salt, acid, pump


class Gate:
    """Stands before a server's reads and writes. `taken` has each write that passed, and `refused` counts requests."""

    def __init__(self, bench, most=math.inf, *, stated=False, each=False):
        self.taken, self.refused, self.faults = [], 0, {}
        self._most, self._each, self._bench = most, each, bench
        for service in ("Read", "Write"):
            limit = getattr(Ids, f"Server_ServerCapabilities_OperationLimits_MaxNodesPer{service}")
            bench.call(bench.served.server.get_node(limit).write_value(ua.Variant(most if stated else 0, Type.UInt32)))
        service = bench.served.server.iserver.attribute_service
        self._read, self._write, service.read, service.write = service.read, service.write, self.read, self.write

    def _admit(self, count):
        self.refused += count > self._most
        if count > self._most and not self._each:
            raise ServiceError(Codes.BadTooManyOperations)

    def read(self, asked):
        self._admit(len(asked.NodesToRead))
        excess = ua.DataValue(StatusCode=ua.StatusCode(Codes.BadTooManyOperations))
        return [value if n < self._most else excess for n, value in enumerate(self._read(asked))]

    async def write(self, asked, *user, **named):
        self._admit(len(asked.NodesToWrite))
        statuses = []
        for n, item in enumerate(asked.NodesToWrite):
            name = item.NodeId.Identifier
            fault = self.faults.get(name) if n < self._most else Codes.BadTooManyOperations
            if fault in (None, "cut"):
                statuses += await self._write(ua.WriteParameters([item]), *user, **named)
                self.taken += [(name, item.Value.Value.Value)] * (name in ("salt", "acid", "pump"))
            else:
                statuses.append(ua.StatusCode(fault))
            if fault == "cut":
                for transport in list(self._bench.served.server.iserver.asyncio_transports):
                    transport.abort()
        return statuses


@pytest.fixture
def bench(basin, serve):
    """Its reactor stays at its first step."""
    return serve(with_doses(basin(step_seconds=600, timeout_seconds=1)))


@pytest.mark.parametrize("most", [1, 2])
@pytest.mark.parametrize("way", ["stated", "for the request", "for each operation"])
def test_requests_are_split_to_the_server_s_limits(bench, connect, way, most):
    gate = Gate(bench, most, stated=way == "stated", each=way == "for each operation")
    assert not inspected(bench.campaign)
    io = connect(bench.campaign)
    assert io.signals(["level"]) == pytest.approx([2], abs=0.01)
    assert io.write(np.array([0, 0, 1.0])).held.tolist() == [0, 0, 1]
    assert io.write(np.array([0, 0.5, 1.25])).held.tolist() == [0, 0.5, 1.25]
    assert io.write(ORDER).held.tolist() == ORDER.tolist()
    assert gate.taken == [
        *[("salt", 0), ("acid", 0), ("pump", 1)],
        *[("salt", 0), ("pump", 1.25), ("acid", 0.5)],
        *[("pump", 1.5), ("salt", 0.25), ("acid", 0.5)],
    ]
    assert not io.notes
    assert bool(gate.refused) == (way != "stated")
    gate.refused = 0
    io.write(np.array([0, 0, 1.0]))
    assert not gate.refused, "the limit is remembered"


@pytest.mark.parametrize(
    ("faults", "taken", "recorded"),
    [
        ({"pump": Codes.BadNotWritable}, ["salt", "acid"], [0.25, 0.5, SAFE]),
        ({"pump": Codes.BadTimeout}, ["salt", "acid"], [0.25, 0.5, math.nan]),
        ({"salt": Codes.BadOutOfRange}, ["pump", "acid"], [0, 0.5, 1.5]),
        ({"salt": Codes.BadTooManyOperations}, ["pump", "acid"], [0, 0.5, 1.5]),
        ({"salt": Codes.BadTimeout}, ["pump", "acid"], [math.nan, 0.5, 1.5]),
        ({"pump": "cut"}, ["pump", "pump"], [0, 0, 1.5]),
        ({"salt": "cut"}, ["pump", "salt"], [math.nan, 0, 1.5]),
        ({"acid": "cut"}, ["pump", "salt", "acid"], [0.25, math.nan, 1.5]),
    ],
    ids=str,
)
def test_a_write_that_half_succeeds_records_each_input_s_fate_and_repeats_no_dose(
    bench, connect, faults, taken, recorded
):
    gate, io = Gate(bench, 1, stated=True), connect(bench.campaign)
    gate.faults = faults
    assert io.write(ORDER).held.tolist() == pytest.approx(recorded, nan_ok=True)
    assert [name for name, _ in gate.taken] == taken
    assert "The write failed" in io.notes[0]
    assert (UNKNOWN_DOSE in io.notes) == np.isnan(recorded[:2]).any()


def test_a_refusal_neither_stops_a_split_write_nor_hides_one_that_may_yet_land(bench, connect):
    gate, io = Gate(bench, 1, stated=True), connect(bench.campaign)
    gate.faults = {"salt": Codes.BadNotWritable}
    assert io.write(np.array([0, 0, 1.0])).held.tolist() == [0, 0, 1]
    gate.faults |= {"pump": Codes.BadTimeout}
    assert math.isnan(io.write(np.array([0, 0, 1.5])).held[2])


@pytest.mark.parametrize(
    ("status", "remedy"),
    [
        ("BadTooManySessions", "Each reactor needs a session of its own"),
        ("BadMaxConnectionsReached", "Each reactor needs a session of its own"),
        ("BadTcpServerTooBusy", "The server is overloaded"),
        ("BadServerHalted", "See the server's log"),
        ("BadSecurityPolicyRejected", "It may require encryption"),
    ],
)
def test_a_refused_session_gets_the_remedy_for_its_cause(bench, monkeypatch, status, remedy):
    async def refuse(*_, **__):
        raise ServiceError(getattr(Codes, status))

    monkeypatch.setattr(InternalSession, "create_session", refuse)
    with pytest.raises(InputError, match=rf"{status}\)\. {remedy}"):
        inspected(bench.campaign)


def test_a_server_that_takes_not_even_one_read_is_said_to_be_overloaded(bench):
    Gate(bench, 0)
    with pytest.raises(InputError, match=r"BadTooManyOperations\)\. The server is overloaded"):
        inspected(bench.campaign)


def spoil(bench, name, declared):
    bench.retype(name, None, Type.Null, declared)
    bad = ua.DataValue(StatusCode=ua.StatusCode(Codes.BadWaitingForInitialData))
    bench.call(bench.reactors[0].nodes[name].write_value(bad))


@pytest.mark.parametrize(
    ("declared", "kind"),
    [("Number", "Double"), ("Integer", "Int32"), ("UInteger", "UInt32"), ("Duration", "Double"), ("Flow", "Float")],
)
def test_a_node_with_no_value_yet_is_written_in_a_type_that_it_allows(basin, serve, connect, declared, kind):
    bench = serve(basin(step_seconds=600, scale={"pump": 0.001}))
    own = bench.call(bench.served.server.get_node(Ids.Float).add_data_type(2, "Flow")).nodeid
    spoil(bench, "pump", own if declared == "Flow" else ua.NodeId(getattr(Ids, declared)))
    assert not inspected(bench.campaign)
    assert connect(bench.campaign).write(np.array([1.5])).held.tolist() == [1.5]
    assert bench.call(bench.reactors[0].nodes["pump"].read_data_value()).Value == ua.Variant(1500, Type[kind])


def test_an_abstract_node_takes_the_type_of_its_first_good_value(basin, serve, connect):
    bench = serve(basin(step_seconds=600))
    spoil(bench, "pump", ua.NodeId(Ids.Number))
    io = connect(bench.campaign)
    assert io.plant.verify() == []
    bench.retype("pump", 0.5, Type.Float, ua.NodeId(Ids.Number))  # after which this server takes no other
    assert io.write(np.array([1.5])).held.tolist() == [1.5]
    spoil(bench, "pump", ua.NodeId(Ids.LocaleId))
    with pytest.raises(InputError, match="for pump, is not a single number"):
        inspected(bench.campaign)
