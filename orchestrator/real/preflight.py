"""What is checked about real reactors before any input is written."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

from dctmpc import InputError
from orchestrator.real.actuator_locks import ActuatorTakenError, claimed
from orchestrator.real.assay_check import check_assay_file
from orchestrator.real.run import RealRun
from orchestrator.store import Store
from workers.real.actuators import Owners
from workers.real.settings import RealPlantSettings

RealRuns = Mapping[str, RealRun]  # by name

_MAX_SHOWN = 12


def inspect_plants(runs: RealRuns, warn: Callable[[str], None] = lambda text: None) -> dict[str, list[str]]:
    """Connect to each plant and verify it, writing no input. Returns the actuators of each run that may go ahead.

    A batch that has begun is taken up even if it cannot be reached now, so that it holds up no other.
    """
    actuators: dict[str, list[str]] = {}
    owners, lines = Owners(), []
    with ThreadPoolExecutor(8) as threads:
        new = [run for run in runs if not runs[run].begun]
        for run, (problems, remarks) in zip(
            new, threads.map(check_assay_file, map(runs.__getitem__, new)), strict=True
        ):
            lines += [f"{run}: plant.assays: {problem}" for problem in problems]
            for remark in remarks:
                warn(f"{run}: {remark}")
        for run, (problems, found, doubts) in zip(runs, threads.map(RealRun.inspect, runs.values()), strict=True):
            for doubt in doubts:
                warn(f"{run}: {doubt}")
            if not runs[run].begun:
                lines += [f"{run}: plant: {problem}" for problem in problems]
            elif found is None:
                warn(f"{run}: {' '.join(problems)} Its actuators cannot be locked, so it is left for the next resume.")
            elif problems:
                warn(f"{run}: {' '.join(problems)} It is tried again at each step.")
            if found is not None:
                actuators[run] = found
                for name in found:
                    if rival := owners.rival(name, run):
                        lines.append(f"{run}: plant: {name} is also driven by {rival}. Give each its own.")
    if lines:
        lines[_MAX_SHOWN:] = [f"... and {len(lines) - _MAX_SHOWN} more."] * (len(lines) > _MAX_SHOWN)
        raise InputError("\n".join(lines))
    return actuators


@contextmanager
def claimed_plants(runs: RealRuns, warn: Callable[[str], None] = lambda text: None) -> Iterator[list[str]]:
    """Verify the plants, and keep other campaigns on this machine off their actuators. Gives the runs to drive."""
    with ExitStack() as stack:
        actuators = inspect_plants(runs, warn)
        for run, names in actuators.items():
            try:
                stack.enter_context(claimed(names))
            except ActuatorTakenError as error:
                raise InputError(f"{run}: plant: {error} Stop that one first.") from None
        yield list(actuators)


def refuse_long_gaps(store: Store) -> None:
    """A reactor that was left alone for long may have been harvested, or filled with another batch."""
    for record in (record for record in store.records() if record.real and not record.final):
        settings, position = record.reactor_settings().plant, store.journal(record.run).position()
        if isinstance(settings, RealPlantSettings) and position.origin is not None:
            reached, done = int((time.time() - position.origin) / settings.step_seconds), position.steps
            if reached - done > settings.max_gap_steps:
                raise InputError(
                    f"{record.run}: its record ends at step {done}, and the clock has reached step {reached}, which is "
                    f"more than plant.max_gap_steps ({settings.max_gap_steps}) later. Check that the same batch is "
                    "still in each reactor, then resume with --after-gap. To give up instead, `dctmpc safe` "
                    "writes the safe inputs."
                )
