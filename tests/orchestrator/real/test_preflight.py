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
from tests.workers.real.bench import SAFE
from tests.workers.real.file_plant import FilePlant
from workers.opcua.certificates import create_certificate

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
