"""What the terminal says of a search."""

from __future__ import annotations

from collections.abc import Iterator

from orchestrator.store.trials import Trials


def search_lines(trials: Trials | None) -> Iterator[str]:
    """How far it has got, and its best trial. Nothing, unless the campaign is a search that has begun."""
    if not (trials and trials.search["trials"]):
        return
    yield f"Search: {trials.tally()}."
    if invalid := next((trial for trial in trials if trial.verdict == "invalid"), None):
        yield f"The first invalid one is trial {invalid.number}: {invalid.error}"
    if best := trials.best:
        values = ", ".join(f"{key}={value:.6g}" for key, value in best.values.items())
        yield f"The best is trial {best.number}, with a {trials.search['score']} score of {best.score:.6g}: {values}"
    elif all(trial.verdict != "unfinished" for trial in trials):
        yield "No trial is feasible. Change the ranges, or raise variants.search.count."
    if waiting := next((trial for trial in trials if trial.verdict == "unfinished" and trial.error), None):
        yield f"The search waits for trial {waiting.number}, which failed for an outside cause: {waiting.error}"
