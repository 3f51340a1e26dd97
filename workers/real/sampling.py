"""The samples that a real reactor has at a step, from its sensors and its assay file, and their columns in the row."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dctmpc import Decision, Process
from dctmpc.arrays import Array
from dctmpc.process.sensors import Sensors
from workers import rows
from workers.plant import Reading
from workers.real.assays import AssayFeed, Delivery
from workers.real.journal import Event
from workers.real.plant_io import PlantIO
from workers.real.settings import RealPlantSettings
from workers.rows import Row
from workers.spec import ReactorSettings

_FIRST_LOOK = 0.25  # of the time to the deadline: how long a start waits for the assay file


class Samples(NamedTuple):
    measurement: Float[Array, " signal"]  # what the sensors gave
    delivery: Delivery
    row: Row


class Sampler:
    def __init__(self, process: Process, settings: ReactorSettings, io: PlantIO) -> None:
        assert isinstance(settings.plant, RealPlantSettings)
        self._process, self._plant, self._io = process, settings.plant, io
        self._sensors = Sensors(process, settings.uncertainty())
        self._online = np.isin(process.signal_names, settings.online(process))
        self.timed = self._sensors.need_joint_set  # whether the controller would take a late reading for its step's
        self._feed: AssayFeed | None = None

    def begin(self, origin: float, past: list[Event]) -> None:
        """Start watching the assay file, if there is one. `past` has the journal's `row` events."""
        if self._plant.assays:
            given = rows.standing_assays(event["row"].get("assays") for event in past)
            said = [text for event in past for key in ("news", "faults") for text in event.get(key, ())]
            doubted = rows.doubted_samples(event["row"] for event in past)
            steps = dict(zip(self._process.signal_names, self._sensors.every + self._sensors.delay, strict=True))
            expected = {name: int(steps[name]) for name in self._plant.assays.columns}
            pairs = zip(self._sensors.bound.tolist(), self._sensors.relative.tolist(), strict=True)
            errors = dict(zip(self._process.signal_names, pairs, strict=True))
            self._feed = AssayFeed(self._process, self._plant, origin, given, said, doubted, expected, errors)
            self._feed.watch.await_first(min(_FIRST_LOOK * self._plant.deadline, 1))

    def take(self, step: int, *, sensors: bool = True) -> Samples:
        """A sensor with a delay is read only when its sample is due. At other steps it shows an older one."""
        process, prompt = self._process, self._sensors.delay == 0
        due = self._online & (prompt | self._sensors.arriving(step)) & sensors
        measurement = np.full(len(due), np.nan)
        if due.any():
            measurement[due] = self._io.signals([process.signal_names[place] for place in np.flatnonzero(due)])
        delivery = self._feed.deliver(step) if self._feed else Delivery([], [], [])
        present = np.where(prompt, measurement, np.nan)[: len(process.states)]
        row = rows.reading_row(process, step, Reading(measurement, present))
        row |= rows.arrival_row(process, measurement, step - self._sensors.delay, delivery.assays)
        return Samples(measurement, delivery, row)

    def reviewed(self, samples: Samples, decision: Decision) -> Delivery:
        """What there is to say of the assay file, now that the controller has judged its results."""
        return self._feed.doubt(samples.delivery, decision.set_aside) if self._feed else samples.delivery

    def close(self) -> None:
        if self._feed:
            self._feed.watch.close()
