"""The Ray actor: it controls one reactor at a time, and is reused for the next."""

from __future__ import annotations

import os
import socket
import time
from collections.abc import Mapping
from typing import Any

from dctmpc import Controller, Design, make_controller
from workers.reactor import Chunk, Reactor
from workers.simulated import SimulatedPlant
from workers.spec import ReactorSpec
from workers.version import code_version

# Numerical libraries read these as they load, so they must be in an actor's environment from its start.
SINGLE_THREAD = {
    f"{library}_THREADS": "1" for library in ("OMP_NUM", "OPENBLAS_NUM", "MKL_NUM", "NUMBA_NUM", "VECLIB_MAXIMUM")
}


class ReactorActor:
    """Works in bounded chunks, so that results flow back while a run goes on. It touches no output file."""

    def __init__(self, chunk_steps: int, chunk_seconds: float) -> None:
        self._limits = chunk_steps, chunk_seconds
        self._reactor: Reactor | None = None
        self._controller: tuple[object, Controller] | None = None

    def identify(self) -> tuple[str, str]:
        """Where this actor is, and which dctmpc it runs."""
        return f"{socket.gethostname()}:{os.getpid()}", code_version()

    def begin(self, spec: ReactorSpec, key: str, design: Design, checkpoint: dict[str, Any] | None = None) -> Chunk:
        """Take on a reactor, from its start or from a checkpoint. `key` identifies `design`."""
        settings, process, began = spec.settings, design.process, time.perf_counter()
        try:
            told = settings.plant.true_parameters(process) if settings.controller.kind == "known" else None
            if self._controller is None or self._controller[0] != (key, told):
                self._controller = (key, told), make_controller(design, told)
            plant = SimulatedPlant(process, settings, spec.plant_seed)
            reactor = Reactor(process, self._controller[1], plant, spec.controller_seed, settings.record.plan_every)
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
