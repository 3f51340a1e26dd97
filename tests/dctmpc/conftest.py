"""Processes, designs and a closed loop for the library's tests."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
import pytest

from dctmpc import (
    ControllerSettings,
    Input,
    Objective,
    Parameter,
    Process,
    State,
    Target,
    builtin_process,
    design_controller,
    make_controller,
)
from dctmpc.model.cached import make_step_map
from dctmpc.process.choices import GainSettings, TerminalSettings
from dctmpc.process.stepmap import StepMap
from dctmpc.process.uncertainty import by_name


@pytest.fixture(scope="session")
def penicillin():
    return builtin_process("penicillin")


@pytest.fixture(scope="session")
def penicillin_design(penicillin):
    return design_controller(penicillin, ControllerSettings())


@pytest.fixture(scope="session")
def exact_map(penicillin):
    """Penicillin's one-step map in (x, u, θ), integrated finely."""
    step = make_step_map(penicillin, np.ptp(penicillin.state_bounds, axis=0))
    return StepMap(step.step, 1e-9)


@pytest.fixture(scope="session")
def mixer():
    """A small tracking process unlike penicillin: two inputs, one parameter, and a target next to a limit."""
    x, u, p = ca.SX.sym("x", 2), ca.SX.sym("u", 2), ca.SX.sym("p")
    rates = ca.vertcat(u[0] - p * x[0] ** 2 / (1 + x[0]), u[1] - 0.3 * x[1] + 0.1 * x[0])
    return Process(
        name="mixer",
        states=(State("a", 0.5, (0.1, 2)), State("b", 1, (0, 3))),
        inputs=(Input("feed", (0, 1.5), 0.1), Input("heat", (-1, 1), 0.2)),
        parameters=(Parameter("k", 0.5, (0.4, 0.6)),),
        rates=ca.Function("rates", [x, u, p], [rates]),
        objective=Objective(track={"a": Target(2.1), "b": Target(2, 0.5)}, move_penalty={"feed": 0.1, "heat": 0.1}),
        sample_time=0.5,
        steps=30,
        gains=GainSettings(states={"a": 1, "b": 1}, inputs={"feed": 1, "heat": 1}),
        terminal=TerminalSettings(kind="horizon"),
    )


@dataclass
class Batch:
    states: np.ndarray
    decisions: list

    def column(self, name):
        return np.array([getattr(decision, name) for decision in self.decisions])

    def within(self, bounds):
        return bool(((self.states >= bounds[0]) & (self.states <= bounds[1])).all())

    def kept_promises(self):
        covered = self.column("status") != "recovery"
        inside = (self.states[1:] >= self.column("next_lo")) & (self.states[1:] <= self.column("next_hi"))
        return bool(inside[covered].all())


@pytest.fixture(scope="session")
def closed_loop():
    """Run a design against CVODES, with disturbances and measurement errors at corners of their bounds."""

    def run(design, truth=None, *, steps=None, seed=0, tamper=lambda step, sample: sample):
        process, rng, truth = design.process, np.random.default_rng(seed), truth or {}
        p = [truth.get(item.name, item.nominal) for item in process.parameters]
        controller = make_controller(design, truth if design.controller.kind == "known" else None)
        w = by_name(design.uncertainty.disturbance, process.state_names)
        eta = by_name(design.uncertainty.measurement, process.state_names)
        advance, state, batch = process.integrator(), controller.start(seed), Batch([process.initial_state], [])
        for step in range(steps or process.steps):
            error, push = rng.choice([-1, 1], (2, len(w)))
            state, decision = controller.step(state, tamper(step, batch.states[-1] + eta * error))
            batch.decisions.append(decision)
            time = [step * process.sample_time] * process.timed
            batch.states.append(np.array(advance(batch.states[-1], decision.input, p, *time)).ravel() + w * push)
        batch.states = np.array(batch.states)
        return batch

    return run
