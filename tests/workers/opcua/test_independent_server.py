"""The client against node-opcua, which shares no code with asyncua."""

import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from asyncua import sync

from dctmpc import InputError
from orchestrator.real import RealRun, inspect_plants
from tests.workers.real.bench import SAFE, column, first_run, inspected, with_doses
from workers.opcua.certificates import create_certificate

FOLDER = Path(__file__).with_name("node")

pytestmark = [
    pytest.mark.slow,
    pytest.mark.paced,
    pytest.mark.skipif(not shutil.which("node"), reason="Node.js is not installed"),
    pytest.mark.skipif(not (FOLDER / "node_modules").exists(), reason=f"needs: npm install --prefix {FOLDER}"),
]


def test_a_batch_runs_over_an_encrypted_connection(basin, drive, tmp_path):
    own, key = tmp_path / "pki/trusted/certs/own.pem", tmp_path / "own-key.pem"
    create_certificate(own, key, "controller")
    campaign = basin(nodes={name: f"nsu=urn:test:basin;s={name}" for name in ("level", "pump")})
    command = ["node", FOLDER / "server.js", campaign["plant"]["url"].rpartition(":")[2], tmp_path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        events = (json.loads(line) for line in server.stdout if line.startswith('{"'))
        try:
            pinned = next(events)["certificate"]
            files = {"certificate": str(own), "private_key": str(key), "server_certificate": pinned}
            campaign["plant"] |= {"security": "Basic256Sha256", **files}
            spec = first_run(campaign)
            assert inspect_plants({"basin": RealRun(spec.process, spec.reactor.settings)})["basin"]
            error, rows = drive(campaign).finish()
        finally:
            server.kill()
        assert [event["pump"] for event in events] == [*(row["u.pump"] for row in rows[:-1]), SAFE]
    assert error is None
    assert "recovery" not in column(rows, "status"), column(rows, "note")
    assert rows[-1]["x.level"] == pytest.approx(6, abs=0.1)


@pytest.fixture
def rack(basin, tmp_path):
    """A campaign for the middle basin of `rack.js`."""
    elements = {"level": "element=1;", "pump": "element=1;", "salt": "element=1,0;", "acid": ""}
    nodes = {name: f"{element}nsu=urn:test:rack;s={name}" for name, element in elements.items()}
    campaign = with_doses(basin(nodes=nodes, step_seconds=60, timestamp={"level": "server"}))
    command = ["node", FOLDER / "rack.js", campaign["plant"]["url"].rpartition(":")[2], tmp_path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            assert any(line.startswith('{"') for line in server.stdout)
            yield campaign
        finally:
            server.kill()


def test_elements_a_steady_sensor_and_an_abstract_node_work_within_the_server_s_limits(rack, connect):
    with pytest.raises(InputError, match=r"s old.*set plant\.timestamp\.level to `server`"):
        inspected(rack, timestamp={})
    assert not inspected(rack)
    io = connect(rack)
    for order in ([0, 0, 1.0], [0.25, 0.5, 1.5]):
        assert io.signals(["level"]).tolist() == [3]
        assert io.write(np.array(order)).held.tolist() == order
    assert not io.notes
    with sync.Client(rack["plant"]["url"]) as other:
        index = other.get_namespace_index("urn:test:rack")
        held = [other.get_node(f"ns={index};s={name}").read_value() for name in ("pump", "salt", "acid")]
        assert held == [[0.25, 1.5, 0.75], [[1, 2], [0.25, 4]], 0.5]
        with pytest.raises(InputError, match=r"BadTooManySessions\)\. Each reactor needs a session of its own"):
            inspected(rack)
