"""A real OPC UA server with one small reactor, which tests can break in the ways that equipment breaks.

Each folder of tests on real reactors takes the fixtures from here, in its `conftest.py`.
"""

import asyncio
import gc
import socket
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from datetime import UTC, datetime, timedelta
from functools import cache
from pathlib import Path

import pytest
from asyncua import Server, ua

from dctmpc import design_controller, make_controller
from orchestrator.campaign import load_campaign
from orchestrator.real import RealRun, inspect_plants
from workers.opcua.server import ReactorServer, ServedReactor
from workers.real.drivers import open_plant
from workers.real.journal import Journal
from workers.real.paced import PacedReactor
from workers.real.plant_io import PlantIO

PROCESS = """
name: basin
sample_time: 1
steps: {steps}
states:
  level: {{initial: 2, bounds: [0.5, 10]}}
inputs:
  pump: {{bounds: [0, 2], rest: 0.2{limit}}}
parameters:
  gain: {{nominal: 0.5, bounds: [0.4, 0.6]}}
derivatives:
  level: gain * pump - 0.05 * level
objective:
  track: {{level: {{target: 6}}}}
  move_penalty: {{pump: 0.1}}
gains: {{states: {{level: 0.1}}, inputs: {{pump: 1}}}}
terminal: {{kind: horizon}}
"""
SAFE = 0.125


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def first_run(campaign):
    return next(load_campaign(campaign).runs())


def inspected(campaign, **keys):
    """What `dctmpc check` says of the plants, with some keys changed."""
    runs = load_campaign(campaign | {"plant": campaign["plant"] | keys}).runs()
    inspect_plants({spec.run: RealRun(spec.process, spec.reactor.settings) for spec in runs}, (said := []).append)
    return "\n".join(said)


def column(rows, name):
    """Without the last row, which has only a sample."""
    return [row.get(name) for row in rows[:-1]]


def assert_ended_safely(bench, error):
    assert error is None
    assert bench.pump() == SAFE


class Bench:
    """Serves a campaign's reactors from a thread. `writes` lists each value that a client sent to a pump."""

    def __init__(self, campaign, shelf):
        self.campaign, self.specs, self._shelf = campaign, list(load_campaign(campaign).runs()), shelf
        self.reactors = [ServedReactor(s.process, s.reactor) for s in self.specs if s.reactor.settings.real]
        self.writes, self._loop, self._spare = [], asyncio.new_event_loop(), None
        threading.Thread(target=self._loop.run_forever, daemon=True).start()
        self.start()

    def call(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(60)

    def prepare_restart(self):
        """Building a server takes time, which a short batch does not have."""
        self._spare = self._new_server()

    def _new_server(self):
        served = ReactorServer(self.reactors, self.reactors[0].settings.secrets())
        self.call(served.server.init(self._shelf))
        served.server.init = lambda: asyncio.sleep(0)
        return served

    def start(self, reactors=None):
        """The order of the `reactors` decides how their namespaces are numbered."""
        self.served, self._spare = self._spare or self._new_server(), None
        self.served.reactors = reactors or self.reactors
        note = self.served._written

        def written(event, dispatcher):
            note(event, dispatcher)
            sent = event.request_params.NodesToWrite if event.is_external else []
            self.writes += [item.Value.Value.Value for item in sent if "pump" in str(item.NodeId.Identifier)]

        async def start():
            self.served._written = written
            await self.served.start()
            return asyncio.ensure_future(self.served.run())

        self._running = self.call(start())

    def stop(self):
        async def stop():
            self._running.cancel()
            with suppress(asyncio.CancelledError):
                await self._running

        self.call(stop())

    def pump(self, index=0):
        return self.call(self.reactors[index].nodes["pump"].read_value())

    def spoil(self, value=2.0, status=0, age=0.0):
        """From now on, this is what the first reactor's sensor says."""

        async def publish():
            stamp = datetime.now(UTC) - timedelta(seconds=age)
            reading = ua.DataValue(ua.Variant(value), ua.StatusCode(status), SourceTimestamp=stamp)
            await self.reactors[0].nodes["level"].write_value(reading)

        self.reactors[0].publish = publish
        self.call(publish())

    def answer(self, name, reading):
        """From now on, each read of the first reactor's node gives what this function does."""
        space = self.served.server.iserver.aspace
        self.reactors[0].publish = lambda: asyncio.sleep(0)
        self.call(asyncio.sleep(0))  # after any that is under way
        space.set_attribute_value_callback(
            self.reactors[0].nodes[name].nodeid, ua.AttributeIds.Value, lambda *_: reading()
        )

    def retype(self, name, value, kind, declared=None):
        async def change():
            node = self.reactors[0].nodes[name]
            attributes = self.served.server.iserver.aspace[node.nodeid].attributes
            attributes[ua.AttributeIds.DataType].value = ua.DataValue(ua.Variant(declared or ua.NodeId(kind.value)))
            attributes[ua.AttributeIds.Value].value = ua.DataValue(ua.Variant(value, kind))

        self.call(change())

    def until(self, condition):
        deadline = time.monotonic() + 120
        while not condition():
            assert time.monotonic() < deadline, "it never happened"
            time.sleep(0.02)

    def until_step(self, step):
        self.until(lambda: self.reactors[0].step >= step)


@pytest.fixture(autouse=True)
def no_collection_pauses():
    """A server's address space is so many objects that one full collection outlasts a step."""
    gc.disable()
    yield
    gc.enable()


@pytest.fixture
def journal():
    """In memory where possible, so that a busy disk makes no step late."""
    with tempfile.TemporaryDirectory(dir="/dev/shm" if Path("/dev/shm").is_dir() else None) as folder:
        yield Journal(Path(folder) / "journal.jsonl")


@pytest.fixture
def basin(tmp_path):
    """Makes a campaign for one basin, as a mapping."""

    def campaign(steps=12, max_move=None, **plant):
        limit = f", max_move: {max_move}" if max_move else ""
        (tmp_path / "basin.yaml").write_text(PROCESS.format(steps=steps, limit=limit))
        defaults = {
            "kind": "opcua",
            "url": f"opc.tcp://127.0.0.1:{free_port()}",
            "security": "none",
            "step_seconds": 0.4,
            "settle_seconds": 0.1,
            "nodes": {"level": "ns=2;s=level", "pump": "ns=2;s=pump"},
            "safe": {"pump": SAFE},
            "parameters": {"gain": 0.45},
        }
        return {
            "process": str(tmp_path / "basin.yaml"),
            "controller": {"horizon": 8},
            "plant": defaults | plant,
            "measurement": {"bound": {"level": 0.01}},
            "tracking": {"enabled": False},
        }

    return campaign


def assayed(campaign, file, **keys):
    """The basin with no sensor. Its level comes from the columns `drawn` and `level` of a file."""
    log = {"file": str(file), "time": "drawn", "columns": {"level": "level"}} | keys
    plant = campaign["plant"] | {"nodes": {"pump": "ns=2;s=pump"}, "assays": log}
    return campaign | {"plant": plant, "measurement": {"bound": {"level": 0.005}, "relative": {"level": 0.01}}}


def pulsed(campaign):
    """The basin with a pump that gives boluses. It is never full enough to go without one."""
    text = (file := Path(campaign["process"])).read_text().replace("gain * pump - 0.05 * level", "-gain * level")
    file.write_text(text.replace(", rest: 0.2", "") + "jumps: {level: level + pump}\n")
    return campaign | {"plant": {key: value for key, value in campaign["plant"].items() if key != "safe"}}


def with_doses(campaign):
    """The basin with two boluses, `salt` and `acid`, which come before its pump."""
    doses = "inputs:\n  salt: {bounds: [0, 1]}\n  acid: {bounds: [0, 1]}\n  pump"
    text = (file := Path(campaign["process"])).read_text().replace("inputs:\n  pump", doses)
    text = text.replace("inputs: {pump: 1}", "inputs: {pump: 1, salt: 1, acid: 1}")
    file.write_text(text + "jumps: {level: level + salt + acid}\n")
    nodes = {name: f"ns=2;s={name}" for name in ("salt", "acid")} | campaign["plant"]["nodes"]
    return campaign | {"plant": campaign["plant"] | {"nodes": nodes}}


def two_basins(campaign):
    """A and B, each in a namespace of its own, which a server numbers 2 and 3."""
    nodes = [{f"plant.nodes.{node}": f"nsu=urn:{name};s={node}" for node in ("level", "pump")} for name in "AB"]
    return campaign | {"variants": {"list": [{"name": name} | own for name, own in zip("AB", nodes, strict=True)]}}


@pytest.fixture
def certificates(tmp_path):
    files = {"certificate": "own.der", "private_key": "own-key.pem", "server_certificate": "server.der"}
    return {"security": "Basic256Sha256"} | {key: str(tmp_path / name) for key, name in files.items()}


@cache
def _shelf(folder):
    """asyncua's cache of the standard's own nodes, which each server would otherwise take over a second to build."""
    path = folder / "opcua-nodes"
    asyncio.run(Server().init(path))
    path.touch()  # asyncua looks for this name, which some kinds of dbm give to none of their files
    return path


@pytest.fixture
def serve(tmp_path_factory):
    benches = []
    yield lambda campaign: benches.append(Bench(campaign, _shelf(tmp_path_factory.getbasetemp()))) or benches[-1]
    for bench in benches:
        bench.stop()


def paced_reactor(spec, io, journal, wrap):
    settings = spec.reactor.settings
    design = design_controller(spec.process, settings.controller, settings.model, settings.uncertainty())
    return PacedReactor(spec.process, spec.reactor, wrap(make_controller(design)), io, journal)


@pytest.fixture
def connect():
    """Opens the plant of one of a campaign's runs, with some keys changed."""
    with ExitStack() as stack:

        def opened(campaign, index=0, **keys):
            spec = list(load_campaign(campaign | {"plant": campaign["plant"] | keys}).runs())[index]
            settings = spec.reactor.settings.plant
            io = PlantIO(spec.process, settings, open_plant(spec.process, settings, {}))
            return stack.enter_context(closing(io))

        yield opened


class Drive:
    """The paced loop in a thread, with no Ray."""

    def __init__(self, campaign, journal, wrap):
        spec, self.journal = first_run(campaign), journal
        settings = spec.reactor.settings.plant
        io = PlantIO(spec.process, settings, open_plant(spec.process, settings, {}, journal))
        self.reactor = paced_reactor(spec, io, journal, wrap)
        io.inputs()
        self._ending = ThreadPoolExecutor(1).submit(self.reactor.drive, time.time() + 0.1)

    def finish(self):
        """The error if any, and the rows."""
        error = self._ending.result(120).error
        return error, self.journal.rows()


@pytest.fixture
def reactor_for(journal):
    """Makes the paced loop of a campaign, on equipment that is a Python object."""

    def build(campaign, plant, wrap=lambda controller: controller):
        spec = first_run(campaign)
        return paced_reactor(spec, PlantIO(spec.process, spec.reactor.settings.plant, plant), journal, wrap)

    return build


@pytest.fixture
def drive(journal):
    drives = []

    def start(campaign, wrap=lambda controller: controller):
        drives.append(Drive(campaign, journal, wrap))
        return drives[-1]

    yield start
    for started in drives:
        started.reactor.stop.set()
        started.finish()
