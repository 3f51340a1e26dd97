"""A simulated batch under the declared noise, to see how a controller fares before it meets a reactor."""

from collections.abc import Iterator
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
from dctmpc.process.stepmap import StepMap


class Rehearsed(NamedTuple):
    decision: Decision
    reached: Float[Array, " state"]  # NaN if the step could not be integrated, which ends the batch


def rehearse(planner: Planner, corner: float, rng: np.random.Generator) -> Iterator[Rehearsed]:
    """Each step, up to `LONG_BATCH` of them. Every entry of θ is `corner`, and so is the start's share of its error."""
    process, formulator, count = planner.process, planner.formulator, len(planner.process.states)
    theta, sensors = np.full(len(process.parameters), corner), formulator.sensors
    truth = ParameterScale(process).parameters(theta)
    controller = TubeController(planner, dict(zip(process.parameter_names, truth, strict=True)))
    plant, stops = StepMap(planner.rows, formulator.map.flow, 1e-8), formulator.prover.dynamics.stops[:, :count]
    x = np.clip([item.initial + corner * (item.initial_error or 0) for item in process.states], *process.state_bounds)
    state, last_input, drawn = controller.start(), process.rest_input, []
    for step in range(min(process.steps, LONG_BATCH)):
        values = sensors.truth(x, last_input, truth, step)
        drawn.append(values + rng.uniform(-1, 1, len(values)) * sensors.errors(values))
        late = [drawn[max(step - delay, 0)][signal] for signal, delay in enumerate(sensors.delay)]
        samples, drawn_at = np.where(sensors.arriving(step), late, np.nan), (step - sensors.delay) * process.sample_time
        results = np.flatnonzero(sensors.assayed & sensors.arriving(step))
        assays = [Assay(process.signal_names[n], drawn_at[n], samples[n]) for n in results]
        state, decision = controller.step(state, samples, assays=assays)
        last_input = decision.input
        point = np.concatenate([planner.rows.first(x, step, last_input), last_input, theta])
        push = rng.uniform(-1, 1, count) * formulator.disturbance[:count]
        x = np.clip(plant.values(point[None])[0, :count] + push, *stops)
        yield Rehearsed(decision, x)
        if np.isnan(x).any():
            return
