"""Set each run against the reference's run on the same plant, with the same noise."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from dctmpc import InputError
from dctmpc.io import suggest
from orchestrator.comparison.outcomes import Outcome


def with_differences(outcomes: Sequence[Outcome], against: str) -> list[Outcome]:
    """The reference is every variant that has this name, or this among the parts of its label."""
    chosen = [outcome for outcome in outcomes if outcome.name == against]
    if not (chosen := chosen or [outcome for outcome in outcomes if f", {against}, " in f", {outcome.name}, "]):
        names = list(dict.fromkeys(part for outcome in outcomes for part in outcome.name.split(", ")))
        raise InputError(f"--against {against}: no variant has this name. {suggest(against, names[:50])}")
    references: dict[object, Outcome] = {}
    for outcome in (outcome for outcome in chosen if outcome.plant_seed is not None):
        if (other := references.setdefault(_plant(outcome), outcome)) is not outcome:
            both = " and ".join(f"{one.campaign}/{one.run}" for one in (other, outcome))
            raise InputError(f"--against {against}: names both {both}, which met the same plant. Name only one.")
    if len(chosen) < len(outcomes) and sum(_plant(outcome) in references for outcome in outcomes) <= len(references):
        remedy = "Run the campaign with `paired: true`. Real reactors cannot be paired."
        raise InputError(f"--against {against}: no other run met the same plant with the same noise. {remedy}")

    def difference(outcome: Outcome) -> float | None:
        if (other := references.get(_plant(outcome), outcome)) is outcome:
            return None
        own, theirs = (one.results.get("objective", math.nan) for one in (outcome, other))
        return own - theirs if math.isfinite(own - theirs) else None

    return [replace(outcome, difference=difference(outcome)) for outcome in outcomes]


def _plant(outcome: Outcome) -> object:
    """Campaigns with one seed share their random numbers, whatever their plants."""
    sections = ("plant", "disturbance", "measurement", "actuation")
    plant = {key: value for key, value in outcome.settings.items() if key.partition(".")[0] in sections}
    return outcome.plant_seed, outcome.goal.key, repr(sorted(plant.items()))
