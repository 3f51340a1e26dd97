"""This project's controller, with its default settings, as a policy."""

from collections.abc import Callable

import numpy as np

import dctmpc
from benchmarks.peers.closed_loop import Policy

SEED = 1


def prepare_tube_mpc(
    process: dctmpc.Process, settings: dctmpc.ControllerSettings | None = None
) -> Callable[[], Policy]:
    """Train, tune and compile once, and return a maker of policies that have seen no data."""
    controller = dctmpc.make_controller(dctmpc.design_controller(process, settings or dctmpc.ControllerSettings()))

    def start() -> Policy:
        state = controller.start(SEED)

        def policy(x: np.ndarray) -> tuple[np.ndarray, bool]:
            nonlocal state
            state, decision = controller.step(state, x)
            # A fallback follows an earlier certified plan, so only recovery leaves a step uncovered.
            return decision.input, decision.status != "recovery"

        return policy

    # Kernels compile on first use, and the estimator first runs in the second step.
    rehearsal, plant = start(), process.integrator()
    x = np.array(process.initial_state, dtype=float)
    for _ in range(2):
        x = np.asarray(plant(x, rehearsal(x)[0], process.nominal_parameters)).ravel()
    return start
