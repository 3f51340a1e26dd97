"""Short runs go to real actors in bundles. One run of each campaign has a plant that makes trouble."""

import os
import signal
import time
from functools import partial

import pytest

from orchestrator import open_results, resume_campaign
from orchestrator.campaign import load_campaign
from orchestrator.listener import Listener
from orchestrator.running import pool, scheduler
from orchestrator.running.launch import launch
from orchestrator.signals import Interrupted
from orchestrator.store import Store
from tests.orchestrator.written import VAT, process_file, store_campaign
from workers.actor import ReactorActor, spawn_actor
from workers.simulated import SimulatedPlant

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("cluster")]

RUNS, ODD = 24, "run-004"
GAINS = [0.8 + number / 100 for number in range(RUNS)]


@pytest.fixture
def campaign(tmp_path):
    return {
        "process": process_file(tmp_path, VAT, steps=40),
        "controller": {"kind": "profile", "inputs": {"flow": 1}},
        "variants": {"grid": {"plant.parameters.gain": GAINS}},
        "tracking": {"enabled": False},
        "workers": 1,
    }


@pytest.fixture
def bundles(monkeypatch):
    """The runs of each bundle. Every run counts as short, however slow this machine is."""
    made, bundle = [], scheduler.Scheduler._bundle

    def noted(self, workers):
        jobs = bundle(self, workers)
        made.append([job.writer.record.run for job in jobs])
        return jobs

    monkeypatch.setattr(scheduler.Scheduler, "_bundle", noted)
    monkeypatch.setattr(scheduler, "BUNDLE_SECONDS", 1e6)
    return made


def trouble_each_step(monkeypatch, trouble):
    odd_gain = GAINS[3]

    class OddPlant(SimulatedPlant):
        def apply(self, step, value):
            if self._parameters[0] == odd_gain:
                trouble()
            return super().apply(step, value)

    class OddActor(ReactorActor):
        def _plant(self, process, spec):
            return OddPlant(process, spec.settings, spec.plant_seed)

    monkeypatch.setattr(pool, "spawn_actor", partial(spawn_actor, kind=OddActor))


def values(folder):
    results = open_results(folder)
    summary = results.summary.select(["run", "status", "objective", "steps", "violations"]).to_pylist()
    return summary, [results.trajectory(row["run"]).drop_columns(["timestamp", "solve_seconds"]) for row in summary]


def test_bundles_take_few_calls_and_survive_ctrl_c(campaign, bundles, tmp_path, monkeypatch):
    class CtrlC(Listener):
        def advanced(self, record, steps):
            if record.run == ODD:
                signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(scheduler, "CHUNK_SECONDS", 1e6)
    with pytest.raises(Interrupted):
        launch(load_campaign(campaign), out := tmp_path / "out", None, None, CtrlC())
    assert list(map(len, bundles)) == [1, 12, 6]
    before = list(Store(out).records())
    assert [record.status for record in before] == ["finished"] * 13 + ["interrupted"] + ["pending"] * 10
    moments = [moment for record in before[1:13] for moment in (record.started, record.ended)]
    assert moments[0] < moments[1] <= moments[2] < moments[-1]
    assert moments[1:] == sorted(moments[1:])

    assert resume_campaign(out).ok
    assert list(Store(out).records())[:13] == before[:13]
    assert values(out) == values(store_campaign(tmp_path / "alone", campaign).folder)


def test_a_run_that_kills_its_actors_costs_its_bundle_nothing(campaign, bundles, tmp_path, monkeypatch):
    trouble_each_step(monkeypatch, lambda: os._exit(1))
    monkeypatch.setattr(scheduler, "CHUNK_SECONDS", 1e6)
    store = launch(load_campaign(campaign | {"retries": 0}), tmp_path / "out", None, None, Listener())
    assert [len(runs) for runs in bundles if ODD in runs] == [12, 1]
    (failed,) = (record for record in store.records() if record.status != "finished")
    assert (failed.run, failed.status, failed.retryable) == (ODD, "failed", True)
    assert "no retry left" in failed.error
    assert sum(record.lost_workers for record in store.records()) == 2


def test_no_run_waits_behind_a_long_one(campaign, bundles, tmp_path, monkeypatch):
    def odd_bundle():
        return next((runs for runs in reversed(bundles) if ODD in runs), [])

    def hold():
        """Its first chunk lasts until the other worker is idle, and the run itself until all others have finished."""
        while not idle.exists():
            time.sleep(0.02)
        time.sleep(0 if done.exists() else 1)

    class Release(Listener):
        def advanced(self, record, steps):
            finished.extend([record.run] * (record.status == "finished"))
            if len(finished) >= RUNS - len(odd_bundle()):
                idle.touch()
            if len(finished) == RUNS - 1:
                done.touch()

    idle, done, finished, spawned = tmp_path / "idle", tmp_path / "done", [], []
    trouble_each_step(monkeypatch, hold)
    monkeypatch.setattr(pool, "spawn_actor", lambda *a, spawn=pool.spawn_actor: spawned.append(a) or spawn(*a))
    store = launch(load_campaign(campaign | {"workers": 2}), tmp_path / "out", None, None, Release())
    assert finished[-1] == ODD
    assert store.record(odd_bundle()[-1]).worker != store.record(ODD).worker
    assert len(spawned) == 2  # the idle one stood by for the runs that were given back
