"""One reactor: its plant, the measure-decide-actuate loop, and the Ray actor around them."""

from workers.actor import SINGLE_THREAD, ReactorActor, spawn_actor
from workers.plant import Actuation, Plant, Reading
from workers.reactor import CHECKPOINT_FORMAT, Chunk, Reactor
from workers.real.plant import RealPlant
from workers.records import Row, plan_columns, step_columns
from workers.simulated import SimulatedPlant
from workers.spec import (
    MeasurementSettings,
    NoiseSettings,
    ReactorSettings,
    ReactorSpec,
    RecordSettings,
    SimulatedPlantSettings,
)
from workers.version import code_version

__all__ = [
    "CHECKPOINT_FORMAT",
    "SINGLE_THREAD",
    "Actuation",
    "Chunk",
    "MeasurementSettings",
    "NoiseSettings",
    "Plant",
    "Reactor",
    "ReactorActor",
    "ReactorSettings",
    "ReactorSpec",
    "Reading",
    "RealPlant",
    "RecordSettings",
    "Row",
    "SimulatedPlant",
    "SimulatedPlantSettings",
    "code_version",
    "plan_columns",
    "spawn_actor",
    "step_columns",
]
