"""The Ray actor: it controls one reactor at a time, and is reused for the next."""

from __future__ import annotations

import contextlib
import gc
import os
import socket
import threading
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dctmpc import Controller, Design, InputError, make_controller
from workers.lock import Lock
from workers.reactor import Chunk, Reactor
from workers.real.drivers import open_plant
from workers.real.journal import Journal
from workers.real.paced import Ending, PacedReactor
from workers.real.plant_io import PlantIO
from workers.real.settings import RealPlantSettings
from workers.simulated import SimulatedPlant
from workers.spec import ReactorSpec
from workers.version import code_version

# Numerical libraries read these as they load, so they must be in an actor's environment from its start.
SINGLE_THREAD = {
    f"{library}_THREADS": "1" for library in ("OMP_NUM", "OPENBLAS_NUM", "MKL_NUM", "NUMBA_NUM", "VECLIB_MAXIMUM")
}
NICENESS = "DCTMPC_ACTOR_NICENESS"  # set for simulations that share a machine with real reactors
_HANDOVER_SECONDS = 5.0  # for an earlier actor of the same reactor to be gone


class ReactorActor:
    """Works in bounded chunks, so that results flow back while a run goes on.

    A real reactor is instead driven by one long call, and journals its steps itself.
    """

    def __init__(self, chunk_steps: int, chunk_seconds: float) -> None:
        os.nice(int(os.environ.get(NICENESS, "0")))
        self._limits = chunk_steps, chunk_seconds
        self._reactor: Reactor | None = None
        self._paced: PacedReactor | None = None
        self._controller: Controller | None = None
        self._made_for: object = None  # the controller's design and known parameters, for a next reactor to match
        self._right_to_write = contextlib.ExitStack()

    def identify(self) -> tuple[str, str]:
        """This actor's name and its dctmpc's version. A plain pair, since any other version must be able to read it."""
        return f"{socket.gethostname()}:{os.getpid()}", code_version()

    def begin(self, spec: ReactorSpec, key: str, design: Design, checkpoint: dict[str, Any] | None = None) -> Chunk:
        """Take on a reactor, from its start or from a checkpoint. `key` identifies `design`."""
        settings, process, began = spec.settings, design.process, time.perf_counter()
        try:
            known = _known_parameters(spec, design)
            if self._controller is None or self._made_for != (key, known):
                self._controller, self._made_for = make_controller(design, known), (key, known)
            plant = SimulatedPlant(process, settings, spec.plant_seed)
            reactor = Reactor(process, self._controller, plant, spec.controller_seed, settings.record.plan_every)
            if checkpoint is not None:
                reactor.restore(checkpoint)
        except Exception as error:
            return Chunk().fail("before the first step", error)
        self._reactor = reactor
        chunk = self.advance()
        chunk.seconds = time.perf_counter() - began
        return chunk

    def advance(self) -> Chunk:
        if self._reactor is None:
            raise RuntimeError("This actor has no reactor. Call begin() first.")
        began = time.perf_counter()
        chunk = self._reactor.advance(*self._limits)
        chunk.seconds = time.perf_counter() - began
        if chunk.ended:
            self._reactor = None
        return chunk

    def arm(
        self, spec: ReactorSpec, design: Design, journal_file: Path, owner: Lock, secrets: dict[str, str], version: str
    ) -> str:
        """Connect to a real reactor, touching no input, and return this actor's name.

        The orchestrator holds `owner`. Once it no longer does, nobody can stop this actor, so it stops itself.
        """
        settings, process, journal = spec.settings.plant, design.process, Journal(journal_file)
        assert isinstance(settings, RealPlantSettings)
        if version != code_version() or not journal_file.parent.is_dir():
            raise InputError("Real reactors need a Ray node on the orchestrator's own machine, with the same dctmpc.")
        self._right_to_write.enter_context(journal.lock.held(_HANDOVER_SECONDS))
        with contextlib.suppress(OSError):  # Ray marks its workers as the first to be killed when memory runs out
            Path("/proc/self/oom_score_adj").write_text("0")
        io = PlantIO(process, settings, open_plant(process, settings, secrets, journal))
        controller = make_controller(design, _known_parameters(spec, design))
        self._paced = PacedReactor(process, spec, controller, io, journal)
        threading.Thread(target=self._stop_without, args=(owner,), daemon=True).start()
        with contextlib.suppress(Exception):  # connects, so that the first step need not; a failure shows then
            io.plant.verify()
        gc.freeze()  # a full collection over all that was just loaded would make a step late
        return self.identify()[0]

    def _stop_without(self, owner: Lock) -> None:
        with contextlib.suppress(OSError):  # a file system on which locks cannot be waited for
            owner.await_release()
            self.stop()

    def drive(self, origin: float) -> Ending:
        assert self._paced is not None
        with self._right_to_write:
            return self._paced.drive(origin)

    def stop(self) -> None:
        assert self._paced is not None
        self._paced.stop.set()


def _known_parameters(spec: ReactorSpec, design: Design) -> dict[str, float] | None:
    return spec.settings.plant.true_parameters(design.process) if spec.settings.controller.kind == "known" else None


def spawn_local_actor(environment: Mapping[str, str]) -> Any:
    """Start an actor for a real reactor on this node. It mostly waits, so it reserves no core and never queues."""
    import ray
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    options = {
        "num_cpus": 0,
        "max_concurrency": 2,  # `stop` arrives while `drive` runs
        "scheduling_strategy": NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=False),
        "runtime_env": {"env_vars": {**SINGLE_THREAD, **environment}},
    }
    return ray.remote(ReactorActor).options(**options).remote(1, 0)


def spawn_actor(
    chunk_steps: int, chunk_seconds: float, environment: Mapping[str, str], resources: Mapping[str, float] | None = None
) -> Any:
    """Start a `ReactorActor` on the connected cluster. `resources` has Ray's names, and is one CPU by default."""
    import ray  # the rest of this package works without Ray

    custom = dict(resources or {})
    options = {
        "num_cpus": custom.pop("CPU", 1),
        "memory": custom.pop("memory", None),
        "resources": custom,
        "runtime_env": {"env_vars": {**SINGLE_THREAD, **environment}},
    }
    return ray.remote(ReactorActor).options(**options).remote(chunk_steps, chunk_seconds)
