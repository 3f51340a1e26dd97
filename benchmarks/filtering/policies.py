"""Policies for a run of a campaign, and that run behind the filter."""

from collections.abc import Mapping

import numpy as np

from benchmarks.mismatch.loop import Answer, Outcome, closed_loop
from dctmpc import Design, Policy, Process, design_controller, make_controller
from orchestrator.campaign import RunSpec


def random_policy(process: Process, seed: int) -> Policy:
    """By the seed, in turn: uniform inputs, mostly small ones, the bounds alone, and levels held for a while."""
    random, (low, high) = np.random.default_rng(seed), process.input_bounds
    shares = random.uniform(size=(process.steps, len(low)))
    moved = np.arange(process.steps) * (random.uniform(size=process.steps) < 0.08)
    held = np.clip(1.7 * shares - 0.5, 0, 1)[np.maximum.accumulate(moved)]
    return replaying(process, low + (high - low) * (shares, shares**4, shares.round(), held)[seed % 4])


def replaying(process: Process, inputs: np.ndarray) -> Policy:
    def policy(time: float, samples: Mapping[str, float]) -> dict[str, float]:
        return dict(zip(process.input_names, inputs[round(time / process.sample_time)], strict=True))

    return policy


def filter_design(spec: RunSpec) -> Design:
    settings = spec.reactor.settings
    controller = settings.controller.model_copy(update={"kind": "custom", "filter": True})
    return design_controller(spec.process, controller, settings.model, settings.uncertainty())


def filtered(spec: RunSpec, design: Design, policy: Policy) -> tuple[Outcome, float]:
    """With the share of the steps at which the policy's input was changed."""
    controller, changed = make_controller(design, policy=policy), []
    state = controller.start()

    def answer(samples: np.ndarray) -> Answer:
        nonlocal state
        state, decision = controller.step(state, samples)
        changed.append(not np.array_equal(decision.input, np.asarray(decision.wished)))
        return Answer.of(decision)

    return closed_loop(spec, answer), float(np.mean(changed))
