"""Set a controller up for one published process, and run it on each plant."""

import os
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from benchmarks.peers.closed_loop import Policy, Violations, run_batch
from benchmarks.peers.report import OURS
from benchmarks.peers.tube_mpc import prepare_tube_mpc
from benchmarks.published.cases import Case
from dctmpc import builtin_process
from dctmpc.io.cache import share_kernels
from dctmpc.simulation.plant import SimulationError

PEER = "nominal"
PATIENCE = 5.0  # CPU seconds that do-mpc may spend on failed solves in one batch


@dataclass(frozen=True)
class Outcome:
    """One controller's batch on one plant. One that did not reach its end has a `failure`, and no figures after it."""

    process: str
    plant: str
    controller: str
    ceiling: float
    design_seconds: float  # for do-mpc, building the NLP
    failure: str | None = None
    score: float | None = None
    share: float | None = None
    violations: Violations | None = None
    failed_steps: int | None = None  # that no certificate covers, or that IPOPT did not solve
    mean_step_seconds: float | None = None
    slowest_step_seconds: float | None = None


class StuckError(RuntimeError):
    """The solver fails too often for the batch to be worth finishing."""


def load_kernels() -> None:
    """Compile or load the kernels on a process that is not measured, so that no design time includes that."""
    process = replace(builtin_process("penicillin"), name="rehearsal", steps=30, gains=None, terminal=None)
    with _empty_cache():
        run_batch(process, {}, prepare_tube_mpc(process)())


def measure_ours(case: Case, plants: Sequence[str]) -> list[Outcome]:
    """One design, from nothing, serves every plant."""
    with _empty_cache():
        started = time.process_time()
        start = prepare_tube_mpc(case.process)
        seconds = time.process_time() - started
        return [judge(case, plant, OURS, seconds, start()) for plant in plants]


def measure_peer(case: Case, plants: Sequence[str], horizon: int) -> Iterator[Outcome]:
    from benchmarks.peers.do_mpc_nmpc import start_nmpc  # do-mpc is optional

    for plant in plants:
        started = time.process_time()
        policy = start_nmpc(case.process, min(horizon, case.process.steps), multi_stage=False, tailored=True)
        yield judge(case, plant, PEER, time.process_time() - started, impatient(policy, PATIENCE))


def judge(case: Case, plant: str, controller: str, design_seconds: float, policy: Policy) -> Outcome:
    outcome = Outcome(case.process.name, plant, controller, case.ceilings[plant], design_seconds)
    try:
        batch = run_batch(case.process, case.plants[plant], policy)
    except StuckError as error:
        return replace(outcome, failure=str(error))
    except SimulationError:
        return replace(outcome, failure="its inputs led where the equations cannot be integrated")
    return replace(
        outcome,
        score=batch.score,
        share=case.share(plant, batch.score),
        violations=batch.violations,
        failed_steps=batch.failed_steps,
        mean_step_seconds=float(batch.step_seconds.mean()),
        slowest_step_seconds=float(batch.step_seconds.max()),
    )


def impatient(policy: Policy, patience: float) -> Policy:
    """Raises StuckError once failed steps have taken `patience` seconds. Steps that succeed may take any time."""
    steps, lost = 0, []

    def limited(x: np.ndarray) -> tuple[np.ndarray, bool]:
        nonlocal steps
        started = time.process_time()
        u, succeeded = policy(x)
        steps += 1
        if not succeeded:
            lost.append(time.process_time() - started)
            if sum(lost) >= patience:
                raise StuckError(f"stopped after {len(lost)} of its first {steps} solves failed")
        return u, succeeded

    return limited


@contextmanager
def _empty_cache() -> Iterator[None]:
    """For designs and models. The kernels stay as they are."""
    before = os.environ.get("DCTMPC_CACHE")
    with tempfile.TemporaryDirectory(prefix="dctmpc-cache-") as folder:
        share_kernels(Path(folder))
        os.environ["DCTMPC_CACHE"] = folder
        try:
            yield
        finally:
            del os.environ["DCTMPC_CACHE"]
            if before is not None:
                os.environ["DCTMPC_CACHE"] = before
