"""The report's part on a search: its best trial, and its progress."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from orchestrator.report.answers import Answer
from orchestrator.report.overview import json_numbers
from orchestrator.store.trials import Trials


def describe_search(trials: Trials, objective: str, places: Mapping[str, int]) -> dict[str, Any]:
    """The data of its plot. A trial is opened at its first run."""
    return {
        "title": f"{trials.search['score']} {objective}",
        "trials": [
            {
                "number": trial.number,
                "verdict": trial.verdict,
                "place": places.get(trial.runs[0]) if trial.runs else None,
                "score": json_numbers([trial.score])[0],
                "best": json_numbers([best.score if best else None])[0],
            }
            for trial, best in trials.progress()
        ],
    }


def which_trial_won(trials: Trials) -> Answer:
    """The ranking takes each variant of a trial alone, so its first may have broken a limit on another plant."""
    if not (best := trials.best):
        return Answer("bad", "None", ["No trial has finished all its runs within the limits."])
    return Answer("good", f"Trial {best.number}", [f"Its {trials.search['score']} score is {best.score:.5g}."])
