"""A simulated batch under the declared noise, to see how a controller fares before it meets a reactor."""

import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import Array
from dctmpc.control.interface import Decision
from dctmpc.control.tube_controller import TubeController
from dctmpc.io.cache import cached_arrays, source_digest
from dctmpc.optimal.corridor import LONG_BATCH
from dctmpc.planning.planner import Planner
from dctmpc.process.scale import ParameterScale
from dctmpc.process.sensors import Assay
from dctmpc.settings import OUTSIDE_KEYS
from dctmpc.simulation.plant import Noise, SimulationError, Simulator

LOST = 4  # uncovered steps after which a batch is given up
_FALLBACK = 0.02  # of an uncovered step
_SILENCE = 5.0  # seconds after which a batch says how far it has got


class Rehearsal(NamedTuple):
    steps: int  # that were taken
    uncovered: float  # of those, with each fallback as a small share of one
    rounds: int
    score: float  # of those steps. NaN if the batch was given up, or could not be integrated.
    failure: int  # the first step that was not covered, or −1
    widths: Float[Array, " state"]  # of what was known then


def rehearse(planner: Planner, corner: float, progress: Callable[[str], None], most: float = LOST) -> Rehearsal:
    """Until more than the `most` steps are uncovered. It is cached, since `check` asks for the same ones as tuning.

    Every entry of θ is `corner`, and so is the start's share of its error. With 0, the plant is the nominal one.
    """
    tuning = planner.tuning
    settings = planner.settings.model_dump(mode="json", exclude={"adapt", "terminal", *OUTSIDE_KEYS})
    chosen = [part.model_dump(mode="json") for part in (planner.uncertainty, tuning.gains, tuning.terminal)]
    numbers = [part.tolist() for part in (tuning.scale, tuning.ranges, *tuning.guess)]
    key = [planner.process.digest, planner.model.digest, settings, chosen, numbers, tuning.fading, corner, most]
    found = cached_arrays(
        "rehearsal",
        [key, source_digest(__name__)],
        lambda: {name: np.array(value) for name, value in _judged(planner, corner, progress, most)._asdict().items()},
    )
    fields: dict[str, Any] = {name: value if value.ndim else value.item() for name, value in found.items()}
    return Rehearsal(**fields)


def _judged(planner: Planner, corner: float, progress: Callable[[str], None], most: float) -> Rehearsal:
    process, count = planner.process, len(planner.process.states)
    truth = ParameterScale(process).parameters(np.full(len(process.parameters), corner))
    truth = truth if corner else np.array(process.nominal_parameters)
    states, inputs = [process.initial_state], []
    uncovered, rounds, failure, widths = 0.0, 0, -1, np.full(count, np.inf)
    for step, (decision, reached) in enumerate(_steps(planner, truth, corner, progress)):
        states.append(reached)
        inputs.append(decision.input)
        uncovered += {"recovery": 1, "fallback": _FALLBACK}.get(decision.status, 0)
        rounds += decision.rounds
        if failure < 0 and not decision.cover:
            failure, low, high = step, decision.known_lo, decision.known_hi
            widths = widths if low is None or high is None else high - low
        if (failure >= 0 and uncovered > most) or np.isnan(reached).any():
            return Rehearsal(len(inputs), uncovered, rounds, np.nan, failure, widths)
    return Rehearsal(len(inputs), uncovered, rounds, process.score(np.array(states), inputs, truth), failure, widths)


def _steps(
    planner: Planner, truth: Array, corner: float, progress: Callable[[str], None]
) -> Iterator[tuple[Decision, Array]]:
    """Up to `LONG_BATCH` decisions, each with the state that follows. That is NaN if it cannot be integrated."""
    process, sensors = planner.process, planner.formulator.sensors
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
            yield decision, np.nan * start
            return
        yield decision, plant.state
