"""The drivers that a campaign's `plant.kind` can name. docs/development.md says how to add one."""

from __future__ import annotations

import importlib
from collections.abc import Mapping
from typing import Any

from dctmpc import InputError, Process
from workers.real.journal import Journal
from workers.real.plant import RealPlant
from workers.real.settings import CustomPlantSettings, OpcUaSettings, RealPlantSettings

# Each plant by name, so that a simulation never loads its library.
_BUILTIN: dict[type[RealPlantSettings], str] = {
    OpcUaSettings: "workers.opcua.client:OpcUaPlant",
}

DRIVER_SETTINGS: tuple[type[RealPlantSettings], ...] = (*_BUILTIN, CustomPlantSettings)


def open_plant(
    process: Process, settings: RealPlantSettings, secrets: Mapping[str, str], journal: Journal | None = None
) -> RealPlant:
    """With its run's `journal`, addresses mean what they did at first contact."""
    if isinstance(settings, CustomPlantSettings):
        return _custom_class(settings.factory)(process, settings.options)
    contact = journal.first_contact() if journal else None
    return _imported(_BUILTIN[type(settings)])(process, settings, secrets, contact.namespaces if contact else [])


def import_drivers() -> None:
    """For a process that may later have to open a plant in a hurry."""
    for name in _BUILTIN.values():
        _imported(name)


def _custom_class(name: str) -> type[RealPlant]:
    try:
        found = _imported(name)
    except (ImportError, AttributeError) as error:
        raise InputError(f"{name} cannot be imported ({error}). Put its folder on PYTHONPATH.") from None
    if not (isinstance(found, type) and issubclass(found, RealPlant)):
        raise InputError(f"{name} is not a plant. Make it a subclass of workers.RealPlant.")
    return found


def _imported(name: str) -> Any:
    module, _, attribute = name.partition(":")
    return getattr(importlib.import_module(module), attribute)
