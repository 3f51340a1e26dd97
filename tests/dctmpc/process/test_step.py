"""All that read the description of a step agree on it."""

import casadi as ca
import numpy as np
import pytest

from dctmpc import Input, Objective, Parameter, State, Uncertainty, optimum
from dctmpc.calibration.model import Model
from dctmpc.optimal.starts import simulate
from dctmpc.process.stepmap import StepMap
from dctmpc.process.system import system_of
from dctmpc.proof.natural import step_of
from dctmpc.proof.prover import Prover, ThetaSet
from dctmpc.simulation.plant import Noise, Simulator
from tests.dctmpc.control.test_as_written import process_of

pytestmark = pytest.mark.slow

# The equations keep both `food` and `waste` above 0, but only food's bound is declared. They do not keep heat's.
PROCESS = process_of(
    lambda x, u, p, t: [u[0] - p[0] * x[0], x[0] * (1 + ca.sin(t)) - x[1], u[0] - 0.1],
    [State("food", 0.2, (0, 5)), State("waste", 0.1), State("heat", 2, (0, 50))],
    [Input("feed", (0, 1), 0)],
    [Parameter("rate", 1, (0.5, 1.5))],
    timed=True,
    objective=Objective(maximize="waste"),
    sample_time=0.5,
    steps=6,
)
PUSH, THETA = np.array([0.6, 0.5, 0.3]), np.array([0.4])  # which is a rate of 1.2
DECLARED = Uncertainty(disturbance=dict(zip(PROCESS.state_names, PUSH.tolist(), strict=True)))
STEP = step_of(system_of(PROCESS), uncertainty=DECLARED)


def test_a_disturbance_stops_only_at_a_declared_bound_that_the_equations_keep():
    assert STEP.end(np.full(3, 0.1), -PUSH) == pytest.approx([0, -0.4, -0.2])
    assert STEP.end(np.array([-0.1, 0, 0]), -PUSH)[0] == -0.1


@pytest.mark.parametrize("seed", range(4))
def test_the_simulator_the_map_the_fit_and_the_proof_take_the_same_steps(seed):
    plant = Simulator(PROCESS, DECLARED, np.array([1.2]), PROCESS.initial_state, Noise(seed, "extreme"))
    step_map, model, prover = StepMap(STEP, 1e-7), Model(PROCESS, np.ones(3)), Prover(STEP)
    known, stopped = ThetaSet(THETA, np.zeros((1, 1)), np.array([THETA, THETA])), 0
    for number, wanted in enumerate(np.array([[-1], [0.1], [2], [0], [0], [0.3]])):
        before, added = plant.state, plant.advance(number, wanted)
        push, held = np.where(added > 0, PUSH, -PUSH), STEP.held(wanted)
        mapped = step_map.values(step_map.point(before, number, wanted, THETA))[0, :3]
        fitted = model.signals(before, np.array([[0.5 * number, 0.5, 0, *held]]), THETA, slopes=False)[0][0]
        assert STEP.end(mapped, push) == pytest.approx(plant.state, abs=1e-7)
        assert model.step.end(fitted, push) == pytest.approx(plant.state, abs=1e-6)
        box = prover.next_box(number, np.array([before, before]), held, known)
        assert box == pytest.approx(np.array([STEP.end(mapped, -PUSH), STEP.end(mapped, PUSH)]), abs=1e-5)
        stopped += box[0, 0] == 0
    assert stopped


def test_the_optimum_is_a_batch_of_such_steps():
    pushes = np.tile([-0.05, 0.02, -0.1], (6, 1))
    best = optimum(PROCESS, {"rate": 1.2}, pushes)
    assert simulate(StepMap(STEP), best.inputs, THETA, pushes)[:, :3] == pytest.approx(best.states, abs=1e-4)
