"""Take a search from one generation to the next."""

from __future__ import annotations

from orchestrator.listener import Listener
from orchestrator.running.preparation import fail_undesigned, make_designs, record_generation, stored_campaign
from orchestrator.signals import StopSignals
from orchestrator.store import Store
from orchestrator.store.trials import Trials, unasked


class Generations:
    """The next generation is asked for only when no run of the earlier ones can change any more."""

    def __init__(self, store: Store, listener: Listener, signals: StopSignals) -> None:
        self._store, self._listener, self._signals, manifest = store, listener, signals, store.manifest()
        assert manifest.search
        self._campaign, self._trials = stored_campaign(store, manifest), Trials(store, manifest.search)

    @property
    def width(self) -> int:
        """The runs of a whole generation."""
        return self._trials.search["generation"] * self._trials.search["trial_runs"]

    @property
    def left(self) -> bool:
        """Whether any trial is yet to be asked for."""
        return len(self._trials.search["trials"]) < self._trials.search["count"]

    def next(self) -> list[str]:
        """Record and design the next runs. There are none if the search is complete, or has to wait for a resume."""
        store, listener, trials = self._store, self._listener, self._trials
        runs: list[str] = []
        while self.left and not runs:
            self._signals.check()
            trials.update(trials.search)
            if any(trial.verdict == "unfinished" for trial in trials):
                break
            trials.save_best()
            best = f" The best is trial {trial.number}, with {trial.score:.6g}." if (trial := trials.best) else ""
            listener.message(f"Search: {trials.tally()}.{best}")
            manifest = store.manifest()
            before, (expected_runs, expected_steps) = len(manifest.runs), unasked(manifest)
            steps = record_generation(store, manifest, self._campaign, trials, listener)
            runs, (later_runs, later_steps) = manifest.runs[before:], unasked(manifest)
            listener.revised(len(runs) + later_runs - expected_runs, steps + later_steps - expected_steps)
            with self._signals.at_once():
                undesigned = make_designs(store, None, listener, runs)
            runs = fail_undesigned(store, runs, undesigned, listener)
        return runs
