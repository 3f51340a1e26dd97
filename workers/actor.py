"""The Ray actor: it controls one reactor at a time, and is reused for the next."""

from __future__ import annotations

import contextlib
import gc
import math
import os
import pickle
import socket
import threading
import time
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from dctmpc import Controller, Design, InputError, Process, make_controller
from workers.lock import Lock
from workers.own_simulator import SimulatorSettings
from workers.plant import Plant
from workers.reactor import Chunk, Reactor
from workers.real.drivers import open_plant
from workers.real.journal import Journal
from workers.real.paced import Ending, PacedReactor
from workers.real.plant_io import PlantIO
from workers.real.settings import RealPlantSettings
from workers.results.assessment import SimulationJudge
from workers.results.recorder import Earlier, Recorder, Update
from workers.rows import wish_columns
from workers.simulated import simulated_plant
from workers.spec import ReactorSpec
from workers.version import code_version

# Numerical libraries read these as they load, so they must be in an actor's environment from its start.
SINGLE_THREAD = {
    f"{library}_THREADS": "1" for library in ("OMP_NUM", "OPENBLAS_NUM", "MKL_NUM", "NUMBA_NUM", "VECLIB_MAXIMUM")
}
NICENESS = "DCTMPC_ACTOR_NICENESS"  # set for simulations that share a machine with real reactors
_HANDOVER_SECONDS = 5.0  # for an earlier actor of the same reactor to be gone
_STAND_BY_SECONDS = 0.5


class Order(NamedTuple):
    """A run for an actor to take on."""

    spec: dict[str, Any]  # the fields of a `ReactorSpec`
    design: str  # its key
    earlier: Earlier | None = None


class ReactorActor:
    """Works in bounded chunks, so that results flow back while a run goes on. It assesses and encodes them itself.

    A real reactor is instead driven by one long call, and journals its steps itself.
    """

    def __init__(self, chunk_steps: int, chunk_seconds: float) -> None:
        os.nice(int(os.environ.get(NICENESS, "0")))
        self._chunk_steps, self._chunk_seconds = chunk_steps, chunk_seconds
        self._run: tuple[Reactor, Recorder] | None = None
        self._designs: dict[str, Design] = {}  # those of the latest orders
        self._paced: PacedReactor | None = None
        self._controller: Controller | None = None
        self._made_for: object = None  # the controller's design and known parameters, for a next reactor to match
        self._right_to_write = contextlib.ExitStack()

    def identify(self) -> tuple[str, str]:
        """This actor's name and its dctmpc's version. A plain pair, since any other version must be able to read it."""
        return f"{socket.gethostname()}:{os.getpid()}", code_version()

    def work(self, orders: Sequence[Order], **designs: bytes) -> list[Update]:
        """Take on runs in turn, for the time of one chunk. Only the last update's run can be unfinished.

        The designs come pickled, by key, so that one that is here already need not be built again.
        """
        self._designs = {key: self._designs.get(key) or pickle.loads(data) for key, data in designs.items()}
        updates, deadline = list[Update](), time.perf_counter() + self._chunk_seconds
        for spec, key, earlier in orders:
            updates.append(self.begin(spec, key, self._designs[key], earlier, deadline - time.perf_counter()))
            if not updates[-1].ended or time.perf_counter() >= deadline:
                break
        return updates

    def carry_on(self) -> list[Update]:
        """After `work` has left a run unfinished."""
        return [self.advance()]

    def stand_by(self) -> list[Update]:
        """Ask for work again in a moment."""
        time.sleep(_STAND_BY_SECONDS)
        return []

    def begin(
        self,
        spec: ReactorSpec | dict[str, Any],
        key: str,
        design: Design,
        earlier: Earlier | None = None,
        seconds: float = math.inf,
    ) -> Update:
        """Take on a reactor, from its start or from where it was left. `key` identifies `design`."""
        process, began, spec = design.process, time.perf_counter(), ReactorSpec.model_validate(spec)
        truth, plant_settings = spec.simulated(process), spec.settings.plant
        parameters = None if isinstance(plant_settings, SimulatorSettings) else plant_settings.true_parameters(truth)
        asked = spec.settings.controller
        further = spec.plant_columns(process) + wish_columns(process, asked.kind, asked.filter)
        recorder = Recorder(process, SimulationJudge(truth, parameters), earlier, further)
        try:
            known = _known_parameters(spec, design)
            if self._controller is None or self._made_for != (key, known):
                self._controller, self._made_for = make_controller(design, known), (key, known)
            plant, plan_every = self._plant(process, spec), spec.settings.record.plan_every
            reactor = Reactor(process, self._controller, plant, spec.controller_seed, plan_every)
            if earlier is not None:
                reactor.restore(earlier.checkpoint)
        except Exception as error:
            return recorder.add(Chunk().fail("before the first step", error))
        self._run = reactor, recorder
        update = self.advance(seconds)
        update.seconds = time.perf_counter() - began
        return update

    def advance(self, seconds: float = math.inf) -> Update:
        """The next chunk, which `seconds` can only shorten."""
        if self._run is None:
            raise RuntimeError("This actor has no reactor. Call begin() first.")
        (reactor, recorder), began = self._run, time.perf_counter()
        update = recorder.add(reactor.advance(self._chunk_steps, min(seconds, self._chunk_seconds)))
        update.seconds = time.perf_counter() - began
        if update.ended:
            self._run = None
        return update

    def _plant(self, process: Process, spec: ReactorSpec) -> Plant:
        return simulated_plant(process, spec)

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
    if spec.settings.controller.kind != "known":
        return None
    truth = spec.settings.plant.true_parameters(spec.simulated(design.process))
    return {name: value for name, value in truth.items() if name in design.process.parameter_names}


@cache
def _remote(kind: type) -> Any:
    """Ray takes some 40 ms to export each class that this makes."""
    import ray  # the rest of this package works without Ray

    return ray.remote(kind)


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
    return _remote(ReactorActor).options(**options).remote(1, 0)


def spawn_actor(
    chunk_steps: int,
    chunk_seconds: float,
    environment: Mapping[str, str],
    resources: Mapping[str, float] | None = None,
    kind: type = ReactorActor,
) -> Any:
    """Start a `ReactorActor` on the connected cluster. `resources` has Ray's names, and is one CPU by default."""
    custom = dict(resources or {})
    options = {
        "num_cpus": custom.pop("CPU", 1),
        "memory": custom.pop("memory", None),
        "resources": custom,
        "enable_task_events": False,  # for a dashboard, the caller would report each call
        "runtime_env": {"env_vars": {**SINGLE_THREAD, **environment}},
    }
    return _remote(kind).options(**options).remote(chunk_steps, chunk_seconds)
