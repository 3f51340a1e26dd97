"""The library's simulator as a campaign's plant, and the choice between that and a user's own."""

import numpy as np

from dctmpc import Process
from dctmpc.process.uncertainty import with_sensors
from dctmpc.simulation.plant import Noise, Simulator
from workers.own_simulator import OwnSimulator, SimulatorSettings
from workers.plant import Actuation, Inputs, Plant, Reading
from workers.spec import ReactorSettings, ReactorSpec


class SimulatedPlant(Simulator):
    def __init__(self, process: Process, settings: ReactorSettings, seed: int, truth: Process | None = None) -> None:
        # Where `dctmpc serve` stands in for a real reactor, assays are drawn like any other sample.
        uncertainty, own = settings.uncertainty().model_copy(update={"assayed": ()}), truth or process
        values = own.parameter_values(settings.plant.parameters), np.array(settings.plant.start(own))
        super().__init__(process, uncertainty, *values, _noise(process, settings, seed), truth)
        self._count, self._slips = len(process.states), bool(settings.actuation.relative)

    def measure(self, step: int) -> Reading:
        hidden = zip(self._process.state_names[self._count :], self.state[self._count :].tolist(), strict=True)
        return Reading(self.samples(step), self.state[: self._count].copy(), dict(hidden))

    def apply(self, step: int, value: Inputs) -> Actuation:
        disturbance = self.advance(step, value)[: self._count]
        return Actuation(self.step.held(value), disturbance, self.last_input if self._slips else None)

    def close(self) -> None:
        """A simulation holds nothing that needs releasing."""


def simulated_plant(process: Process, spec: ReactorSpec) -> Plant:
    settings, seed = spec.settings, spec.plant_seed
    if isinstance(settings.plant, SimulatorSettings):
        return OwnSimulator(process, settings.plant, settings.uncertainty(), _noise(process, settings, seed))
    return SimulatedPlant(process, settings, seed, spec.simulated(process))


def _noise(process: Process, settings: ReactorSettings, seed: int) -> Noise:
    lost = np.array(settings.measurement.drop_chances(with_sensors(process, settings.uncertainty())))
    return Noise(seed, settings.disturbance.kind, settings.measurement.kind, lost, settings.actuation.kind)
