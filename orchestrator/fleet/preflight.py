"""What is checked about real reactors before any input is written."""

from __future__ import annotations

import hashlib
import os
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from dctmpc import InputError, Process
from orchestrator.store import Store
from workers.lock import Lock
from workers.real.link import reason
from workers.real.plant import open_plant
from workers.real.settings import RealPlantSettings
from workers.sections import PlantSection

Plants = Mapping[str, tuple[Process, PlantSection]]  # by run
Excuse = Callable[[str, str], bool]  # whether a run may go ahead despite a problem

_CLAIMS = Path("/tmp/dctmpc-actuators")  # the same for every user and TMPDIR, or it would exclude nobody
_MAX_SHOWN = 12


def inspect_plants(plants: Plants, excuse: Excuse = lambda run, problem: False) -> dict[str, str]:
    """Connect to each plant and verify it, writing nothing. Returns the run that drives each actuator."""

    def inspect(run: str) -> tuple[list[str], list[str]]:
        process, settings = plants[run]
        assert isinstance(settings, RealPlantSettings)
        try:
            with closing(open_plant(process, settings, settings.secrets())) as plant:
                problems = plant.verify()
                return problems, [] if problems or settings.advisory else plant.claims()
        except Exception as error:
            return [f"{reason(error)}."], []

    owners: dict[str, str] = {}
    lines = []
    with ThreadPoolExecutor(4) as threads:
        for run, (problems, claims) in zip(plants, threads.map(inspect, plants), strict=True):
            lines += [f"{run}: plant: {problem}" for problem in problems if not excuse(run, problem)]
            shared = [claim for claim in claims if owners.setdefault(claim, run) != run]
            lines += [
                f"{run}: plant: {claim} is also driven by {owners[claim]}. Give each its own." for claim in shared
            ]
    if lines:
        lines[_MAX_SHOWN:] = [f"... and {len(lines) - _MAX_SHOWN} more."] * (len(lines) > _MAX_SHOWN)
        raise InputError("\n".join(lines))
    return owners


@contextmanager
def claimed_plants(plants: Plants, excuse: Excuse = lambda run, problem: False) -> Iterator[None]:
    """Verify the plants, and keep other campaigns on this machine off their actuators meanwhile."""
    with ExitStack() as stack:
        for claim, run in inspect_plants(plants, excuse).items():
            _CLAIMS.mkdir(exist_ok=True)
            lock = Lock(_CLAIMS / hashlib.sha256(claim.encode()).hexdigest(), "another campaign")
            with suppress(FileExistsError, PermissionError):
                os.close(os.open(lock.path, os.O_CREAT | os.O_EXCL))
                lock.path.chmod(0o666)
                _CLAIMS.chmod(0o777)
            try:
                stack.enter_context(lock.held())
            except InputError:
                holder = f"another campaign ({lock.holder()})"
                raise InputError(f"{run}: plant: {claim} is being driven by {holder}. Stop that one first.") from None
        yield


def refuse_long_gaps(store: Store) -> None:
    """A reactor that was left alone for long may have been harvested, or filled with another batch."""
    for record in (record for record in store.records() if record.real and not record.final):
        settings, events = record.reactor().settings.plant, store.journal(record.run).read()[0]
        if isinstance(settings, RealPlantSettings) and events:
            reached = int((time.time() - events[0]["origin"]) / settings.step_seconds)
            done = sum(event["event"] == "row" for event in events)
            if reached - done > settings.max_gap_steps:
                raise InputError(
                    f"{record.run}: its record ends at step {done}, and the clock has reached step {reached}, which is "
                    f"more than plant.max_gap_steps ({settings.max_gap_steps}) later. Check that the same batch is "
                    "still in each reactor, then resume with --after-gap. To give up instead, `dctmpc safe` "
                    "writes the safe inputs."
                )
