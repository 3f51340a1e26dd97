"""The library's simulator as a campaign's plant."""

import numpy as np

from dctmpc import Process
from dctmpc.process.uncertainty import with_sensors
from dctmpc.simulation.plant import Noise, Simulator
from workers.plant import Actuation, Inputs, Reading
from workers.spec import ReactorSettings


class SimulatedPlant(Simulator):
    def __init__(self, process: Process, settings: ReactorSettings, seed: int) -> None:
        # Where `dctmpc serve` stands in for a real reactor, assays are drawn like any other sample.
        uncertainty = settings.uncertainty().model_copy(update={"assayed": ()})
        lost = np.array(settings.measurement.drop_chances(with_sensors(process, uncertainty)))
        noise = Noise(seed, settings.disturbance.kind, settings.measurement.kind, lost)
        truth = process.parameter_values(settings.plant.parameters), np.array(settings.plant.start(process))
        super().__init__(process, uncertainty, *truth, noise)

    def measure(self, step: int) -> Reading:
        return Reading(self.samples(step), self.state.copy())

    def apply(self, step: int, value: Inputs) -> Actuation:
        disturbance = self.advance(step, value)
        return Actuation(self.last_input, disturbance)

    def close(self) -> None:
        """A simulation holds nothing that needs releasing."""
