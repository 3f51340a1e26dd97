"""A simulated batch under the declared noise, to see how a controller fares before it meets a reactor."""

import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import Array
from dctmpc.control.interface import Decision
from dctmpc.control.tube_controller import TubeController
from dctmpc.optimal.corridor import LONG_BATCH
from dctmpc.planning.planner import Planner
from dctmpc.process.scale import ParameterScale
from dctmpc.process.sensors import Assay
from dctmpc.simulation.plant import Noise, SimulationError, Simulator

_SILENCE = 5.0  # seconds after which a batch says how far it has got


class Rehearsed(NamedTuple):
    decision: Decision
    reached: Float[Array, " state"]  # NaN if the step could not be integrated, which ends the batch


def rehearse(planner: Planner, corner: float, progress: Callable[[str], None]) -> Iterator[Rehearsed]:
    """Each step, up to `LONG_BATCH` of them. Every entry of θ is `corner`, and so is the start's share of its error."""
    process, sensors = planner.process, planner.formulator.sensors
    truth = ParameterScale(process).parameters(np.full(len(process.parameters), corner))
    start = np.clip(
        [item.initial + corner * (item.initial_error or 0) for item in process.states], *process.state_bounds
    )
    plant = Simulator(process, planner.uncertainty, truth, start, Noise(seed=int(corner > 0)))
    controller = TubeController(planner, dict(zip(process.parameter_names, truth, strict=True)))
    state, steps = controller.start(), min(process.steps, LONG_BATCH)
    began = said = time.monotonic()
    for step in range(steps):
        if step and (now := time.monotonic()) >= said + _SILENCE:
            progress(f"  Step {step} of {steps}: about {(now - began) * (steps / step - 1):.0f} s more for this batch")
            said = now
        samples, drawn_at = plant.samples(step), (step - sensors.delay) * process.sample_time
        results = np.flatnonzero(sensors.assayed & sensors.arriving(step))
        assays = [Assay(process.signal_names[n], drawn_at[n], samples[n]) for n in results]
        state, decision = controller.step(state, samples, assays=assays)
        try:
            plant.advance(step, decision.input)
        except SimulationError:
            yield Rehearsed(decision, np.nan * start)
            return
        yield Rehearsed(decision, plant.state)
