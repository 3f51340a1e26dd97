"""One run of a campaign under any controller, with what it promised for each step."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from benchmarks.peers.closed_loop import Violations, find_violations
from dctmpc import Decision, design_controller, make_controller
from dctmpc.process.ranges import TOLERANCE
from orchestrator.campaign import RunSpec
from workers.simulated import simulated_plant


class Answer(NamedTuple):
    inputs: np.ndarray
    status: str  # as in a `Decision`, or `unsolved`
    promised: np.ndarray | None = None  # the box of the next state, if one is proven

    @staticmethod
    def of(decision: Decision) -> "Answer":
        promised = np.array([decision.next_lo, decision.next_hi]) if decision.cover else None
        return Answer(decision.input, decision.status, promised)


Controller = Callable[[np.ndarray], Answer]


@dataclass(frozen=True)
class Outcome:
    states: np.ndarray
    samples: np.ndarray
    inputs: np.ndarray
    statuses: list[str]
    missed: list[str]  # the status of each step after which the plant was not in the promised box
    violations: Violations
    score: float
    step_seconds: np.ndarray
    filter_seconds: float = 0.0  # the part of their sum that a peer's estimator took, if that is known


def own_controller(spec: RunSpec) -> Controller:
    """The one that the campaign asks for."""
    return own_starter(spec)()


def own_starter(spec: RunSpec) -> Callable[[], Controller]:
    """Design that once, and return what starts it afresh."""
    settings = spec.reactor.settings
    design = design_controller(spec.process, settings.controller, settings.model, settings.uncertainty())
    controller = make_controller(design)

    def start() -> Controller:
        state = controller.start(spec.reactor.controller_seed)

        def answer(samples: np.ndarray) -> Answer:
            nonlocal state
            state, decision = controller.step(state, samples)
            return Answer.of(decision)

        return answer

    return start


def closed_loop(spec: RunSpec, controller: Controller) -> Outcome:
    process, plant, seconds = spec.process, simulated_plant(spec.process, spec.reactor), list[float]()
    readings, answers = [plant.measure(0)], list[Answer]()
    for step in range(process.steps):
        started = time.process_time()
        answers.append(controller(readings[-1].measurement))
        seconds.append(time.process_time() - started)
        plant.apply(step, answers[-1].inputs)
        readings.append(plant.measure(step + 1))
    plant.close()
    states, inputs = np.array([reading.state for reading in readings]), np.array([one.inputs for one in answers])
    true = spec.reactor.settings.plant.true_parameters(spec.reactor.simulated(process))
    parameters = process.parameter_values({name: true[name] for name in process.parameter_names if name in true})
    slack = TOLERANCE * np.abs(states).max(axis=0)
    missed = [
        status
        for (_, status, box), reached in zip(answers, states[1:], strict=True)
        if box is not None and ((reached < box[0] - slack) | (reached > box[1] + slack)).any()
    ]
    return Outcome(
        states=states,
        samples=np.array([reading.measurement for reading in readings]),
        inputs=inputs,
        statuses=[one.status for one in answers],
        missed=missed,
        violations=find_violations(process, states, inputs, parameters),
        score=process.score(states, inputs),
        step_seconds=np.array(seconds),
    )
