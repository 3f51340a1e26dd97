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
    design = dctmpc.design_controller(process, settings or dctmpc.ControllerSettings())
    controller = dctmpc.make_controller(design)

    def start() -> Policy:
        state = controller.start(SEED)

        def policy(x: np.ndarray) -> tuple[np.ndarray, bool]:
            nonlocal state
            state, decision = controller.step(state, x)
            return decision.input, decision.cover > 0

        return policy

    return start
