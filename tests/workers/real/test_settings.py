"""What a campaign file is refused for, before any plant is contacted."""

import pytest

from dctmpc import InputError
from dctmpc.io import dump_yaml
from orchestrator.campaign import load_campaign
from tests.workers.real.bench import assayed, first_run


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        ({"safe": {}}, "plant.safe: is required for pump"),
        ({"safe": {"pump": 3}}, "outside the input's bounds"),
        ({"nodes": {"level": "ns=2;s=level"}}, "no node for pump"),
        ({"nodes": {"level": "level", "pump": "ns=2;s=pump"}}, "is not a node id"),
        ({"nodes": {"level": "ns=2;s=pump", "pump": "ns=2;s=pump"}}, "also the node of level"),
        ({"nodes": {"level": "ns=2;i=7[0]", "pump": "ns=2;s=pump"}}, "element as element=0;ns=2;s=Name"),
        ({"nodes": {"level": "element=-1;ns=2;s=a", "pump": "ns=2;s=pump"}}, "is not a node id"),
        ({"nodes": {"level": "element=0:1;ns=2;s=a", "pump": "ns=2;s=pump"}}, "is not a node id"),
        ({"nodes": {"level": "element=1;ns=2;s=a", "pump": "element=01;ns=2;s=a"}}, "is not a node id"),
        ({"nodes": {"level": "element=1;ns=2;s=a", "pump": "element=1;ns=2;s=a"}}, "also the node of level"),
        ({"nodes": {"level": "element=1;ns=2;s=a", "pump": "ns=2;s=a"}}, "also the node of level"),
        ({"timestamp": {"pump": "server"}}, "plant.timestamp.pump: is not a state or definition that has a node"),
        ({"timestamp": {"level": "servre"}}, "Did you mean server"),
        ({"security": "Basic256Sha256"}, "needs certificate, private_key, server_certificate"),
        ({"url": "opc.tcp://me:secret@127.0.0.1:1"}, "must hold no credentials"),
        ({"password": "secret"}, "Did you mean password_env"),
        ({"username": "me", "password_env": "PASSWORD"}, "in the clear"),
        ({"deadline_seconds": 0.3}, "at most half a step"),
    ],
)
def test_a_faulty_plant_setting_is_refused(basin, plant, message):
    with pytest.raises(InputError, match=message) as error:
        load_campaign(basin(**plant))
    assert "secret" not in str(error.value)


def test_encryption_and_measurement_bounds_are_not_optional(basin):
    campaign = basin()
    with pytest.raises(InputError, match="no real sensor is exact"):
        load_campaign(campaign | {"measurement": {}})
    del campaign["plant"]["security"]
    with pytest.raises(InputError, match="an encrypted connection needs"):
        load_campaign(campaign)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"columns": {"levl": "level"}}, "plant.assays.columns.levl: is not a state or definition.*Did you mean level"),
        ({"columns": {"level": "drawn"}}, "also the column of the time"),
        ({"columns": {"level": {"column": "h", "scale": 0}}}, "columns.level.scale: cannot be 0"),
        ({"columns": {"level": {"column": "h", "scal": 2}}}, "Did you mean scale"),
        ({"columns": {}}, "at least 1"),
        ({"time_zone": "Berlin"}, "such as Europe/Berlin"),
        ({"time_unit": "kg"}, "is not a unit of time"),
        ({"time_unit": "min"}, "Give that a `time_unit`"),
        ({"dates": "dayfirst"}, "Did you mean day-first"),
        ({"timezone": "UTC"}, "Did you mean time_zone"),
    ],
    ids=str,
)
def test_a_faulty_assay_key_is_refused(basin, keys, message):
    with pytest.raises(InputError, match=message):
        load_campaign(assayed(basin(), "lab.csv", **keys))


def test_each_sampled_signal_has_one_source_and_an_error_bound(basin):
    campaign = assayed(plain := basin(), "lab.csv")
    assert first_run(campaign).reactor.settings.uncertainty().assayed == ("level",)
    blind = plain | {"plant": plain["plant"] | {"nodes": campaign["plant"]["nodes"]}}
    assert first_run(blind | {"measurement": {"unmeasured": ["level"]}})
    for faulty, message in [
        (blind, "no node for level. Give each a node or a column under plant.assays"),
        (campaign | {"plant": campaign["plant"] | plain["plant"]}, "also has a column under plant.assays. Remove one"),
        (campaign | {"measurement": {"unmeasured": ["level"]}}, "columns.level: level is also listed as unmeasured"),
        (campaign | {"measurement": {}}, "no real sensor is exact"),
    ]:
        with pytest.raises(InputError, match=message):
            load_campaign(faulty)


@pytest.mark.parametrize(
    ("key", "values", "refused"),
    [
        ("file", ("lab.csv", "sub/../lab.csv"), True),
        ("file", ("a.csv", "b.csv"), False),
        ("columns.level", ("level A", "level B"), False),
        ("select.value", ("R1", "r1"), True),
        ("select.value", ("1", "2"), False),
    ],
)
def test_two_reactors_never_take_the_same_results(basin, tmp_path, key, values, refused):
    rows = [f"{name},ns=2;s={name},{value}" for name, value in zip("AB", values, strict=True)]
    (tmp_path / "reactors.csv").write_text("\n".join([f"name,plant.nodes.pump,plant.assays.{key}", *rows]))
    campaign = assayed(basin(), "lab.csv", select={"column": "vessel", "value": "R1"}) | {"variants": "reactors.csv"}
    (file := tmp_path / "campaign.yaml").write_text(dump_yaml(campaign))
    if refused:
        with pytest.raises(InputError, match=r"A and B would both take the column 'level' .* plant.assays.select"):
            load_campaign(file)
        return
    stored = load_campaign(file).document.data  # which means the same in any folder
    expected = [str(tmp_path / (value if key == "file" else "lab.csv")) for value in values]
    assert [spec.reactor.settings.plant.assays.file for spec in load_campaign(stored).runs()] == expected
