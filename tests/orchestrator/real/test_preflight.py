"""What is refused before anything is written."""

import math

import pytest
from asyncua import ua

from dctmpc import InputError
from orchestrator import run_campaign
from orchestrator.campaign import load_campaign
from orchestrator.cli.commands.check import check_campaign
from orchestrator.listener import Listener
from orchestrator.real import RealRun, claimed_plants, run
from tests.workers.real.bench import SAFE, assayed
from tests.workers.real.file_plant import FilePlant
from workers.opcua.certificates import create_certificate
from workers.opcua.laboratory import SIMULATED

pytestmark = pytest.mark.slow


def check(campaign):
    return check_campaign(load_campaign(campaign), Listener(), lambda line: None)


def test_two_runs_never_drive_one_input(basin, serve):
    bench = serve(basin(nodes={"level": "nsu=urn:plant;s=level", "pump": "nsu=urn:plant;s=pump"}))
    with pytest.raises(InputError, match="would both drive"):
        load_campaign(bench.campaign | {"repeats": 2})
    with pytest.raises(InputError, match="also driven by a"):
        check(
            bench.campaign | {"variants": {"list": [{"name": "a"}, {"name": "b", "plant.nodes.pump": "ns=2;s=pump"}]}}
        )
    plants = {spec.run: RealRun(spec.process, spec.reactor.settings) for spec in bench.specs}
    with claimed_plants(plants), pytest.raises(InputError, match="another campaign"), claimed_plants(plants):
        pass
    assert bench.writes == []
    assert bench.pump() == SAFE


def test_check_verifies_each_node_and_writes_nothing(basin, serve):
    bench = serve(basin())
    assert check(bench.campaign)
    for nodes, message in [
        ({"level": "ns=2;s=levl", "pump": "ns=2;s=pump"}, "for level, is not a variable"),
        ({"level": "ns=2;s=pump", "pump": "ns=2;s=level"}, "for pump, may not be written"),
        ({"level": "nsu=urn:other;s=level", "pump": "ns=2;s=pump"}, "no namespace urn:other"),
    ]:
        with pytest.raises(InputError, match=message):
            check(bench.campaign | {"plant": bench.campaign["plant"] | {"nodes": nodes}})
    for value, kind, message in [
        ("off", ua.VariantType.String, "single number"),
        (0, ua.VariantType.Int16, "plant.scale"),
    ]:
        bench.retype("pump", value, kind)
        with pytest.raises(InputError, match=message):
            check(bench.campaign)
    assert bench.writes == []


def test_no_batch_begins_with_a_sensor_that_does_not_measure(basin, serve, tmp_path, monkeypatch):
    monkeypatch.setattr(run, "_SENSOR_SECONDS", 0)
    bench = serve(basin())
    for reading, message in [
        ({"status": ua.StatusCodes.BadNoCommunication}, "has the quality BadNoCommunication"),
        ({"status": ua.StatusCodes.UncertainLastUsableValue}, "has the quality UncertainLastUsableValue"),
        ({"status": ua.StatusCodes.GoodLocalOverride}, "has the quality GoodLocalOverride"),
        ({"status": ua.StatusCodes.GoodEdited | 0x0400}, "has the quality GoodEdited"),
        ({"status": 0x0500}, "has the low limit bit set"),
        ({"value": math.nan}, "holds nan"),
        ({"age": 600}, r"is 60\d\.\d s old"),
    ]:
        bench.spoil(**reading)
        with pytest.raises(InputError, match=f"ns=2;s=level, for level, {message}"):
            check(bench.campaign)
    with pytest.raises(InputError, match="max_age_seconds"):
        run_campaign(bench.campaign, tmp_path / "out")
    assert not (tmp_path / "out").exists()
    assert bench.writes == []
    assert check(bench.campaign | {"plant": bench.campaign["plant"] | {"max_age_seconds": 900}})


def test_a_plug_in_that_reads_nothing_is_refused(basin, tmp_path, monkeypatch):
    monkeypatch.setattr(run, "_SENSOR_SECONDS", 0)
    monkeypatch.setattr(FilePlant, "read_states", lambda self: {})
    plant = {
        "kind": "custom",
        "factory": "tests.workers.real.file_plant:FilePlant",
        "options": {"file": str(tmp_path / "pump")},
    }
    with pytest.raises(InputError, match="No good reading of level"):
        check(basin() | {"plant": plant | {"step_seconds": 1, "safe": {"pump": SAFE}}})


@pytest.mark.parametrize("wrong", ["server", "client", "password", "address"])
def test_a_wrong_identity_stops_the_campaign_before_it_starts(basin, serve, certificates, tmp_path, monkeypatch, wrong):
    monkeypatch.setenv("BASIN_PASSWORD", "right")
    bench = serve(basin(**certificates, username="me", password_env="BASIN_PASSWORD", timeout_seconds=1))
    other, key = tmp_path / "other.der", tmp_path / "other-key.pem"
    create_certificate(other, key, "other")
    monkeypatch.setenv("BASIN_PASSWORD", "wrong" if wrong == "password" else "right")
    change = {
        "server": {"server_certificate": str(other)},
        "client": {"certificate": str(other), "private_key": str(key)},
        "address": {"url": basin()["plant"]["url"]},
    }.get(wrong, {})
    with pytest.raises(InputError, match="Cannot connect"):
        run_campaign(bench.campaign | {"plant": bench.campaign["plant"] | change}, tmp_path / "out")
    assert not (tmp_path / "out").exists()
    assert bench.writes == []
    assert bench.pump() == SAFE


def test_check_reads_the_assay_file_and_refuses_one_that_cannot_serve(basin, serve, tmp_path):
    bench = serve(assayed(basin(), file := tmp_path / "lab.csv"))

    def said(content=None):
        if content is not None:
            file.write_text(content)
        check_campaign(load_campaign(bench.campaign), Listener(), (lines := []).append)
        return "\n".join(lines)

    assert "lab.csv: does not exist yet. Its headings: drawn, level." in said()
    assert "can be read, and has 1 result for this batch" in said("drawn,level\n0,2\n")
    assert "line 2: level: 'two' is not a number" in said("drawn,level\n0,two\n")
    assert "Remove any rows of an earlier batch" in said("drawn,level\n5,2\n")
    for content, message in [
        ("time,level\n", "has no column 'drawn'"),
        ("drawn,levl\n", "Did you mean levl"),
        (f"drawn,level,{SIMULATED}\n5,2,\n", "earlier rehearsal"),
    ]:
        with pytest.raises(InputError, match=f"run-001: plant.assays: .*{message}"):
            said(content)
    assert bench.writes == []
