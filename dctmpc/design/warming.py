"""Compiling or loading a step's kernels, before any step is timed."""

import contextlib
from pathlib import Path

import numpy as np

from dctmpc.control.tube_controller import TubeController
from dctmpc.io.cache import KERNELS, cache_folders
from dctmpc.jit.keys import kernel_key
from dctmpc.model.from_equations import EquationModel
from dctmpc.planning.planner import Planner
from dctmpc.planning.situation import Guess, Tuning
from dctmpc.planning.tube.sensitivity import curvature_factors
from dctmpc.process.builtin import builtin_process
from dctmpc.process.uncertainty import Uncertainty
from dctmpc.proof.plan import enclose_plan
from dctmpc.settings import ControllerSettings


def warm_up(planner: Planner) -> None:
    _take_two_steps(planner)
    for mark in _marks()[-1:] if planner.formulator.proven else ():
        with contextlib.suppress(OSError):
            mark.touch()


def _take_two_steps(planner: Planner, *, hurry: bool = False) -> None:
    """The second sample is one that the first step promised, or the estimator would not run."""
    controller, process, sensors = TubeController(planner), planner.process, planner.formulator.sensors
    state, x, last_input = controller.start(), process.initial_state, process.rest_input
    for step in range(2):
        sample = sensors.truth(x, last_input, process.nominal_parameters, step)
        state, decision = controller.step(state, sample, hurry=hurry)
        assert decision.plan is not None
        x, last_input = (decision.plan.lo[1] + decision.plan.hi[1]) / 2, decision.input


def worth_compiling() -> bool:
    """Whether there is a cache, and no step has been taken with its kernels yet."""
    marks = _marks()
    return bool(marks) and not any(mark.exists() for mark in marks)


def compile_kernels() -> None:
    """Those that every process shares, with no design.

    Those that a design needs last come first. In the same order, one of the two would wait for the other.
    """
    process = builtin_process("penicillin")
    assert process.gains
    assert process.terminal
    nx, nu = len(process.states), len(process.inputs)
    guess = Guess(
        process.initial_state[None], process.rest_input[None], np.zeros((1, nu, nx)), np.zeros((1, 2, nx + nu))
    )
    tuning = Tuning(
        process.gains, process.terminal, np.ones(nx), guess.part(0, 2), np.ptp(process.state_bounds, axis=0)
    )
    planner = Planner(process, ControllerSettings(), EquationModel(process.digest), Uncertainty(), tuning)
    first = TubeController(planner).first_situation()
    planner.formulator.prover.prove(0, first.box, first.last_input, first.theta_set, guess.law(1))
    _take_two_steps(planner, hurry=True)  # the estimator, without the planner
    tube = planner.formulator.formulate(first, tuning.guess).problem.tube
    steps, ny = tube.stages.nominal.shape
    curvature_factors(tube, np.zeros((steps, 2, ny, 2, ny)), np.zeros((steps, 2, ny, 1)), np.zeros((steps, 2, ny)))
    warm_up(planner)


def _marks() -> list[Path]:
    return [folder / KERNELS / f"stepped-{kernel_key(enclose_plan, ())}.mark" for folder in cache_folders()]
