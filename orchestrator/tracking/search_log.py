"""A search's progress, as metrics of the parent run whose step is the trial's number."""

from __future__ import annotations

from itertools import islice, takewhile

from orchestrator.store.trials import Trials
from orchestrator.tracking import entries
from orchestrator.tracking.ledger import Ledger


class SearchLog:
    """Trials are logged in order. Timestamps come from the folder, so sending one again adds nothing."""

    def __init__(self, ledger: Ledger, trials: Trials) -> None:
        self._ledger, self._trials = ledger, trials
        self._parent, self._sent = "", 0

    def send(self, parent: str) -> None:
        ledger, trials = self._ledger, self._trials
        if parent != self._parent:
            self._parent, self._sent = parent, 0
        trials.update(ledger.store.manifest().search or trials.search)
        ended = list(takewhile(lambda pair: pair[0].verdict != "unfinished", trials.progress()))
        metrics = []
        for trial, best in islice(ended, self._sent, None):
            values = {"score": trial.score, "feasible": trial.verdict == "feasible"}
            values |= {"best_score": best.score, "best_trial": best.number} if best else {}
            known = {f"search.{name}": value for name, value in values.items() if value is not None}
            metrics += entries.result_metrics(known, trial.ended or ledger.manifest.started, trial.number)
        if metrics:
            ledger.client.log_batch(parent, metrics, synchronous=True)
        self._sent = len(ended)
