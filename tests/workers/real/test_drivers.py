import subprocess
import sys
from typing import get_args

import pytest

from dctmpc import InputError, builtin_process
from tests.workers.real.file_plant import FilePlant
from workers.real.drivers import DRIVER_SETTINGS, open_plant
from workers.real.settings import CustomPlantSettings, RealPlantSettings
from workers.spec import ReactorSettings


def opened(factory):
    settings = CustomPlantSettings(kind="custom", factory=factory, step_seconds=1, options={"file": "pump"})
    return open_plant(builtin_process("penicillin"), settings, {})


def test_every_class_of_settings_has_a_driver_that_a_campaign_can_name():
    assert set(RealPlantSettings.__subclasses__()) == set(DRIVER_SETTINGS)
    assert set(DRIVER_SETTINGS) < set(get_args(ReactorSettings.model_fields["plant"].annotation))


def test_a_users_plant_gets_its_options():
    plant = opened(f"{FilePlant.__module__}:FilePlant")
    assert isinstance(plant, FilePlant)
    assert plant.options == {"file": "pump"}


@pytest.mark.parametrize(
    ("factory", "message"),
    [
        ("no_such_module:Plant", "cannot be imported"),
        ("workers:NoSuchPlant", "cannot be imported"),
        ("pathlib:Path", "is not a plant"),
    ],
)
def test_a_factory_that_is_no_plant_is_refused(factory, message):
    with pytest.raises(InputError, match=f"{factory} {message}"):
        opened(factory)


@pytest.mark.slow
def test_a_drivers_library_is_loaded_only_on_request():
    program = """
import sys, workers.actor, workers.real.drivers
assert "asyncua" not in sys.modules
workers.real.drivers.import_drivers()
assert "asyncua" in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)
