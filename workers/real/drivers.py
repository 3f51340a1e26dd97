"""Choose the driver that a reactor's `plant` section names."""

from __future__ import annotations

import importlib
from collections.abc import Mapping

from dctmpc import InputError, Process
from workers.real.journal import Journal
from workers.real.plant import RealPlant
from workers.real.settings import CustomPlantSettings, OpcUaSettings, RealPlantSettings


def open_plant(
    process: Process, settings: RealPlantSettings, secrets: Mapping[str, str], journal: Journal | None = None
) -> RealPlant:
    """With its run's `journal`, node ids mean what they did at first contact."""
    if isinstance(settings, OpcUaSettings):
        from workers.opcua.client import OpcUaPlant  # simulations never load asyncua

        known = journal.equipment() if journal else None
        return OpcUaPlant(process, settings, secrets, known["namespaces"] if known else [])
    assert isinstance(settings, CustomPlantSettings)
    module, _, name = settings.factory.partition(":")
    try:
        factory = getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError) as error:
        raise InputError(f"{settings.factory} cannot be imported ({error}). Put its folder on PYTHONPATH.") from None
    if not (isinstance(factory, type) and issubclass(factory, RealPlant)):
        raise InputError(f"{settings.factory} is not a plant. Make it a subclass of workers.RealPlant.")
    return factory(process, settings.options)
