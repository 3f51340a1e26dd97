"""What a campaign file is refused for, before any plant is contacted."""

import pytest

from dctmpc import InputError
from orchestrator.campaign import load_campaign


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        ({"safe": {}}, "plant.safe: is required for pump"),
        ({"safe": {"pump": 3}}, "outside the input's bounds"),
        ({"nodes": {"level": "ns=2;s=level"}}, "no node for pump"),
        ({"nodes": {"level": "level", "pump": "ns=2;s=pump"}}, "is not a node id"),
        ({"nodes": {"level": "ns=2;s=pump", "pump": "ns=2;s=pump"}}, "also the node of level"),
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
