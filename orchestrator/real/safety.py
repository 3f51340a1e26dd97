"""Writing a reactor's safe inputs from the orchestrator, for when no actor can."""

from __future__ import annotations

from collections.abc import Container
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from dctmpc import InputError
from orchestrator.real.actuator_locks import ActuatorTakenError, claimed
from orchestrator.real.run import Inspection, RealRun
from orchestrator.store import RunRecord, Store
from workers.real.journal import Journal
from workers.real.plant_io import UNSAFE, PlantIO, reason

_MAX_THREADS = 256


def make_safe(real_run: RealRun, actor_gone: bool) -> str | None:
    """Returns None once the safe inputs hold, or else why they may not."""
    assert real_run.journal is not None
    try:
        plant = real_run.open()
    except Exception as error:
        return f"{UNSAFE} {reason(error)}."
    with closing(PlantIO(real_run.process, real_run.settings, plant)) as io:
        problem = io.make_safe(real_run.journal)
    if not (actor_gone or real_run.settings.advisory):
        return f"{UNSAFE} Its actor ({real_run.journal.lock.holder()}) cannot be killed, and may write again."
    return problem


def safe_report(run: str, problem: str | None) -> str:
    return f"{run}: {problem or 'the safe inputs were written.'}"


def make_all_safe(store: Store, grace: float = 0.0, but: Container[str] = ()) -> dict[str, str | None]:
    """See to each reactor that a crash left running, `but` for some, and return its problem if it has one.

    An actor that is still alive gets `grace` seconds to do so itself.
    """

    def attempt(record: RunRecord) -> str | None:
        try:
            real_run = RealRun.of(store, record)
            found = Inspection([], known) if (known := real_run.stored_actuators()) else real_run.inspect()
            if found.actuators is None:
                return " ".join([UNSAFE, *found.problems])
            with claimed(found.actuators):
                return make_safe(real_run, actor_gone=store.journal(record.run).lock.holder() is None)
        except ActuatorTakenError as error:
            return f"nothing was written, since {error} It is not this campaign's to stop."
        except Exception as error:  # one damaged file must not keep the other pumps running
            return f"{UNSAFE} {reason(error)}."

    locks = [store.journal(record.run).lock for record in store.records() if record.real]
    with ThreadPoolExecutor(_MAX_THREADS) as threads:
        list(threads.map(lambda lock: lock.evict(grace), locks))  # first, since one may be about to begin its batch
        records = left_running(store, but)
        return {record.run: problem for record, problem in zip(records, threads.map(attempt, records), strict=True)}


def left_running(store: Store, but: Container[str] = ()) -> list[RunRecord]:
    """The real reactors that have been driven, and whose safe inputs have not been confirmed since."""
    driven = (record for record in store.records() if record.real and not record.settings["plant"]["advisory"])
    return [record for record in driven if record.run not in but and _maybe_on(store.journal(record.run))]


def _maybe_on(journal: Journal) -> bool:
    try:
        return any(event["event"] != "released" for event in journal.events()[-1:])
    except InputError:  # it is damaged, so nothing says that the pump is off
        return True
