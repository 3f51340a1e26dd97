"""A run on a real reactor, as the orchestrator meets it: what is wrong with its plant, and which actuators it has."""

from __future__ import annotations

import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from dctmpc import Process
from orchestrator.store import RunRecord, Store
from workers.real.drivers import open_plant
from workers.real.journal import FirstContact, Journal
from workers.real.plant import BuiltinPlant, RealPlant
from workers.real.plant_io import PlantIO, reason
from workers.real.settings import RealPlantSettings
from workers.spec import ReactorSettings

_SENSOR_SECONDS = 3.0  # for a first sample to arrive, or a bad one to pass


class Inspection(NamedTuple):
    problems: list[str]
    actuators: list[str] | None  # None if they cannot be told
    remarks: Sequence[str] = ()  # on the sensors of a batch that has not begun


@dataclass(frozen=True)
class RealRun:
    """A run that is only being checked has no `journal`, so nothing is stored for it."""

    process: Process
    reactor: ReactorSettings
    journal: Journal | None = None

    @classmethod
    def of(cls, store: Store, record: RunRecord) -> Self:
        return cls(store.process(record.process), record.reactor_settings(), store.journal(record.run))

    @property
    def settings(self) -> RealPlantSettings:
        assert isinstance(self.reactor.plant, RealPlantSettings)
        return self.reactor.plant

    @cached_property
    def always_read(self) -> list[str]:
        return self.reactor.always_read(self.process)

    @cached_property
    def begun(self) -> bool:
        """As first asked, since that reads the whole journal."""
        return self.journal is not None and bool(self.journal.events())

    def open(self) -> RealPlant:
        return open_plant(self.process, self.settings, self.settings.secrets(), self.journal)

    def stored_actuators(self) -> list[str] | None:
        known = self.journal.first_contact() if self.journal else None
        return [] if self.settings.advisory else known.actuators if known else None

    def inspect(self) -> Inspection:
        """Connect, and write no input."""
        problems, remarks, actuators = list[str](), list[str](), self.stored_actuators()
        try:
            with closing(self.open()) as plant:
                problems = plant.verify()
                if not self.begun and (problems := problems or self._sensor_problems(plant)):
                    return Inspection(problems, None)
                if not self.begun and isinstance(plant, BuiltinPlant):
                    remarks = plant.sensor_remarks(self.always_read, _SENSOR_SECONDS)
                found = [] if self.settings.advisory else plant.claims()
                actuators = list(dict.fromkeys([*(actuators or ()), *found]))
                self._store(FirstContact(plant.namespaces() if isinstance(plant, BuiltinPlant) else [], actuators))
        except Exception as error:
            problems = problems or [f"{reason(error)}."]
        return Inspection(problems, actuators, remarks)

    def _store(self, contact: FirstContact) -> None:
        try:
            if self.journal is not None:
                self.journal.save_first_contact(contact)
        except OSError:
            if not self.begun:  # a full disk must not keep a running pump from being stopped
                raise

    def _sensor_problems(self, plant: RealPlant) -> list[str]:
        deadline = time.monotonic() + _SENSOR_SECONDS
        while (problems := self._blind_spots(plant)) and time.monotonic() < deadline:
            time.sleep(0.2)
        return problems

    def _blind_spots(self, plant: RealPlant) -> list[str]:
        """A signal that is sampled only now and then may have no reading yet, as long as another has one."""
        names = [name for name in self.reactor.online(self.process) if not self.reactor.measurement.delay.get(name)]
        if isinstance(plant, BuiltinPlant):
            flaws = {name: flaw for name, flaw in plant.unusable_readings().items() if name in names}
            return [flaw for name, flaw in flaws.items() if name in self.always_read or len(flaws) == len(names)]
        io = PlantIO(self.process, self.settings, plant)
        if names and np.isnan(io.signals(names)).all():
            return [" ".join([*io.notes, "A batch cannot begin blind, so check the sensors and read_states."])]
        return []
