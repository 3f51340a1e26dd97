"""The client against node-opcua, which shares no code with asyncua."""

import json
import shutil
import subprocess
from pathlib import Path

import pytest

from orchestrator.real import RealRun, inspect_plants
from tests.workers.real.bench import SAFE, column, first_run
from workers.opcua.certificates import create_certificate

pytestmark = [pytest.mark.slow, pytest.mark.paced]

FOLDER = Path(__file__).with_name("node")


@pytest.mark.skipif(not shutil.which("node"), reason="Node.js is not installed")
@pytest.mark.skipif(not (FOLDER / "node_modules").exists(), reason=f"needs: npm install --prefix {FOLDER}")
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
