"""Reactors that each own an element of the same arrays."""

import math
import time

import numpy as np
import pytest
from asyncua import ua
from asyncua.server.address_space import AttributeService

from dctmpc import InputError
from orchestrator.campaign import load_campaign
from orchestrator.real.actuator_locks import ActuatorTakenError, claimed
from tests.workers.real.bench import SAFE, column, inspected, pulsed

pytestmark = pytest.mark.slow


def nodes(element, pump=None):
    return {"level": f"element={element};ns=2;s=level", "pump": pump or f"element={element};ns=2;s=pump"}


def rack(campaign, *each):
    """A basin for each set of nodes. The n-th starts at a level of 2 + n."""
    keys = [{f"plant.nodes.{name}": node for name, node in own.items()} for own in each]
    variants = [{"name": "ABC"[n], "plant.initial.level": 2 + n} | own for n, own in enumerate(keys)]
    return campaign | {"variants": {"list": variants}}


def array(bench, name="pump"):
    return bench.call(bench.served.server.get_node(f"ns=2;s={name}").read_value())


def ignore_ranges(bench):
    """As asyncua's own server does."""
    server = bench.served.server.iserver
    server.attribute_service = AttributeService(server.aspace)


@pytest.mark.paced
def test_a_batch_on_one_element_leaves_the_others_alone(basin, serve, drive):
    bench = serve(rack(basin(steps=8, heartbeat="element=1;ns=2;s=alive"), nodes(1), nodes(0), nodes(2)))
    bench.call(bench.reactors[2].set("pump", 0.75))
    assert not inspected(bench.campaign)
    error, rows = drive(bench.campaign).finish()
    assert error is None
    assert rows[0]["y.level"] == pytest.approx(2, abs=0.01)
    assert rows[-1]["y.level"] == pytest.approx(6, abs=0.2)
    assert "recovery" not in column(rows, "status")
    assert bench.writes == [[value] for value in (*column(rows, "u.pump"), SAFE)]
    assert array(bench) == [SAFE, SAFE, 0.75]
    assert [count > 0 for count in array(bench, "alive")] == [False, True]
    assert [math.isinf(reactor.began) for reactor in bench.reactors] == [False, True, True]


def test_a_dose_to_one_element_of_a_matrix_is_no_other_s(basin, serve, connect):
    bench = serve(rack(pulsed(basin(step_seconds=600)), nodes("0,1"), nodes("1,0")))
    first, second = connect(bench.campaign, 0), connect(bench.campaign, 1)
    assert [io.signals(["level"])[0] for io in (first, second)] == pytest.approx([2, 3], abs=0.01)
    for io, dose in [(first, 0.25), (second, 1.0), (first, 0.5)]:
        assert io.write(np.array([dose])).held.tolist() == [dose]
    assert array(bench) == [[0, 0.5], [1, 0]]
    assert [bench.call(reactor._take_inputs()).tolist() for reactor in bench.reactors] == [[0.75], [1]]


@pytest.mark.parametrize("element", [0, 1])
def test_a_server_that_ignores_ranges_is_read_but_never_written(basin, serve, connect, element):
    bench = serve(rack(basin(step_seconds=600), nodes(0), nodes(1)))
    ignore_ranges(bench)
    with pytest.raises(InputError, match=r"for pump, is not written.*no IndexRange.*a node of its own"):
        inspected(bench.campaign)
    assert not inspected(bench.campaign, advisory=True)
    io = connect(bench.campaign, element)  # A resume, or the guardian, goes ahead without that check.
    assert io.signals(["level"]) == pytest.approx([2 + element], abs=0.01)
    assert io.write(np.array([1.5])).held.tolist() == [SAFE]
    assert "no IndexRange" in io.notes[0]
    assert (bench.writes, array(bench)) == ([], [SAFE, SAFE])


def test_a_server_is_tried_for_ranges_anew_after_a_restart(basin, serve, connect):
    bench = serve(rack(basin(step_seconds=600), nodes(0), nodes(1)))
    io = connect(bench.campaign)
    assert io.write(np.array([1.5])).held.tolist() == [1.5]
    bench.stop()
    bench.start()
    ignore_ranges(bench)
    io.write(np.array([1.0]))
    assert (bench.writes, array(bench)) == ([[1.5]], [SAFE, SAFE])


def test_check_says_what_is_wrong_with_an_element(basin, serve):
    plain = basin(nodes=nodes(0), heartbeat="ns=2;s=alive")
    bench = serve(rack(plain, nodes(0), nodes(1)))
    for pump, message in [
        ("element=2;ns=2;s=pump", "is no element of that node"),
        ("element=0,0;ns=2;s=pump", "is no element of that node"),
        ("ns=2;s=pump", "is not a single number. To name an element"),
        ("ns=2;s=pump[0]", "is not a variable.*To name an element"),
    ]:
        with pytest.raises(InputError, match=f"for pump, {message}"):
            inspected(plain, nodes=nodes(0, pump))
    with pytest.raises(InputError, match="for pump, is no element of that node"):
        inspected(plain, nodes=nodes(0, "element=0;ns=2;s=alive"), heartbeat=None)

    node = bench.served.server.iserver.aspace[ua.NodeId("pump", 2)]
    node.attributes[ua.AttributeIds.AccessLevelEx] = type(node.attributes[ua.AttributeIds.Value])(
        ua.DataValue(ua.Variant(ua.AccessLevelExType.WriteFullArrayOnly | 3, ua.VariantType.UInt32))
    )
    with pytest.raises(InputError, match="takes only the whole array"):
        inspected(plain)
    bad = ua.DataValue(StatusCode=ua.StatusCode(ua.StatusCodes.BadNoCommunication))
    bench.call(bench.served.server.get_node(node.nodeid).write_value(bad))
    with pytest.raises(InputError, match=r"while it has no value \(BadNoCommunication"):
        inspected(plain)
    with pytest.raises(InputError, match="is not a single number"):
        inspected(plain, nodes=nodes(0, "ns=2;s=pump"))
    assert bench.writes == []


def test_a_name_that_looks_like_an_element_is_still_a_node_s_own(basin, serve, connect):
    bench = serve(basin(step_seconds=600, nodes={"level": "ns=2;s=element=1;a", "pump": "ns=2;s=pump[1]"}))
    io = connect(bench.campaign)
    assert io.signals(["level"]) == pytest.approx([2], abs=0.01)
    assert io.write(np.array([1.5])).held.tolist() == [1.5]
    assert array(bench, "pump[1]") == 1.5
    assert io.plant.claims()[0].startswith("nsu=urn:dctmpc:namespace2;s=pump[1] at 127.0.0.1:")


def test_two_runs_may_share_an_array_but_no_element(basin, serve):
    whole, spelt = nodes(1, "ns=2;s=pump"), "nsu=urn:dctmpc:namespace2;s=pump"
    for pair in [(nodes(1), nodes(1)), (nodes(0), whole), (whole, nodes(0))]:
        with pytest.raises(InputError, match="A and B would both drive"):
            load_campaign(rack(basin(), *pair))
    serve(rack(campaign := basin(), nodes(0), nodes(1)))
    assert not inspected(rack(campaign, nodes(0), nodes(1, f"element=1;{spelt}")))
    with pytest.raises(InputError, match=f"B: plant: element=0;{spelt} at .* is also driven by A"):
        inspected(rack(campaign, nodes(0), nodes(1, f"element=0;{spelt}")))


def test_the_lock_of_an_array_overlaps_those_of_its_elements():
    whole = f"ns=1;s=pump at a test of {time.time()}"
    first, second = f"element=0;{whole}", f"element=1;{whole}"
    for held, wanted in [(first, first), (first, whole), (whole, second)]:
        with claimed([held]), pytest.raises(ActuatorTakenError, match="another campaign"), claimed([wanted]):
            pass
    with claimed([first]), claimed([second]):
        pass
    with claimed([first, whole]):
        pass
